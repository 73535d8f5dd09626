"""Minimises the model within the trust region and the feasible region. It costs no call."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from jaguar._base.typing import Floats
from jaguar._blackbox.quasi_newton.curvature import FullCurvature
from jaguar._blackbox.quasi_newton.quadratic import Quadratic
from jaguar._blackbox.trust_region.model import Model
from jaguar._constraints.region import Region

# The least damping, as a share of the largest curvature.
_RESOLVED = 1e-14
# A step on the edge of the trust region is between these multiples of its radius.
_SHORTEST, _LONGEST = 0.6, 1.05
_MAX_DAMPINGS = _BISECTIONS = 30
# A step along the plane before the failures ends within this share of the margin from it.
_NEAR_PLANE = 0.5


class Step(NamedTuple):
    point: Floats
    length: float  # of its offset
    fall: float  # as the model predicts it
    is_inside: bool  # Whether the trust region left it alone.


def trusted_step(model: Model, gradient: Floats, hessian: Floats, radius: float, region: Region) -> Step:
    """The Levenberg-Marquardt step. Negative curvature counts by its size."""
    scale = float(np.abs(hessian).max() + np.abs(gradient).max() / radius)
    if not 0 < scale < math.inf:
        return Step(model.x, 0.0, 0.0, is_inside=scale == 0)
    curvatures, vectors = np.linalg.eigh(hessian / scale)
    curvatures, slopes = np.abs(curvatures), gradient / scale @ vectors

    def step_to(point: Floats, damping: float) -> Step:
        move = model.offsets(point) @ vectors
        fall = -scale * float(move @ (slopes + curvatures * move / 2))
        return Step(point, float(np.linalg.norm(move)), fall, damping == _RESOLVED)

    damping = _RESOLVED
    for _ in range(_MAX_DAMPINGS):
        move = -slopes / (curvatures + damping)
        if not (length := float(np.linalg.norm(move))) > _LONGEST * radius:
            break
        damping += (length / radius - 1) * length * length / float(move @ (move / (curvatures + damping)))
    free = step_to(model.x + model.axes @ (vectors @ move), damping)
    if not region.is_users and region.contains(free.point):
        return free

    def feasible_step(damping: float) -> Step:
        rows, curvature = vectors.T @ model.inverse, FullCurvature(np.ones(0))
        is_fixed = ~model.axes.any(axis=1)
        curvature.restore({"matrix": rows.T * (curvatures + damping) @ rows + np.diag(is_fixed)})
        return step_to(Quadratic(model.x, slopes @ rows, curvature).minimiser(region), damping)

    # Constraints shorten the step, so less damping may do. Bisection finds how much.
    low, high, step = _RESOLVED, damping, feasible_step(_RESOLVED)
    while high > 2 * low and not (step.length <= _LONGEST * radius and step.is_inside):
        step = feasible_step(middle := math.sqrt(low * high))
        if _SHORTEST * radius <= step.length <= _LONGEST * radius:
            break
        low, high = (low, middle) if step.length < radius else (middle, high)
    return step if step.length <= 2 * radius else feasible_step(high)


def step_short_of_failures(
    model: Model, gradient: Floats, hessian: Floats, radius: float, region: Region, failures: Floats
) -> Step:
    """The step, kept behind the plane that best separates the failures from the values, if any plane does."""
    step, normal = trusted_step(model, gradient, hessian, radius, region), _separate(model, failures, radius)

    def excess(step: Step) -> float:
        return float(normal[:-1] @ model.offsets(step.point) + normal[-1])

    if not excess(step) > 0:
        return step
    # Bisection finds the multiplier of the plane.
    low, high = (
        0.0,
        2
        * float(np.linalg.norm(gradient + hessian @ model.offsets(step.point)) + np.linalg.norm(gradient))
        / np.linalg.norm(normal[:-1]),
    )
    best = step
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        trial = trusted_step(model, gradient + middle * normal[:-1], hessian, radius, region)
        if excess(trial) > 0:
            low = middle
            continue
        high, best = (
            middle,
            trial._replace(fall=trial.fall + middle * float(normal[:-1] @ model.offsets(trial.point))),
        )
        if excess(trial) > -_NEAR_PLANE:
            break
    return best


def _separate(model: Model, failures: Floats, radius: float) -> Floats:
    """The least w, with b, for which w·s + b is at least 1 at each failure and at most -1 at each value.

    That is Lawson and Hanson's least-distance program. The result is 0 if there is none.
    """
    offsets = model.offsets(np.vstack([failures, model.points])) / radius
    signs = np.where(np.arange(len(offsets)) < len(failures), 1.0, -1.0)
    columns = np.vstack([signs * offsets.T, 10 * signs, np.ones(signs.size)])
    columns /= np.linalg.norm(columns, axis=0)
    goal = np.eye(len(columns))[-1]
    with suppress(RuntimeError, ValueError):
        *plane, bias, last = columns @ nnls(columns, goal)[0] - goal
        if -last > _RESOLVED:
            return np.asarray(np.append(np.divide(plane, radius), 10 * bias) / -last)
    return np.zeros(goal.size - 1)
