"""The safeguard: a step is taken only as far as the loss's own values bear it out."""

import math
from dataclasses import dataclass

import numpy as np

from jaguar._linear.prox_newton.model import Point, Poll, Proposal, Setting
from jaguar._linear.prox_newton.rows import Rows
from jaguar_c.differences import inner

MOST_TRIALS = 24
# After this many trials, any point that is lower will do.
_CAREFUL_TRIALS = 6
_ROUNDING = 2e-15


@dataclass(frozen=True, eq=False)
class Step:
    point: Point
    share: float  # of the proposed step; 0 if none of it helped
    gain: float  # by which the smoothed objective fell
    coupled_sum: float
    trials: int


@dataclass(frozen=True, eq=False)
class _Trial:
    share: float
    rows: Rows
    rise: float
    slope: float


def search_line(setting: Setting, start: Point, proposal: Proposal, most_trials: int, poll: Poll) -> Step:
    """A point that meets Wolfe's conditions, or the whole step if the objective still falls there."""
    penalty, total = setting.terms.along(start.w, proposal.w, proposal.support)
    lagrangian, shift = proposal.lagrangian, proposal.shift

    def judge(t: float, rows: Rows) -> _Trial:
        growth = t * (total[1] + t * total[2])
        rise = rows.smoothed - start.rows.smoothed + t * (penalty[1] + t * penalty[2])
        slope = inner(rows.slopes, shift) + penalty[1] + 2 * t * penalty[2]
        slope += lagrangian.live(total[0] + growth) * (total[1] + 2 * t * total[2])
        rise += lagrangian.change(total[0], growth)
        return _Trial(t, rows, rise, slope) if rows.is_finite else _Trial(t, rows, math.inf, math.inf)

    def gain(trial: _Trial) -> float:
        # Where rounding or the smoothing blurs the values, the slopes tell the change better.
        blur = _ROUNDING * start.rows.size + (start.rows.roughness + trial.rows.roughness) / 16
        by_slopes = -trial.share * (first.slope + trial.slope) / 2
        return min(max(by_slopes, -trial.rise - blur), -trial.rise + blur)

    first = best = short = judge(0.0, start.rows)
    long, t, trials = None, 1.0, 0
    while first.slope < 0 and trials < min(most_trials, _CAREFUL_TRIALS if best.share else MOST_TRIALS):
        poll()
        predictions = np.add(
            start.rows.predictions, shift if t == 1 else t * shift, out=setting.row_arrays.empty()
        )
        trial, trials = judge(t, setting.probe(predictions, start.rows.tau)), trials + 1
        helps = trial.rows.is_finite and gain(trial) > -t * first.slope / 16
        if helps and gain(trial) > gain(best):
            best = trial
        if helps and (t == 1 or abs(trial.slope) <= -first.slope / 2):
            break
        short, long = (trial, long) if helps and trial.slope < 0 else (short, trial)
        assert long is not None
        t = _between(short, long)

    t = best.share
    if t == 0:
        return Step(start, 0.0, 0.0, total[0], trials)
    if t == 1:
        point = Point(proposal.w, best.rows, max(sum(penalty), 0.0))
        return Step(point, t, gain(best), sum(total), trials)
    w = start.w + t * (proposal.w - start.w)
    if setting.features_may_rest:
        np.clip(w, setting.region.floor, setting.region.upper, out=w)
    penalty, total = setting.terms.along(w, w, proposal.support)
    return Step(Point(w, best.rows, penalty[0]), t, gain(best), total[0], trials)


def _between(short: _Trial, long: _Trial) -> float:
    """Where the slope's secant is 0, kept away from both ends."""
    share = short.slope / (short.slope - long.slope) if long.slope > 0 else 0.5
    return short.share + min(max(share, 0.25 if short.share else 0.1), 0.75) * (long.share - short.share)
