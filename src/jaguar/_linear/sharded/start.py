"""The first point of a descent, its first τ, and the cold start's value."""

import math
from typing import NamedTuple

import numpy as np

from jaguar._base.typing import Floats
from jaguar._linear.multinomial.bound import balancing_shift
from jaguar._linear.sharded.evaluation import Query, Sums
from jaguar._linear.sharded.output import Output
from jaguar._problem.cold_start import best_intercept, minimise_shift

_MOST_STEPS = 30
# A softmax model's intercept is good enough once a Newton step would gain this share of the value.
_TOLERANCE = 1e-9


class Start(NamedTuple):
    point: Floats
    value: float
    cold_value: float
    tau: float


def find_start(output: Output, given: Floats) -> Start:
    """The better of the given point and the cold start, which has the best intercept."""
    loss, region = output.objective.loss, output.problem.region
    cold = np.tile(region.centre(), (len(given), 1))
    is_warm = not np.array_equal(given, cold)
    cold_value = (_settle_softmax if loss.couples_classes else _settle)(output, cold) + output.penalty(cold)
    point, value = cold, cold_value
    if is_warm:
        warm = given - given.mean(axis=0) if output.is_centred else given
        warm_value = _mean_loss(output, warm) + output.penalty(warm)
        if warm_value < cold_value or not math.isfinite(cold_value):
            point, value = warm, warm_value
    return Start(point, value, cold_value if math.isfinite(cold_value) else value, _first_tau(output, point))


def _values(output: Output, point: Floats, tau: float = 1.0, is_wide: bool = False) -> Sums:
    return output.ask_alone(Query(output.number, point, tau, is_wide, wants_gradient=False))


def _mean_loss(output: Output, point: Floats) -> float:
    return _values(output, point).probe().value


def _settle(output: Output, point: Floats) -> float:
    """Gives the point its best intercept, and returns the mean loss there."""
    objective = output.objective
    if not objective.has_intercept:
        return _mean_loss(output, point)
    guess, value = best_intercept(
        output.stand_in, output.shape, np.zeros(output.stand_in.targets.size), objective.scale
    )

    def shifted(intercept: float) -> float:
        point[0, -1] = intercept
        return _mean_loss(output, point)

    # Rows of one class differ in nothing else at this point, so the stand-in rows have told all.
    if objective.data.classes is None or objective.data.offset is not None or point.any():
        guess, value = minimise_shift(shifted, guess, objective.scale)
    point[0, -1] = guess
    return value


def _settle_softmax(output: Output, point: Floats) -> float:
    data = output.objective.data
    if not output.objective.has_intercept:
        return _mean_loss(output, point)
    assert data.codes is not None
    logs = np.log(np.maximum(np.bincount(data.codes, data.weights, len(point)), 1e-300))
    point[:, -1] = logs - logs.mean()
    for _ in range(_MOST_STEPS):
        sums = _values(output, point)
        shift = balancing_shift(sums.intercept_hessian, sums.intercept_slopes)
        if not -float(shift @ sums.intercept_slopes) > _TOLERANCE * sums.probe().value:
            return sums.probe().value
        point[:, -1] += (shift - shift.mean()) / max(np.abs(shift).max(), 1)
    return _mean_loss(output, point)


def _first_tau(output: Output, point: Floats) -> float:
    """A power of two, which shifts a prediction exactly."""
    objective = output.objective
    loss, data = objective.loss, objective.data
    if loss.shift is not None or loss.couples_classes:
        return loss.shift or 1.0
    distance = 0.0 if objective.has_intercept or loss.classifies else data.mean(np.abs(data.targets))
    tau = 2.0 ** math.frexp(max(objective.scale, distance) / 1.5)[1]
    for _ in range(_MOST_STEPS if loss.function is not None else 0):
        # A user's loss may grow exponentially or have a domain, and then a wide probe says nothing.
        probe = _values(output, point, tau, is_wide=True).probe()
        if probe.is_finite and probe.curvatures.sum() * tau**2 <= max(
            2 * abs(probe.bend), probe.steepness * tau
        ):
            break
        tau /= 4
    return tau
