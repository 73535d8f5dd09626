"""The function that a linear model minimises."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

from jaguar._base.digest import digest
from jaguar._base.typing import State
from jaguar._problem.losses import Loss
from jaguar._problem.noise import Gaussian, Rounding
from jaguar._problem.penalty import Penalty
from jaguar._problem.rows import Rows


@dataclass(frozen=True, eq=False)
class Problem:
    """The weighted mean loss of some rows, plus the penalty.

    Each of the loss's predictors has `size` weights. A solver holds them in one vector, feature by feature,
    and the predictions in another, row by row.
    """

    data: Rows
    loss: Loss
    penalty: Penalty
    has_intercept: bool
    noise: Rounding | Gaussian | None = None

    @property
    def size(self) -> int:
        return self.penalty.n_features + self.has_intercept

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
        return {
            **self.data.identity(),
            "loss": [self.loss.name, self.loss.parameter],
            "penalty": [*self.penalty.coefficients, digest(self.penalty.factors(self.size))],
            "noise": noise,
        }
