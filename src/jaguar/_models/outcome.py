"""What became of each of a model's problems, and the model that they make."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from jaguar._base.status import MESSAGES, Status
from jaguar._base.typing import Floats, Integers
from jaguar._constraints.region import Region
from jaguar._engine.trace import Trace
from jaguar._models.fitted import Model
from jaguar._problem.links import LOG, SHARE
from jaguar._problem.losses import ABSENT_SCORE, Loss
from jaguar._problem.problem import Problem

# Counts of 0 are fitted once their objective, whose least is 0, is below this.
_NO_LOSS = 1e-15


@dataclass(frozen=True, eq=False)
class Outcome:
    w: Floats  # of one output, or a row for each if they are one problem
    value: float
    lower_bound: float = -math.inf
    status: Status = Status.UNFINISHED
    message: str = MESSAGES[Status.UNFINISHED]
    iterations: int = 0
    nfev: int = 0
    trace: OptimizeResult = field(default_factory=OptimizeResult)


def assemble(
    kind: type[Model], outcomes: Sequence[Outcome], features: int, loss: Loss, **fields: Any
) -> Model:
    """The model of these outcomes, with further `fields`."""
    rows = [w for outcome in outcomes for w in np.atleast_2d(outcome.w)]
    end = rows[0].size - len(loss.shared)
    # An unfinished output speaks for the model, or else the first that failed.
    telling = min(outcomes, key=lambda o: (o.status != Status.UNFINISHED, o.status == Status.CONVERGED))
    return kind(
        # In this layout a sparse product reads each feature's weights together, without a copy.
        coef=rows[0][np.newaxis, :features]
        if len(rows) == 1
        else np.stack([w[:features] for w in rows], 1).T,
        intercept=np.array([w[features : end if loss.shared else None].sum() for w in rows]),
        shared=dict(zip(loss.shared, rows[0][end:].tolist(), strict=True)),
        _loss=loss,
        status=telling.status,
        message=telling.message,
        objective=np.array([outcome.value for outcome in outcomes]),
        lower_bound=np.array([outcome.lower_bound for outcome in outcomes]),
        n_iter=np.array([outcome.iterations for outcome in outcomes], dtype=np.int64),
        **fields,
    )


def constant_outcome(problem: Problem, region: Region) -> Outcome | None:
    """The answer where there is nothing to learn: a label that no row or every row has, or counts of 0."""
    loss, (lowest, highest) = problem.loss, problem.data.target_range
    if problem.has_intercept != problem.has_free_intercept or (loss.couples_classes and not loss.is_scalar):
        return None
    if loss.couples_classes:
        lowest = score = 0.0
    elif problem.data.classes is not None and lowest == highest:
        score = -lowest * ABSENT_SCORE
    elif loss.link in (LOG, SHARE) and problem.has_intercept and not highest:
        score = ABSENT_SCORE
    elif loss.link is SHARE and problem.has_intercept and lowest == 1:
        score = -ABSENT_SCORE
    else:
        return None
    z, y = np.append(score, np.zeros(loss.predictors + len(loss.shared) - 1)), np.array([lowest])
    w = np.append(np.repeat(region.centre()[: region.coupled], loss.predictors), z)
    value, least = float(loss.values(y, z)[0]), loss.least_values(y)
    if problem.data.classes is None and not value <= _NO_LOSS:  # a Tweedie power near 2 falls too slowly
        return None
    value, bound = (
        value + problem.penalty.repeated(loss.predictors)(w[: problem.size * loss.predictors]),
        -math.inf if least is None else float(least[0]),
    )
    return Outcome(
        w, value, bound, Status.CONVERGED, MESSAGES[Status.CONVERGED], trace=Trace(None).arrays(0, value)
    )


def by_class(w: Floats, problem: Problem, region: Region, present: Integers, classes: int) -> Floats:
    """A softmax model's solution, with a row for each class. Only those `present` can be predicted."""
    w, n = w.reshape(-1, present.size).T.copy(), region.coupled
    # Where one number may be added to all classes for free, their sum is made 0.
    is_loose = np.ones(w.shape[1], bool)
    is_loose[:n] = ~problem.penalty.covered & np.isinf(region.lower[:n]) & np.isinf(region.upper[:n])
    w[:, is_loose] -= w[:, is_loose].mean(axis=0)
    if present.size == classes:
        return w
    rows = np.tile(np.append(region.centre()[:n], ABSENT_SCORE), (classes, 1))
    rows[present, -1] = 0
    rows[present, : w.shape[1]] = w
    return rows
