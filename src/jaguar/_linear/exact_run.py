"""The default method's run on a linear problem without noise: budgets, solvers in turn, and the result."""

import math
from contextlib import suppress

import numpy as np
from scipy.optimize import OptimizeResult

from jaguar._base.interrupt import InterruptGuard
from jaguar._base.status import Status
from jaguar._base.typing import Floats, Poll, State
from jaguar._constraints.region import Region
from jaguar._engine.options import Options
from jaguar._engine.run import DrivenRun
from jaguar._linear.choice import choose_solver, make_solver
from jaguar._linear.convergence.start import choose_start
from jaguar._linear.convergence.verdict import Candidate
from jaguar._linear.prox_newton.model import StepFactory
from jaguar._linear.variables import Variables
from jaguar._linear.workspace import Solver, Workspace
from jaguar._problem.objective import Objective
from jaguar._problem.probe import BudgetError

# A budget keeps one evaluation in this many, and at most this many, for the last point's value and bound.
_CLOSING_EVALUATIONS = 8
_SHORTER_STEPS = 1 / 2, 1 / 8, 1 / 32


class _LateError(Exception):
    pass


class ExactRun(DrivenRun):
    """`nfev` counts evaluations of the loss over all the rows. Some are for the trace, if `is_traced`.

    With several predictors, `x0` and the points hold each coordinate's weights side by side.
    """

    unit = "sweeps"

    def __init__(
        self,
        objective: Objective,
        x0: Floats,
        region: Region,
        options: Options,
        *,
        threads: int = 1,
        is_traced: bool = True,
        step: StepFactory | None = None,
    ) -> None:
        super().__init__(region, options)
        self._objective, self._is_traced, self._step = objective, is_traced, step
        self._variables = Variables(objective, region)
        self._space = Workspace(self._variables.objective, self._variables.region, options, threads)
        self._space.best = Candidate(self._variables.restrict(x0), math.inf, math.inf)
        self._solver: Solver | None = None
        self._is_final = False  # whether the last round proved the best point, and found its value afresh
        self._last_value: float | None = None
        self._spent = 0  # the values that whole rounds took
        self._reached: tuple[int, Candidate] | None = None  # and after which round

    @property
    def iterations(self) -> int:
        return self.rounds

    @property
    def nfev(self) -> int:
        return self._space.loss.count.evaluations

    def advance(self, guard: InterruptGuard) -> None:
        def poll() -> None:
            guard.deliver()
            if self.trace.is_late():
                raise _LateError

        if (most := self._space.most_rounds) is not None and self.rounds >= most:
            self.stop(Status.MAX_ITER)
            return
        self._keep_back(1 + min(_CLOSING_EVALUATIONS, (self.options.max_evals or 0) // _CLOSING_EVALUATIONS))
        try:
            poll()
            with np.errstate(all="ignore"):
                status = self._take_round(poll) if self._has_started else self._start()
        except _LateError:
            status = Status.MAX_TIME
        except BudgetError:
            status = Status.MAX_EVALS
        else:
            self._spent, self._is_final = self._space.loss.count.values, status == Status.CONVERGED
        if status is not None:
            self.stop(status)

    def stop(self, status: Status) -> None:
        super().stop(Status.CONVERGED if self._space.is_met and status != Status.CALLBACK else status)
        self._keep_back(1)
        self._leave_the_start()
        self._space.loss.buffers.release()
        self._space.threads.close()

    def _leave_the_start(self) -> None:
        """The first rounds may overshoot, so a run that ends there tries shorter steps toward their point."""
        space, solver = self._space, self._solver
        if solver is None or self._is_final or self._best_reached().value < space.stop.cold_value:
            return
        start, step = space.best.w, solver.feasible_point() - space.best.w
        with suppress(BudgetError), np.errstate(all="ignore"):
            tried = (space.evaluate(start + share * step) for share in _SHORTER_STEPS)
            self._reached = self.rounds, min(tried, key=lambda candidate: candidate.value)

    @property
    def _has_started(self) -> bool:
        return self._space.best.value < math.inf

    def _keep_back(self, evaluations: int) -> None:
        self._space.loss.count.budget = (self.options.max_evals or math.inf) - evaluations

    def _start(self) -> Status | None:
        space = self._space
        given = space.evaluate(space.best.w)
        start = choose_start(space, given.w, given)
        if not math.isfinite(start.value):
            return Status.NOT_FINITE
        space.best = start
        self.trace.record(1, given.value)
        self.trace.record(self.nfev, start.value)
        return None

    def _take_round(self, poll: Poll) -> Status | None:
        space = self._space
        if self._solver is None or self._solver.gives_way:
            space.best = self._best_reached()
            self._solver = choose_solver(space, self._solver, self._step)
        status = self._solver.take_round(self.rounds, poll)
        self.rounds += 1
        if status is not None or not self._solver.has_unseen_point:
            self.trace.record(self.nfev, space.best.value)
        elif self.is_watched or (self._is_traced and self.rounds.bit_count() == 1):
            value = self._best_reached().value
            self.trace.record(self.nfev, value)
        return status

    def _best_reached(self) -> Candidate:
        """Looking changes nothing that a later round reads, so a callback cannot change the result."""
        solver = self._solver
        if not self._is_final and solver and solver.has_unseen_point and not self._has_looked:
            self._reached = self.rounds, self._space.best
            with suppress(BudgetError), np.errstate(all="ignore"):
                self._reached = self.rounds, self._space.evaluate(solver.feasible_point())
        return self._best_seen()

    def _best_seen(self) -> Candidate:
        best = self._space.best
        if self._is_final or self._reached is None or not self._has_looked:
            return best
        return self._reached[1] if self._reached[1].value <= best.value else best

    @property
    def _has_looked(self) -> bool:
        return self._reached is not None and self._reached[0] == self.rounds

    def point(self) -> Floats:
        return self._variables.expand(self._best_reached().w)

    def value(self) -> float:
        return self._close() if self.done and not self._is_final else self._best_seen().value

    def lower_bound(self) -> float:
        if not self._is_final:
            self._close()
        return self._space.proof.bound

    def _close(self) -> float:
        """Spends what the budget kept back, on a bound and then on a value that is computed afresh."""
        if self._last_value is None:
            space, (w, self._last_value, _) = self._space, self._best_reached()
            with np.errstate(all="ignore"):
                self._keep_back(1)
                with suppress(BudgetError):
                    if not self._is_final and self.status != Status.NOT_FINITE:
                        space.proof.add_point(w)
                self._keep_back(0)
                with suppress(BudgetError):
                    self._last_value = self._value_afresh(w)
            space.threads.close()
        return self._last_value

    def _value_afresh(self, w: Floats) -> float:
        """To the bit what a `LinearProblem` returns."""
        if not self._objective.is_plain:
            return self._space.evaluate(w).value
        x, objective = self._variables.expand(w), self._objective
        return self._space.loss.mean(objective.data.predictions(x)) + objective.penalty(x)

    def message(self) -> str:
        return self._space.stall_message if self.status == Status.STALLED else super().message()

    def progress(self) -> tuple[int, int | None]:
        return self.rounds, self.options.max_iter

    def result(self) -> OptimizeResult:
        value, space, w = self._close(), self._space, self._best_reached().w
        slopes = np.zeros(w.size)
        if space.proof.gradient is not None:
            slopes[:] = space.proof.gradient[: w.size]
            slopes[: space.region.coupled] = space.penalty.least_subgradient(slopes, w)
        tau = np.full(self.region.size, math.nan if self._solver is None else self._solver.tau)
        return self._result(self._variables.expand(w), value, self._variables.expand(slopes), tau)

    def state(self) -> State:
        space, solver = self._space, self._solver
        return {
            "best": list(space.best),
            "cold_value": space.stop.cold_value,
            "has_kinks": space.stop.has_kinks,
            "bound": space.proof.bound,
            "solver": solver and [solver.name, solver.gives_way, solver.state()],
            "rounds": self.rounds,
            "evaluations": self._spent / space.matrix.n_rows,
            "tol": self.options.tol,
            "is_met": space.is_met,
            "is_final": self._is_final,
            "trace": self.trace.state(),
        }

    def restore(self, state: State) -> None:
        """The evaluations that this takes repeat counted ones, and are not counted again."""
        space, (w, value, size) = self._space, state["best"]
        space.best = Candidate(self._variables.restrict(w) if w.size > space.region.size else w, value, size)
        space.stop.has_kinks, space.proof.bound = state["has_kinks"], state["bound"]
        with np.errstate(all="ignore"):
            if state["cold_value"] is None:
                space.best = space.evaluate(space.best.w)
                choose_start(space, space.best.w, space.best)
            else:
                space.stop.cold_value = state["cold_value"]
            if state["solver"] is not None:
                name, gives_way, solver_state = state["solver"]
                self._solver = make_solver(space, name, self._step)
                self._solver.restore(solver_state)
                self._solver.gives_way = gives_way
        self.rounds = state["rounds"]
        self._spent = space.loss.count.values = round(state["evaluations"] * space.matrix.n_rows)
        self.trace.restore(state["trace"])
        if state["tol"] == self.options.tol:
            space.is_met, self._is_final = state["is_met"], state["is_final"]
            if self._is_final:
                self.stop(Status.CONVERGED)
