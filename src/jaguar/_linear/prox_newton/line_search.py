"""The safeguard: a step is taken only as far as the loss's own values bear it out."""

import math
from dataclasses import dataclass

import numpy as np

from jaguar._base.typing import Poll
from jaguar._linear.prox_newton.model import Move, Point, Proposal, Setting
from jaguar._problem.probe import Probe
from jaguar_c.differences import inner

# Once a point is lower, this many more trials look for a better one. Tenfold cuts span 40 digits in the most.
_CAREFUL_TRIALS, _MOST_TRIALS = 6, 40
# Wolfe's conditions: the share of the first slope's promise that a step must gain,
# and of that slope that may remain.
_SUFFICIENT_GAIN, _FLAT_ENOUGH = 1 / 16, 1 / 2
# A whole step that leaves this share of the slope is made longer, by at most this factor in a trial.
_STILL_STEEP, _MOST_GROWTH = 0.3, 16
_ROUNDING = 2e-15


@dataclass(frozen=True, eq=False)
class _Trial:
    share: float
    probe: Probe
    rise: float
    slope: float


def search_line(setting: Setting, start: Point, proposal: Proposal, poll: Poll) -> Move:
    """A point that meets Wolfe's conditions, or the longest step allowed if the objective falls there."""
    penalty, total = setting.terms.along(start.w, proposal.w, proposal.support)
    lagrangian, shift, loss, before = proposal.lagrangian, proposal.shift, setting.space.loss, start.probe

    def judge(t: float, probe: Probe) -> _Trial:
        growth = t * (total[1] + t * total[2])
        rise = probe.smoothed - before.smoothed + t * (penalty[1] + t * penalty[2])
        slope = inner(probe.slopes, shift) + penalty[1] + 2 * t * penalty[2]
        slope += lagrangian.live(total[0] + growth) * (total[1] + 2 * t * total[2])
        rise += lagrangian.change(total[0], growth)
        return _Trial(t, probe, rise, slope) if probe.is_finite else _Trial(t, probe, math.inf, math.inf)

    def gain(trial: _Trial) -> float:
        # Where rounding or the smoothing blurs the values, the slopes tell the change better.
        blur = _ROUNDING * before.size + (before.roughness + trial.probe.roughness) / 16
        by_slopes = -trial.share * (first.slope + trial.slope) / 2
        return min(max(by_slopes, -trial.rise - blur), -trial.rise + blur)

    first = best = short = judge(0.0, before)
    long, t, careful_trials = None, 1.0, 0
    for _ in range(_MOST_TRIALS if first.slope < 0 else 0):
        poll()
        predictions = np.add(before.predictions, shift if t == 1 else t * shift, out=loss.buffers.empty())
        trial = judge(t, loss.probe(predictions, before.tau, before.is_wide))
        helps = trial.probe.is_finite and gain(trial) > -_SUFFICIENT_GAIN * t * first.slope
        if helps and gain(trial) > gain(best):
            best = trial
        if helps and long is None:
            if t >= proposal.longest or trial.slope > _STILL_STEEP * first.slope:
                break
            t, short = min(_beyond(short, trial), proposal.longest), trial
            continue
        careful_trials += best is not first
        if (helps and abs(trial.slope) <= -_FLAT_ENOUGH * first.slope) or careful_trials == _CAREFUL_TRIALS:
            break
        short, long = (trial, long) if helps and trial.slope < 0 else (short, trial)
        assert long is not None
        t = _between(short, long)

    t = best.share
    if t == 0:
        return Move(start, 0.0, 0.0, total[0])
    if t == 1:
        point = Point(proposal.w, best.probe, max(sum(penalty), 0.0))
        return Move(point, t, gain(best), sum(total), best.slope / first.slope)
    w = start.w + t * (proposal.w - start.w)
    if setting.features_may_rest:
        np.clip(w, setting.region.floor, setting.region.upper, out=w)
    penalty, total = setting.terms.along(w, w, proposal.support)
    return Move(Point(w, best.probe, penalty[0]), t, gain(best), total[0])


def _between(short: _Trial, long: _Trial) -> float:
    """Where the slope's secant is 0, kept away from both ends."""
    share = short.slope / (short.slope - long.slope) if long.slope > 0 else 0.5
    return short.share + min(max(share, 0.25 if short.share else 0.1), 0.75) * (long.share - short.share)


def _beyond(earlier: _Trial, later: _Trial) -> float:
    """Where the slope's secant is 0, and at least twice as far, since the slope of a loss's tail flattens."""
    rise = later.slope - earlier.slope
    zero = later.share - later.slope * (later.share - earlier.share) / rise if rise > 0 else math.inf
    return min(max(zero, 2 * later.share), _MOST_GROWTH * later.share)
