"""The run: rounds of a model, a step and a line search, until little is left to gain."""

import dataclasses
import math

import numpy as np
from scipy.optimize import OptimizeResult

from jaguar._base.interrupt import InterruptGuard
from jaguar._base.status import Status
from jaguar._base.typing import Floats, State
from jaguar._constraints.region import Region
from jaguar._engine.options import Options
from jaguar._engine.run import DrivenRun
from jaguar._linear.prox_newton import joint
from jaguar._linear.prox_newton.damping import Damping
from jaguar._linear.prox_newton.goal import Goal
from jaguar._linear.prox_newton.line_search import MOST_TRIALS, Step, search_line
from jaguar._linear.prox_newton.model import Model, Point, Poll, Proposal, Setting
from jaguar._linear.prox_newton.progress import Progress
from jaguar._linear.prox_newton.rows import finds_kink, values_per_probe
from jaguar._linear.prox_newton.start import first_point
from jaguar._linear.prox_newton.sweeps import Sweeps
from jaguar._problem.objective import Objective
from jaguar_c.prox_newton.penalty import Coupling

DEFAULT_SWEEPS = 10_000
# A round of this much work takes a millisecond or two, which nobody will miss.
_CHEAP_WORK = 2e6
_POLISHING_ROUNDS = 60
# Rounding errors gather in the cached predictions, and momentum carries them on.
_REFRESH_EVERY = 128


class _LateError(Exception):
    pass


