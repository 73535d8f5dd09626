"""What a loss's values say of its whole shape: whether it is convex, its least value, and its ends."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaguar._base.typing import Floats
from jaguar._problem.bound import SUM_ROUNDING, Lines
from jaguar._problem.loss import leading_target
from jaguar._problem.probe import CountedLoss, Probe, weighted_mean
from jaguar_c.differences import balanced, inner

# A straight end is read this far from the target, in units of the scale: past any usual bend, and near
# enough to leave its line thirteen digits.
_FAR = 2.0**10
# Two readings of one line agree to this share, and a fall of the slope beyond it shows a concave part.
_AGREEMENT = 1e-9
# The test of convexity reads this many distances on each side, from 1/64 of the scale to 16,384 times it.
_DISTANCES = 2.0 ** np.arange(-6, 14.1, 0.5)
_MOST_TESTED_ROWS = 64
# Fourfold steps span the doubles' useful range in this many.
_MOST_SEARCH_STEPS = 80


@dataclass(frozen=True, eq=False)
class TwoLines:
    """Each row's share of the mean loss is the larger of two lines, with the slopes `low` and `high`."""

    kinks: Floats
    low: Floats
    high: Floats
    height: float  # the mean loss at the kinks

    def lines(self, slopes: Floats, is_balanced: bool) -> Lines | None:
        """Those through the kinks whose slopes are nearest these."""
        allowed = balanced(np.ascontiguousarray(slopes), self.low, self.high, self.low, 0.0, is_balanced)
        if allowed is None:
            return None
        rounding = SUM_ROUNDING * (abs(self.height) + inner(np.abs(allowed), np.abs(self.kinks)))
        return Lines(self.height - inner(allowed, self.kinks), allowed, rounding)


