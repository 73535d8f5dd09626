"""Turns values near a point into slopes and curvatures, within the bounds and around failed values."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaguar._base.typing import Floats
from jaguar._blackbox.replay import Asking
from jaguar._blackbox.search import Request
from jaguar._constraints.region import Region

_RETRIES = 3


class Differences(NamedTuple):
    """What probes showed along each of some directions. The errors are those for a noise of 1."""

    slope: Floats
    curvature: Floats
    slope_error: Floats
    curvature_error: Floats
    best_offset: Floats
    best_rise: Floats
    failed_side: Floats  # 1 where values failed ahead, -1 where they failed behind, else 0

    def pooled(self, count: int) -> "Differences":
        """The first `count` entries. Later ones go round the same directions again, and sharpen them."""
        if self.slope.size == count:
            return self
        slope, slope_error = _pool(self.slope, self.slope_error, count)
        curvature, curvature_error = _pool(self.curvature, self.curvature_error, count)
        return Differences(slope, curvature, slope_error, curvature_error, *(row[:count] for row in self[4:]))


@dataclass(frozen=True)
class Prober:
    """Asks for values near x, where f is `value`."""

    x: Floats
    value: float
    region: Region
    batch: int

    def values(self, points: Floats, group: int) -> Asking[Floats]:
        """The values at points in groups, asked for `batch` groups at a time."""
        size = self.x.size
        groups = np.minimum(np.maximum(points, self.region.lower), self.region.upper).reshape(-1, group, size)
        table = np.empty(groups.shape[:2])
        for first in range(0, len(groups), self.batch):
            rows = slice(first, first + self.batch)
            values = yield Request(groups[rows].reshape(-1, size), groups.shape[1])
            table[rows] = values.reshape(-1, groups.shape[1])
        return table.ravel()

    def central(self, directions: Floats, tau: Floats) -> Asking[Differences]:
        """Two probes along each direction. If one side fails it takes the other, and if both, goes nearer."""
        room, failed_side = self._room(directions), np.zeros(tau.size)
        offsets = _offsets(tau, room)
        rises = yield from self._rises(directions, offsets)
        for _ in range(_RETRIES):
            failed = np.isnan(rises)
            again = failed.any(axis=1)
            if not again.any():
                break
            one_side = (failed.sum(axis=1) == 1) & (offsets[:, 0] * offsets[:, 1] < 0)
            failed_side[one_side] = np.where(failed[one_side, 1], 1, -1)
            room[failed & one_side[:, None]] = 0.0
            tau = np.where(again & ~one_side, tau / 10, tau)
            offsets[again] = _offsets(tau, room)[again]
            rises[again] = yield from self._rises(directions[again], offsets[again])
        return _fit(offsets, rises, failed_side)

    def forward(self, directions: Floats, tau: Floats, curvature: Floats) -> Asking[Differences]:
        """One probe along each direction, with the curvature taken as known."""
        back, ahead = np.minimum(self._room(directions), tau[:, None]).T
        offset = np.where(ahead >= back, ahead, -back)
        rise = (yield from self._rises(directions, offset[:, None]))[:, 0]
        slope, none = rise / offset - curvature * offset / 2, np.zeros(tau.size)
        return Differences(slope, curvature, np.sqrt(2) / np.abs(offset), none, offset, rise, none)

    def _rises(self, directions: Floats, offsets: Floats) -> Asking[Floats]:
        points = self.x + offsets[:, :, None] * directions[:, None, :]
        values = yield from self.values(points.reshape(-1, self.x.size), offsets.shape[1])
        return values.reshape(offsets.shape) - self.value

    def _room(self, directions: Floats) -> Floats:
        """How far the bounds let x move back and ahead along each direction."""
        if self.region.interior is not None:
            return self.region.interior.room(self.x, directions)
        if not self.region.has_bounds:
            return np.full((len(directions), 2), np.inf)
        limits = np.array([self.region.lower - self.x, self.region.upper - self.x])[:, None] / directions
        limits = np.where(directions == 0, np.array([-np.inf, np.inf])[:, None, None], limits)
        return np.stack([-limits.min(axis=0).max(axis=1), limits.max(axis=0).min(axis=1)], axis=1)


def _pool(estimates: Floats, errors: Floats, count: int) -> tuple[Floats, Floats]:
    """The weighted mean of the estimates that are `count` apart, and its error."""
    owners, known = np.arange(estimates.size) % count, np.isfinite(estimates)
    weights = np.where(known, np.square(errors[owners] / errors), 0.0)
    totals = np.bincount(owners, weights)
    means = np.bincount(owners, np.where(known, weights * estimates, 0.0)) / totals
    return means, errors[:count] / np.sqrt(totals)


def _offsets(tau: Floats, room: Floats) -> Floats:
    """One probe on each side, or both on one side where the other has next to no room."""
    back, ahead = np.minimum(room, tau[:, None]).T
    central = np.minimum(back, ahead) > np.maximum(back, ahead) / 4
    far = np.minimum(room.max(axis=1), 2 * tau) * np.where(room[:, 1] >= room[:, 0], 1, -1)
    return np.stack([np.where(central, -back, far / 2), np.where(central, ahead, far)], axis=1)


def _fit(offsets: Floats, rises: Floats, failed_side: Floats) -> Differences:
    (a, b), (rise_a, rise_b) = offsets.T, rises.T
    weight_a, weight_b = b / a / (b - a), -a / b / (b - a)
    bend_a, bend_b = -2 / a / (b - a), 2 / b / (b - a)
    return Differences(
        slope=weight_a * rise_a + weight_b * rise_b,
        curvature=bend_a * rise_a + bend_b * rise_b,
        slope_error=np.hypot(np.hypot(weight_a, weight_b), weight_a + weight_b),
        curvature_error=np.hypot(np.hypot(bend_a, bend_b), bend_a + bend_b),
        best_offset=np.where(rise_a < rise_b, a, b),
        best_rise=np.minimum(rise_a, rise_b),
        failed_side=failed_side,
    )
