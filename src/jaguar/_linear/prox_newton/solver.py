"""The rounds of proximal Newton: a model, a step, a line search, and the test to stop."""

import dataclasses
import math

import numpy as np

from jaguar._base.status import Status
from jaguar._base.typing import Floats, Poll, State
from jaguar._linear.prox_newton import dual_slopes, steps
from jaguar._linear.prox_newton.damping import Damping
from jaguar._linear.prox_newton.joint import JointStep
from jaguar._linear.prox_newton.model import Model, Move, Point, Proposal, Setting, Step, StepFactory
from jaguar._linear.prox_newton.move import move_along
from jaguar._linear.prox_newton.progress import Progress
from jaguar._linear.prox_newton.schedule import ProofSchedule
from jaguar._linear.prox_newton.smoothing import first_probe, may_shrink, shrink
from jaguar._linear.workspace import Solver, Workspace
from jaguar._problem.bound import VALUE_ROUNDING, Lines, find_lines, tight_tau
from jaguar._problem.probe import BudgetError
from jaguar_c.differences import inner
from jaguar_c.prox_newton.penalty import Coupling

# Rounding errors gather in the cached predictions, and momentum carries them on.
_REFRESH_EVERY = 128
# Forecasts of sweeps are hopeful, so a change of step is weighed against this many times their number.
_CAUTION = 1.5
# What polishing may leave: a share of the size on a smooth loss; of the reference or the size at kinks.
_POLISHED, _POLISHED_AT_KINKS = 1e-22, (1e-9, 1e-11)
# A gain of this share of the size is lost in the objective's rounding.
_SETTLED = 1e-15


