from typing import Any

import numpy as np
from numpy.typing import NDArray

def renumber(
    indices: NDArray[np.signedinteger[Any]], n_features: int, most: int
) -> tuple[NDArray[np.int64], NDArray[np.int32]] | None: ...
