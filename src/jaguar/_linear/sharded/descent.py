"""A proximal quasi-Newton method (Lee, Sun and Saunders, 2014) for a mean loss plus a penalty, in a region.

Each round reads the loss's values around the predictions of one point, whose differences give the gradient
and now and then the curvature. A kink is smoothed by the width τ of the differences, which shrinks in stages.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from jaguar._base.linalg import definite
from jaguar._base.status import MESSAGES, Status
from jaguar._base.typing import Floats, Integers, State
from jaguar._engine.options import Options
from jaguar._engine.trace import Trace
from jaguar._linear.convergence.line_search import LineSearch
from jaguar._linear.convergence.proof import Proof
from jaguar._linear.convergence.start import choose_start, first_tau
from jaguar._linear.convergence.verdict import Candidate, Verdict
from jaguar._linear.metric import Metric, dot
from jaguar._linear.sharded import proximal
from jaguar._linear.sharded.curvature import CurvaturePlan
from jaguar._linear.sharded.evaluation import CurvatureQuery, Query, Sums
from jaguar._linear.sharded.evaluator import ShardedEvaluator, Steps
from jaguar._linear.sharded.model import Model
from jaguar._linear.sharded.progress import Iterate, Progress
from jaguar._linear.sharded.setting import Setting
from jaguar._problem.bound import Minorant, tight_tau
from jaguar._problem.probe import BudgetError
from jaguar._problem.problem import Problem


class _RoundsSpentError(Exception):
    def __init__(self, status: Status) -> None:
        self.status = status


class Descent:
    """Of one output. Its `state` is whole at any moment. A resumed descent builds its model anew."""

    def __init__(
        self, problem: Problem, start: Floats, setting: Setting, options: Options, is_late: Callable[[], bool]
    ) -> None:
        self._problem, self._setting, self._is_late = problem, setting, is_late
        self.evaluator = ShardedEvaluator(problem)
        self.evaluator.count.budget = options.max_evals or math.inf
        self._verdict = Verdict(Proof(self.evaluator, setting.region), options)
        self._verdict.best = Candidate(start, math.nan, math.nan)
        self.status: Status | None = None
        self.iterations, self.trace, self._tau = 0, Trace(None), math.nan
        # The rows of a softmax model's optimum add up to 0 under a ridge.
        self._is_centred = problem.is_plain_softmax and setting.is_smooth
        self._plan, self._model = CurvaturePlan(setting), Model(setting.keep)
        self._here: Iterate | None = None

    @property
    def nfev(self) -> int:
        return self.evaluator.count.evaluations

    def point(self) -> Floats:
        return np.require(self._verdict.best.w, requirements="W")

    def value(self) -> float:
        return self._verdict.best.value

    def lower_bound(self) -> float:
        return self._verdict.proof.bound

    def message(self) -> str:
        if self.status == Status.STALLED:
            return self._verdict.stall_message
        return MESSAGES[Status.UNFINISHED if self.status is None else self.status]

    def state(self) -> State:
        return {
            "point": self.evaluator.point_of(self._verdict.best.w),
            "value": self.value(),
            "cold_value": self._verdict.stop.cold_value,
            "bound": self.lower_bound(),
            "tau": self._tau,
            "rounds": self.iterations,
            "nfev": self.nfev,
            "trace": self.trace.state(),
        }

    def restore(self, state: State) -> None:
        verdict, count, value = self._verdict, self.evaluator.count, float(state["value"])
        point = np.array(state["point"], np.float64).reshape(
            self._problem.loss.predictors, self._problem.size
        )
        verdict.best, self._tau = Candidate(point.T.ravel(), value, abs(value)), float(state["tau"])
        verdict.stop.cold_value, verdict.proof.bound = float(state["cold_value"]), float(state["bound"])
        self.iterations, count.values = int(state["rounds"]), int(state["nfev"]) * count.rows
        self.trace.restore(state["trace"])

    def steps(self) -> Steps[None]:
        try:
            status = yield from self._descend()
        except BudgetError:
            status = Status.MAX_EVALS
        except _RoundsSpentError as spent:
            status = spent.status
        verdict = self._verdict
        if (
            status in (Status.MAX_ITER, Status.MAX_TIME)
            and self._here is not None
            and verdict.proof.is_possible
        ):
            with suppress(BudgetError):  # This last pass says how far from the optimum the point is at most.
                if self._problem.loss.function is None:
                    verdict.proof.add_least_loss()
                yield from self._raise_bound(self._here)
                status = Status.CONVERGED if verdict.is_proven else status
        self.status, self._here, self._model = status, None, Model(self._setting.keep)
        verdict.forget_vectors()

    def _descend(self) -> Steps[Status]:
        verdict = self._verdict
        if math.isnan(self._tau):
            verdict.best = choose_start(verdict, verdict.best.w)
            self._tau = first_tau(self.evaluator, verdict.best.w)
        while True:
            self._plan.restart()
            point = self.evaluator.point_of(verdict.best.w)
            here = yield from self._evaluate(point - point.mean(axis=0) if self._is_centred else point)
            if here is None:
                return Status.NOT_FINITE
            self._move_to(here)
            del point, here
            if (status := (yield from self._descend_at_tau(Progress(verdict)))) is not None:
                return status

    def _descend_at_tau(self, progress: Progress) -> Steps[Status | None]:
        """Returns how the run ends, or None once τ has shrunk."""
        verdict = self._verdict
        while (here := self._here) is not None:
            if verdict.has_collapsed(here.probe):
                return Status.STALLED
            step = self._propose(here)
            fall = -self._slope_along(step, here, here.slopes)
            progress.note_proposal(here.probe, step, fall, self._model.first, self._plan.is_exact)
            if progress.wants_finer_tau(here.probe):
                self._tau /= 4 if here.probe.shows_kinks else 32
                break
            if verdict.is_proven:
                return Status.CONVERGED
            if progress.is_verdict_due(here.probe):
                yield from self._add_to_proof(here)
                if verdict.is_solved(progress.forecast + here.probe.roughness, progress.is_stuck):
                    return verdict.success()
                if progress.is_stuck:
                    return Status.STALLED
                progress.note_failure()
                verdict.proof.forget_vectors()
            if gain := (yield from self._search_line(here, step, fall)):
                progress.gains.append(gain)
            else:
                progress.is_stuck = not self._model.pairs
                self._model.pairs.clear()
                self._plan.restart()
            del step
        return None

    def _add_to_proof(self, here: Iterate) -> Steps[None]:
        verdict = self._verdict
        if verdict.proof.is_possible:
            self._count_round()
            yield from self._raise_bound(here)
        else:  # What stands in for a bound needs only the gradient, which is known.
            gradient, quadratic = here.slopes.T.flatten(), verdict.penalty.quadratic
            gradient -= 0.0 if quadratic is None else quadratic.gradient(verdict.best.w)
            gradient[: verdict.penalty.n_features] -= (
                verdict.penalty.ridges * verdict.best.w[: verdict.penalty.n_features]
            )
            verdict.proof.add_minorant(Minorant(0.0, gradient, 0.0), verdict.best.w, here.probe.steepness)

    def _raise_bound(self, here: Iterate) -> Steps[None]:
        near, tau, first = here.point.copy(), here.probe.tau, self._model.first
        if not here.probe.shows_kinks:
            tau = tight_tau(here.probe, self._verdict.target)
            if self._setting.is_smooth and len(near) == 1:
                # The gap is most sensitive to the slopes of the fullest columns, and this step removes them.
                near[:, first.members] -= first.solve_blocks(here.slopes[:, first.members])
        if found := (yield from self.evaluator.minorant(near, tau)):
            self._verdict.proof.add_minorant(found[0], near.T.ravel(), found[1])

    def _propose(self, here: Iterate) -> Floats:
        """The step to the model's minimum."""
        if self._setting.is_smooth:
            step = -here.slopes
            self._model.solve_in_place(step, self._is_centred)
            return step
        moving = self._plan.moving = proximal.working_set(self._model, here.point, here.slopes, self._setting)
        step = np.zeros(here.point.shape)
        if moving.size:
            step[:, moving] = proximal.minimise(self._model, here.point, here.slopes, self._setting, moving)
        return step

    def _search_line(self, here: Iterate, step: Floats, fall: float) -> Steps[float]:
        """Moves, and returns the gain. Each trial costs a pass, so the first that helps will do."""
        setting, search = self._setting, LineSearch(here.probe, -fall, patience=1)
        for length in search:
            point = here.point + (step if length == 1 else length * step)
            if not setting.is_smooth:
                np.clip(point, setting.region.floor, setting.region.upper, out=point)
            if (polyhedron := setting.region.polyhedron) is not None:
                point = np.array([polyhedron.repair(row, setting.region.box) for row in point])
            point = setting.keep(point)
            if (new := (yield from self._evaluate(point))) is None:
                search.tell(here.probe, math.inf, math.inf)
            elif search.tell(
                new.probe, new.penalty - here.penalty, self._slope_along(step, here, new.slopes)
            ):
                step *= length
                self._plan.note_step(length)
                self._model.learn(step, np.subtract(new.slopes, here.slopes, out=here.slopes))
                self._move_to(new)
                break
            del new, point
        return search.gain

    def _count_round(self) -> None:
        if (most := self._verdict.most_rounds) is not None and self.iterations >= most:
            raise _RoundsSpentError(Status.MAX_ITER)
        if self._is_late():
            raise _RoundsSpentError(Status.MAX_TIME)
        self.iterations += 1

    def _evaluate(self, point: Floats) -> Steps[Iterate | None]:
        """One round. None if the loss is not finite around the point."""
        evaluator, penalty, block = self.evaluator, self._problem.penalty, self._plan.block()
        self._count_round()
        curvature = (
            None
            if block is None
            else CurvatureQuery(
                block, self._plan.damping(), self._setting.centres_columns, self._setting.row_share
            )
        )
        is_wide = self._problem.loss.shift is None
        sums = yield from evaluator.ask(
            Query(evaluator.rows.output, point, self._tau, is_wide, curvature=curvature)
        )
        assert sums.gradient is not None
        if not sums.is_finite:
            return None
        slopes, features = sums.gradient.values, slice(penalty.n_features)
        first = None if block is None else self._first_matrix(block, sums)
        slopes[:, features] += penalty.ridges * point[:, features]
        if penalty.quadratic is not None:
            slopes += evaluator.point_of(penalty.quadratic.gradient(point.T.ravel()))
        return Iterate(point, sums.probe(), self._verdict.penalty(point.T.ravel()), slopes, first)

    def _first_matrix(self, block: Integers, sums: Sums) -> Metric:
        """Takes the vectors of the curvature out of `sums`."""
        problem, region = self._problem, self._setting.region
        assert sums.diagonal is not None
        assert sums.grams is not None
        members = np.append(block, np.arange(region.coupled, region.size))
        grams, diagonal, totals = sums.grams, sums.diagonal.values, sums.grams[:, -1, -1]
        if self._setting.row_share < 1:  # The block's own diagonal keeps it definite.
            sampled, exact = grams[0].diagonal()[: members.size], diagonal[0, members]
            diagonal[0, members] = np.where(sampled < exact / 2, exact, sampled)
        if count := len(problem.loss.shared):
            grams = np.pad(
                grams[:, : members.size - count, : members.size - count], [(0, 0), (0, count), (0, count)]
            )
            sizes = np.maximum(diagonal[0, -count:], 1e-300)
            grams[0, -count:, -count:] = corner = definite(
                sums.intercept_hessian[-count:, -count:], sizes, 1e-3
            )
            diagonal[0, -count:] = corner.diagonal()
        first = Metric.of(diagonal, members, grams, problem.penalty.ridges)
        if sums.moments is not None:
            intercept = block.size if problem.has_intercept else None
            first = first.centred(sums.moments.values, totals, intercept, self._setting.keep)
        sums.diagonal = sums.moments = None
        quadratic = problem.penalty.quadratic
        return first if quadratic is None else first.plus(*quadratic.by_predictor(members))

    def _move_to(self, new: Iterate) -> None:
        self._here = new
        self._verdict.adopt(new.candidate)
        self.trace.record(self.nfev, self.value())
        self._plan.note_round(new.probe, None if new.first is None else new.first.members)
        if new.first is not None:
            self._model.first = new.first
            if self._plan.is_exact:
                self._model.pairs.clear()

    def _slope_along(self, step: Floats, here: Iterate, slopes: Floats) -> float:
        """Of the objective, whose smooth part has these slopes. The penalty's corner counts by its chord."""
        slope, penalty = dot(slopes, step), self._problem.penalty
        if penalty.has_corner and (moving := self._plan.moving) is not None:
            start = here.point[:, moving]
            slope += penalty.take(moving).corner_change(start, start + step[:, moving])
        return slope
