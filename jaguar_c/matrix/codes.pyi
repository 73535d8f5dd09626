from typing import Any

import numpy as np
from numpy.typing import NDArray

_Codes = NDArray[np.unsignedinteger[Any]]
_Floats = NDArray[np.float64]

def add_times(codes: _Codes, w: _Floats, out: _Floats, first: int, last: int) -> None: ...
def add_transposed(codes: _Codes, values: _Floats, out: _Floats, first: int, last: int) -> None: ...
def add_gram(
    codes: _Codes, weights: _Floats, places: NDArray[np.int32], out: _Floats, first: int, last: int
) -> None: ...
