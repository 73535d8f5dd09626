from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaguar_c.first_order.iterate import Iterate
from jaguar_c.first_order.methods import Method

class RowLoss:
    def __init__(
        self,
        name: str,
        parameter: float,
        y: NDArray[np.float64],
        weights: NDArray[np.float64] | None,
        positive: range | None,
        offsets: NDArray[np.float64] | None = None,
    ) -> None: ...

class PythonRowLoss(RowLoss):
    def __init__(
        self,
        function: Callable[[NDArray[np.float64], NDArray[np.float64]], NDArray[np.float64]],
        y: NDArray[np.float64],
        weights: NDArray[np.float64] | None,
        offsets: NDArray[np.float64] | None = None,
    ) -> None: ...

class ColumnOracle:
    probes: int
    def __init__(
        self,
        iterate: Iterate,
        loss: RowLoss,
        *,
        l1: float,
        l2: float,
        grid: float = 0,
        sigma: float = 0,
        seed: int = 0,
        direction_tau: float = 0,
    ) -> None: ...
    def run(self, method: Method, last_step: int, work: int) -> bool: ...
    def sweep(self) -> NDArray[np.float64]: ...
    def objective(self) -> float: ...
    def state(self) -> dict[str, Any]: ...
    def restore(self, state: dict[str, Any]) -> None: ...
