"""The safeguard: a step is taken only as far as the loss's own values bear it out."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from jaguar._problem.bound import SUM_ROUNDING
from jaguar._problem.probe import Probe

# Tenfold cuts span 40 digits in this many.
_MOST_TRIALS = 40
# Wolfe's conditions: the share of the first slope's promise that a step must gain,
# and of that slope that may remain.
_SUFFICIENT_GAIN, _FLAT_ENOUGH = 1 / 16, 1 / 2
# A whole step that leaves this share of the slope is made longer, by at most this factor in a trial.
_STILL_STEEP, _MOST_GROWTH = 0.3, 16


class _Trial(NamedTuple):
    length: float
    gain: float
    slope: float


class LineSearch:
    """Seeks a length that meets Wolfe's conditions, or the `longest` if the objective still falls there.

    Iterate over it for the lengths to try, and `tell` it the outcome of each. Once a shortened step is lower,
    up to `patience` trials in all look for a better one.
    """

    def __init__(self, before: Probe, slope: float, longest: float = 1.0, patience: int = 6) -> None:
        self._before, self._longest, self._patience = before, longest, patience
        self._first = self._best = self._trial = _Trial(0.0, 0.0, slope)
        self._length = 1.0

    @property
    def length(self) -> float:
        """The best one, or 0 if none helped."""
        return self._best.length

    @property
    def gain(self) -> float:
        """By which the smoothed objective falls there."""
        return self._best.gain

    @property
    def slope_left(self) -> float:
        """There, as a share of the first."""
        return self._best.slope / self._first.slope

    def tell(self, probe: Probe, other_rise: float, slope: float) -> bool:
        """Takes the loss, the other terms' rise, and the objective's slope. Says if this is the best."""
        before, gain = self._before, -math.inf
        if probe.is_finite and math.isfinite(slope):
            # Where rounding or the smoothing blurs the values, the slopes tell the change better.
            fall = before.smoothed - probe.smoothed - other_rise
            blur = SUM_ROUNDING * before.size + (before.roughness + probe.roughness) / 16
            gain = min(max(-self._length * (self._first.slope + slope) / 2, fall - blur), fall + blur)
        self._trial = _Trial(self._length, gain, slope if gain > -math.inf else math.inf)
        if self._helps(self._trial) and gain > self._best.gain:
            self._best = self._trial
        return self._best is self._trial

    def __iter__(self) -> Iterator[float]:
        first = short = self._first
        long, patience = None, self._patience
        for _ in range(_MOST_TRIALS if first.slope < 0 else 0):
            yield self._length
            trial, helps = self._trial, self._helps(self._trial)
            if helps and long is None:
                if trial.length >= self._longest or trial.slope > _STILL_STEEP * first.slope:
                    return
                self._length, short = min(_beyond(short, trial), self._longest), trial
                continue
            patience -= self._best is not first
            if (helps and abs(trial.slope) <= -_FLAT_ENOUGH * first.slope) or not patience:
                return
            short, long = (trial, long) if helps and trial.slope < 0 else (short, trial)
            assert long is not None
            self._length = _between(short, long)

    def _helps(self, trial: _Trial) -> bool:
        return trial.gain > -_SUFFICIENT_GAIN * trial.length * self._first.slope


def _between(short: _Trial, long: _Trial) -> float:
    """Where the slope's secant is 0, kept away from both ends."""
    share = short.slope / (short.slope - long.slope) if long.slope > 0 else 0.5
    return short.length + min(max(share, 0.25 if short.length else 0.1), 0.75) * (long.length - short.length)


def _beyond(earlier: _Trial, later: _Trial) -> float:
    """Where the slope's secant is 0, and at least twice as far, since the slope of a loss's tail flattens."""
    rise = later.slope - earlier.slope
    zero = later.length - later.slope * (later.length - earlier.length) / rise if rise > 0 else math.inf
    return min(max(zero, 2 * later.length), _MOST_GROWTH * later.length)
