"""A run's counted evaluations of the loss, and the differences that they give."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaguar._base.buffer_pool import BufferPool
from jaguar._base.threads import Threads
from jaguar._base.typing import Floats
from jaguar._problem.hessians import RowHessians
from jaguar._problem.loss import Loss
from jaguar_c.differences import differences

# The losses of this many rows stay in the processor's cache until their differences are taken.
_BLOCK = 1 << 15


class BudgetError(Exception):
    """An evaluation would pass the budget, and was not made."""


@dataclass
class Count:
    """One evaluation is a value for each of the `rows`, and `budget` limits their number."""

    rows: int
    budget: float = math.inf
    values: int = 0

    @property
    def evaluations(self) -> int:
        """Rounded up, since a few values are taken of single rows."""
        return -(-self.values // self.rows)

    def spend(self, values: int) -> None:
        if self.values + values > self.budget * self.rows:
            raise BudgetError
        self.values += values


@dataclass(frozen=True, eq=False)
class Probe:
    """Differences over ±τ are the exact slopes of the loss averaged over that span, so τ smooths a kink."""

    predictions: Floats
    tau: float
    is_wide: bool  # whether the loss was also read at ±2τ, which shows kinks
    slopes: Floats  # each row's share of the mean, as are the curvatures
    curvatures: Floats
    value: float  # the mean loss
    size: float  # the mean of its absolute value
    steepness: float  # the sum of the slopes' sizes
    bend: float  # the mean second difference
    roughness: float  # at least what the smoothing can cost in the true objective; 0 unless it is wide
    straight_size: float  # the part of `size` in rows that show no curvature
    hessians: RowHessians | None = None  # unless the loss is scalar; `curvatures` are their diagonals' sizes

    def intercept_equations(self) -> tuple[Floats, Floats]:
        """The Hessian and the gradient in the intercepts and any shared parameters."""
        if self.hessians is None:
            return self.curvatures.sum(keepdims=True)[np.newaxis], self.slopes.sum(keepdims=True)
        return self.hessians.total(), self.hessians.sums(self.slopes)

    def floors(self, weights: Floats | None) -> Floats:
        """With `hessians`: the curvatures that would keep each prediction's step within its length."""
        assert self.hessians is not None
        (rows, count), lengths = self.hessians.diagonals.shape, self.hessians.lengths
        slopes, shared = np.abs(self.slopes[: rows * count]).reshape(rows, count), slice(rows * count, None)
        typical = slopes.mean(axis=0) * (1.0 if weights is None else weights[:, np.newaxis])
        own = np.maximum(slopes, typical) / lengths[:count]
        return np.append(own, np.abs(self.slopes[shared]) / lengths[count:] + self.curvatures[shared])

    @property
    def smoothed(self) -> float:
        """The mean of the smoothed loss, by Simpson's rule."""
        return self.value + self.bend / 6

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.value + self.bend + self.steepness + self.roughness)

    @property
    def is_blank(self) -> bool:
        """Whether no probe changed any row's loss, though there is some."""
        return self.steepness == self.bend == 0 < self.size

    @property
    def shows_kinks(self) -> bool:
        """Kinks make the roughness 0.8 of the bend. On a smooth loss the share falls with τ."""
        return self.roughness > abs(self.bend) / 4


class CountedLoss:
    """The loss on some rows in memory, as a function of their predictions."""

    def __init__(
        self, loss: Loss, targets: Floats, weights: Floats | None = None, threads: Threads | None = None
    ) -> None:
        self.loss, self.targets, self.weights = loss, targets, weights
        self.count = Count(len(targets))
        self.buffers = BufferPool(len(targets) * loss.predictors + len(loss.shared))
        self._threads = threads or Threads()

    def values(self, z: Floats, shift: float = 0.0, targets: Floats | None = None) -> Floats:
        """At the predictions z + shift, for the rows' own targets or for these."""
        targets = self.targets if targets is None else targets
        self.count.spend(len(targets))
        return self.loss.values(targets, z, shift)

    def mean(self, predictions: Floats, shift: float = 0.0) -> float:
        return weighted_mean(self.values(predictions, shift), self.weights)

    def probe(self, predictions: Floats, tau: float, is_wide: bool = False) -> Probe:
        m, loss = len(self.targets), self.loss
        if not loss.is_scalar:
            return self._probe_together(predictions, tau)
        self.count.spend(loss.probe_evaluations(is_wide) * m)
        slopes, curvatures = self.buffers.empty(), self.buffers.empty()

        def probe_block(rows: slice) -> tuple[float, ...]:
            y, z = self.targets[rows], predictions[rows]
            behind, here, ahead = (loss.values(y, z, shift) for shift in (-tau, 0.0, tau))
            far_behind, far_ahead = (loss.values(y, z, k * tau) if is_wide else None for k in (-2, 2))
            weights = None if self.weights is None else self.weights[rows]
            return differences(
                behind, here, ahead, far_behind, far_ahead, weights, tau, m, slopes[rows], curvatures[rows]
            )

        block = _BLOCK if loss.function is None else m  # a user's function is called as seldom as can be
        parts = self._threads.map(probe_block, [slice(first, first + block) for first in range(0, m, block)])
        totals: list[Any] = [sum(terms) for terms in zip(*parts, strict=True)]
        return Probe(predictions, tau, is_wide, slopes, curvatures, *totals)

    def _probe_together(self, predictions: Floats, tau: float) -> Probe:
        m, loss = len(self.targets), self.loss
        shares = (np.ones(m) if self.weights is None else self.weights) / m
        values, slopes, hessians = loss.differences(
            self.targets, predictions, shares, lambda count: self.count.spend(count * m)
        )
        value, size = weighted_mean(values, self.weights), weighted_mean(np.abs(values), self.weights)
        totals = value, size, float(np.abs(slopes).sum()), 0.0, 0.0, 0.0
        curvatures = hessians.diagonals.ravel()
        if loss.shared:
            curvatures = np.append(curvatures, np.abs(hessians.total().diagonal()[loss.predictors :]))
        if not math.isfinite(curvatures.sum()):
            totals = math.inf, *totals[1:]
        return Probe(predictions, tau, False, slopes.ravel(), curvatures, *totals, hessians)


def weighted_mean(values: Floats, weights: Floats | None) -> float:
    """For weights whose mean is 1. A row of weight 0 may hold anything."""
    with np.errstate(over="ignore", invalid="ignore"):
        terms = values if weights is None else np.where(weights > 0, values * weights, 0.0)
        return float(terms.sum()) / values.size


def power_of_two(size: float) -> float:
    """The largest up to `size`. As a τ, it shifts a prediction without rounding."""
    return math.ldexp(0.5, math.frexp(size)[1])
