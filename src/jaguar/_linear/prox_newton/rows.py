"""What the loss's values say around each row's prediction."""

import math
from dataclasses import dataclass

import numpy as np

from jaguar._base.buffer_pool import BufferPool
from jaguar._base.typing import Floats
from jaguar._problem.objective import Objective
from jaguar_c.differences import differences

# The losses of this many rows stay in the processor's cache until their differences are taken.
_BLOCK = 1 << 15


@dataclass(frozen=True, eq=False)
class Rows:
    """Differences over ±τ are the exact slopes of the loss averaged over that span, so τ smooths a kink."""

    predictions: Floats
    tau: float
    slopes: Floats  # each row's share of the mean, as are the curvatures
    curvatures: Floats
    value: float  # the mean loss
    size: float  # the mean of its absolute value
    steepness: float  # the sum of the slopes' sizes
    bend: float  # the mean second difference
    roughness: float  # at least what the smoothing can cost in the true objective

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


def values_per_probe(objective: Objective) -> int:
    return 5 if objective.loss.shift is None else 3


def probe_rows(objective: Objective, predictions: Floats, tau: float, arrays: BufferPool) -> Rows:
    data, loss, m = objective.data, objective.loss, predictions.size
    slopes, curvatures = arrays.empty(), arrays.empty()

    def probe(rows: slice) -> tuple[float, ...]:
        y, z = data.targets[rows], predictions[rows]
        behind, here, ahead = (loss.values(y, z, shift) for shift in (-tau, 0.0, tau))
        far_behind = far_ahead = None
        if loss.shift is None:
            far_behind, far_ahead = (loss.values(y, z, k * tau) for k in (-2, 2))
        weights = None if data.weights is None else data.weights[rows]
        return differences(
            behind, here, ahead, far_behind, far_ahead, weights, tau, m, slopes[rows], curvatures[rows]
        )

    block = _BLOCK if loss.function is None else m  # a user's function is called as seldom as can be
    parts = [probe(slice(first, first + block)) for first in range(0, m, block)]
    return Rows(
        predictions,
        tau,
        slopes,
        curvatures,
        *(float(np.sum(part)) for part in list(zip(*parts, strict=True))[:5]),
    )


def finds_kink(objective: Objective, rows: Rows) -> bool:
    """Zooms in on the row that bends most. A kink keeps its angle at every scale, and a curve loses it."""
    row = int(np.argmax(rows.curvatures))
    centre, width, angles = rows.predictions[row], rows.tau, []
    grid = np.arange(-12.0, 13.0) / 4
    for _ in range(8):
        points = centre + width * grid
        values = objective.loss.values(np.full(grid.size, objective.data.targets[row]), points)
        bends = np.nan_to_num(np.abs(np.diff(values, 2)))
        centre, width = points[1 + np.argmax(bends)], width / 4
        angles.append(bends.max() / width)
    return bool(angles[-1] > angles[0] / 4)
