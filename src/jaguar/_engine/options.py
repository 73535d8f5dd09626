"""The checked options of a run, and the choice of a method that can honour them."""

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaguar._base import checks
from jaguar._base.typing import Floats
from jaguar._base.warn import warn_caller
from jaguar._constraints.region import Region

FRANK_WOLFE = "frank-wolfe"
GRADIENT_DESCENT = "gradient-descent"
STOCHASTIC_FRANK_WOLFE = "stochastic-frank-wolfe"
COORDINATE_NEWTON = "coordinate-newton"
METHODS = ("auto", COORDINATE_NEWTON, FRANK_WOLFE, GRADIENT_DESCENT, STOCHASTIC_FRANK_WOLFE)
ESTIMATORS = ("jaguar", "full", "coordinates", "l2-smoothing", "l1-smoothing", "gaussian")
CORRECTIVE = "corrective"
FEEDBACKS = ("one-point", "two-point")

Rate: TypeAlias = float | Callable[[int], float] | None
Step: TypeAlias = Rate | str  # the one string is "corrective"
Seed: TypeAlias = int | np.random.Generator | None


@dataclass(frozen=True, eq=False)
class Options:
    """`minimize`'s arguments of the same names. `method` is never "auto", and `seed` is always a number.

    A new field needs a default that keeps the behaviour from before it, since old pickles lack it.
    """

    method: str
    estimator: str = "jaguar"
    batch: int = 1
    tau: Floats | None = None
    step: Rate = None
    momentum: Rate = None
    feedback: str = "one-point"
    max_evals: int | None = None
    max_iter: int | None = None
    max_time: float | None = None
    tol: float | None = None
    seed: int = 0
    chosen_seed: int | None = None  # the number that the user gave, if any, from which `seed` comes
    corrective: bool = False  # Frank-Wolfe with the corrective step, and not the paper's; `step` is then None
    keep_feasible: bool = False
    target: float | None = None
    history: bool = False
    asynchronous: bool = False
    has_residuals: bool = False  # whether the run is one of `least_squares`

    @property
    def has_budget(self) -> bool:
        return (self.max_evals, self.max_iter, self.max_time) != (None, None, None)

    @property
    def is_papers(self) -> bool:
        """Whether the run is one of the paper's algorithms."""
        return self.method != COORDINATE_NEWTON and not self.corrective

    @property
    def two_point(self) -> bool:
        return self.feedback == "two-point"


class NewtonLimits(NamedTuple):
    """What coordinate Newton and the corrective step can do on the problem at hand."""

    takes_batch: bool = True
    is_last_resort: bool = False


def make_options(region: Region, arguments: Mapping[str, Any], newton: NewtonLimits | None = None) -> Options:
    """Checks those of a public function's `arguments` that are fields of `Options`."""
    named = {field.name: arguments[field.name] for field in fields(Options) if field.name in arguments}
    given, seed = replace(Options("auto"), **named), arguments.get("seed")
    checks.choice("method", given.method, METHODS)
    checks.choice("estimator", given.estimator, ESTIMATORS)
    checks.choice("feedback", given.feedback, FEEDBACKS)
    given = replace(given, batch=checks.integer("batch", given.batch, 1))
    for name in ("keep_feasible", "history", "asynchronous"):
        if not isinstance(flag := getattr(given, name), bool | np.bool_):
            raise TypeError(f"{name} must be True or False, not {flag!r}")
    if isinstance(step := arguments.get("step"), str):
        if step != CORRECTIVE:
            raise TypeError(f"step must be a number, a function or {CORRECTIVE!r}, not {step!r}")
        given = replace(given, step=None, corrective=True)
    limits = newton or NewtonLimits()
    method = _choose_method(region, given, limits)
    corrective = given.corrective or (method == FRANK_WOLFE and _prefers_corrective(region, given, limits))
    if given.asynchronous and method != COORDINATE_NEWTON and not corrective:
        raise ValueError(
            f"asynchronous=True is for the default method, and these options choose {method!r}, each of "
            "whose steps needs the one before. Raise batch to give it more workers"
        )
    if seed is None and newton is not None and not newton.takes_batch and given.method in METHODS[:2]:
        drawn = seed_number(0)  # A linear problem without noise has one answer, which should repeat.
    else:
        drawn = seed_number(seed)
    # SciPy's flag is about the calls of a function, and a linear problem has none.
    is_flagged = newton is None and region.polyhedron is not None and region.polyhedron.keep_feasible
    return replace(
        with_checked_limits(given),
        method=method,
        corrective=corrective,
        keep_feasible=bool(given.keep_feasible or is_flagged),
        tau=None if given.tau is None else _check_tau(given.tau, region.size),
        step=_check_rate("step", given.step, math.inf if method == GRADIENT_DESCENT else 1),
        momentum=_check_rate("momentum", given.momentum, 1),
        seed=drawn,
        chosen_seed=int(seed) if isinstance(seed, numbers.Integral) else None,
    )


