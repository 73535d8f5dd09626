"""The checked options of a run, and the choice of a method that can honour them."""

import math
import numbers
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaguar import _checks
from jaguar._region import Region
from jaguar._typing import Floats

FRANK_WOLFE = "frank-wolfe"
GRADIENT_DESCENT = "gradient-descent"
STOCHASTIC_FRANK_WOLFE = "stochastic-frank-wolfe"
COORDINATE_NEWTON = "coordinate-newton"
METHODS = ("auto", COORDINATE_NEWTON, FRANK_WOLFE, GRADIENT_DESCENT, STOCHASTIC_FRANK_WOLFE)
ESTIMATORS = ("jaguar", "full", "coordinates", "l2-smoothing", "l1-smoothing", "gaussian")
FEEDBACKS = ("one-point", "two-point")

Rate: TypeAlias = float | Callable[[int], float] | None
Seed: TypeAlias = int | np.random.Generator | None


@dataclass(frozen=True, eq=False)
class Options:
    """`minimize`'s arguments of the same names. `method` is never "auto", and `seed` is always a number."""

    method: str
    estimator: str
    batch: int
    tau: Floats | None
    step: Rate
    momentum: Rate
    feedback: str
    max_evals: int | None
    max_iter: int | None
    max_time: float | None
    tol: float | None
    seed: int

    @property
    def has_budget(self) -> bool:
        return (self.max_evals, self.max_iter, self.max_time) != (None, None, None)

    @property
    def two_point(self) -> bool:
        return self.feedback == "two-point"


class NewtonLimits(NamedTuple):
    """What coordinate Newton can do on the problem at hand."""

    takes_batch: bool = True
    is_last_resort: bool = False


def make_options(
    region: Region,
    newton: NewtonLimits | None = None,
    /,
    *,
    method: str = "auto",
    estimator: str = "jaguar",
    batch: int = 1,
    tau: ArrayLike | None = None,
    step: Rate = None,
    momentum: Rate = None,
    feedback: str = "one-point",
    max_evals: int | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    tol: float | None = None,
    seed: Seed = None,
) -> Options:
    _checks.choice("method", method, METHODS)
    _checks.choice("estimator", estimator, ESTIMATORS)
    _checks.choice("feedback", feedback, FEEDBACKS)
    batch, newton = _checks.integer("batch", batch, 1), newton or NewtonLimits()
    preferred = (*METHODS[2:], COORDINATE_NEWTON) if newton.is_last_resort else METHODS[1:]
    obstacles = {name: _obstacle(name, region, estimator, step, momentum) for name in preferred}
    if batch > 1 and not newton.takes_batch:
        obstacles[COORDINATE_NEWTON] = "takes no batch on a linear problem without noise"
    method = _usable_method(method, obstacles)
    return Options(
        method=method,
        estimator=estimator,
        batch=batch,
        tau=None if tau is None else _check_tau(tau, region.size),
        step=_check_rate("step", step, math.inf if method == GRADIENT_DESCENT else 1),
        momentum=_check_rate("momentum", momentum, 1),
        feedback=feedback,
        max_evals=None if max_evals is None else _checks.integer("max_evals", max_evals, 1),
        max_iter=None if max_iter is None else _checks.integer("max_iter", max_iter),
        max_time=None if max_time is None else _checks.number("max_time", max_time, 0),
        tol=None if tol is None else _checks.number("tol", tol, 0),
        seed=seed_number(seed),
    )


def seed_number(seed: Seed) -> int:
    """63 bits from a seed, without touching NumPy's global generator."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    if seed is not None and not isinstance(seed, numbers.Integral):
        raise TypeError(f"seed must be an int, a numpy.random.Generator or None, not {seed!r}")
    if seed is not None and seed < 0:
        raise ValueError(f"seed must not be negative, not {seed}")
    return seed_number(np.random.default_rng(seed))


def feasible_start(x0: Floats, region: Region) -> Floats:
    if region.contains(x0):
        return x0
    warnings.warn("x0 is not feasible, so the run starts at the nearest feasible point", stacklevel=3)
    return region.project(x0)


def _usable_method(method: str, obstacles: dict[str, str | None]) -> str:
    usable = [name for name, obstacle in obstacles.items() if obstacle is None]
    if method in usable:
        return method
    if method == "auto":
        if usable:
            return usable[0]
        reasons = "; ".join(f"{name} {obstacle}" for name, obstacle in obstacles.items())
        raise ValueError(f"no method takes these options together: {reasons}")
    advice = " or ".join(map(repr, usable))
    remedy = f"use the method {advice}" if usable else "no method takes all these options together"
    raise ValueError(f"the method {method!r} {obstacles[method]}; {remedy}")


def _obstacle(method: str, region: Region, estimator: str, step: Rate, momentum: Rate) -> str | None:
    """Why a method cannot run, if it cannot."""
    if method == COORDINATE_NEWTON:
        if region.shape is not None and not region.has_multiplier:
            return f"cannot keep to {region.shape!r}"
        if estimator != "jaguar":
            return f"cannot take the estimator {estimator!r}"
        return None if step is None and momentum is None else "chooses its own step and momentum"
    if method == GRADIENT_DESCENT:
        if region.shape is not None or region.has_bounds:
            return "cannot take a constraint or bounds"
        return None if momentum is None else "takes no momentum"
    if not region.is_bounded:
        return "needs a constraint or finite bounds"
    return (
        "cannot take bounds together with a set" if region.shape is not None and region.has_bounds else None
    )


def _check_tau(tau: ArrayLike, size: int) -> Floats:
    steps = _checks.finite_array("tau", tau)
    if steps.shape not in ((), (size,)):
        raise ValueError(f"tau must be one number or {size} of them, not of shape {steps.shape}")
    if not (steps > 0).all():
        raise ValueError("tau must be positive")
    return np.full(size, steps)


def _check_rate(name: str, rate: Any, highest: float) -> Rate:
    return rate if rate is None or callable(rate) else _checks.number(name, rate, 0, highest)
