"""One of the paper's methods on the column oracle."""

import math
import time

import numpy as np
from scipy.optimize import OptimizeResult

from jaguar._base.interrupt import InterruptGuard
from jaguar._base.status import Status
from jaguar._base.typing import Floats, State
from jaguar._constraints.region import Region
from jaguar._engine import paper
from jaguar._engine.options import Options
from jaguar._engine.run import DrivenRun
from jaguar._linear.proof import bound_at
from jaguar._problem.noise import Gaussian, Rounding, noise_level
from jaguar._problem.objective import Objective
from jaguar_c.first_order.column_oracle import ColumnOracle, PythonRowLoss, RowLoss
from jaguar_c.first_order.iterate import Iterate

# With no budget, a run gets the sweeps that visit this many entries, within these limits.
_DEFAULT_WORK, _FEWEST_SWEEPS, _MOST_SWEEPS = 2e9, 100, 1000

# The compiled loop returns this often, for Ctrl-C and the clock. Where it pauses changes no result.
_SLICE_SECONDS = 0.02
_FIRST_SLICE = 1 << 10


class PaperRun(DrivenRun):
    def __init__(self, objective: Objective, x0: Floats, region: Region, options: Options) -> None:
        super().__init__(region, options)
        self._objective, self._x0 = objective, x0
        level = noise_level(objective.noise, options.two_point)
        self._tau = objective.difference_steps(level) if options.tau is None else options.tau
        self._slope_error = level * math.sqrt(np.sum(self._tau**-2.0)) if level else 0.0
        curvature = objective.curvature if objective.has_intercept else 1.0
        self.method = paper.make_method(
            x0,
            region,
            options,
            lipschitz=objective.lipschitz if paper.needs_lipschitz(options) else math.nan,
            columns=objective.data.matrix.columns,
            intercept_curvature=curvature,
            ridge=objective.ridge,
        )
        self.oracle = make_oracle(objective, self.method.iterate, self._tau, options)
        self._sweep = math.ceil(x0.size / self.method.estimator.batch)
        self._test = paper.StoppingTest(region, options, self._sweep, curvature)
        self._max_iter = options.max_iter if options.has_budget else _default_sweeps(objective) * self._sweep
        self._work = _FIRST_SLICE
        self.trace.record(0, self.oracle.objective())

    @property
    def iterations(self) -> int:
        return self.method.k

    @property
    def nfev(self) -> int:
        return 2 * self.oracle.probes

    def advance(self, guard: InterruptGuard) -> None:
        last_step, status = self._last_step()
        if last_step < 0 or (last_step <= self.method.k and self.method.estimator.is_warm):
            self.stop(status)
        elif self.trace.is_late():
            self.stop(Status.MAX_TIME)
        else:
            next_sweep = (self.method.k // self._sweep + 1) * self._sweep if self.is_watched else math.inf
            self._work_until(int(min(last_step, self._test.due, next_sweep)))
            self.rounds = self.method.k // self._sweep
            if self.method.estimator.is_warm and self.method.k >= self._test.due:
                self._check()

    def _last_step(self) -> tuple[float, Status]:
        """The step at which the budget ends, or -1 if it does not hold the first sweep; and which budget."""
        by_steps = math.inf if self._max_iter is None else self._max_iter
        if self.options.max_evals is not None:
            estimator = self.method.estimator
            probes = (self.options.max_evals - self.nfev) // 2 + self.method.answered
            probes -= 0 if estimator.is_warm else estimator.size
            by_calls = self.method.k + probes // estimator.batch if probes >= 0 else -1
            if by_calls < by_steps:
                return by_calls, Status.MAX_EVALS
        return by_steps, Status.MAX_ITER

    def _work_until(self, step: int) -> None:
        was_warm, start = self.method.estimator.is_warm, time.perf_counter()
        arrived = self.oracle.run(self.method, step, self._work)
        if arrived and not was_warm:
            self._work = _FIRST_SLICE  # a step may call Python, and cost far more than a probe
        elif time.perf_counter() - start > 2 * _SLICE_SECONDS:
            self._work = max(1, self._work // 2)
        elif not arrived and time.perf_counter() - start < _SLICE_SECONDS:
            self._work *= 2

    def _check(self) -> None:
        value = self.oracle.objective()
        self.trace.record(self.nfev, value)
        if not math.isfinite(value):
            self.stop(Status.NOT_FINITE)
        elif (
            self._test.looks_met(self.method, self._slope_error)
            and self.nfev + 2 * self._objective.size <= (self.options.max_evals or math.inf)
            and self._test.is_met(self.method.iterate.point(), self.oracle.sweep())
        ):
            self.stop(Status.CONVERGED)

    def point(self) -> Floats:
        return paper.feasible_point(self.method.iterate.point(), self.region)

    def value(self) -> float:
        return self.oracle.objective()

    def lower_bound(self) -> float:
        return bound_at(self._objective, self.region, self.point())

    def progress(self) -> tuple[int, int | None]:
        last_step = self._last_step()[0]
        return self.method.k, None if last_step == math.inf else max(int(last_step), 0)

    def result(self) -> OptimizeResult:
        x, value = self.point(), self.value()
        if not math.isfinite(value):
            x, value = self._x0.copy(), self._objective(self._x0)
            self.stop(Status.NOT_FINITE)
        return self._result(x, value, self.method.iterate.estimate(), self._tau.copy())

    def state(self) -> State:
        return {
            "method": self.method.state(),
            "oracle": self.oracle.state(),
            "test": self._test.state(),
            "trace": self.trace.state(),
            "converged_at": self.options.tol if self.status == Status.CONVERGED else False,
        }

    def restore(self, state: State) -> None:
        self.method.restore(state["method"])
        self.oracle.restore(state["oracle"])
        self._test.restore(state["test"])
        self.trace.restore(state["trace"])
        self.rounds = self.method.k // self._sweep
        if state["converged_at"] is not False and state["converged_at"] == self.options.tol:
            self.stop(Status.CONVERGED)


def _default_sweeps(objective: Objective) -> int:
    work = objective.data.matrix.columns.starts[-1] + 32 * objective.size
    return int(np.clip(_DEFAULT_WORK / work, _FEWEST_SWEEPS, _MOST_SWEEPS))


def make_oracle(objective: Objective, iterate: Iterate, tau: Floats, options: Options) -> ColumnOracle:
    data, loss, noise = objective.data, objective.loss, objective.noise
    iterate.table["tau"], iterate.table["penalty_weight"] = tau, objective.penalty.factors(objective.size)
    if loss.function is None:
        row_loss = RowLoss(
            loss.name, loss.parameter, data.targets, data.weights, data.positive_range(), data.offset
        )
    else:
        row_loss = PythonRowLoss(loss.values, data.targets, data.weights, data.offset)
    return ColumnOracle(
        iterate,
        row_loss,
        l1=objective.penalty.coefficients[0],
        l2=objective.penalty.coefficients[1],
        grid=10.0**noise.decimals if isinstance(noise, Rounding) else 0.0,
        sigma=noise_level(noise, options.two_point) if isinstance(noise, Gaussian) else 0.0,
        seed=options.seed,
        direction_tau=paper.direction_tau(options, tau),
    )
