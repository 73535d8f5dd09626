"""A proximal quasi-Newton method (Lee, Sun and Saunders, 2014) for a mean loss plus a penalty, in a region.

Each round reads the loss's values around the predictions of one point, whose differences give the gradient
and now and then the curvature. A kink is smoothed by the width τ of the differences, which shrinks in stages.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaguar._base.status import MESSAGES, Status
from jaguar._base.typing import Floats, Integers, State
from jaguar._engine.trace import Trace
from jaguar._linear.exact_run import STALLED
from jaguar._linear.sharded import proximal
from jaguar._linear.sharded.curvature import CurvaturePlan
from jaguar._linear.sharded.evaluation import CurvatureQuery, Query, Sums
from jaguar._linear.sharded.iterate import Iterate
from jaguar._linear.sharded.model import FirstMatrix, Model, add_scaled, dot
from jaguar._linear.sharded.output import Output, RoundsSpentError, Steps
from jaguar._linear.sharded.progress import Progress
from jaguar._linear.sharded.start import find_start
from jaguar._problem.bound import SUM_ROUNDING
from jaguar._problem.probe import BudgetError

_ARMIJO, _MOST_TRIALS = 1e-4, 20
# Simpson's rule for a smoothed kink errs by up to this share of the roughness.
_SIMPSON_ERROR = 0.1


class Reached(NamedTuple):
    point: Floats
    value: float


class Descent:
    """Its `state` is whole at any moment. A resumed descent builds its model anew."""

    def __init__(self, output: Output, start: Floats) -> None:
        self.output, self._problem, loss = output, output.problem, output.objective.loss
        self.reached, self.progress, self.trace = Reached(start, math.nan), Progress(output), Trace(None)
        self.status: Status | None = None
        self._tau, self._is_wide = math.nan, loss.shift is None and not loss.couples_classes
        self._plan, self._model = CurvaturePlan(output.problem), Model(output.problem.keep)
        self._here: Iterate | None = None

    def message(self) -> str:
        if self.status == Status.STALLED:
            return self.progress.message or STALLED
        return MESSAGES[Status.UNFINISHED if self.status is None else self.status]

    def state(self) -> State:
        return self.reached._asdict() | {
            "cold_value": self.progress.rule.cold_value,
            "bound": self.progress.proof.bound,
            "tau": self._tau,
            "rounds": self.output.rounds,
            "nfev": self.output.nfev,
            "trace": self.trace.state(),
        }

    def restore(self, state: State) -> None:
        point = np.array(state["point"], np.float64).reshape(self.reached.point.shape)
        self.reached, self._tau = Reached(point, float(state["value"])), float(state["tau"])
        self.progress.rule.cold_value, self.progress.proof.bound = (
            float(state["cold_value"]),
            float(state["bound"]),
        )
        self.output.rounds, self.output.nfev = int(state["rounds"]), int(state["nfev"])
        self.trace.restore(state["trace"])

    def steps(self) -> Steps[None]:
        try:
            status = yield from self._descend()
        except BudgetError:
            status = Status.MAX_EVALS
        except RoundsSpentError as spent:
            status = spent.status
        if status in (Status.MAX_ITER, Status.MAX_TIME) and self._here is not None:
            with suppress(BudgetError):  # This last pass says how far from the optimum the point is at most.
                self.progress.proof.add_least_loss()
                if (yield from self.progress.closes(self._here, self._model)):
                    status = Status.CONVERGED
        self.status, self._here, self._model = status, None, Model(self._problem.keep)

    def _descend(self) -> Steps[Status]:
        if math.isnan(self._tau):
            point, value, self.progress.rule.cold_value, tau = find_start(self.output, self.reached.point)
            self.reached, self._tau = Reached(point, value), tau
            del point
        while True:
            self._plan.restart()
            self.progress.restart()
            if not self._move_to((yield from self._evaluate(self.reached.point))):
                return Status.NOT_FINITE
            if (status := (yield from self._descend_at_tau())) is not None:
                return status

    def _descend_at_tau(self) -> Steps[Status | None]:
        """Returns how the run ends, or None once τ has shrunk."""
        while (here := self._here) is not None:
            step = self._propose(here)
            fall = -self._change_along(step, here, here.slopes)
            self.progress.note_proposal(here, step, fall, self._model, self._plan.is_exact)
            if self.progress.wants_finer_tau(here):
                self._tau /= 4 if here.probe.shows_kinks else 32
                break
            if (status := (yield from self.progress.verdict(here, self._model))) is not None:
                return status
            if not (yield from self._search_line(here, step, fall)):
                self.progress.is_stuck = not self._model.pairs
                self._model.pairs.clear()
                self._plan.restart()
            del step
        return None

    def _propose(self, here: Iterate) -> Floats:
        """The step to the model's minimum."""
        if self._problem.is_smooth:
            step = -here.slopes
            self._model.solve_in_place(step, self.output.is_centred)
            return step
        moving = self._plan.moving = proximal.working_set(self._model, here.point, here.slopes, self._problem)
        step = np.zeros(here.point.shape)
        if moving.size:
            step[:, moving] = proximal.minimise(self._model, here.point, here.slopes, self._problem, moving)
        return step

    def _search_line(self, here: Iterate, step: Floats, fall: float) -> Steps[bool]:
        """Shortens the step until it gains a share of its first-order `fall`, and takes it, if it can."""
        region, length = self._problem.region, 1.0
        for _ in range(_MOST_TRIALS):
            point, shrink = here.point + step, 0.1
            if not self._problem.is_smooth:
                np.clip(point, region.floor, region.upper, out=point)
            point = self._problem.keep(point)
            if (new := (yield from self._evaluate(point))) is not None:
                rise, last_slope = new.smoothed - here.smoothed, self._change_along(step, here, new.slopes)
                error = SUM_ROUNDING * here.size + _SIMPSON_ERROR * (
                    here.probe.roughness + new.probe.roughness
                )
                if abs(rise) <= error:  # The slopes at both ends then tell it better.
                    rise = (last_slope - fall) / 2
                if rise <= -_ARMIJO * fall:
                    self.progress.gains.append(-rise)
                    self._plan.note_step(length)
                    self._model.learn(step, np.subtract(new.slopes, here.slopes, out=here.slopes))
                    return self._move_to(new)
                shrink = _interpolate(fall, rise, last_slope)
            del new, point
            step *= shrink
            fall, length = fall * shrink, length * shrink
        return False

    def _evaluate(self, point: Floats) -> Steps[Iterate | None]:
        """One round. None if the loss is not finite around the point."""
        output, problem, block = self.output, self._problem, self._plan.block()
        output.count_round()
        curvature = (
            None if block is None else CurvatureQuery(block, self._plan.damping(), problem.centres_columns)
        )
        sums = yield from output.ask(
            Query(output.number, point, self._tau, self._is_wide, curvature=curvature)
        )
        assert sums.gradient is not None
        if not sums.is_finite:
            return None
        slopes, l2 = sums.gradient.values, output.objective.l2
        first = None if block is None else self._first_matrix(block, sums)
        add_scaled(slopes, l2, problem.penalty_weights * point)
        return Iterate(point, sums.probe(), output.penalty(point), slopes, first)

    def _first_matrix(self, block: Integers, sums: Sums) -> FirstMatrix:
        """Takes the vectors of the curvature out of `sums`."""
        problem, objective = self._problem, self.output.objective
        assert sums.diagonal is not None
        assert sums.grams is not None
        members = np.append(block, np.arange(problem.region.coupled, problem.region.size))
        first = FirstMatrix.of(
            sums.diagonal.values, members, sums.grams, objective.l2, problem.penalty_weights
        )
        if sums.moments is not None:
            first = first.centred(
                sums.moments.values, sums.grams[:, -1, -1], objective.has_intercept, problem.keep
            )
        sums.diagonal = sums.moments = None
        return first

    def _move_to(self, new: Iterate | None) -> bool:
        if new is None:
            return False
        self._here, self.reached = new, Reached(new.point, new.value)
        self.trace.record(self.output.nfev, new.value)
        self._plan.note_round(new.probe, None if new.first is None else new.first.members)
        if new.first is not None:
            self._model.first = new.first
            if self._plan.is_exact:
                self._model.pairs.clear()
        return True

    def _change_along(self, step: Floats, here: Iterate, slopes: Floats) -> float:
        """Of the objective, with its smooth part taken to have these slopes."""
        change, l1 = dot(slopes, step), self.output.objective.l1
        if l1 and (moving := self._plan.moving) is not None:
            start = here.point[:, moving]
            growth = np.abs(start + step[:, moving]) - np.abs(start)
            change += l1 * float((growth * self._problem.penalty_weights[moving]).sum())
        return change


def _interpolate(fall: float, rise: float, last_slope: float) -> float:
    """The share of a step at which a parabola is least or, if that comes sooner, the two tangents cross."""
    parabola = fall / (2 * (rise + fall))
    crossing = (last_slope - rise) / (last_slope + fall) if last_slope > rise else 1.0
    return min(max(min(parabola, crossing), 0.02), 0.5)
