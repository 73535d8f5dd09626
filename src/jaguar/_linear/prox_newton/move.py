"""Takes a proposal as far as the line search allows."""

import numpy as np

from jaguar._base.typing import Poll
from jaguar._linear.convergence.line_search import LineSearch
from jaguar._linear.prox_newton.model import Move, Point, Proposal, Setting
from jaguar_c.differences import inner


def move_along(setting: Setting, start: Point, proposal: Proposal, poll: Poll) -> Move:
    penalty, total = setting.terms.along(start.w, proposal.w, proposal.support)
    if (quadratic := setting.penalty.quadratic) is not None:
        penalty = np.add(penalty, quadratic.along(start.w, proposal.w - start.w)).tolist()
    lagrangian, shift, loss, before = proposal.lagrangian, proposal.shift, setting.space.loss, start.probe
    slope = inner(before.slopes, shift) + penalty[1] + lagrangian.live(total[0]) * total[1]
    search, best = LineSearch(before, slope, proposal.longest), before
    for t in search:
        poll()
        predictions = np.add(before.predictions, shift if t == 1 else t * shift, out=loss.buffers.empty())
        probe, growth = loss.probe(predictions, before.tau, before.is_wide), t * (total[1] + t * total[2])
        slope = inner(probe.slopes, shift) + penalty[1] + 2 * t * penalty[2]
        slope += lagrangian.live(total[0] + growth) * (total[1] + 2 * t * total[2])
        if search.tell(probe, t * (penalty[1] + t * penalty[2]) + lagrangian.change(total[0], growth), slope):
            best = probe
    if (t := search.length) == 0:
        return Move(start, 0.0, 0.0, total[0])
    if t == 1:
        return Move(
            Point(proposal.w, best, sum(penalty) if quadratic else max(sum(penalty), 0.0)),
            t,
            search.gain,
            sum(total),
            search.slope_left,
        )
    w = start.w + t * (proposal.w - start.w)
    if setting.features_may_rest:
        np.clip(w, setting.region.floor, setting.region.upper, out=w)
    penalty, total = setting.terms.along(w, w, proposal.support)
    return Move(Point(w, best, penalty[0] + (quadratic(w) if quadratic else 0.0)), t, search.gain, total[0])