def with_checked_limits(given: Options) -> Options:
    """Checks the options that say when a run ends, which are those that may change on its way."""
    return replace(
        given,
        max_evals=None if given.max_evals is None else checks.integer("max_evals", given.max_evals, 1),
        max_iter=None if given.max_iter is None else checks.integer("max_iter", given.max_iter),
        max_time=None if given.max_time is None else checks.number("max_time", given.max_time, 0),
        tol=None if given.tol is None else checks.number("tol", given.tol, 0),
        target=None if given.target is None else checks.number("target", given.target),
    )


def seed_number(seed: Seed) -> int:
    """63 bits from a seed, without touching NumPy's global generator."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    if seed is not None and not isinstance(seed, numbers.Integral):
        raise TypeError(f"seed must be an int, a numpy.random.Generator or None, not {seed!r}")
    if seed is not None and seed < 0:
        raise ValueError(f"seed must not be negative, not {seed}")
    return seed_number(np.random.default_rng()) if seed is None else _hashed(int(seed))


@lru_cache  # A small fit would notice the time that a generator takes to make.
def _hashed(seed: int) -> int:
    return seed_number(np.random.default_rng(seed))


def feasible_start(x0: Floats, region: Region) -> Floats:
    if region.contains(x0):
        return x0
    warn_caller("x0 is not feasible, so the run starts at the nearest feasible point")
    return region.project(x0)


def _choose_method(region: Region, given: Options, newton: NewtonLimits) -> str:
    method, preferred = (
        given.method,
        (*METHODS[2:], COORDINATE_NEWTON) if newton.is_last_resort else METHODS[1:],
    )
    # Whether linear constraints are bounded takes a linear program to tell, so ask no more than is needed.
    for name in preferred if method == "auto" else [method]:
        if _obstacle(name, region, given, newton) is None:
            return name
    obstacles = {name: _obstacle(name, region, given, newton) for name in preferred}
    if method == "auto":
        reasons = "; ".join(f"{name} {obstacle}" for name, obstacle in obstacles.items())
        raise ValueError(f"no method takes these options together: {reasons}")
    advice = " or ".join(repr(name) for name, obstacle in obstacles.items() if obstacle is None)
    remedy = f"use the method {advice}" if advice else "no method takes all these options together"
    raise ValueError(f"the method {method!r} {obstacles[method]}; {remedy}")


def _prefers_corrective(region: Region, given: Options, newton: NewtonLimits) -> bool:
    """Whether "auto" came to Frank-Wolfe for the set's sake, with no option that asks for the paper's."""
    is_open = given.method == "auto" and given.step is None and not newton.is_last_resort
    return is_open and _needs_lmo(region) and _newton_obstacle(given, newton) is None


def _needs_lmo(region: Region) -> bool:
    return region.shape is not None and not region.has_multiplier and region.polyhedron is None


def _obstacle(method: str, region: Region, given: Options, newton: NewtonLimits) -> str | None:
    """Why a method cannot run, if it cannot."""
    if given.corrective and method != FRANK_WOLFE:
        return "has no corrective step"
    if method == COORDINATE_NEWTON:
        return f"cannot keep to {region.shape!r}" if _needs_lmo(region) else _newton_obstacle(given, newton)
    if method == GRADIENT_DESCENT:
        if region.shape is not None or region.has_bounds:
            return "cannot take a constraint or bounds"
        return None if given.momentum is None else "takes no momentum"
    if not region.is_bounded:
        return "needs a constraint or finite bounds" if region.shape is None else "needs a bounded region"
    if region.has_multiplier and region.has_bounds:
        return "cannot take bounds together with a set"
    obstacle = _newton_obstacle(given, newton) if given.corrective else None
    return obstacle and f"with the corrective step {obstacle}"


def _newton_obstacle(given: Options, newton: NewtonLimits) -> str | None:
    """The option, if any, that rules out the methods that step on a quadratic model."""
    if given.batch > 1 and not newton.takes_batch:
        return "takes no batch on a linear problem without noise"
    if given.estimator != "jaguar":
        return f"cannot take the estimator {given.estimator!r}"
    return None if given.step is None and given.momentum is None else "chooses its own step and momentum"


def _check_tau(tau: ArrayLike, size: int) -> Floats:
    steps = checks.finite_array("tau", tau)
    if steps.shape not in ((), (size,)):
        raise ValueError(f"tau must be one number or {size} of them, not of shape {steps.shape}")
    if not (steps > 0).all():
        raise ValueError("tau must be positive")
    return np.full(size, steps)


def _check_rate(name: str, rate: Any, highest: float) -> Rate:
    return rate if rate is None or callable(rate) else checks.number(name, rate, 0, highest)
