"""Fully corrective Frank-Wolfe on each round's model. It is not one of the paper's methods.

The model's slopes are the memory of the gradient, refreshed from the loss's values. Its minimum over the
mixtures of the set's vertices costs no further value.
"""

import copy

import numpy as np

from jaguar._base.typing import Poll, State
from jaguar._linear.constrained.quadratic import FeatureQuadratic
from jaguar._linear.prox_newton import joint
from jaguar._linear.prox_newton.model import Model, Move, Point, Proposal, Setting, Step
from jaguar._linear.workspace import CHEAP_WORK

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
        self._builds_matrix = joint.work(setting) <= max(products, CHEAP_WORK)

    def propose(self, model: Model, poll: Poll) -> Proposal:
        quadratic = FeatureQuadratic(self._setting, model)
        times = (
            quadratic.hessian(np.arange(quadratic.start.size), poll).dot
            if self._builds_matrix
            else quadratic.times
        )
        self._proposed, space = copy.copy(self._hull), self._setting.space
        finest = _FINEST_GAP * space.best.size
        w, gap = self._proposed.minimise(
            quadratic.start,
            quadratic.gradient,
            times,
            thresholds=quadratic.thresholds if quadratic.thresholds.any() else None,
            least_gap=max(_SHARE_OF_TARGET * model.accuracy, finest),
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
