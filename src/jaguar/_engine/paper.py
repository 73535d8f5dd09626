"""Sets up the paper's methods for either oracle: the set, the estimator, the schedules and when to stop."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jaguar._base import checks
from jaguar._base.typing import Floats, State
from jaguar._constraints.region import Region
from jaguar._constraints.sets import L1Ball, L2Ball, LpBall, Simplex
from jaguar._engine.options import GRADIENT_DESCENT, STOCHASTIC_FRANK_WOLFE, Options, Rate
from jaguar_c.first_order import estimators, methods, sets
from jaguar_c.first_order.iterate import Iterate
from jaguar_c.matrix.columns import Columns

DEFAULT_TOL = 1e-4
# With this many steps in a sweep the columns are short, and a test after each would be felt.
_WIDE = 10_000

# The estimators that draw at random and keep no memory.
_MEMORYLESS: dict[str, Callable[[int, int, int], estimators.Estimator]] = {
    "coordinates": estimators.Coordinates,
    "l2-smoothing": estimators.L2Smoothing,
    "l1-smoothing": estimators.L1Smoothing,
    "gaussian": estimators.GaussianDirections,
}


class Decay(NamedTuple):
    """scale / (k + offset)^power at step k."""

    scale: float
    offset: float = 1
    power: float = 0


class Schedules(NamedTuple):
    step: Decay
    momentum: Decay | None = None


def needs_lipschitz(options: Options) -> bool:
    return options.method == GRADIENT_DESCENT and options.step is None


def make_method(
    x0: Floats,
    region: Region,
    options: Options,
    *,
    lipschitz: float,
    columns: Columns | None = None,
    intercept_curvature: float = 1.0,
    ridge: float = 0.0,
) -> methods.Method:
    """The compiled method at x0. `lipschitz` is read only if `needs_lipschitz`."""
    estimator = _make_estimator(x0.size, options)
    default = default_schedules(options.method, options.estimator, x0.size, estimator.batch, lipschitz)
    if options.method == GRADIENT_DESCENT:
        step = _schedule("step", options.step, default.step, math.inf)
        # The ridge in L does not act on the intercept, which a large one would otherwise freeze.
        factor = lipschitz / max(lipschitz - ridge, intercept_curvature) if needs_lipschitz(options) else 1.0
        return methods.GradientDescent(sets.WholeSpace(Iterate(x0, columns)), estimator, step, factor)

    averages = options.momentum is not None or default.momentum is not None
    iterate = Iterate(x0, columns, moves_along_lag=averages and isinstance(region.shape, L2Ball))
    kind = methods.StochasticFrankWolfe if averages else methods.FrankWolfe
    return kind(
        _make_set(iterate, region, averages),
        estimator,
        _schedule("step", options.step, default.step, 1),
        _schedule("momentum", options.momentum, default.momentum or Decay(1), 1),
        intercept_curvature,
    )


def default_schedules(method: str, estimator: str, size: int, batch: int, lipschitz: float) -> Schedules:
    """The paper's γ and η for JAGUAR, and their counterparts for a baseline. `full` has a batch of `size`."""
    if method == GRADIENT_DESCENT:
        return Schedules(Decay(1 / (_step_divisor(estimator, size, batch) * lipschitz)))
    sweep = max(size / batch, 1)  # the steps that probe d times: the paper's d, at a batch of 1
    if method == STOCHASTIC_FRANK_WOLFE or estimator in _MEMORYLESS:
        offset = 8 * sweep**1.5
        return Schedules(Decay(4, offset, 1), Decay(4, offset, 2 / 3))
    return Schedules(Decay(2, 2, 1) if estimator == "full" else Decay(4, 8 * sweep, 1))


def direction_tau(options: Options, tau: Floats) -> float:
    """The τ of an estimator that probes along random directions; 0 for the others."""
    # An automatic τ is the length of the shift, so it is divided by the direction's typical length.
    lengths = {"l2-smoothing": 1.0, "l1-smoothing": math.sqrt(2 / (tau.size + 1)), "gaussian": tau.size**0.5}
    if options.estimator not in lengths:
        return 0.0
    return float(np.median(tau)) / (lengths[options.estimator] if options.tau is None else 1.0)