class LossShape:
    """Each fact is found when it is first asked for. Rows with one of two labels are read once."""

    def __init__(self, loss: CountedLoss, scale: float) -> None:
        self._loss, self._scale = loss, scale

    @cached_property
    def labels(self) -> tuple[Floats, Floats] | None:
        """If the targets take two values, those, and each one's share of the rows' weight."""
        if (y := self._loss.targets).ndim > 1:
            return None
        ends = np.array([y.min(), y.max()])
        is_high = y > ends[0]
        if not is_high.any() or np.count_nonzero(y == ends[1]) < np.count_nonzero(is_high):
            return None
        share = weighted_mean(is_high.astype(np.float64), self._loss.weights)
        return ends, np.array([1 - share, share])

    @cached_property
    def is_convex(self) -> bool:
        """True unless the values on a grid, around 0 and around a few rows' targets, show otherwise."""
        if (known := self._loss.loss.is_convex) is not None:
            return known
        y, offsets = self._targets, np.concatenate([-_DISTANCES[::-1], [0], _DISTANCES])
        distinct = np.unique(y) if y.ndim == 1 else y[np.lexsort(y.T)]
        count = min(len(distinct), max(2, len(self._loss.targets) // offsets.size), _MOST_TESTED_ROWS)
        y = distinct[np.linspace(0, len(distinct) - 1, count).astype(np.intp)]
        z = np.append(leading_target(y), np.zeros(count))[:, np.newaxis] + self._scale * offsets
        targets = np.repeat(np.concatenate([y, y]), offsets.size, axis=0)
        values = self._loss.values(z.ravel(), targets=targets).reshape(z.shape)
        with np.errstate(all="ignore"):
            slopes = np.diff(values) / np.diff(z)
            typical = np.nan_to_num(np.abs(values[:, [_DISTANCES.size]]), posinf=0.0)
            errors = _AGREEMENT * (np.abs(values[:, 1:]) + np.abs(values[:, :-1]) + typical) / np.diff(z)
            return not (np.diff(slopes) < -(errors[:, 1:] + errors[:, :-1])).any()

    @cached_property
    def least(self) -> float:
        """A number that the mean of a convex loss cannot go below."""
        least = self._loss.loss.least_values(self._targets)
        return self._mean(self._search_least() if least is None else least)

    def slope_range(self) -> tuple[Floats, Floats]:
        """For each row's share of the mean, the slopes of a convex loss's ends; infinite where they curve."""
        low, high = self._ends
        return self._shares(low), self._shares(high)

    @cached_property
    def two_lines(self) -> TwoLines | None:
        """The loss as two lines, if it is that. A convex one that touches both where they cross is."""
        loss, (low, high) = self._loss.loss, self._ends if self._may_have_kink else (math.nan, math.nan)
        if not (np.isfinite(high - low) & (high > low)).all():
            return None
        y, kinks = self._targets, leading_target(self._targets)
        for width in (_FAR * self._scale, self._scale / _FAR**2):  # the second mends the first's rounding
            behind, ahead = (self._loss.values(kinks, shift, y) for shift in (-width, width))
            move = (behind - ahead + (low + high) * width) / (high - low)
            kinks, on_lines = kinks + move, behind + low * (width + move)
        heights = self._loss.values(kinks, targets=y)
        errors = _AGREEMENT * (high - low) * width + SUM_ROUNDING * (np.abs(heights) + np.abs(high * kinks))
        if loss.function is not None and not (np.abs(heights - on_lines) <= errors).all():
            return None
        return TwoLines(self._for_each_row(kinks), *self.slope_range(), self._mean(on_lines))

    def has_flat_side(self) -> bool:
        """Whether a row that is far on its label's side has a constant loss, as with the squared hinge."""
        if self.labels is None:
            return False
        near, far = (self._loss.values(k * self._scale * self._targets, 0.0, self._targets) for k in (4, 8))
        return bool((near == far).all())

    def finds_kink(self, probe: Probe) -> bool:
        """Zooms in on the row that bends most. A kink keeps its angle at every scale, unlike a curve."""
        row = int(np.argmax(probe.curvatures))
        centre, width, angles = probe.predictions[row], probe.tau, []
        grid = np.arange(-12.0, 13.0) / 4
        for _ in range(8):
            points = centre + width * grid
            values = self._loss.values(points, targets=self._loss.targets[np.full(grid.size, row)])
            bends = np.nan_to_num(np.abs(np.diff(values, 2)))
            centre, width = points[1 + np.argmax(bends)], width / 4
            angles.append(bends.max() / width)
        return bool(angles[-1] > angles[0] / 4)

    @property
    def _may_have_kink(self) -> bool:
        return self._loss.loss.has_kink or (self._loss.loss.function is not None and self.is_convex)

    @property
    def _targets(self) -> Floats:
        return self._loss.targets if self.labels is None else self.labels[0]

    @cached_property
    def _ends(self) -> tuple[Floats, Floats]:
        y, ends = self._targets, []
        for far in (-_FAR * self._scale, _FAR * self._scale):
            first, second, third = (self._loss.values(leading_target(y), k * far, y) for k in (1, 2, 3))
            with np.errstate(invalid="ignore", over="ignore"):
                is_straight = np.abs(first - 2 * second + third) <= _AGREEMENT * np.abs(third - first)
                is_straight &= np.isfinite(third)
                ends.append(np.where(is_straight, (third - first) / (2 * far), math.copysign(math.inf, far)))
        return ends[0], ends[1]

    def _search_least(self) -> Floats:
        """Walks each row downhill in growing steps, until three values enclose its minimum."""
        y, least = self._targets, np.full(len(self._targets), -math.inf)
        rows, z = np.arange(len(y)), np.array([-self._scale, 0.0, self._scale]) + np.zeros((len(y), 1))
        for _ in range(_MOST_SEARCH_STEPS):
            values = self._loss.values(z.ravel(), targets=np.repeat(y[rows], 3, axis=0)).reshape(z.shape)
            values = np.where(np.isnan(values), math.inf, values)
            (behind, here, ahead), step = values.T, z[:, 2] - z[:, 1]
            is_enclosed, highest = (here <= behind) & (here <= ahead), np.maximum(behind, ahead)
            # A wall that is far higher than the middle would make the bound useless, so the steps shrink.
            is_found = is_enclosed & (highest - here <= self._scale + np.abs(here))
            least[rows[is_found]] = (2 * here - highest)[is_found]
            move = np.where(is_enclosed, 0.0, np.where(ahead < behind, step, -step))
            step = step * np.where(is_enclosed, 0.25, 2.0)
            z = (z[:, 1] + move)[:, np.newaxis] + step[:, np.newaxis] * np.array([-1.0, 0.0, 1.0])
            rows, z = rows[~is_found], z[~is_found]
            if not rows.size:
                break
        return least

    def _for_each_row(self, values: Floats) -> Floats:
        return (
            values
            if self.labels is None
            else np.where(self._loss.targets > self._targets[0], values[-1], values[0])
        )

    def _shares(self, values: Floats) -> Floats:
        shares, weights = self._for_each_row(values) / len(self._loss.targets), self._loss.weights
        return shares if weights is None else np.multiply(shares, weights, out=0 * weights, where=weights > 0)

    def _mean(self, values: Floats) -> float:
        if self.labels is None:
            return weighted_mean(values, self._loss.weights)
        return weighted_mean(values, 2 * self.labels[1])
