import numpy as np
from numpy.typing import NDArray

class Columns:
    n_rows: int
    n_features: int
    starts: NDArray[np.int64]
    rows: NDArray[np.int32]
    values: NDArray[np.float64]
    def __init__(
        self, n_rows: int, starts: NDArray[np.int64], rows: NDArray[np.int32], values: NDArray[np.float64]
    ) -> None: ...
    def times(self, w: NDArray[np.float64]) -> NDArray[np.float64]: ...
    def power_sums(self, weights: NDArray[np.float64], power: int) -> NDArray[np.float64]: ...
    def largest_entries(self) -> NDArray[np.float64]: ...

def allocate(
    counts: NDArray[np.int64], n_rows: int
) -> tuple[NDArray[np.int64], NDArray[np.int32], NDArray[np.float64]]: ...
