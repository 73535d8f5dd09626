"""Slopes that prove a bound, for a loss that is two lines and a problem that only sweeps can take.

Without a ridge, lines prove little unless their slopes balance every column almost exactly. Near a kink a
slope swings with the last digits of its prediction, so a run's own slopes never do. The method of
multipliers (Hestenes, 1969) mends them: it smooths the kinks widely, but around the slopes that it has.
"""

from collections.abc import Iterator

import numpy as np

from jaguar._base.typing import Floats, Poll
from jaguar._linear.prox_newton.model import Point, Setting
from jaguar._problem.loss_shape import TwoLines
from jaguar_c.prox_newton.working_set import WorkingSet

# A slope crosses its range over this many scales. The wider, the less the slopes stray from the given ones.
_WIDTH = 32.0
# A row that is held at an end of its range is modelled as flatter, by this factor of its distance.
_FLATTENING = 4.0
# The slopes of this many sweeps are averaged, and the first of them visits every feature.
SWEEPS = 8


def balanced_slopes(
    setting: Setting, lines: TwoLines, point: Point, slopes: Floats, multiplier: float, poll: Poll
) -> Iterator[Floats]:
    """Better and better slopes, from those at a point near the optimum and its coupling's `multiplier`."""
    w, past = point.w.copy(), point.probe.predictions - lines.kinks
    angles, shift = np.maximum(lines.high - lines.low, 1e-300), np.empty(past.size)
    curvatures, sweeper = angles / (_WIDTH * setting.objective.scale), setting.sweeper
    everything, number = WorkingSet(setting.columns), 0
    while True:
        total, working_set = np.zeros(past.size), everything
        for _ in range(SWEEPS):
            free = slopes + curvatures * past
            held = np.clip(free, lines.low, lines.high)
            flattened = curvatures / (1 + _FLATTENING * np.abs(free - held) / angles)
            setting.row_model.load(held, flattened, None, may_pack=False)
            step = sweeper.sweep(working_set, w, setting.space.options.seed, number, multiplier, 0.0, poll)
            setting.row_model.read_shift(shift)
            past += shift + step
            slopes, number = np.clip(slopes + curvatures * past, lines.low, lines.high), number + 1
            total += slopes
            if working_set is everything and setting.features_may_rest:
                working_set = WorkingSet(setting.columns, sweeper.is_active.copy())
        yield total / SWEEPS
