"""A linear problem whose rows are in memory, and the scales that the paper's methods need to know of it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaguar._base.typing import Floats, Integers
from jaguar._problem.data import Data
from jaguar._problem.matrix import Matrix
from jaguar._problem.probe import weighted_mean
from jaguar._problem.problem import Problem

# The largest shift of a prediction in a probe, in units of `scale`. Without noise, 2^-14 leaves a slope
# about ten good digits; a kink is smoothed over a wider span; and past 2 a probe is no longer local.
_EXACT_SHIFT, _KINK_SHIFT, _WIDEST_SHIFT = 2.0**-14, 2.0**-7, 2.0


@dataclass(frozen=True, eq=False)
class Objective(Problem):
    data: Data

    def __call__(self, w: Floats) -> float:
        return self.mean_loss(self.data.predictions(w)) + self.penalty(w)

    def mean_loss(self, predictions: Floats) -> float:
        return weighted_mean(self.loss.values(self.data.targets, predictions), self.data.weights)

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
        return float(self.penalty.ridges.max())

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

    def on_features(self, matrix: Matrix, features: Integers) -> "Objective":
        """With the other features at 0. `matrix` has the columns of these."""
        earlier = self.data.feature_numbers
        data = replace(
            self.data, matrix=matrix, feature_numbers=features if earlier is None else earlier[features]
        )
        return replace(self, data=data, penalty=self.penalty.take(features))
