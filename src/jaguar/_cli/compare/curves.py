"""Relative error against oracle calls, over several seeds, for an estimator or for coordinate Newton."""

import copy
import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from jaguar._base.status import ConvergenceWarning, Status
from jaguar._base.typing import Floats, Integers
from jaguar._constraints.arguments import make_region
from jaguar._constraints.sets import LpBall
from jaguar._engine.options import COORDINATE_NEWTON, ESTIMATORS
from jaguar._minimize import minimize
from jaguar._problem.linear_problem import LinearProblem
from jaguar._problem.noise import Gaussian

CONTENDERS = (*ESTIMATORS, COORDINATE_NEWTON)

# The last digits of the optimum come slowly at a kink, and with Frank-Wolfe.
_TIGHT_TOL, _LOOSE_TOL = 1e-10, 1e-7
_OPTIMUM_SECONDS = 30


@dataclass(frozen=True, eq=False)
class Curve:
    """`errors` has a row for each seed and a column for each of `calls`. Divergence is an infinite error."""

    calls: Integers
    errors: Floats

    def spread(self) -> Floats:
        """Three rows: the median, the lowest and the highest over the seeds."""
        return np.array([np.median(self.errors, axis=0), self.errors.min(axis=0), self.errors.max(axis=0)])


@dataclass(frozen=True)
class ErrorScale:
    """The objective at the start and at the optimum, and the least relative error that they can show."""

    start: float
    optimum: float
    resolution: float

    def relative_error(self, values: Floats) -> Floats:
        return np.maximum((values - self.optimum) / (self.start - self.optimum), self.resolution)

    def curve(self, results: Iterable[OptimizeResult], max_evals: int) -> Curve:
        """A run keeps its last recorded value until the next, and to the end of the budget if it stops."""
        results = list(results)
        recorded = max((result.trace.nfev for result in results), key=len)
        calls = np.union1d(recorded[recorded < max_evals], [0, max_evals])
        errors = np.empty((len(results), calls.size))
        for row, result in zip(errors, results, strict=True):
            latest = np.searchsorted(result.trace.nfev, calls, side="right") - 1
            row[:] = np.where(latest < 0, 1.0, self.relative_error(result.trace.fun[latest]))
            if result.status == Status.NOT_FINITE:
                row[calls >= result.nfev] = np.inf
        return Curve(calls, errors)


def find_error_scale(exact: LinearProblem, region: Mapping[str, Any]) -> ErrorScale:
    """Solves a problem that has no noise. `region` holds `minimize`'s keywords `constraint` and `bounds`."""
    objective = exact._objective
    start = exact(make_region(objective.size, **region, intercept=objective.has_intercept).centre())
    tol = _TIGHT_TOL if newton_takes(region) and not objective.loss.has_kink else _LOOSE_TOL
    best = minimize(exact, tol=tol, max_time=_OPTIMUM_SECONDS, seed=0, **region)
    if not start - best.fun > 1e-12 * abs(start):
        raise ValueError("the start is already the optimum, so there is nothing to compare")
    if best.status in (Status.MAX_TIME, Status.MAX_ITER):
        message = "the optimum was found only roughly, so the smallest errors may be too low"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return ErrorScale(start, best.fun, tol)


def newton_takes(region: Mapping[str, Any]) -> bool:
    shape = region.get("constraint")
    return not isinstance(shape, LpBall) or shape.p in (1, 2, np.inf)


def run_contender(
    problem: LinearProblem, name: str, method: str, *, tau: Any = None, **options: Any
) -> OptimizeResult:
    """A run to the end of its budget. Coordinate Newton stands in for `method`, and chooses its own τ."""
    if name == COORDINATE_NEWTON:
        return minimize(_as_black_box(problem), method=name, tol=0, **options)
    return minimize(problem, method=method, estimator=name, tau=tau, tol=0, **options)


def _as_black_box(problem: LinearProblem) -> LinearProblem:
    """Without noise the solver would see each row's loss, and its count would not be of oracle calls."""
    if problem._objective.noise is not None:
        return problem
    hidden = copy.copy(problem)
    hidden._objective = replace(problem._objective, noise=Gaussian(0.0))
    return hidden


def describe_error(curve: Curve, calls: float = math.inf) -> str:
    """The median error last recorded within `calls`, with its range if the seeds differ."""
    errors = curve.spread()[:, np.searchsorted(curve.calls, calls, side="right") - 1]
    median, lowest, highest = (f"{error:.1e}" if np.isfinite(error) else "diverged" for error in errors)
    return median if lowest == highest else f"{median} ({lowest} to {highest})"
