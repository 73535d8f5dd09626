"""The penalties of a path."""

import math
import numbers
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from jaguar._base import checks
from jaguar._base.typing import Floats
from jaguar._constraints.region import Region
from jaguar._engine.options import COORDINATE_NEWTON, Options
from jaguar._linear.corrector import lines_at
from jaguar._models.training import Training, least_loss
from jaguar._problem.objective import Objective
from jaguar._problem.softmax import softmax_differences

# An L1 path ends at this share of its start, and sooner where there are enough features to fit every row.
_L1_RANGE, _WIDE_L1_RANGE = 1e-3, 1e-2
# A ridge path starts where the weights can gain at most this share of the loss.
_RIDGE_GAIN = 1e-3
# It ends this far below, or at LIBLINEAR's C of this size if that is weaker, as it is for unscaled columns.
_RIDGE_RANGE, _LEAST_LARGEST_C = 1e-6, 10
# The first L1 threshold passes the largest slope by more than that slope's error.
_MARGIN = 1 + 1e-7
# At a kink the objective is flat at that threshold, so a fit finds the 0 only somewhat beyond it.
_MARGIN_AT_KINKS = 1.02


def make_grid(alphas: int | ArrayLike, training: Training) -> Floats:
    """Falling penalties: the given ones, or that many at even ratios from where the weights leave 0."""
    if isinstance(alphas, numbers.Integral):
        count = checks.integer("alphas", alphas, 1)
        return np.geomspace(*_ends(training), count)
    given = checks.finite_array("alphas", alphas)
    if given.ndim != 1 or not given.size or given.min() < 0:
        raise ValueError(
            f"alphas must be a count, or a list of numbers that are not negative, not {alphas!r}"
        )
    return np.unique(given)[::-1].copy()


def _ends(training: Training) -> tuple[float, float]:
    objective, l1_ratio = training.objective, training.settings["l1_ratio"]
    factors = objective.penalty_weight[: training.region.coupled]
    is_penalised = factors > 0
    if not is_penalised.any():
        raise ValueError("penalty_weight is all zero, so alpha changes nothing")
    largest = 0.0
    for number in range(len(training.starts)):
        gradient, excess = _at_no_weights(training, number)
        pulls, divisors = np.abs(gradient[..., : factors.size][..., is_penalised]), factors[is_penalised]
        # By convexity, a ridge of alpha lets the weights gain at most |gradient|^2 / (2 alpha).
        ridge = float((pulls**2 / divisors).sum()) / (2 * _RIDGE_GAIN * excess) if excess > 0 else 0.0
        largest = max(largest, float((pulls / divisors).max()) if l1_ratio else ridge)
    largest = largest or 1.0  # no feature helps, and any grid will show that
    weights = training.task.rows.weights
    if not l1_ratio:
        return largest, min(largest * _RIDGE_RANGE, 1 / (_LEAST_LARGEST_C * float(weights.sum())))
    is_wide = factors.size >= max(weights.sum(), np.count_nonzero(weights))
    margin = _MARGIN_AT_KINKS if objective.loss.has_kink else _MARGIN
    return largest * margin / l1_ratio, largest * (_WIDE_L1_RANGE if is_wide else _L1_RANGE)


def _at_no_weights(training: Training, number: int) -> tuple[Floats, float]:
    """The gradient of the mean loss, and what that exceeds its least by, with all penalised weights at 0."""
    objective, region = replace(training.objective_of(number), l1=0.0, l2=0.0, noise=None), training.region
    data, is_held = objective.data, objective.penalty_weight > 0
    held = Region(
        np.where(is_held, 0, region.lower), np.where(is_held, 0, region.upper), None, region.coupled
    )
    start = np.broadcast_to(held.centre(), training.starts[number].shape).copy()
    outcome = replace(training, options=Options(COORDINATE_NEWTON)).solve(objective, start, held)
    least = least_loss(objective)
    excess = outcome.value - least if math.isfinite(least) else abs(outcome.value)
    if objective.loss.couples_classes:
        return _multinomial_gradient(objective, outcome.w), excess
    lines = lines_at(objective, data.predictions(outcome.w))
    if lines is None:
        raise ValueError("the loss is not finite where the weights are 0, so alphas must be an array")
    return data.matrix.transposed_times(lines.slopes), excess


def _multinomial_gradient(objective: Objective, w: Floats) -> Floats:
    data = objective.data
    assert data.codes is not None
    z = np.column_stack([data.matrix.times(np.ascontiguousarray(row)) for row in w])
    if data.offset is not None and data.offset.ndim == 2:
        z += data.offset
    slopes = (
        softmax_differences(data.codes, z)[1].T * (1.0 if data.weights is None else data.weights) / len(z)
    )
    return np.array([data.matrix.transposed_times(np.ascontiguousarray(row)) for row in slopes])
