import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]
_Indices = NDArray[np.int32]

def csr_scores(
    offsets: _Indices, indices: _Indices, values: _Floats, width: int, coef: _Floats, intercept: _Floats
) -> _Floats | None: ...
