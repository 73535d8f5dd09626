"""The function that a linear model minimises."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaguar._base.digest import digest
from jaguar._base.typing import Floats, Integers, State
from jaguar._problem.links import SOFTMAX
from jaguar._problem.loss import Loss
from jaguar._problem.noise import Gaussian, Rounding
from jaguar._problem.penalty import Penalty
from jaguar._problem.rows import Rows


@dataclass(frozen=True, eq=False)
class Problem:
    """The weighted mean loss of some rows, plus the penalty.

    Each of the loss's predictors has `size` weights. A solver holds them in one vector, feature by feature,
    and the predictions in another, row by row. After the features come the intercepts, and then the shared
    parameters, in the places of the first predictor.
    """

    data: Rows
    loss: Loss
    penalty: Penalty
    has_intercept: bool
    noise: Rounding | Gaussian | None = None

    @property
    def size(self) -> int:
        return self.penalty.n_features + self.has_intercept + len(self.loss.shared)

    @property
    def is_plain(self) -> bool:
        """Whether each row has one prediction, and each weight a penalty of its own."""
        return self.loss.is_scalar and self.penalty.quadratic is None

    @property
    def is_plain_softmax(self) -> bool:
        return self.loss.link is SOFTMAX and self.penalty.quadratic is None

    @property
    def has_free_intercept(self) -> bool:
        """Whether the penalty leaves it alone, so that the rows' slopes add up to 0 at the optimum."""
        quadratic = self.penalty.quadratic
        return self.has_intercept and (quadratic is None or quadratic.means is None)

    @property
    def free_arguments(self) -> slice:
        """Those of the loss's predictors and shared parameters that move with no feature."""
        count = self.loss.predictors
        return slice(0 if self.has_intercept else count, count + len(self.loss.shared))

    @cached_property
    def free_places(self) -> Integers:
        """Those of the same in w."""
        count, first = self.loss.predictors, self.penalty.n_features * self.loss.predictors
        intercepts = first + np.arange(count * self.has_intercept)
        return np.append(intercepts, first + intercepts.size + count * np.arange(len(self.loss.shared)))

    def shifted(self, w: Floats, shift: Floats) -> Floats:
        """With an entry of `shift` for each of the loss's predictors and shared parameters."""
        w = w.copy()
        w[self.free_places] += shift[self.free_arguments]
        return w

    @cached_property
    def scale(self) -> float:
        """The change in a prediction over which the loss bends."""
        if not self.loss.in_target_units and self.loss.function is None:
            return 1.0
        centre, spread = self.data.mean_target, self.data.target_spread
        spread = (spread if spread > 1e-9 * abs(centre) else abs(centre)) or 1.0
        return spread if self.loss.in_target_units else min(spread, 1.0)

    def identity(self) -> State:
        """What tells this problem from another in a checkpoint."""
        noise = self.noise and [type(self.noise).__name__, *map(float, dataclasses.astuple(self.noise))]
        quadratic = self.penalty.quadratic
        return {
            **({} if quadratic is None else {"smoothness or earlier rows": quadratic.identity()}),
            **self.data.identity(),
            "loss": [self.loss.name, self.loss.parameter],
            "penalty": [*self.penalty.coefficients, digest(self.penalty.factors(self.size))],
            "noise": noise,
        }


def side_by_side(coordinates: Integers, predictors: int) -> Integers:
    """The places in w of every predictor's weights for these coordinates."""
    return (predictors * coordinates[:, np.newaxis] + np.arange(predictors)).ravel()
