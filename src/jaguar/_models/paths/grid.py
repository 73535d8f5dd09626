"""The penalties of a path."""

import math
import numbers
from collections.abc import Iterator, Sized
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaguar._base import checks
from jaguar._base.typing import Floats
from jaguar._constraints.region import Region
from jaguar._engine.options import COORDINATE_NEWTON, Options
from jaguar._linear.runs import evaluator_of
from jaguar._models.training import Training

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
    penalty, region = training.problem.penalty, training.region
    factors, l1_ratio = penalty.factors(region.coupled), penalty.l1_ratio
    is_penalised = factors > 0
    if not is_penalised.any():
        raise ValueError("penalty_weight is all zero, so alpha changes nothing")
    largest, last_entry = 0.0, math.inf
    for gradient, excess in _at_no_weights(training):
        pulls, threshold = _feasible_pulls(gradient, penalty.factors(region.size), region)
        pulls = pulls[..., : factors.size][..., is_penalised]
        lassos = pulls / factors[is_penalised]
        # By convexity, a ridge of alpha lets the weights gain at most |gradient|^2 / (2 alpha).
        ridges = pulls * lassos / (2 * _RIDGE_GAIN * excess if excess > 0 else math.inf)
        largest = max(largest, (threshold or float(lassos.max())) if l1_ratio else float(ridges.sum()))
        for entries, share in ((lassos / STRIDE, l1_ratio), (ridges * _RIDGE_ENTRY, 1 - l1_ratio)):
            if share and (real := entries[pulls > _ROUNDING * pulls.max()]).any():
                last_entry = min(last_entry, float(real.min()) / share)
    largest = largest or 1.0  # no feature helps, and any grid will show that
    total = training.task.total_weight
    if not l1_ratio:
        weakest = 1 / (_LEAST_LARGEST_C * total)
        return largest, min(largest * _RIDGE_RANGE, weakest), last_entry
    is_wide = factors.size >= max(total, training.task.data.weighted_rows)
    margin = _MARGIN_AT_KINKS if training.problem.loss.has_kink else _MARGIN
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
    if gradient.ndim > 1:
        return pulls, max(_feasible_pulls(row, factors, region)[1] or 0.0 for row in gradient)
    scale, threshold = float(pulls.max()), 0.0
    descent = np.where(factors > 0, -gradient / scale, 0)
    for _ in range(_MOST_NEWTON_STEPS):
        step = region.proximal(descent, np.ones(region.size), threshold * factors)[0]
        if np.abs(step).max() <= (_MARGIN - 1) * max(threshold * float(factors.max()), _MARGIN - 1):
            break
        threshold = float(descent @ step) / float(factors @ np.abs(step))
    return pulls, scale * threshold


def _at_no_weights(training: Training) -> Iterator[tuple[Floats, float]]:
    """Each problem's gradient, and its loss's excess over the least, with the penalised weights near 0."""
    problem, region = training.problem, training.region
    is_held, nearest = problem.penalty.factors(region.size) > 0, np.clip(0, region.lower, region.upper)
    lower, upper = (np.where(is_held, nearest, limit) for limit in (region.lower, region.upper))
    held = Region(lower, upper, None, region.coupled)
    starts = [np.broadcast_to(held.centre(), start.shape).copy() for start in training.starts]
    problem, options = replace(problem, noise=None), Options(COORDINATE_NEWTON)
    training = replace(training, problem=problem, region=held, options=options, starts=starts, earlier=None)
    training = training.with_alpha(0.0)
    training.run(1, progress=False)
    for number, outcome in sorted(training.outcomes.items()):
        problem = training.problem_of(number)
        evaluator, loss = evaluator_of(problem), problem.loss
        gradient = evaluator.gradient(training.flat(outcome.w[..., : region.size]))
        if np.isnan(gradient).any():
            raise ValueError("the loss is not finite where the weights are 0, so alphas must be an array")
        excess = outcome.value - evaluator.shape.least if loss.is_convex else abs(outcome.value)
        gradient = np.append(gradient, np.zeros(loss.predictors * region.size - gradient.size))
        yield gradient if loss.predictors == 1 else gradient.reshape(-1, loss.predictors).T, excess
