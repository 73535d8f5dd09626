"""Takes the descents of all the outputs to their ends, several in each pass over the rows."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np
from scipy.optimize import OptimizeResult

from jaguar._base.interrupt import InterruptGuard
from jaguar._base.status import Status
from jaguar._base.typing import Floats, State
from jaguar._engine.options import Options
from jaguar._engine.run import DrivenRun
from jaguar._linear.sharded.descent import Descent
from jaguar._linear.sharded.evaluation import Evaluate, Query, Sums
from jaguar._linear.sharded.output import Output, Steps
from jaguar._linear.sharded.problem import Problem
from jaguar._problem.objective import Objective


class ShardedRun(DrivenRun):
    """`at_once` descents are under way at any time. The run's value is the sum of theirs."""

    unit = "rounds"

    def __init__(
        self, problem: Problem, starts: Mapping[int, tuple[Objective, Floats]], options: Options, at_once: int
    ) -> None:
        super().__init__(problem.region, options)
        self._problem, self._at_once = problem, at_once
        self.descents = [
            Descent(Output(problem, number, objective, options, self.trace.is_late), np.atleast_2d(start))
            for number, (objective, start) in starts.items()
        ]
        self._waiting = (descent.steps() for descent in self.descents)
        self._queries: dict[Steps[None], Query] = {}

    @property
    def iterations(self) -> int:
        return self.rounds

    @property
    def nfev(self) -> int:
        return sum(descent.output.nfev for descent in self.descents)

    def advance(self, guard: InterruptGuard) -> None:
        guard.open()
        with np.errstate(all="ignore"):
            while len(self._queries) < self._at_once and (steps := next(self._waiting, None)) is not None:
                self._resume(steps, lambda: None)
            if not self._queries:
                self.stop(
                    max(
                        (descent.status or Status.CONVERGED for descent in self.descents),
                        default=Status.CONVERGED,
                    )
                )
                return
            answers = self._problem.shards.ask(
                Evaluate(self._problem.row_loss, list(self._queries.values()))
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
        return np.concatenate([descent.reached.point for descent in self.descents])

    def value(self) -> float:
        return math.fsum(d.reached.value for d in self.descents if math.isfinite(d.reached.value))

    def result(self) -> OptimizeResult:
        return OptimizeResult(x=self.point(), fun=self.value(), nit=self.rounds, nfev=self.nfev)

    def state(self) -> State:
        descents = {str(descent.output.number): descent.state() for descent in self.descents}
        return {"rounds": self.rounds, "descents": descents}

    def restore(self, state: State) -> None:
        self.rounds = int(state["rounds"])
        for descent in self.descents:
            descent.restore(state["descents"][str(descent.output.number)])
