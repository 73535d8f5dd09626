"""The run: rounds of a model, a step and a line search, until little is left to gain."""

import math

import numpy as np
from scipy.optimize import OptimizeResult

from jaguar._interrupt import InterruptGuard
from jaguar._linear.newton import joint
from jaguar._linear.newton.line_search import MOST_TRIALS, Step, search_line
from jaguar._linear.newton.model import Model, Point, Poll, Proposal, Setting
from jaguar._linear.newton.progress import Progress
from jaguar._linear.newton.rows import first_rows, probe_rows, values_per_probe
from jaguar._linear.newton.sweeps import Sweeps
from jaguar._linear.objective import Objective
from jaguar._options import Options
from jaguar._region import Region
from jaguar._run import DrivenRun
from jaguar._status import Status
from jaguar._typing import Floats, State
from jaguar_c.differences import inner
from jaguar_c.terms import Coupling

DEFAULT_SWEEPS = 10_000
SMOOTH_TOL, KINK_TOL = 1e-8, 5e-4
_CHEAP_WORK = 2e6
_POLISHING_ROUNDS = 60
import os

DEBUG = os.environ.get("JD")
P = dict(shrink=4.0, stage=1.0, doubt=100.0, up=2.0, down=2.0)


class _LateError(Exception):
    pass


