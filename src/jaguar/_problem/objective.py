"""The function that a linear problem stands for, and the scales that a solver needs to know of it."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from jaguar._base import checks
from jaguar._base.digest import digest
from jaguar._base.typing import Floats, State
from jaguar._problem.data import Data
from jaguar._problem.losses import Loss
from jaguar._problem.noise import Gaussian, Rounding
from jaguar._problem.penalty import Penalty
from jaguar._problem.probe import weighted_mean

# The largest shift of a prediction in a probe, in units of `scale`. Without noise, 2^-14 leaves a slope
# about ten good digits; a kink is smoothed over a wider span; and past 2 a probe is no longer local.
_EXACT_SHIFT, _KINK_SHIFT, _WIDEST_SHIFT = 2.0**-14, 2.0**-7, 2.0


@dataclass(frozen=True, eq=False)
class Objective:
    """The weighted mean loss, plus the sum of penalty_weight * (l1 * |w| + l2 * w**2 / 2)."""

    data: Data
    loss: Loss
    l1: float
    l2: float
    feature_weights: Floats | None  # the factor on each feature's penalty, or None if each is 1
    has_intercept: bool
    noise: Rounding | Gaussian | None

    @property
    def size(self) -> int:
        return self.data.matrix.n_features + self.has_intercept

    @cached_property
    def penalty_weight(self) -> Floats:
        """For each coordinate. The intercept's is 0."""
        weights = np.zeros(self.size)
        weights[: self.data.matrix.n_features] = 1 if self.feature_weights is None else self.feature_weights
        return weights

    @cached_property
    def penalty(self) -> Penalty:
        return Penalty(self.l1, self.l2, self.feature_weights, self.data.matrix.n_features)

    def __call__(self, w: Floats) -> float:
        return self.mean_loss(self.data.predictions(w)) + self.penalty(w)

    def mean_loss(self, predictions: Floats) -> float:
        return weighted_mean(self.loss.values(self.data.targets, predictions), self.data.weights)

    @cached_property
    def scale(self) -> float:
        """The change in a prediction over which the loss bends."""
        if not self.loss.in_target_units and self.loss.function is None:
            return 1.0
        y = self.data.targets
        centre = self.data.mean(y)
        spread = self.data.mean(np.abs(y - centre))
        spread = (spread if spread > 1e-9 * abs(centre) else abs(centre)) or 1.0
        return spread if self.loss.in_target_units else min(spread, 1.0)

    @cached_property
    def largest_target(self) -> float:
        return max(-float(self.data.targets.min()), float(self.data.targets.max()))

    @cached_property
    def curvature(self) -> float:
        """A bound on the loss's curvature or, if it has none, its size where the run will go."""
        y, width = self.data.targets, self.scale
        if (bound := self.loss.curvature_bound(y)) is not None:
            return bound
        largest = 0.0
        for z in (np.zeros_like(y), y):
            behind, here, ahead = (self.loss.values(y, z, shift) for shift in (-width, 0.0, width))
            with np.errstate(invalid="ignore", over="ignore"):
                bends = (ahead - 2 * here + behind)[here <= self.loss.values(y, np.zeros_like(y))]
            largest = max(largest, float(bends[np.isfinite(bends)].max(initial=0.0)) / width**2)
        return largest or 1 / width

    @property
    def ridge(self) -> float:
        """The penalty's largest curvature."""
        return self.l2 * float(self.penalty_weight.max())

    @cached_property
    def lipschitz(self) -> float:
        """L: the curvature times the largest eigenvalue of X'X / m, by the power method, plus the ridge."""
        columns, weights = self.data.matrix.columns, self.data.weights
        # Near the vector of ones, where data of one sign has its top eigenvector, but not on it.
        vector = 1 + np.random.default_rng(0).uniform(-1, 1, self.size)
        eigenvalue = 0.0
        for _ in range(30):
            product = columns.times(vector / math.sqrt(np.square(vector).sum()))
            vector = columns.power_sums(product if weights is None else product * weights, 1)[: self.size]
            previous, eigenvalue = eigenvalue, math.sqrt(np.square(vector).sum()) / columns.n_rows
            if eigenvalue <= 1.01 * previous:
                break
        return self.curvature * eigenvalue + self.ridge or 1.0

    def difference_steps(self, noise_level: float) -> Floats:
        """Each coordinate's τ, from its column's scale and the noise."""
        columns = self.data.matrix.columns
        largest = columns.largest_entries()[: self.size]
        unit = self.scale / np.where(largest > 0, largest, 1.0)
        least = unit * (_KINK_SHIFT if self.loss.has_kink else _EXACT_SHIFT)
        if not noise_level:
            return least
        # The error from noise, σ / τ, is balanced against that from the third derivative, τ² f‴.
        weights = np.ones(columns.n_rows) if self.data.weights is None else self.data.weights
        third = self.curvature / self.scale * columns.power_sums(weights, 3)[: self.size] / columns.n_rows
        with np.errstate(divide="ignore", over="ignore"):
            return np.clip(np.cbrt(noise_level / third), least, unit * _WIDEST_SHIFT)

    def identity(self) -> State:
        """What tells this objective from another in a checkpoint."""
        noise = self.noise and [type(self.noise).__name__, *map(float, dataclasses.astuple(self.noise))]
        return {
            "objective": "a linear problem",
            **self.data.identity(),
            "loss": [self.loss.name, self.loss.parameter],
            "penalty": [self.l1, self.l2, digest(self.penalty_weight)],
            "noise": noise,
        }


def make_objective(
    data: Data,
    loss: Loss,
    *,
    alpha: float,
    l1_ratio: float,
    penalty_weight: ArrayLike | None,
    fit_intercept: bool,
    noise: Rounding | Gaussian | None = None,
) -> Objective:
    alpha, l1_ratio = checks.number("alpha", alpha, 0), checks.number("l1_ratio", l1_ratio, 0, 1)
    if not isinstance(fit_intercept, bool | np.bool_):
        raise TypeError(f"fit_intercept must be True or False, not {fit_intercept!r}")
    if noise is not None and not isinstance(noise, Rounding | Gaussian):
        raise TypeError(
            f"noise must be jaguar.Rounding(decimals), jaguar.Gaussian(sigma) or None, not {noise!r}"
        )
    loss.check_targets(data.targets)
    weights = None
    if penalty_weight is not None:
        weights = np.array(checks.weights("penalty_weight", penalty_weight, data.matrix.n_features))
        weights = None if (weights == 1).all() else weights
    l1, l2 = alpha * l1_ratio, alpha * (1 - l1_ratio)
    return Objective(data, loss, l1, l2, weights, bool(fit_intercept), noise)
