"""A lower bound on the multinomial optimum.

For any probabilities q, the plane q z + entropy(q) lies below logsumexp(z), which it touches at z = log q.
With such a plane in place of each row's loss, the problem has a minimum in closed form. The q are the rows'
slopes from differences, so their error makes the bound looser and never wrong.
"""

import numpy as np
from scipy import special

from jaguar._base.typing import Floats, Integers
from jaguar._constraints.region import Region
from jaguar._problem.bound import SUM_ROUNDING, Minorant, lower_bound
from jaguar._problem.objective import Objective
from jaguar._problem.penalty import Penalty


def intercept_equations(codes: Integers, p: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The intercept's Hessian and gradient, for weights that sum to 1. Parts of the rows add up."""
    weighted = p * weights[:, np.newaxis]
    totals = weighted.sum(axis=0)
    return np.diag(totals) - weighted.T @ p, totals - np.bincount(codes, weights, totals.size)


def balancing_shift(hessian: Floats, gradient: Floats) -> Floats:
    """The intercept's Newton step, at which the linearised slopes of each class add up to 0."""
    scales = np.sqrt(np.maximum(hessian.diagonal(), 1e-300))
    scaled = np.linalg.lstsq(hessian / np.outer(scales, scales), -gradient / scales, rcond=1e-13)[0]
    return np.asarray(scaled / scales)


def planes(
    codes: Integers, p: Floats, weights: Floats, offset: Floats | None, shift: Floats
) -> tuple[float, Floats]:
    """The c and g with which these rows' part of the mean loss is at least c + sum(g * X W).

    They are taken where the predictions have moved by `shift`. If that is too far, c is -inf.
    """
    q = p * (1 + shift - (p @ shift)[:, np.newaxis])
    constant = float(weights @ special.entr(q).sum(axis=1))
    q[np.arange(codes.size), codes] -= 1
    q *= weights[:, np.newaxis]
    return constant + (0.0 if offset is None else float(np.vdot(q, offset))), q


def bound_from(
    constant: float, gradient: Floats, objective: Objective, region: Region, near: Floats
) -> float:
    """From the planes' constant and X' g, for a point `near` the optimum. No loss is below 0."""
    features, classes = region.coupled, near.shape[1]
    # To the penalty and the bounds, each class's weight is a feature of its own.
    weights, lower, upper = (
        np.repeat(each[:features], classes) for each in (objective.penalty_weight, region.lower, region.upper)
    )
    imbalance = 2 * float(np.abs(gradient[features:] * near[features:]).sum())
    minorant = Minorant(constant, gradient[:features].ravel(), SUM_ROUNDING * (1 + abs(constant)) + imbalance)
    penalty = Penalty(
        objective.l1, objective.l2, None if objective.feature_weights is None else weights, weights.size
    )
    flat = Region(lower, upper, None, weights.size)
    return max(lower_bound(minorant, penalty, flat, near[:features].ravel(), lambda: 0.0), 0.0)