class ProxNewtonRun(DrivenRun):
    unit = "sweeps"

    def __init__(self, objective: Objective, x0: Floats, region: Region, options: Options) -> None:
        super().__init__(region, options)
        self._objective, self._setting = objective, Setting(objective, region)
        self._max_iter = options.max_iter if options.has_budget else DEFAULT_SWEEPS
        self._per_probe = values_per_probe(objective)
        tau = None if options.tau is None else float(np.median(options.tau))
        self._point, probes = first_point(self._setting, x0, tau)
        self._nfev = min(probes * self._per_probe, options.max_evals or 2**62)
        w, rows, value = self._point.w, self._point.rows, self._point.value
        self._best, self._best_value = w, value
        cold_value = objective(region.centre()) if w.any() else value
        self._goal = Goal(
            objective.loss, options.tol, max(value, min(cold_value, 1e300)), objective.loss.has_kink
        )
        self._least_tau = 2.0**-40 * rows.tau
        span = objective.scale if objective.loss.shift else max(rows.tau, objective.scale)
        self._damping = Damping(span, span, objective.loss.has_corners)
        self._sweeps, self._progress = Sweeps(self._setting, options.seed), Progress()
        self._work, self._multiplier = 0.0, 0.0
        self._is_final = False  # whether more budget would change nothing
        self._projected: tuple[Point, Floats, float] | None = None
        self._is_joint = self._joint_pays(2)
        self.trace.record(0, value)
        if not rows.is_finite:
            self.stop(Status.NOT_FINITE)

    @property
    def iterations(self) -> int:
        return self.rounds

    @property
    def nfev(self) -> int:
        return self._nfev

    def stop(self, status: Status) -> None:
        polishes = self._goal.polish_until and status != Status.CALLBACK
        self._is_final = status == Status.CONVERGED
        self._setting.row_arrays.release()
        super().stop(Status.CONVERGED if polishes else status)

    def advance(self, guard: InterruptGuard) -> None:
        def poll() -> None:
            guard.deliver()
            if self.trace.is_late():
                raise _LateError

        spare = (self.options.max_evals or math.inf) - self._nfev - 4 * self.region.size - 3 * self._per_probe
        spare -= self._damping.values_asked(self._point.rows.tau)
        if self._max_iter is not None and self.rounds >= self._max_iter:
            self.stop(Status.MAX_ITER)
        elif spare < self._per_probe:
            self.stop(Status.MAX_EVALS)
        else:
            try:
                poll()
                with np.errstate(all="ignore"):
                    self._take_round(int(min(spare / self._per_probe, MOST_TRIALS)), poll)
            except _LateError:
                self.stop(Status.MAX_TIME)

    def _take_round(self, most_trials: int, poll: Poll) -> None:
        start, setting = self._point, self._setting
        model = Model(start, self._damping.curvatures(setting, start.rows))
        if self._is_joint:
            proposal = joint.propose(setting, model, self._multiplier, poll)
        else:
            proposal = self._sweeps.propose(model, self.rounds, poll)
        step = search_line(setting, start, proposal, most_trials, poll)

        had_momentum = not self._is_joint and self._sweeps.has_momentum
        if self._is_joint:
            gain, is_stuck = max(step.gain, proposal.gain), step.share == 0
            self._multiplier = proposal.multiplier
        else:
            gain = self._sweeps.accept(start, proposal, step)
            is_stuck, self._multiplier = gain == 0 and not had_momentum, self._sweeps.multiplier
        self._record(proposal, step, gain)
        self._damping.learn(proposal, step, self._is_joint, had_momentum)
        self._decide(proposal, is_stuck)
        if self.rounds % _REFRESH_EVERY == 0 and not self.done:
            self._refresh()

    def _record(self, proposal: Proposal, step: Step, gain: float) -> None:
        self._point, self.rounds, self._work = step.point, self.rounds + 1, self._work + proposal.work
        self._nfev += 2 * proposal.visits + step.trials * self._per_probe
        self._nfev += self._damping.values_asked(step.point.rows.tau)
        self._progress.gains.append(gain)
        if self._is_feasible:
            self._offer(step.point.w, step.point.value)
        elif self.rounds & (self.rounds - 1) == 0:  # a projection costs a product, so it is rare
            self._offer(*self._projection())
        self.trace.record(self._nfev, self._best_value)

    def _decide(self, proposal: Proposal, is_stuck: bool) -> None:
        """Ends the run, or changes what holds it back: the skipping, τ, or the kind of step."""
        rows, goal = self._point.rows, self._goal
        target, bias = goal.target(self._point), rows.roughness / 2
        remaining = self._progress.remaining(proposal, rows, self._is_joint, is_stuck)
        if goal.has_kinks and not self._is_joint and not is_stuck:
            remaining = max(remaining, self._progress.lately(self.rounds))
        is_met = remaining + bias <= target
        may_shrink = self.options.tau is None and self._objective.loss.shift is None
        may_shrink = may_shrink and bias > target / 2 and rows.tau > self._least_tau
        if goal.polish_until and self.rounds >= goal.polish_until:
            self.stop(Status.CONVERGED)
        elif rows.is_blank:
            self.stop(Status.STALLED)
        elif target and is_met and proposal.is_complete:
            self._finish(target)
        elif not proposal.is_complete and (is_stuck or is_met):
            self._sweeps.look_everywhere()
        elif may_shrink and (remaining <= bias or is_stuck or not rows.shows_kinks):
            self._shrink_tau()
        elif is_stuck and not self._is_joint and self._joint_pays(math.inf):
            self._switch(to_joint=True)
        elif is_stuck and (target or not self.options.has_budget):
            self.stop(Status.STALLED)
        elif self._is_joint:
            if joint.work(self._setting, self._point.w) > self._joint_allowance(math.inf):
                self._switch(to_joint=False)
        elif self._joint_pays(max(1.5 * self._progress.rounds_to(max(target, bias)), self.rounds / 2)):
            self._switch(to_joint=True)

    def _finish(self, target: float) -> None:
        work = joint.work(self._setting, self._point.w)
        if not self._is_joint and work <= max(_CHEAP_WORK, self._work / 8):
            self._switch(to_joint=True)  # sweeps can crawl along a valley and look finished
        elif (
            self._is_joint
            and work <= _CHEAP_WORK
            and self.options.tol is None
            and not self._goal.polish_until
        ):
            self._goal.polish_until = self.rounds + _POLISHING_ROUNDS
        elif self._is_feasible or self._projection_costs() <= target:
            self.stop(Status.CONVERGED)
        else:
            self._refresh()

    def _refresh(self) -> None:
        self._move_to(self._point.w)
        self._sweeps.refresh()

    def _move_to(self, w: Floats) -> bool:
        rows = self._setting.probe(self._setting.columns.times(w), self._point.rows.tau)
        self._nfev += self._per_probe
        if rows.is_finite:
            self._point = Point(w, rows, self._setting.penalty(w))
        return rows.is_finite

    def _shrink_tau(self) -> None:
        point = self._point
        tau = point.rows.tau / (4 if point.rows.shows_kinks else 16)
        self._point = Point(point.w, self._setting.probe(point.rows.predictions, tau), point.penalty)
        self._nfev += self._per_probe
        if point.rows.shows_kinks:
            self._progress = Progress()
            if self._objective.loss.function is not None and not self._goal.has_kinks:
                self._goal.has_kinks = finds_kink(self._objective, point.rows)
            self._damping.has_corners |= self._point.rows.shows_kinks

    def _joint_allowance(self, rounds: float) -> float:
        """The work of a joint round at which the few that are needed would cost as much as these sweeps."""
        needed = 8 if self._goal.has_kinks else 3
        return min(rounds, DEFAULT_SWEEPS) * self._sweeps.work() / needed

    def _joint_pays(self, rounds: float) -> bool:
        allowance = max(self._joint_allowance(rounds), _CHEAP_WORK / 5)
        least = self._setting.columns.starts[-1]
        return allowance > least and joint.work(self._setting, self._point.w) <= allowance

    def _switch(self, to_joint: bool) -> None:
        if not self._is_feasible and not self._move_to(self._reached()[0]):
            return
        self._is_joint, self._progress = to_joint, Progress()
        self._sweeps = Sweeps(self._setting, self.options.seed)
        self._damping.switch(to_joint)

    @property
    def _is_feasible(self) -> bool:
        """Sweeps meet a coupling only in the limit."""
        return self._is_joint or self._setting.coupling == Coupling.NONE

    def _projection(self) -> tuple[Floats, float]:
        if self._projected is None or self._projected[0] is not self._point:
            w = self._setting.nearest_feasible(self._point.w)
            self._projected = self._point, w, self._objective(w)
        return self._projected[1:]

    def _projection_costs(self) -> float:
        """How far the feasible point's value lies above the Lagrangian."""
        w, value = self._projection()
        self._offer(w, value)
        total = self._setting.coupled_sum(self._point.w[: self.region.coupled])
        return value - self._point.value - self._multiplier * (total - self._setting.limit)

    def _offer(self, w: Floats, value: float) -> None:
        # Of two values that differ by rounding alone, the later one has the better point.
        if value <= self._best_value + 4e-15 * (self._point.rows.size + self._point.penalty):
            self._best, self._best_value = w, min(value, self._best_value)

    def _reached(self) -> tuple[Floats, float]:
        if not self._is_feasible and self.status != Status.CONVERGED:
            with np.errstate(all="ignore"):
                w, value = self._projection()
            if value <= self._best_value:
                return w, value
        return self._best, self._best_value

    def point(self) -> Floats:
        return self._reached()[0].copy()

    def value(self) -> float:
        w, value = self._reached()
        # Packed rows leave about ten good digits in the cached predictions.
        return self._objective(w) if self.done and self._setting.has_many_rows else value

    def progress(self) -> tuple[int, int | None]:
        return self.rounds, self.options.max_iter

    def result(self) -> OptimizeResult:
        x, objective = self.point(), self._objective
        slopes = self._setting.sweeper.memory + objective.l2 * objective.penalty_weight * x
        threshold = objective.l1 * objective.penalty_weight
        slopes += np.where(x == 0, -np.clip(slopes, -threshold, threshold), threshold * np.sign(x))
        return self._result(x, objective(x), slopes, np.full(x.size, self._point.rows.tau))

    def state(self) -> State:
        point, sweeper = self._point, self._setting.sweeper
        return {
            "point": [point.w, point.rows.predictions, point.rows.tau, point.penalty],
            "best": [self._best, self._best_value],
            "memory": sweeper.memory,
            "curvatures": sweeper.curvatures,
            "damping": dataclasses.astuple(self._damping),
            "sweeps": self._sweeps.state(),
            "gains": np.array(self._progress.gains),
            "is_joint": self._is_joint,
            "multiplier": self._multiplier,
            "counts": [self.rounds, self._nfev, self._work],
            "tol": self.options.tol,
            "has_kinks": self._goal.has_kinks,
            "polish_until": self._goal.polish_until,
            "is_final": self._is_final,
            "trace": self.trace.state(),
        }

    def restore(self, state: State) -> None:
        (w, predictions, tau, penalty), sweeper = state["point"], self._setting.sweeper
        self._point = Point(w, self._setting.probe(predictions, tau), penalty)
        self._best, self._best_value = state["best"]
        sweeper.memory[:], sweeper.curvatures[:] = state["memory"], state["curvatures"]
        self._damping, self._progress = Damping(*state["damping"]), Progress(state["gains"].tolist())
        self._sweeps.restore(state["sweeps"])
        self._is_joint, self._multiplier = state["is_joint"], state["multiplier"]
        self.rounds, self._nfev, self._work = state["counts"]
        self.trace.restore(state["trace"])
        self._goal.has_kinks = state["has_kinks"]
        if state["tol"] == self.options.tol:
            self._goal.polish_until = state["polish_until"]
            if state["is_final"]:
                self.stop(Status.CONVERGED)
