"""Minimises each round's model under lower <= Aw <= upper and bounds. It is none of the paper's methods.

With few features that is one quadratic program. On wide data it is block coordinate descent with momentum:
a sweep of the features that A does not touch, and then a quadratic program in those that it does.
"""

from functools import cached_property
from typing import Any

import numpy as np

from jaguar._base.typing import Floats, Poll, State
from jaguar._constraints.pooling import ImplicitHessian
from jaguar._linear.constrained.program import Program
from jaguar._linear.constrained.quadratic import BlockHessian, FeatureQuadratic
from jaguar._linear.prox_newton.model import Model, Move, Point, Proposal, Setting, Step
from jaguar._problem.work import NARROW
from jaguar_c.differences import inner
from jaguar_c.prox_newton.working_set import WorkingSet

_MOST_TOGETHER = NARROW
# A program factors its matrix dozens of times, so past this many variables it takes only those that it must.
_MOST_VARIABLES = 800
# Passes end when one gains this share of them all, or when a new model would cost little beside them.
_SETTLED, _MOST_PASSES = 1e-2, 100
# A diagonal that stands in for the matrix grows by this much more than a step showed it to lack.
_HEADROOM = 1.5


class PolyhedralStep(Step):
    name = "polyhedral"

    def __init__(self, setting: Setting) -> None:
        region = setting.region
        assert region.polyhedron is not None
        self._setting, self._polyhedron, n = setting, region.polyhedron, region.coupled
        self._block, self._program = self._polyhedron.columns, None
        if n <= _MOST_TOGETHER:
            program = Program(region, np.arange(n), setting.penalty.thresholds > 0)
            if program.limited.size <= max(_MOST_VARIABLES, 2 * self._block.size):
                self._program = program
        self._rows = self._polyhedron.rows_on(self._block)
        # The last program's are the next one's warm start.
        self._multipliers: Floats | None = None
        self._proposed: Floats | None = None

    def propose(self, model: Model, poll: Poll) -> Proposal:
        quadratic, self._proposed = FeatureQuadratic(self._setting, model), self._multipliers
        if (program := self._program) is None:
            w, hidden_gain = self._solve_by_blocks(quadratic, poll)
        else:
            start, program.multipliers = quadratic.start, self._multipliers
            program.of(quadratic.hessian(np.arange(start.size), poll), start, poll)
            w, hidden_gain = program.solve(quadratic.gradient, 0 * start, quadratic.thresholds), 0.0
            self._proposed = program.multipliers
        return quadratic.proposal(
            self._polyhedron.repair(w, self._setting.region.box.at(slice(w.size))), hidden_gain
        )

    def accept(self, start: Point | None, proposal: Proposal, move: Move | None) -> float:
        self._multipliers = self._proposed
        return super().accept(start, proposal, move)

    def state(self) -> State:
        return {"multipliers": self._multipliers}

    def restore(self, state: State) -> None:
        self._multipliers = state["multipliers"]

    def _solve_program(
        self,
        quadratic: FeatureQuadratic,
        hessian: Floats | ImplicitHessian,
        slopes: Floats,
        start: Floats,
        poll: Poll,
    ) -> Floats:
        options = {"rows": self._rows, "thresholds": quadratic.thresholds[self._block], "poll": poll}
        bounds = self._setting.region.box.at(self._block)
        new, self._proposed = self._polyhedron.solve(
            hessian, slopes, start, bounds, multipliers=self._proposed, **options
        )
        return new

    def _solve_by_blocks(self, quadratic: FeatureQuadratic, poll: Poll) -> tuple[Floats, float]:
        """Returns also what further passes might gain."""
        model, block = quadratic.model, self._block
        hessian = (
            quadratic.hessian(block, poll) if block.size <= _MOST_TOGETHER else quadratic.diagonal_of(block)
        )
        w = earlier = quadratic.start
        shift = earlier_shift = np.zeros(model.slopes.size)
        fall, gain, streak = 0.0, 0.0, 0
        for number in range(_MOST_PASSES):
            momentum = streak / (streak + 3)
            new, new_shift = w + momentum * (w - earlier), shift + momentum * (shift - earlier_shift)
            self._sweep(model, new, new_shift, model.number * _MOST_PASSES + number, poll)
            hessian = self._step_block(quadratic, hessian, new, new_shift, poll)
            new_gain = quadratic.fall(new, new_shift) - fall
            if not new_gain > 0:
                if not streak:
                    return w, 0.0
                streak = 0
                continue
            earlier, earlier_shift, w, shift = w, shift, new, new_shift
            fall, is_slowing, gain, streak = fall + new_gain, new_gain < gain, new_gain, streak + 1
            if is_slowing and gain * streak <= _SETTLED * fall:
                break
        return w, gain * (number + 1)

    def _sweep(self, model: Model, w: Floats, shift: Floats, number: int, poll: Poll) -> None:
        """Updates w and its shift in place."""
        setting = self._setting
        if self._others.size:
            setting.row_model.load(model.slopes, model.curvatures, shift)
            before = w.copy()
            setting.sweeper.sweep(self._others, w, setting.space.options.seed, number, 0.0, 0.0, poll)
            shift += self._centred(model, setting.columns.times(w - before))

    def _step_block(
        self, quadratic: FeatureQuadratic, hessian: Floats, w: Floats, shift: Floats, poll: Poll
    ) -> Floats:
        """Updates w and its shift in place. Returns `hessian`, grown if it is a diagonal that fell short."""
        model, block = quadratic.model, self._block
        start, ridge = w[block], quadratic.ridge[block]
        slopes = quadratic.gradient[block] + ridge * (start - quadratic.start[block])
        slopes += self._columns.T @ (model.curvatures * shift)
        if hessian.ndim == 1 and self._polyhedron.has_long_order:
            exact = BlockHessian(quadratic, block, self._columns)
            w[block] = self._solve_program(quadratic, exact, slopes, start, poll)
            if (step := w[block] - start).any():
                shift += self._centred(model, self._columns @ step)
                return hessian
        while True:
            w[block] = self._solve_program(quadratic, hessian, slopes, start, poll)
            step = w[block] - start
            change = self._centred(model, self._columns @ step)
            bend = inner(change, model.curvatures * change) + inner(step, ridge * step)
            if hessian.ndim == 2 or not bend > (believed := inner(step, hessian * step)) > 0:
                shift += change
                return hessian
            hessian = hessian * (_HEADROOM * bend / believed)

    def _centred(self, model: Model, shift: Floats) -> Floats:
        if self._setting.objective.has_intercept:
            shift -= inner(shift, model.curvatures) / float(model.curvatures.sum())
        return shift

    @cached_property
    def _others(self) -> WorkingSet:
        is_wanted = np.ones(self._setting.region.coupled, dtype=np.uint8)
        is_wanted[self._block] = 0
        return WorkingSet(self._setting.columns, is_wanted)

    @cached_property
    def _columns(self) -> Any:
        return self._setting.space.matrix.to_scipy()[:, self._block]
