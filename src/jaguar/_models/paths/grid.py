"""The penalties of a path."""

import math
import numbers
from collections.abc import Sized
from dataclasses import replace
from typing import NamedTuple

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
_MOST_ALPHAS = 100_000
# A grid goes on by this factor at a time.
STRIDE = math.sqrt(10)
# A ridge has let go of a feature at this share of the alpha at which a path of that feature alone starts.
_RIDGE_ENTRY = 1e-2
# A slope below this share of the largest is rounding error.
_ROUNDING = 1e-13
_MOST_NEWTON_STEPS = 30


class Grid(NamedTuple):
    alphas: Floats  # falling
    can_go_on: bool = False
    last_entry: float = math.inf  # by this alpha, each feature has had its chance to enter the model

    def after(self, alpha: float) -> Floats:
        """The penalties of the next stride, about as dense as the grid's own."""
        count = math.log(STRIDE) / math.log(self.alphas[0] / self.alphas[1])
        return alpha / np.geomspace(1, STRIDE, max(round(count), 1) + 1)[1:]


def make_grid(alphas: int | ArrayLike, training: Training) -> Grid:
    """The given penalties, or that many at even ratios from where the weights leave 0."""
    is_count = isinstance(alphas, numbers.Integral)
    size = len(alphas) if isinstance(alphas, Sized) and getattr(alphas, "shape", None) != () else alphas
    if isinstance(size, numbers.Integral) and int(size) > _MOST_ALPHAS:
        raise ValueError(f"a path has at most {_MOST_ALPHAS:,} alphas, not {int(size):,}")
    if is_count:
        count = checks.integer("alphas", alphas, 1)
        first, last, last_entry = _ends(training)
        return Grid(np.geomspace(first, last, count), count > 1, last_entry)
    given = checks.finite_array("alphas", alphas)
    if given.ndim != 1 or not given.size or given.min() < 0:
        raise ValueError(
            f"alphas must be a count, or a list of numbers that are not negative, not {alphas!r}"
        )
    return Grid(np.unique(given)[::-1].copy())


def _ends(training: Training) -> tuple[float, float, float]:
    """The first alpha, the last, and `Grid.last_entry`."""
    objective, l1_ratio = training.objective, training.settings["l1_ratio"]
    factors = objective.penalty_weight[: training.region.coupled]
    is_penalised = factors > 0
    if not is_penalised.any():
        raise ValueError("penalty_weight is all zero, so alpha changes nothing")
    largest, last_entry = 0.0, math.inf
    for number in range(len(training.starts)):
        gradient, excess = _at_no_weights(training, number)
        pulls, threshold = _feasible_pulls(gradient, objective.penalty_weight, training.region)
        pulls = pulls[..., : factors.size][..., is_penalised]
        lassos = pulls / factors[is_penalised]
        # By convexity, a ridge of alpha lets the weights gain at most |gradient|^2 / (2 alpha).
        ridges = pulls * lassos / (2 * _RIDGE_GAIN * excess if excess > 0 else math.inf)
        largest = max(largest, (threshold or float(lassos.max())) if l1_ratio else float(ridges.sum()))
        for entries, share in ((lassos / STRIDE, l1_ratio), (ridges * _RIDGE_ENTRY, 1 - l1_ratio)):
            if share and (real := entries[pulls > _ROUNDING * pulls.max()]).any():
                last_entry = min(last_entry, float(real.min()) / share)
    largest = largest or 1.0  # no feature helps, and any grid will show that
    weights = training.task.rows.weights
    if not l1_ratio:
        weakest = 1 / (_LEAST_LARGEST_C * float(weights.sum()))
        return largest, min(largest * _RIDGE_RANGE, weakest), last_entry
    is_wide = factors.size >= max(weights.sum(), np.count_nonzero(weights))
    margin = _MARGIN_AT_KINKS if objective.loss.has_kink else _MARGIN
    return largest * margin / l1_ratio, largest * (_WIDE_L1_RANGE if is_wide else _L1_RANGE), last_entry


def _feasible_pulls(gradient: Floats, factors: Floats, region: Region) -> tuple[Floats, float | None]:
    """The size of each slope that the bounds let a weight follow, and any polyhedron's L1 threshold."""
    gradient, nearest = gradient[..., : region.size], np.clip(0, region.floor, region.upper)
    pulls = np.abs(gradient) * (np.where(gradient > 0, region.floor, region.upper) != nearest)
    if region.polyhedron is None or not pulls.any() or not region.contains(np.zeros(region.size)):
        return pulls, None
    if not factors[region.polyhedron.columns].all():
        return pulls, None
    # The threshold is the largest gain for each unit of penalty along a feasible direction. Each proximal
    # step gives a better direction, which is Newton's method on the length of that step.
    scale, threshold = float(pulls.max()), 0.0
    descent = np.where(factors > 0, -gradient / scale, 0)
    for _ in range(_MOST_NEWTON_STEPS):
        step = region.proximal(descent, np.ones(region.size), threshold * factors)[0]
        if np.abs(step).max() <= (_MARGIN - 1) * max(threshold * float(factors.max()), _MARGIN - 1):
            break
        threshold = float(descent @ step) / float(factors @ np.abs(step))
    return pulls, scale * threshold


def _at_no_weights(training: Training, number: int) -> tuple[Floats, float]:
    """The mean loss's gradient, and its excess over its least, with the penalised weights nearest 0."""
    objective, region = replace(training.objective_of(number), l1=0.0, l2=0.0, noise=None), training.region
    data, is_held = objective.data, objective.penalty_weight > 0
    nearest = np.clip(0, region.lower, region.upper)
    held = Region(
        np.where(is_held, nearest, region.lower),
        np.where(is_held, nearest, region.upper),
        None,
        region.coupled,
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
