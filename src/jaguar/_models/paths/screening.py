"""Solves an L1 problem on the features that are likely to matter, and then confirms it on all of them.

The guess is the sequential strong rule of Tibshirani and others, "Strong rules for discarding predictors in
lasso-type problems" (2012): a feature's slope seldom changes by more than the threshold does.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from jaguar._base.status import MESSAGES, Status
from jaguar._base.typing import Floats
from jaguar._constraints.region import Region
from jaguar._engine.options import COORDINATE_NEWTON
from jaguar._linear.corrector import Corrector, is_affordable, lines_at
from jaguar._models.training import Outcome, Training, constant_outcome, least_loss
from jaguar._problem.bound import Lines
from jaguar._problem.cold_start import best_intercept
from jaguar._problem.loss_shape import LossShape
from jaguar._problem.matrix import Matrix
from jaguar._problem.objective import Objective
from jaguar._problem.probe import CountedLoss

# A slope may pass its threshold by this share from rounding alone.
_SLACK = 1e-9
# A new choice also takes the features whose slopes reach this share of the threshold, and so lasts a while.
_NEAR = 0.7


def can_screen(objective: Objective, training: Training) -> bool:
    """It takes slopes that are exact, and features that can be left at 0 one by one."""
    loss, region = objective.loss, training.region
    is_smooth = loss.function is None and not loss.has_kink and not loss.couples_classes
    is_exact = training.options.method == COORDINATE_NEWTON and objective.noise is None
    holds_zero = region.shape is None and not (region.has_bounds and region.centre().any())
    return (
        objective.l1 > 0 and is_smooth and is_exact and holds_zero and not constant_outcome(objective, region)
    )


class Screening:
    """For one output, at falling penalties from that of `objective` on."""

    def __init__(self, training: Training, objective: Objective, start: Floats) -> None:
        self._training = training
        self._part: _Part | None = None
        self._cold_value, self._least_loss = _cold_value(objective), least_loss(objective)
        # The last L1 threshold, and the sizes of the slopes at its optimum.
        self._l1, self._pulls = (
            objective.l1,
            _pulls(objective, lines_at(objective, objective.data.predictions(start))),
        )

    def solve(self, objective: Objective, start: Floats) -> Outcome:
        thresholds = objective.l1 * (1.0 if objective.feature_weights is None else objective.feature_weights)
        w, iterations, nfev, reach = start, 0, 0, 2 - self._l1 / objective.l1
        is_wanted = (self._pulls >= reach * thresholds) | (w[: self._pulls.size] != 0)
        while True:
            if self._part is None or (is_wanted & ~self._part.is_chosen).any():
                is_wanted |= self._pulls >= _NEAR * thresholds
                is_wanted[self._pulls.argmax()] = True  # a problem needs a feature
                self._part = _Part(self._training, objective, is_wanted, self._cold_value, self._least_loss)
            outcome, lines = self._part.solve(objective, w)
            w, iterations, nfev = outcome.w, iterations + outcome.iterations, nfev + outcome.nfev
            self._l1, self._pulls = objective.l1, _pulls(objective, lines)
            is_wanted = self._part.is_chosen | (self._pulls > (1 + _SLACK) * thresholds)
            if np.array_equal(is_wanted, self._part.is_chosen):
                # The lines leave every other weight at 0, so their bound is the whole problem's.
                return replace(outcome, iterations=iterations, nfev=nfev)


class _Part:
    """The problem with all but the chosen features at 0."""

    def __init__(
        self,
        training: Training,
        objective: Objective,
        is_chosen: NDArray[np.bool_],
        cold_value: float,
        least_loss: float,
    ) -> None:
        region, whole, options = training.region, objective.data.matrix.to_scipy(), training.options
        features = np.flatnonzero(is_chosen)
        features = features[np.argsort(whole.indptr[features] - whole.indptr[features + 1], kind="stable")]
        self.is_chosen, self._features, self._training = is_chosen, features, training
        self._places = np.append(features, np.arange(region.coupled, region.size))
        self._data = replace(objective.data, matrix=Matrix(whole[:, features]))
        self._region = Region(region.lower[self._places], region.upper[self._places], None, features.size)
        self._corrector = Corrector(self._region, options.tol, cold_value, least_loss)
        # Only a run keeps to a budget or a given tau.
        is_plain = not options.has_budget and options.tau is None and options.tol != 0
        self._may_correct = is_plain and objective.penalty.covers_all

    def solve(self, whole: Objective, start: Floats) -> tuple[Outcome, Lines | None]:
        """The outcome, and the lines that prove its bound."""
        factors = None if whole.feature_weights is None else whole.feature_weights[self._features]
        objective, w = replace(whole, data=self._data, feature_weights=factors), start[self._places]
        steps, nfev, lines = 0, 0, None
        if self._may_correct and is_affordable(self._data.matrix, int(np.count_nonzero(w))):
            with np.errstate(all="ignore"):
                w, value, steps, nfev, lines, bound = self._corrector.correct(objective, w)
        if lines is not None:
            outcome = Outcome(w, value, bound, Status.CONVERGED, MESSAGES[Status.CONVERGED], steps, nfev)
        else:
            ran = self._training.solve(objective, w, self._region)
            lines = lines_at(objective, self._data.predictions(ran.w))
            bound = self._corrector.bound(objective, lines, ran.w)
            outcome = replace(ran, lower_bound=bound, iterations=steps + ran.iterations, nfev=nfev + ran.nfev)
        w = np.zeros(start.size)
        w[self._places] = outcome.w
        return replace(outcome, w=w), lines


def _cold_value(objective: Objective) -> float:
    data = objective.data
    loss, predictions = (
        CountedLoss(objective.loss, data.targets, data.weights),
        data.predictions(np.zeros(objective.size)),
    )
    with np.errstate(all="ignore"):
        if not objective.has_intercept:
            return loss.mean(predictions)
        return best_intercept(loss, LossShape(loss, objective.scale), predictions, objective.scale)[1]


def _pulls(objective: Objective, lines: Lines | None) -> Floats:
    """The sizes of the features' slopes. If they are unknown, no feature can be left out."""
    matrix = objective.data.matrix
    return (
        np.full(matrix.n_features, math.inf)
        if lines is None
        else np.abs(matrix.transposed_times(lines.slopes)[:-1])
    )