class ProxNewton(Solver):
    """Starts at the workspace's best point. A given `step` is kept to the end."""

    name = "proximal Newton"

    def __init__(self, space: Workspace, step: StepFactory | None = None) -> None:
        self._space, self._setting, self._given_step = space, Setting(space), step
        self._progress, self._schedule, self._work = Progress(), ProofSchedule(), 0.0

    def begin(self) -> None:
        space, w, objective = self._space, self._space.best.w, self._space.objective
        probe = first_probe(space, space.predictions(w))
        self._point, self._first_tau = Point(w, probe, space.penalty(w)), probe.tau
        span = objective.scale if objective.loss.shift else max(probe.tau, objective.scale)
        self._damping = Damping(span, span, objective.loss.has_corners)
        self._step: Step = (self._given_step or steps.first_step(self._setting, w))(self._setting)

    def take_round(self, number: int, poll: Poll) -> Status | None:
        start = self._point
        if not start.probe.is_finite:
            return Status.NOT_FINITE
        model = self._model(number)
        proposal = self._step.propose(model, poll)
        move = move_along(self._setting, start, proposal, poll)
        is_stuck = self._accept(start, proposal, move)
        try:
            return self._stop_or_adapt(model, proposal, is_stuck, poll)
        except BudgetError:  # the round stands, though the budget does not reach to its test
            return Status.MAX_EVALS

    def _model(self, number: int) -> Model:
        space, probe = self._space, self._point.probe
        is_parabola = probe.is_wide and not probe.roughness and not probe.straight_size
        # The target is a share of the gain, so there is none to solve for before the first step.
        gained = (
            0.0
            if is_parabola and space.has_gained
            else max(space.stop.cold_value - space.best.value, 0.0) + 1e-300
        )
        is_reduced = probe.hessians is not None and not space.objective.is_plain_softmax
        curvatures = self._damping.curvatures(
            space.loss, probe, self._step.solves_model and space.proof.is_tight
        )
        return Model(
            self._point.w,
            probe.predictions,
            probe.slopes,
            curvatures,
            number,
            self._target,
            gained,
            probe.shows_kinks,
            probe.hessians,
            self._damping.level * probe.floors(space.loss.weights) if is_reduced else None,
        )

    def _accept(self, start: Point, proposal: Proposal, move: Move) -> bool:
        """Takes the move, and says whether the run is stuck."""
        step = self._step
        had_momentum = step.has_momentum
        gain = step.accept(start, proposal, move)
        self._point, self._work = move.point, self._work + proposal.work
        self._progress.gains.append(gain)
        self._damping.learn(proposal, move, step.solves_model, had_momentum)
        if not self.has_unseen_point:
            self._space.offer(move.point.candidate)
        return move.share == 0 if step.solves_model else gain == 0 and not had_momentum

    def _stop_or_adapt(self, model: Model, proposal: Proposal, is_stuck: bool, poll: Poll) -> Status | None:
        space, probe, schedule, step = self._space, self._point.probe, self._schedule, self._step
        if probe.is_blank:
            space.stall_message = "No probe changed the loss's values. Give a larger tau, or none."
            return Status.STALLED
        if space.has_collapsed(probe):
            return Status.STALLED
        remaining = self._progress.remaining(proposal, probe, step.solves_model, is_stuck)
        if space.stop.has_kinks and not step.solves_model and not is_stuck:
            remaining = max(remaining, self._progress.lately(model.number + 1))
        forecast = remaining + probe.roughness / 2
        is_last = is_stuck and not may_shrink(space, probe, self._target, self._first_tau)
        if space.is_met and space.best.value < schedule.last_value - 10 * space.target:
            space.is_met = False  # polishing has shown that the forecast was wrong
        if space.is_met:
            if self._is_polished(model, proposal, forecast <= self._target or is_last):
                return self._finish(0.0, True)
        elif space.target and (proposal.is_complete or self._may_skip_features(is_stuck)):
            is_due = schedule.is_proof_due(self._target, forecast, model.number)
            is_idle = schedule.is_start_in_question(space, model.number)
            if is_due or is_last or is_idle or self._looks_proven(model, proposal):
                forecast += self._prove(model, proposal)
                if forecast <= space.target or is_idle:
                    self._mend_slopes(model, proposal, poll)
                is_at_limit = (is_last and proposal.is_complete) or schedule.is_at_limit(space, remaining)
                if space.is_solved(forecast, is_at_limit):
                    return self._polish_or_finish(forecast, is_at_limit, model.number)
                if is_due or is_last:
                    schedule.note_failure(space, forecast, model.number, not step.solves_model)
                    if self._remove_obstacle() or schedule.idle_proofs == 0:
                        is_stuck = is_stuck and not is_last
                    is_stuck |= schedule.is_hopeless
        return self._adapt(proposal, remaining, is_stuck, model.number)

    def _may_skip_features(self, is_stuck: bool) -> bool:
        """Whether only the bound is missing, which looks at every feature itself."""
        proof = self._space.proof
        return proof.is_tight or (proof.is_possible and self._schedule.has_failed and not is_stuck)

    def _is_polished(self, model: Model, proposal: Proposal, is_at_limit: bool) -> bool:
        """With a `tol`, polishing only seeks a proof. Without, it also goes on while the values fall."""
        space = self._space
        is_over = is_at_limit or model.number >= self._schedule.polish_until
        if is_over or (space.proof.is_possible and not space.is_proven):
            self._prove(model, proposal)
        is_settled = self._progress.gains[-1] <= _SETTLED * space.best.size
        return is_over or (space.is_proven and (space.options.tol is not None or is_settled))

    def _remove_obstacle(self) -> bool:
        """After a failed proof, lowers what may keep the run from the optimum. Says whether it could."""
        space, probe = self._space, self._point.probe
        if (
            not probe.shows_kinks
            and space.options.tau is None
            and (tau := tight_tau(probe, self._proof_target)) < probe.tau
        ):
            # The run has been heading for the optimum of a loss that is smoothed more than the lines are.
            self._point = dataclasses.replace(
                self._point, probe=space.loss.probe(probe.predictions, tau, probe.is_wide)
            )
            return True
        if not (self._step.solves_model and self._schedule.idle_proofs):
            return False
        # A huge cell turns even the least damping of its row into a wall, which old factors would keep.
        self._step.refresh()
        return self._damping.relax()

    @property
    def _proof_target(self) -> float:
        space = self._space
        is_loose = not (space.proof.is_tight or self._step.solves_model)
        return space.stop.loose_target(*space.best[1:]) if is_loose else space.target

    @property
    def _target(self) -> float:
        space = self._space
        if not space.is_met:
            _, value, size = self._point.candidate
            return space.stop.target(value, size) if self.has_unseen_point else space.target
        _, value, size = space.best
        if self._point.probe.shows_kinks:
            return max(
                _POLISHED_AT_KINKS[0] * space.stop.reference(value, size), _POLISHED_AT_KINKS[1] * size
            )
        return _POLISHED * size

    def _looks_proven(self, model: Model, proposal: Proposal) -> bool:
        """Whether the new slopes are so near the model's that another Newton step could hardly gain."""
        space, probe = self._space, self._point.probe
        if (
            not (self._step.solves_model and space.proof.is_possible)
            or proposal.hidden_gain + probe.roughness > space.target
        ):
            return False
        errors = model.slopes_after(proposal.shift)
        np.square(np.subtract(errors, probe.slopes, out=errors), out=errors)
        # A row with no curvature and no error gives NaN, and counts for nothing.
        errors /= model.curvatures
        return float(np.fmax(errors, 0, out=errors).sum()) / 2 <= space.target

    def _prove(self, model: Model, proposal: Proposal) -> float:
        """Adds lines at the point. Returns how far its projection, if any, lies above the Lagrangian."""
        space, point, setting, excess = self._space, self._point, self._setting, 0.0
        if self.has_unseen_point:
            projection = space.evaluate(self.feasible_point())
            space.offer(projection)
            violation = setting.coupled_sum(point.w[: space.region.coupled]) - setting.limit
            excess = max(projection.value - point.candidate.value - self._step.multiplier * violation, 0.0)
        # At the model's minimum they meet the optimality conditions exactly, and give the best lines.
        wanted = (
            model.slopes_after(proposal.shift) if self._step.solves_model and not model.hessians else None
        )
        lines = self._level_lines() or space.proof.lines_near(point.probe, self._proof_target, wanted)
        space.proof.add(lines, space.best.w)
        loose = space.stop.loose_target(*space.best[1:])
        if lines and space.proof.is_possible and not point.probe.shows_kinks and space.gap > loose:
            space.proof.add_within_l1(point.probe, lines.slopes, space.best.w, loose)
        return excess

    def _level_lines(self) -> Lines | None:
        """The loss's own lines, where no row bends and only rounding keeps their slopes' sum from 0."""
        space, probe = self._space, self._point.probe
        rounding = VALUE_ROUNDING * probe.straight_size
        if not (abs(probe.bend) < 8 * rounding and abs(float(probe.slopes.sum())) * probe.tau < rounding):
            return None
        return find_lines(space.loss, probe, probe.tau, space.objective.scale, is_balanced=False)

    def _mend_slopes(self, model: Model, proposal: Proposal, poll: Poll) -> None:
        """Where a run has reached a kink but not its proof, spends as many sweeps again on the slopes."""
        space, step, lines = self._space, self._step, self._space.shape.two_lines
        if lines is None or self._given_step or space.proof.is_tight or not space.proof.is_possible:
            return
        slopes = np.clip(model.slopes_after(proposal.shift), lines.low, lines.high)
        better = dual_slopes.balanced_slopes(self._setting, lines, self._point, slopes, step.multiplier, poll)
        for _ in range(model.number // dual_slopes.SWEEPS):
            if space.gap <= self._proof_target:
                break
            space.proof.add(lines.lines(next(better), space.objective.has_intercept), space.best.w)

    def _polish_or_finish(self, forecast: float, is_at_limit: bool, number: int) -> Status | None:
        space, setting, w = self._space, self._setting, self._point.w
        wants_more = (space.options.tol is None and space.has_gained) or not space.is_proven
        if not self._step.solves_model:
            # Sweeps can crawl along a valley and look finished.
            if wants_more and steps.is_cheap(setting, w, 0.0 if space.is_proven else self._work):
                self._switch(JointStep)
                return None
        elif wants_more and steps.is_cheap(setting, w):
            if (status := space.success()) != Status.CONVERGED:
                return status
            self._schedule.begin_polishing(space, number)
            return None
        return self._finish(forecast, is_at_limit)

    def _finish(self, forecast: float, is_at_limit: bool) -> Status | None:
        """Ends the run, unless the rounding errors in the cached predictions have misled it."""
        space, w = self._space, self._space.best.w
        space.loss.buffers.release()
        space.best = space.evaluate(w, self._predictions(w))
        if space.is_solved(forecast, is_at_limit):
            return space.success()
        space.is_met = False
        self._schedule.idle_proofs += 1
        self._move_to(self._point.w)
        return Status.STALLED if self._schedule.is_hopeless else None

    def _adapt(self, proposal: Proposal, remaining: float, is_stuck: bool, number: int) -> Status | None:
        """Changes what holds the run back: the skipping of features, τ, or the kind of step."""
        space, step, probe, target = self._space, self._step, self._point.probe, self._target
        bias, aim = probe.roughness / 2, min(target, self._schedule.due_forecast)
        rounds_left = max(_CAUTION * self._progress.rounds_to(max(aim, bias)), (number + 1) / 2)
        if not proposal.is_complete and (is_stuck or remaining + bias <= aim):
            step.look_everywhere()
        elif may_shrink(space, probe, target, self._first_tau) and (
            remaining <= bias or is_stuck or not probe.shows_kinks
        ):
            self._shrink_tau()
        elif not self._given_step and (
            better := steps.better_step(
                self._setting, step, self._point.w, math.inf if is_stuck else rounds_left
            )
        ):
            self._switch(better)
        elif is_stuck and (target or not space.options.has_budget):
            return Status.STALLED
        elif is_stuck or (number + 1) % _REFRESH_EVERY == 0:
            self._move_to(self._point.w)
        return None

    def _shrink_tau(self) -> None:
        space, point = self._space, self._point
        self._point = dataclasses.replace(point, probe=shrink(space, point.probe))
        if point.probe.shows_kinks:
            self._progress = Progress()
            self._damping.has_corners |= self._point.probe.shows_kinks
            if space.objective.loss.function is not None and not space.stop.has_kinks:
                space.stop.has_kinks = space.shape.finds_kink(point.probe)

    def _switch(self, kind: StepFactory) -> None:
        if self.has_unseen_point:
            if not self._move_to(self.feasible_point()):
                return
            self._space.offer(self._point.candidate)
        self._step, self._progress = kind(self._setting), Progress()
        self._schedule = ProofSchedule()
        self._damping.switch(self._step.solves_model)

    def _move_to(self, w: Floats) -> bool:
        space, old = self._space, self._point.probe
        probe = space.loss.probe(self._predictions(w), old.tau, old.is_wide)
        if probe.is_finite:
            self._point = Point(w, probe, space.penalty(w))
        self._step.refresh()
        return probe.is_finite

    def _predictions(self, w: Floats) -> Floats:
        """By columns where they are at hand, since they skip the weights that are 0."""
        if self._step.solves_model:
            return self._space.predictions(w)
        product, offset = self._setting.columns.times(w), self._space.evaluator.offset
        return product if offset is None else product + offset

    @property
    def has_unseen_point(self) -> bool:
        """Sweeps meet a coupling only in the limit, and a projection costs a product."""
        return not self._step.solves_model and self._setting.coupling != Coupling.NONE

    def feasible_point(self) -> Floats:
        w, curvatures = self._point.w, self._point.probe.curvatures
        if not self.has_unseen_point or (nearest := self._setting.nearest_feasible(w)) is w:
            return w
        if self._space.objective.has_intercept and curvatures.any():
            nearest[-1] += inner(curvatures, self._setting.columns.times(w - nearest)) / curvatures.sum()
        return nearest

    @property
    def tau(self) -> float:
        return self._point.probe.tau

    def state(self) -> State:
        point = self._point
        return {
            "point": [point.w, point.probe.predictions, point.probe.tau, point.probe.is_wide, point.penalty],
            "first_tau": self._first_tau,
            "damping": dataclasses.astuple(self._damping),
            "step": [self._step.name, self._step.state()],
            "gains": np.array(self._progress.gains),
            "convergence": dataclasses.astuple(self._schedule),
            "work": self._work,
        }

    def restore(self, state: State) -> None:
        (w, predictions, tau, is_wide, penalty), (name, step_state) = state["point"], state["step"]
        self._point = Point(w, self._space.loss.probe(predictions, tau, is_wide), penalty)
        self._first_tau, self._work = state["first_tau"], state["work"]
        self._damping, self._progress = Damping(*state["damping"]), Progress(state["gains"].tolist())
        self._schedule = ProofSchedule(*state["convergence"])
        self._step = (self._given_step or steps.STEPS[name])(self._setting)
        self._step.restore(step_state)
