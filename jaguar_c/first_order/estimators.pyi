from typing import Any

import numpy as np
from numpy.typing import NDArray

class Estimator:
    size: int
    batch: int
    count: int
    is_warm: bool
    probe_array: NDArray[np.int64]
    slope_array: NDArray[np.float64]
    direction_array: NDArray[np.float64] | None
    def state(self) -> dict[str, Any]: ...
    def restore(self, state: dict[str, Any]) -> None: ...

class Full(Estimator):
    def __init__(self, size: int) -> None: ...

class Jaguar(Estimator):
    def __init__(self, size: int, batch: int, seed: int) -> None: ...

class Coordinates(Estimator):
    def __init__(self, size: int, batch: int, seed: int) -> None: ...

class GaussianDirections(Estimator):
    def __init__(self, size: int, batch: int, seed: int) -> None: ...

class L2Smoothing(GaussianDirections): ...
class L1Smoothing(GaussianDirections): ...