class NewtonRun(DrivenRun):
    unit = "sweeps"

    def __init__(self, objective: Objective, x0: Floats, region: Region, options: Options) -> None:
        super().__init__(region, options)
        self._objective, self._setting = objective, Setting(objective, region)
        self._max_iter = options.max_iter if options.has_budget else DEFAULT_SWEEPS
        self._per_probe = values_per_probe(objective)
        predictions = objective.data.columns.times(x0)
        if options.tau is None:
            rows, probes = first_rows(objective, predictions)
        else:
            rows, probes = probe_rows(objective, predictions, float(np.median(options.tau))), 1
        self._point = Point(x0, rows, self._setting.terms.along(x0, x0)[0][0])
        self._best, self._best_value = x0, self._point.value
        self._nfev = min(probes * self._per_probe, options.max_evals or 2**62)
        self._cold_value = self._point.value
        if x0.any():
            self._cold_value = max(self._cold_value, objective(region.centre()))
        self._first_tau = rows.tau
        self._span = objective.scale if objective.loss.shift else max(rows.tau, objective.scale)
        self._reach, self._damping = self._span, 1e-2
        self._sweeps, self._progress = Sweeps(self._setting, options.seed), Progress()
        self._work, self._multiplier, self._polish_until = 0.0, 0.0, 0
        self._is_joint = self._joint_pays(2)
        self.trace.record(0, self._best_value)
        if not rows.is_finite:
            self.stop(Status.NOT_FINITE)

    @property
    def iterations(self) -> int:
        return self.rounds

    @property
    def nfev(self) -> int:
        return self._nfev

    def stop(self, status: Status) -> None:
        polishes = self._polish_until and status != Status.CALLBACK
        super().stop(Status.CONVERGED if polishes else status)

    def advance(self, guard: InterruptGuard) -> None:
        def poll() -> None:
            guard.deliver()
            if self.trace.is_late():
                raise _LateError

        spare = (self.options.max_evals or math.inf) - self._nfev - 4 * self.region.size - 2 * self._per_probe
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
        curvatures = start.rows.damped_curvatures(self._damping / self._reach, self._objective.data.weights)
        model = Model(start, curvatures)
        if self._is_joint:
            proposal = joint.propose(setting, model, self._multiplier, poll)
        else:
            proposal = self._sweeps.propose(model, self.rounds, poll)
        step = search_line(setting, start, proposal, most_trials, poll)

        had_momentum = not self._is_joint and self._sweeps.has_momentum
        gain = max(step.gain, proposal.gain) if self._is_joint else self._sweeps.accept(start, proposal, step)
        self._multiplier = proposal.multiplier if self._is_joint else self._sweeps.multiplier
        self._point, self.rounds, self._work = step.point, self.rounds + 1, self._work + proposal.work
        self._nfev += 2 * proposal.visits + step.trials * self._per_probe
        self._progress.gains.append(gain)
        self._adapt_damping(proposal, step, had_momentum)
        if self._is_feasible:
            self._offer(step.point.w, step.point.value)
        elif self.rounds & (self.rounds - 1) == 0:
            self._offer(*self._projection())
        self.trace.record(self._nfev, self._best_value)
        if DEBUG:
            print(
                f"{self.rounds:4} {'J' if self._is_joint else 'S'}{'f' if proposal.is_complete else ' '} f={step.point.value:.12g} gain={gain:.1e} pg={proposal.gain:.1e} doubt={proposal.doubt:.1e} rem={self._progress.forecast(1 if self._is_joint else 2)[0]:.1e} t={step.share:.2f}/{step.trials} damp={self._damping:.0e} tau={step.point.rows.tau:.0e} rough={step.point.rows.roughness:.1e} mom={self._sweeps._streak} mu={self._multiplier:.4e} v={step.coupled_sum / (setting.limit or 1) - 1:.1e} n={proposal.visits} {self.trace.seconds * 1e3:.1f}ms"
            )
        self._judge(
            proposal, step, is_stuck=gain == 0 and not had_momentum if not self._is_joint else step.share == 0
        )

    @property
    def _is_feasible(self) -> bool:
        return self._is_joint or self._setting.coupling == Coupling.NONE

    def _adapt_damping(self, proposal: Proposal, step: Step, had_momentum: bool) -> None:
        least = joint.least_damping if self._is_joint else Sweeps.least_damping
        if step.share == 1:
            self._damping = max(self._damping / (8 if self._is_joint else P["down"]), least)
        elif step.share and not had_momentum:
            self._damping = min(self._damping * min(P["up"] / step.share, 30), 1e12)
        length = step.share * math.sqrt(inner(proposal.shift, proposal.shift) / proposal.shift.size)
        self._reach = max(self._span, length) if math.isfinite(length) else self._span

    def _offer(self, w: Floats, value: float) -> None:
        # Of two values that differ by rounding alone, the later one has the better point.
        if value <= self._best_value + 4e-15 * (self._point.rows.size + self._point.penalty):
            self._best, self._best_value = w, min(value, self._best_value)

    def _projection(self) -> tuple[Floats, float]:
        w = self._feasible(self._point.w)
        return w, self._objective(w)

    def _feasible(self, w: Floats) -> Floats:
        if self.region.contains(w):
            return w
        curvatures = self._setting.sweeper.curvatures + self._objective.l2 * self._objective.penalty_weight
        metric = np.maximum(curvatures, 1e-12 * (curvatures.mean() or 1.0))
        # Features at rest stay there, if the others can make up for them.
        metric[(w == self.region.floor) | (w == self.region.upper)] *= 1e12
        return self.region.project(w, metric)

    def _target(self) -> float:
        """What may be left to gain at the end."""
        point, rows = self._point, self._point.rows
        gained, size = max(self._cold_value - point.value, 0.0), rows.size + point.penalty
        # A start that is far off, as when y has a large mean, must not make the fit careless.
        reference = min(max(10 * size, 1e-10 * gained), gained)
        if self._polish_until:
            return max(1e-9 * reference, 1e-11 * size) if rows.shows_kinks else 1e-22 * size
        tol = self.options.tol
        if tol is None:
            tol = KINK_TOL if self._has_kinks() else SMOOTH_TOL
        return max(tol * reference, (1e-10 if self._has_kinks() else 1e-15) * size) if tol else 0.0

    def _has_kinks(self) -> bool:
        loss, rows = self._objective.loss, self._point.rows
        is_fine = rows.tau <= self._first_tau / 64
        return loss.has_kink or (loss.function is not None and is_fine and rows.shows_kinks)

    def _judge(self, proposal: Proposal, step: Step, is_stuck: bool) -> None:
        rows, target = self._point.rows, self._target()
        span = joint.least_span if self._is_joint and not rows.shows_kinks else Sweeps.least_span
        remaining, _ = self._progress.forecast(span)
        if self._is_joint:
            remaining = min(remaining, 1e3 * proposal.gain) + proposal.doubt
            if rows.roughness > 1e-3 * proposal.gain:
                remaining = max(remaining, proposal.gain)
        else:
            remaining = max(min(remaining, 1e6 * self._progress.gains[-1]), proposal.doubt / P["doubt"])
        if is_stuck:
            remaining = min(remaining, 10 * proposal.gain + (proposal.doubt if self._is_joint else 0))
        bias = rows.roughness / 2
        can_shrink = self.options.tau is None and self._objective.loss.shift is None
        can_shrink = can_shrink and rows.tau > 2.0**-40 * self._first_tau
        if self._polish_until and self.rounds >= self._polish_until:
            self.stop(Status.CONVERGED)
        elif target and remaining + bias <= target and proposal.is_complete:
            self._finish(target)
        elif not proposal.is_complete and (is_stuck or remaining + bias <= target):
            self._sweeps.look_everywhere()
        elif (
            can_shrink
            and bias > target / 2
            and (remaining <= P["stage"] * bias or is_stuck or not rows.shows_kinks)
        ):
            self._shrink_tau()
        elif is_stuck and not self._is_joint and self._joint_pays(math.inf):
            self._switch(to_joint=True)
        elif is_stuck and (target or not self.options.has_budget):
            self.stop(Status.STALLED)
        elif self._is_joint:
            if joint.work(self._setting, self._point.w) > self._joint_allowance(math.inf):
                self._switch(to_joint=False)
        elif self._joint_pays(max(self._progress.rounds_to(max(target, bias), span), self.rounds / 2)):
            self._switch(to_joint=True)

    def _joint_allowance(self, rounds: float) -> float:
        needs = 8 if self._has_kinks() else 3
        return min(rounds, 1e4) * self._sweeps.work() / needs

    def _joint_pays(self, rounds: float) -> bool:
        """Whether joint steps would end the run sooner than this many sweeps."""
        allowance = max(self._joint_allowance(rounds), 4e5)
        least = self._setting.columns.starts[-1]
        return allowance > least and joint.work(self._setting, self._point.w) <= allowance

    def _finish(self, target: float) -> None:
        if not self._is_joint:
            if joint.work(self._setting, self._point.w) <= max(_CHEAP_WORK, self._work / 8):
                self._switch(to_joint=True)  # sweeps can crawl along a valley and look finished
                return
            if not self._is_feasible:
                w, value = self._projection()
                self._offer(w, value)
                total = self._setting.coupled_sum(self._point.w[: self.region.coupled])
                if value > self._point.value + self._multiplier * (total - self._setting.limit) + target:
                    return
        elif self.options.tol is None and not self._polish_until:
            if joint.work(self._setting, self._point.w) <= _CHEAP_WORK:
                self._polish_until = self.rounds + _POLISHING_ROUNDS
                return
        self.stop(Status.CONVERGED)

    def _shrink_tau(self) -> None:
        point = self._point
        tau = point.rows.tau / (P["shrink"] if point.rows.shows_kinks else 16)
        self._point = Point(point.w, probe_rows(self._objective, point.rows.predictions, tau), point.penalty)
        self._nfev += self._per_probe
        if point.rows.shows_kinks:
            self._progress = Progress()

    def _switch(self, to_joint: bool) -> None:
        if not self._is_feasible:
            w = self._feasible(self._point.w)
            rows = probe_rows(self._objective, self._setting.columns.times(w), self._point.rows.tau)
            self._nfev += self._per_probe
            if not rows.is_finite:
                return
            self._point = Point(w, rows, self._objective.penalty(w))
        self._is_joint, self._progress = to_joint, Progress()
        self._sweeps = Sweeps(self._setting, self.options.seed)
        self._damping = max(self._damping, Sweeps.least_damping) / (100 if to_joint else 1)

    def _reached(self) -> tuple[Floats, float]:
        if not self._is_feasible and self.status != Status.CONVERGED:
            w, value = self._projection()
            if value <= self._best_value:
                return w, value
        return self._best, self._best_value

    def point(self) -> Floats:
        return self._reached()[0].copy()

    def value(self) -> float:
        return self._best_value

    def progress(self) -> tuple[int, int | None]:
        return self.rounds, self.options.max_iter

    def result(self) -> OptimizeResult:
        x, objective = self.point(), self._objective
        slopes = self._setting.sweeper.memory + objective.l2 * objective.penalty_weight * x
        threshold = objective.l1 * objective.penalty_weight
        slopes += np.where(x == 0, -np.clip(slopes, -threshold, threshold), threshold * np.sign(x))
        return self._result(x, objective(x), slopes, np.full(x.size, self._point.rows.tau))

    def state(self) -> State:
        raise NotImplementedError

    def restore(self, state: State) -> None:
        raise NotImplementedError
