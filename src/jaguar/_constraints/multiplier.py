"""Finds the multiplier at which a minimiser meets one constraint."""

import math
from collections.abc import Callable
from typing import NamedTuple

from jaguar._base.typing import Floats

_MAX_TRIALS = 200


class _Trial(NamedTuple):
    multiplier: float
    point: Floats
    excess: float


def meet_constraint(
    minimiser: Callable[[float], Floats],
    excess: Callable[[Floats], float],
    *,
    equality: bool,
    guess: float,
    stride: float,
    tolerance: float = 1e-14,
) -> tuple[Floats, float]:
    """The point `minimiser(multiplier)` whose `excess` is 0, and that multiplier.

    `excess` is convex and relative to the set's size, and falls as the multiplier grows. Unless the
    constraint is an `equality`, the multiplier stops at 0, where the excess may be negative.
    The search starts at `guess`, and its first step is `stride`.
    """

    def attempt(multiplier: float) -> _Trial:
        point = minimiser(multiplier)
        return _Trial(multiplier, point, excess(point))

    floor = -math.inf if equality else 0.0
    trial = previous = attempt(max(guess, floor))
    for _ in range(_MAX_TRIALS):
        if abs(trial.excess) <= tolerance or (trial.multiplier == floor and trial.excess < 0):
            return trial.point, trial.multiplier
        if (trial.excess > 0) != (previous.excess > 0):
            over, under = (trial, previous) if trial.excess > 0 else (previous, trial)
            return _narrow(attempt, over, under, tolerance)
        previous = trial
        trial = attempt(max(trial.multiplier + math.copysign(stride, trial.excess), floor))
        stride *= 8
    return trial.point, trial.multiplier


def _narrow(
    attempt: Callable[[float], _Trial], over: _Trial, under: _Trial, tolerance: float
) -> tuple[Floats, float]:
    """False position between two trials, with the weight of an end that stays put falling each time."""
    over_weight, under_weight, repeats = over.excess, -under.excess, 0
    for _ in range(_MAX_TRIALS):
        share = over_weight / (over_weight + under_weight) if abs(repeats) < 4 else 0.5
        multiplier = over.multiplier + share * (under.multiplier - over.multiplier)
        if not over.multiplier < multiplier < under.multiplier:
            multiplier = (over.multiplier + under.multiplier) / 2
            if not over.multiplier < multiplier < under.multiplier:
                break
        trial = attempt(multiplier)
        if trial.excess > 0:
            repeats = max(repeats, 0) + 1
            over, over_weight, under_weight = trial, trial.excess, under_weight / min(repeats, 2)
        else:
            repeats = min(repeats, 0) - 1
            under, under_weight, over_weight = trial, -trial.excess, over_weight / min(-repeats, 2)
        if abs(trial.excess) <= tolerance:
            return trial.point, trial.multiplier
    # The multiplier can run out of digits first. By convexity this mixture of the two ends is feasible.
    share = -under.excess / (over.excess - under.excess)
    point = under.point + share * (over.point - under.point)
    return point, under.multiplier + share * (over.multiplier - under.multiplier)
