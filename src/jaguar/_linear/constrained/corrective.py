"""Fully corrective Frank-Wolfe on each round's model. It is not one of the paper's methods.

The model's slopes are the memory of the gradient, refreshed from the loss's values. Its minimum over the
mixtures of the set's vertices costs no further value.
"""

import copy
from functools import partial

import numpy as np

from jaguar._base.typing import Floats, Poll, State
from jaguar._constraints.multiplier import meet_constraint
from jaguar._constraints.sets import LpBall, lp_norm
from jaguar._linear.constrained.quadratic import FeatureQuadratic
from jaguar._linear.prox_newton import joint
from jaguar._linear.prox_newton.hessian import JITTER
from jaguar._linear.prox_newton.model import Model, Move, Point, Proposal, Setting, Step
from jaguar._linear.prox_newton.reduced.quadratic import ReducedQuadratic
from jaguar._problem.work import CHEAP
from jaguar_c.prox_newton.active_set import ActiveSet

# The matrix of curvatures is built if it costs less than this many products with X. A vertex takes two.
_PRODUCTS_IN_A_ROUND = 100
# A gap of this share of the run's target leaves room for the proof's own errors.
_SHARE_OF_TARGET = 1 / 8
# Slopes from differences have about this many digits, and vertices beyond them only follow their errors.
_FINEST_GAP = 1e-12


class CorrectiveStep(Step):
    name = "corrective"

    def __init__(self, setting: Setting) -> None:
        hull = setting.region.hull
        assert hull is not None
        self._setting, self._hull, self._proposed = setting, hull, hull
        products = _PRODUCTS_IN_A_ROUND * setting.space.matrix.entries
        self._builds_matrix = joint.round_work(setting) <= max(products, CHEAP)

    def propose(self, model: Model, poll: Poll) -> Proposal:
        kind = FeatureQuadratic if self._setting.objective.is_plain else ReducedQuadratic
        quadratic = kind(self._setting, model)
        times, guess, shape = quadratic.times, None, self._setting.region.shape
        if self._builds_matrix:
            hessian = quadratic.hessian(np.arange(quadratic.start.size), poll)
            times = partial(np.dot, hessian)
            if isinstance(shape, LpBall):
                guess = partial(_newton_point, shape, quadratic, hessian, poll)
        self._proposed, space = copy.copy(self._hull), self._setting.space
        finest = _FINEST_GAP * space.best.size
        w, gap = self._proposed.minimise(
            quadratic.start,
            quadratic.gradient,
            times,
            thresholds=quadratic.thresholds if quadratic.thresholds.any() else None,
            least_gap=max(_SHARE_OF_TARGET * model.accuracy, finest),
            guess=guess,
            poll=poll,
        )
        return quadratic.proposal(w, gap if gap > finest else 0.0)

    def accept(self, start: Point | None, proposal: Proposal, move: Move | None) -> float:
        self._hull.restore(self._proposed.state())
        return super().accept(start, proposal, move)

    def state(self) -> State:
        return self._hull.state()

    def restore(self, state: State) -> None:
        self._hull.restore(state)


def _newton_point(
    ball: LpBall,
    quadratic: FeatureQuadratic | ReducedQuadratic,
    hessian: Floats,
    poll: Poll,
    point: Floats,
    vertex: Floats,
) -> Floats:
    """The minimum in an ellipsoid that fits the ball near `point`. Vertices alone follow a curve slowly.

    The ellipsoid is a quadratic model of sum(abs(w / radius)**p) / p. Its curvatures are secants toward
    `vertex`, since at a weight of 0 the true ones are 0 or infinite.
    """
    p, radius, start = ball.p, ball.radius, quadratic.start
    here, there = point / radius, vertex / radius
    normal, other = (np.sign(v) * np.abs(v) ** (p - 1) for v in (here, there))
    sizes = np.maximum(np.abs(here), 1e-12)
    bends = (p - 1) * sizes ** (p - 2)
    np.divide(other - normal, there - here, out=bends, where=np.abs(there - here) > 1e-6 * sizes)
    endless = np.full(start.size, np.inf)
    solver = ActiveSet(hessian, JITTER * hessian.diagonal(), start, -endless, endless, poll)

    def minimiser(multiplier: float) -> Floats:
        slopes = quadratic.gradient + multiplier / radius * (normal - bends * here)
        return solver.solve(slopes, multiplier / radius**2 * bends, quadratic.thresholds)

    def excess(w: Floats) -> float:
        step = w / radius - here
        return float(normal @ here - 1 + p * step @ (normal + bends * step / 2))

    pulls = -(quadratic.gradient + hessian @ (point - start)) - quadratic.thresholds * np.sign(vertex)
    guess = float(pulls @ vertex)
    w, _ = meet_constraint(minimiser, excess, equality=False, guess=guess, stride=abs(guess) / 16 or 1.0)
    return w / max(lp_norm(w, p) / radius, 1.0)
