"""One minimisation among those of a fit: a class against the rest, or the only one."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias, TypeVar

from jaguar._base.status import Status
from jaguar._base.typing import Floats
from jaguar._engine.options import Options
from jaguar._linear.sharded.evaluation import Evaluate, Query, Sums
from jaguar._linear.sharded.problem import Problem
from jaguar._problem.loss_shape import LossShape
from jaguar._problem.objective import Objective
from jaguar._problem.probe import BudgetError, CountedLoss

DEFAULT_ROUNDS = 10_000

Result = TypeVar("Result")
# Work that yields its queries, so that those of several outputs share a pass over the rows.
Steps: TypeAlias = Generator[Query, Sums, Result]


class RoundsSpentError(Exception):
    def __init__(self, status: Status) -> None:
        self.status = status


@dataclass(eq=False)
class Output:
    """The gate for its questions, which keeps the budgets."""

    problem: Problem
    number: int
    objective: Objective  # with its own targets in the stand-in rows
    options: Options
    is_late: Callable[[], bool]
    rounds: int = 0
    nfev: int = 0

    @cached_property
    def stand_in(self) -> CountedLoss:
        return CountedLoss(self.objective.loss, self.objective.data.targets, self.objective.data.weights)

    @cached_property
    def shape(self) -> LossShape:
        return LossShape(self.stand_in, self.objective.scale)

    @property
    def is_centred(self) -> bool:
        """Whether the rows of the optimum add up to 0, as those of a softmax model with a ridge do."""
        return self.objective.loss.couples_classes and self.problem.is_smooth

    def penalty(self, point: Floats) -> float:
        return sum(map(self.objective.penalty, point))

    def count_round(self) -> None:
        most = self.options.max_iter if self.options.has_budget else DEFAULT_ROUNDS
        if most is not None and self.rounds >= most:
            raise RoundsSpentError(Status.MAX_ITER)
        if self.is_late():
            raise RoundsSpentError(Status.MAX_TIME)
        self.rounds += 1

    def ask(self, query: Query) -> Steps[Sums]:
        self._spend(query)
        return (yield query)

    def ask_alone(self, query: Query) -> Sums:
        self._spend(query)
        return self.problem.shards.ask(Evaluate(self.problem.row_loss, [query])).sums[0]

    def _spend(self, query: Query) -> None:
        if self.nfev + query.evaluations > (self.options.max_evals or math.inf):
            raise BudgetError
        self.nfev += query.evaluations
