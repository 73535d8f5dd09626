"""Solves an L1 problem on the features that are likely to matter, and then confirms it on all of them.

The guess is the sequential strong rule of Tibshirani and others, "Strong rules for discarding predictors in
lasso-type problems" (2012): a feature's slope seldom changes by more than the threshold does.
"""

import math
from dataclasses import replace

import numpy as np

from jaguar._base.status import MESSAGES, Status
from jaguar._base.typing import Floats, Integers
from jaguar._engine.options import COORDINATE_NEWTON
from jaguar._linear.convergence.start import with_best_intercept
from jaguar._linear.corrector import Corrector, is_affordable
from jaguar._linear.workspace import Workspace
from jaguar._models.outcome import Outcome, constant_outcome
from jaguar._models.training import Training
from jaguar._problem.bound import Lines
from jaguar._problem.matrix import Matrix
from jaguar._problem.objective import Objective
from jaguar_c.differences import inner

# A slope may pass its threshold by this share from rounding alone.
_SLACK = 1e-9
# A new choice also takes the features whose slopes reach this share of the threshold, and so lasts a while.
_NEAR = 0.7


def can_screen(objective: Objective, training: Training) -> bool:
    """It takes slopes that are exact, and features that can be left at 0 one by one."""
    region, is_sparse = (
        training.region,
        objective.penalty.has_corner and objective.loss.is_smooth and objective.is_plain,
    )
    is_exact = training.options.method == COORDINATE_NEWTON and objective.noise is None
    holds_zero = region.shape is None and not (region.has_bounds and region.centre().any())
    return is_sparse and is_exact and holds_zero and not constant_outcome(objective, region)


class Screening:
    """For one output, at falling penalties from that of `objective` on."""

    def __init__(self, training: Training, objective: Objective, start: Floats) -> None:
        self._training = training
        self._part: _Part | None = None
        space = Workspace(objective, training.region, training.options)
        with np.errstate(all="ignore"):
            self._cold_value = with_best_intercept(space, np.zeros(objective.size)).value
        self._slopes, self._last_alpha = _Slopes(objective.data.matrix), objective.penalty.alpha
        self._slopes.move_to(space.evaluator.lines(space.predictions(start)))

    def solve(self, objective: Objective, start: Floats) -> Outcome:
        penalty, thresholds = objective.penalty, objective.penalty.thresholds
        thresholds = (
            thresholds[:1] if penalty.weights is None else thresholds
        )  # spares passes over the features
        strong, self._last_alpha = (2 - self._last_alpha / penalty.alpha) * thresholds, penalty.alpha
        w, iterations, nfev = start, 0, 0
        missing = self._slopes.newly_above(strong)
        if self._part is None:
            self._slopes.choose(np.flatnonzero(start[: objective.data.matrix.n_features]))
        while True:
            if self._part is None or missing:
                self._slopes.newly_above(_NEAR * thresholds)
                features = self._slopes.chosen()
                self._part = _Part(self._training, objective, features, self._cold_value)
            outcome, lines = self._part.solve(objective, w)
            w, iterations, nfev = outcome.w, iterations + outcome.iterations, nfev + outcome.nfev
            self._slopes.move_to(lines)
            if not (missing := self._slopes.newly_above((1 + _SLACK) * thresholds)):
                # The lines leave every other weight at 0, so their bound is the whole problem's.
                return replace(outcome, iterations=iterations, nfev=nfev)


class _Slopes:
    """Chooses the features whose slopes pass a limit, and reads only the columns that may.

    A slope moves by at most its column's norm times the distance that the rows' slopes move.
    """

    def __init__(self, matrix: Matrix) -> None:
        self._matrix, self._rows = matrix, np.zeros(matrix.n_rows)
        self._norms = matrix.shared("column norms", matrix.column_norms)
        self._sizes = np.zeros(matrix.n_features)  # at least the slopes' own
        self._is_chosen, self._is_stale = np.zeros((2, matrix.n_features), bool)

    def move_to(self, lines: Lines | None) -> None:
        """If the slopes are unknown, no feature can be left out."""
        if lines is None:
            self._sizes[:], self._is_stale[:] = math.inf, False
            return
        change = lines.slopes - self._rows
        with np.errstate(all="ignore"):
            self._sizes += self._norms * math.sqrt(inner(change, change))
        self._rows, self._is_stale[:] = lines.slopes, True

    def newly_above(self, limits: Floats | float) -> int:
        """Chooses them, and returns their count."""
        doubtful = np.flatnonzero(~((self._sizes <= limits) | self._is_chosen))
        stale = doubtful[self._is_stale[doubtful]].astype(np.int64)
        self._sizes[stale] = np.abs(self._matrix.some_transposed_times(self._rows, stale))
        self._is_stale[stale] = False
        above = doubtful[self._sizes[doubtful] > np.broadcast_to(limits, self._sizes.shape)[doubtful]]
        self.choose(above)
        return above.size

    def choose(self, features: Integers) -> None:
        self._is_chosen[features] = True

    def chosen(self) -> Integers:
        if not self._is_chosen.any():  # a problem needs a feature
            self._is_chosen[self._sizes.argmax()] = True
        return np.flatnonzero(self._is_chosen).astype(np.int64)


class _Part:
    """The problem with all but the chosen features at 0."""

    def __init__(
        self,
        training: Training,
        objective: Objective,
        features: Integers,
        cold_value: float,
    ) -> None:
        region, whole, options = training.region, objective.data.matrix, training.options
        features = features[np.argsort(-whole.lengths[features], kind="stable")]
        self._features, self._training = features, training
        self._places = np.append(features, np.arange(region.coupled, region.size))
        self._objective = objective.on_features(whole.take_columns(features), features)
        self._region, self._cold_value, self._corrector = region.take(self._places), cold_value, Corrector()
        # Only a run keeps to a budget or a given tau.
        is_plain = not options.has_budget and options.tau is None and options.tol != 0
        self._may_correct = is_plain and objective.penalty.covers_all

    def solve(self, whole: Objective, start: Floats) -> tuple[Outcome, Lines | None]:
        """The outcome, and the lines that prove its bound."""
        objective = replace(self._objective, penalty=whole.penalty.take(self._features))
        space, w = Workspace(objective, self._region, self._training.options), start[self._places]
        space.stop.cold_value, steps, lines = self._cold_value, 0, None
        if self._may_correct and is_affordable(space.matrix, int(np.count_nonzero(w))):
            with np.errstate(all="ignore"):
                steps, lines = self._corrector.correct(space, w)
            w = space.best.w if space.best.w.size else w
        outcome = Outcome(w, space.best.value, status=Status.CONVERGED, message=MESSAGES[Status.CONVERGED])
        if lines is None:
            outcome = self._training.solve(objective, w, self._region)
            # Only these lines are known to leave the other features at 0.
            space.proof.bound, lines = -math.inf, space.evaluator.lines(space.predictions(outcome.w))
            space.proof.add(lines, outcome.w)
        w = np.zeros(start.size)
        w[self._places] = outcome.w
        counts = steps + outcome.iterations, space.loss.count.evaluations + outcome.nfev
        return replace(
            outcome, w=w, lower_bound=space.proof.bound, iterations=counts[0], nfev=counts[1]
        ), lines
