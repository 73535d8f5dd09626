from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaguar_c.first_order.methods import Method

class PointOracle:
    value: float
    failures: int
    def __init__(
        self,
        method: Method,
        lower: NDArray[np.float64],
        upper: NDArray[np.float64],
        tau: NDArray[np.float64],
        direction_tau: float,
        batch: int,
    ) -> None: ...
    def ask(self) -> NDArray[np.float64]: ...
    def tell(self, values: list[float]) -> None: ...
    def safe_point(self) -> NDArray[np.float64]: ...
    def state(self) -> dict[str, Any]: ...
    def restore(self, state: dict[str, Any]) -> None: ...