def feasible_point(x: Floats, region: Region) -> Floats:
    """An iterate, less the rounding errors that took it outside the region."""
    if not np.isfinite(x).all():
        return x
    if region.polyhedron is not None:
        return region.polyhedron.repair(x, region.box)
    x = np.clip(x, region.floor, region.upper)
    if not region.contains(x):
        x[: region.coupled] /= 1 + region.excess(x)
    return x


def _make_estimator(size: int, options: Options) -> estimators.Estimator:
    if options.estimator == "full":
        return estimators.Full(size)
    kind = _MEMORYLESS.get(options.estimator, estimators.Jaguar)
    along_axes = options.estimator in ("jaguar", "coordinates")
    return kind(size, min(options.batch, size) if along_axes else options.batch, options.seed)


def _make_set(iterate: Iterate, region: Region, averages: bool) -> sets.Set:
    match region.shape:
        case Simplex(total):
            return sets.Vertices(iterate, total, signed=False, averages=averages)
        case L1Ball(radius):
            return sets.Vertices(iterate, radius, signed=True, averages=averages)
        case L2Ball(radius):
            return sets.L2Ball(iterate, radius)
        case LpBall(p, radius) if not averages:
            return sets.LpBall(iterate, p, radius)
        case None if not averages:
            return sets.Box(iterate, region.lower, region.upper)
    return sets.AnySet(iterate, region.lmo)


def _step_divisor(estimator: str, size: int, batch: int) -> float:
    """An unbiased estimate's mean square over the gradient's. JAGUAR's 4d is the paper's."""
    one_direction = {"l2-smoothing": size, "l1-smoothing": 2 * size**2 / (size + 1), "gaussian": size + 2}
    if estimator in one_direction:
        return 1 + (one_direction[estimator] - 1) / batch
    return (4 if estimator == "jaguar" else 1) * size / batch


def _schedule(name: str, rate: Rate, default: Decay, highest: float) -> methods.Schedule:
    if callable(rate):
        return methods.Schedule(function=partial(_checked_rate, name, rate, highest))
    return methods.Schedule(*default) if rate is None else methods.Schedule(rate)


def _checked_rate(name: str, rate: Callable[[int], float], highest: float, k: int) -> float:
    return checks.number(f"{name}({k})", rate(k), 0, highest)


class StoppingTest:
    """Compares the Frank-Wolfe gap, or the gradient's norm, with its value at the start.

    The test costs O(d), so it is due at first once a sweep and later after each eighth of the steps so far.
    """

    def __init__(
        self, region: Region, options: Options, sweep: int, intercept_curvature: float = 1.0
    ) -> None:
        tol = DEFAULT_TOL if options.tol is None else options.tol
        self._tol = 0.0 if options.estimator in _MEMORYLESS else tol
        self._region, self._sweep, self._intercept_curvature = region, sweep, intercept_curvature
        self._target = math.nan
        # Without a first sweep, the gradient is known only after a step.
        self.due = 0 if options.estimator == "jaguar" else sweep

    def looks_met(self, method: methods.Method, slope_error: float) -> bool:
        """Whether the memory meets the tolerance, which fresh slopes must then confirm.

        `slope_error` is the norm of the errors that noise puts into one sweep's slopes.
        """
        self.due = method.k + self._sweep * max(1, method.k // (8 * self._sweep))
        sweeps = method.k // self._sweep
        is_early = self._sweep >= _WIDE and sweeps < 32 and sweeps % 4 > 0
        if not self._tol or self._target < 0 or is_early:
            return False
        x, gradient = method.iterate.point(), method.iterate.estimate()
        measure = self._measure(x, gradient)
        if math.isnan(self._target):
            # Where noise hides what the tolerance asks for, no reading can be trusted to meet it.
            visible = not slope_error > self._tol * math.sqrt(np.square(gradient).sum())
            self._target = self._tol * measure if visible else -1.0
        return measure <= self._target

    def is_met(self, x: Floats, gradient: Floats) -> bool:
        return self._measure(x, gradient) <= self._target

    def _measure(self, x: Floats, gradient: Floats) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            gap = self._region.gap(x, gradient)
            if gap is None:
                return math.sqrt(np.square(gradient).sum())
            return gap + float(np.square(gradient[self._region.coupled :]).sum()) / self._intercept_curvature

    def state(self) -> State:
        return {"due": self.due, "target": self._target, "tol": self._tol}

    def restore(self, state: State) -> None:
        self.due, self._target = state["due"], state["target"]
        if state["tol"] and self._tol != state["tol"]:
            self._target *= self._tol / state["tol"]
