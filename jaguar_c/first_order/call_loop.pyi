from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaguar_c.first_order.point_oracle import PointOracle

class CallLoop:
    points: list[NDArray[np.float64]]
    values: list[float]
    def __init__(
        self, fun: Callable[..., Any], args: tuple[Any, ...], convert: Callable[[Any], float]
    ) -> None: ...
    def serve(
        self,
        oracle: PointOracle,
        answers: list[float],
        guard: Any,
        calls: float,
        steps: float,
        deadline: float,
    ) -> None: ...
