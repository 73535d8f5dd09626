from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaguar_c.matrix.columns import Columns

def from_csc(
    offsets: NDArray[Any], indices: NDArray[Any], data: NDArray[Any], n_rows: int, order: NDArray[np.int64]
) -> Columns: ...
def from_dense(matrix: NDArray[Any], order: NDArray[np.int64]) -> Columns: ...
