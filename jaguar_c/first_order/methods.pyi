from collections.abc import Callable
from typing import Any

from jaguar_c.first_order.estimators import Estimator
from jaguar_c.first_order.iterate import Iterate
from jaguar_c.first_order.sets import Set

class Schedule:
    def __init__(
        self,
        scale: float = 0,
        offset: float = 1,
        power: float = 0,
        function: Callable[[int], float] | None = None,
    ) -> None: ...

class Method:
    iterate: Iterate
    estimator: Estimator
    damping: float
    k: int
    answered: int
    def __init__(
        self,
        set: Set,
        estimator: Estimator,
        gamma: Schedule,
        eta: Schedule | None = None,
        intercept_curvature: float = 1,
    ) -> None: ...
    def state(self) -> dict[str, Any]: ...
    def restore(self, state: dict[str, Any]) -> None: ...

class FrankWolfe(Method): ...

class GradientDescent(Method):
    def __init__(
        self, set: Set, estimator: Estimator, gamma: Schedule, intercept_factor: float = 1
    ) -> None: ...

class StochasticFrankWolfe(Method): ...
