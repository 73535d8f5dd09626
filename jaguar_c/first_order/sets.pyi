from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaguar_c.first_order.iterate import Iterate

class Set:
    iterate: Iterate
    def state(self) -> dict[str, Any]: ...
    def restore(self, state: dict[str, Any]) -> None: ...

class WholeSpace(Set):
    def __init__(self, iterate: Iterate) -> None: ...

class L2Ball(WholeSpace):
    def __init__(self, iterate: Iterate, radius: float) -> None: ...

class LpBall(Set):
    def __init__(self, iterate: Iterate, p: float, radius: float) -> None: ...

class Vertices(Set):
    def __init__(self, iterate: Iterate, radius: float, signed: bool, averages: bool) -> None: ...

class Box(Set):
    def __init__(self, iterate: Iterate, lower: NDArray[np.float64], upper: NDArray[np.float64]) -> None: ...

class AnySet(Set):
    def __init__(
        self, iterate: Iterate, lmo: Callable[[NDArray[np.float64]], NDArray[np.float64]]
    ) -> None: ...
