"""Coordinate Newton on a linear problem with noise, where only whole values of the objective may be seen."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import OptimizeResult

from jaguar._base.typing import Floats, State
from jaguar._blackbox.run import CallableRun
from jaguar._blackbox.search import Request
from jaguar._constraints.region import Region
from jaguar._engine.options import Options
from jaguar._engine.trace import Trace
from jaguar._linear.proof import bound_at
from jaguar._problem.noise import Rounding
from jaguar._problem.objective import Objective


class NoisyRun(CallableRun):
    """The method sees a black box. What is reported, as on any linear problem, is the exact objective."""

    def __init__(self, objective: Objective, x0: Floats, region: Region, options: Options) -> None:
        self._objective, self._noisy = objective, _NoisyValues(objective, x0)
        super().__init__(x0, region, options, self._noisy)
        self._is_seeded = True
        self.trace = _ExactTrace(options.max_time, self.value)
        self.trace.record(0, objective(x0))

    def seeds(self, request: Request) -> list[int]:
        return super().seeds(request if self.options.two_point else Request(request.points, 1))

    def value(self) -> float:
        return self._objective(self.point())

    def lower_bound(self) -> float:
        return bound_at(self._objective, self.region, self.point())

    def result(self) -> OptimizeResult:
        result = super().result()
        result.fun = result.trace.fun[-1] = self._objective(result.x)
        return result

    def state(self) -> State:
        return {**super().state(), "anchor": self._noisy.anchor}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._noisy.move_to(state["anchor"])


class _NoisyValues:
    """Keeps the predictions at an anchor, so that a nearby point costs only the columns that differ."""

    is_lazy = True

    def __init__(self, objective: Objective, x0: Floats) -> None:
        self._objective = objective
        self.move_to(x0)

    def move_to(self, anchor: Floats) -> None:
        self.anchor, self._predictions = anchor.copy(), self._objective.data.predictions(anchor)

    def values(self, points: Floats, seeds: list[int] | None) -> Iterator[float]:
        objective, noise = self._objective, self._objective.noise
        assert noise is not None
        for point, seed in zip(points, seeds or [], strict=True):
            if np.count_nonzero(point != self.anchor) > 2 + point.size // 8:
                self.move_to(point)
            predictions = self._predictions + objective.data.matrix.columns.times(point - self.anchor)
            value = objective.mean_loss(predictions) + objective.penalty(point)
            if isinstance(noise, Rounding):
                yield float(np.round(value, noise.decimals))
            else:
                yield value + noise.sigma * np.random.default_rng(seed).standard_normal()


class _ExactTrace(Trace):
    def __init__(self, max_time: float | None, exact_value: Callable[[], float]) -> None:
        super().__init__(max_time)
        self._exact_value = exact_value

    def record(self, nfev: int, value: float) -> None:
        if nfev >= self.due:
            super().record(nfev, self._exact_value() if nfev else value)
