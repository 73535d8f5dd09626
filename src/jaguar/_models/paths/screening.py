"""Solves an L1 problem on the features that are likely to matter, and then confirms it on all of them.

The guess is the sequential strong rule of Tibshirani and others, "Strong rules for discarding predictors in
lasso-type problems" (2012): a feature's slope seldom changes by more than the threshold does.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from jaguar._base.typing import Floats, Integers
from jaguar._constraints.region import Region
from jaguar._engine.options import COORDINATE_NEWTON, Options
from jaguar._models.training import Outcome, least_loss
from jaguar._problem.bound import Minorant, find_lines, lower_bound
from jaguar._problem.matrix import Matrix
from jaguar._problem.objective import Objective
from jaguar._problem.probe import CountedLoss

Solve: TypeAlias = Callable[[Objective, Floats, Region], Outcome]

# In units of the loss's scale: the lines then lie under 1e-10 below it, and their slopes have ten digits.
_TAU = 2.0**-17
# A slope may pass its threshold by this share from rounding alone.
_SLACK = 1e-9


def minorant_at(objective: Objective, predictions: Floats) -> Minorant | None:
    """A plane below the mean loss that touches it near these predictions, or None if none is found."""
    data, tau = objective.data, _TAU * objective.scale
    loss = CountedLoss(objective.loss, data.targets, data.weights)
    with np.errstate(all="ignore"):
        lines = find_lines(loss, loss.probe(predictions, tau), tau, objective.scale, objective.has_intercept)
    return None if lines is None else lines.minorant(data.matrix.transposed_times, data.offset)


def can_screen(objective: Objective, region: Region, options: Options) -> bool:
    """It takes slopes that are exact, and features that can be left out one by one."""
    loss = objective.loss
    is_smooth = loss.function is None and not loss.has_kink and not loss.couples_classes
    is_exact = options.method == COORDINATE_NEWTON and objective.noise is None
    return objective.l1 > 0 and is_smooth and is_exact and region.shape is None


class Screening:
    """For one output, at falling penalties."""

    def __init__(self, solve: Solve) -> None:
        self._solve = solve
        self._last: tuple[float, Floats] | None = (
            None  # an L1 threshold, and the slopes' sizes at its optimum
        )

    def solve(self, objective: Objective, start: Floats, region: Region) -> Outcome:
        n, factors = region.coupled, 1.0 if objective.feature_weights is None else objective.feature_weights
        if self._last is None:
            self._last = objective.l1, _pulls(minorant_at(objective, objective.data.predictions(start)), n)
        earlier, pulls = self._last
        is_chosen = (pulls >= (2 * objective.l1 - earlier) * factors) | (start[:n] != 0)
        is_chosen[pulls.argmax()] = True  # a problem needs a feature
        w, iterations, nfev = start, 0, 0
        while True:
            outcome, predictions = self._solve_among(np.flatnonzero(is_chosen), objective, w, region)
            w, iterations, nfev = outcome.w, iterations + outcome.iterations, nfev + outcome.nfev
            minorant = minorant_at(objective, predictions)
            pulls = _pulls(minorant, n)
            is_missed = (pulls > objective.l1 * (1 + _SLACK) * factors) & ~is_chosen
            if not is_missed.any():
                break
            is_chosen |= is_missed
        self._last, bound = (objective.l1, pulls), -math.inf
        if minorant is not None:
            bound = lower_bound(minorant, objective.penalty, region, w, lambda: least_loss(objective))
        return replace(outcome, lower_bound=bound, iterations=iterations, nfev=nfev)

    def _solve_among(
        self, features: Integers, objective: Objective, w: Floats, region: Region
    ) -> tuple[Outcome, Floats]:
        """The outcome with all other weights at 0, and its predictions."""
        matrix, factors = Matrix(objective.data.matrix.to_scipy()[:, features]), objective.feature_weights
        data = replace(objective.data, matrix=matrix)
        part = replace(objective, data=data, feature_weights=None if factors is None else factors[features])
        places = np.append(features, np.arange(region.coupled, region.size))
        outcome = self._solve(
            part, w[places], Region(region.lower[places], region.upper[places], None, features.size)
        )
        whole = np.zeros(region.coupled + outcome.w.size - features.size)
        whole[features], whole[region.coupled :] = np.split(outcome.w, [features.size])
        return replace(outcome, w=whole), data.predictions(outcome.w)


def _pulls(minorant: Minorant | None, features: int) -> Floats:
    """The slopes' sizes. If they are unknown, no feature can be left out."""
    return np.full(features, math.inf) if minorant is None else np.abs(minorant.gradient[:features])
