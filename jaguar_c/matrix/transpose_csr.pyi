from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaguar_c.matrix.columns import Columns

def from_csr(
    offsets: NDArray[Any],
    indices: NDArray[Any],
    data: NDArray[Any],
    n_features: int,
    order: NDArray[np.int64],
) -> Columns: ...
