"""Takes the descents of all the outputs to their ends, several in each pass over the rows."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
from scipy.optimize import OptimizeResult

from jaguar._base.interrupt import InterruptGuard
from jaguar._base.status import Status
from jaguar._base.typing import Floats, State
from jaguar._constraints.region import Region
from jaguar._engine.options import Options
from jaguar._engine.run import DrivenRun
from jaguar._linear.sharded.budget import Budget
from jaguar._linear.sharded.descent import Descent
from jaguar._linear.sharded.evaluation import Evaluate, Query, Sums
from jaguar._linear.sharded.evaluator import Steps
from jaguar._linear.sharded.rows import ShardedRows
from jaguar._linear.sharded.setting import Setting
from jaguar._problem.problem import Problem


class ShardedRun(DrivenRun):
    """Of some outputs of the same rows, each with its start. The run's value is the sum of theirs."""

    unit = "rounds"

    def __init__(self, starts: Sequence[tuple[Problem, Floats]], region: Region, options: Options) -> None:
        super().__init__(region, options)
        problem, start = starts[0]
        assert isinstance(problem.data, ShardedRows)
        self._shards = problem.data.shards
        self._budget = Budget.of(self._shards.memory(), start.size, len(starts), self._shards.folder)
        setting = Setting(problem, region, problem.data.survey.counts.values[0], self._budget.keep)
        self.descents = [Descent(*each, setting, options, self.trace.is_late) for each in starts]
        self._waiting = (descent.steps() for descent in self.descents)
        self._queries: dict[Steps[None], Query] = {}

    @property
    def iterations(self) -> int:
        return self.rounds

    @property
    def nfev(self) -> int:
        return sum(descent.nfev for descent in self.descents)

    def advance(self, guard: InterruptGuard) -> None:
        guard.open()
        with np.errstate(all="ignore"):
            while (
                len(self._queries) < self._budget.at_once and (steps := next(self._waiting, None)) is not None
            ):
                self._resume(steps, lambda: None)
            if not self._queries:
                self.stop(
                    max(
                        (descent.status or Status.CONVERGED for descent in self.descents),
                        default=Status.CONVERGED,
                    )
                )
                return
            answers = self._shards.ask(
                Evaluate(self.descents[0].evaluator.row_loss, list(self._queries.values()))
            ).sums
            self.rounds += any(query.wants_gradient for query in self._queries.values())
            for steps in list(self._queries):
                self._resume(steps, lambda: answers.pop(0))

    def _resume(self, steps: Steps[None], answer: Callable[[], Sums | None]) -> None:
        """Nothing here refers to the query or the answer meanwhile, so the descent can free their vectors."""
        self._queries.pop(steps, None)
        with suppress(StopIteration):
            self._queries[steps] = steps.send(answer())  # type: ignore[arg-type]

    def point(self) -> Floats:
        return np.concatenate([descent.point() for descent in self.descents])

    def value(self) -> float:
        return math.fsum(d.value() for d in self.descents if math.isfinite(d.value()))

    def result(self) -> OptimizeResult:
        return OptimizeResult(x=self.point(), fun=self.value(), nit=self.rounds, nfev=self.nfev)

    def state(self) -> State:
        descents = {str(descent.evaluator.rows.output): descent.state() for descent in self.descents}
        return {"rounds": self.rounds, "descents": descents}

    def restore(self, state: State) -> None:
        self.rounds = int(state["rounds"])
        for descent in self.descents:
            descent.restore(state["descents"][str(descent.evaluator.rows.output)])
