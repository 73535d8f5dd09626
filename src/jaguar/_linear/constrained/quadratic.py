"""The rows' model and the ridge as one quadratic in the features, with any intercept at its best for them."""

from typing import Any

import numpy as np
from scipy import sparse

from jaguar._base.typing import Floats, Integers, Poll
from jaguar._linear.prox_newton.hessian import JITTER, add_jitter
from jaguar._linear.prox_newton.model import Model, Proposal, Setting
from jaguar_c.differences import inner


class FeatureQuadratic:
    """It has this `gradient` at `start`. The L1 penalty adds `thresholds @ abs(w)`."""

    def __init__(self, setting: Setting, model: Model) -> None:
        objective, n = setting.objective, setting.region.coupled
        self._space, self.model, self._has_intercept = setting.space, model, objective.has_intercept
        self._moments = self._space.matrix.moments(model.slopes, model.curvatures, self._has_intercept)
        self.start = model.w[:n]
        self.ridge, self.thresholds = np.array(setting.penalty.ridges), np.array(setting.penalty.thresholds)
        self.means = self._moments.means if self._has_intercept else np.zeros(n)
        self.gradient = self._moments.slopes + self.ridge * self.start

    def shift(self, step: Floats) -> Floats:
        """Of the predictions, when the intercept makes up for the step's mean."""
        return self._space.matrix.times(self._with_intercept(step))

    def times(self, step: Floats) -> Floats:
        pulls = self._space.matrix.transposed_times(self.model.curvatures * self.shift(step))
        return pulls[:-1] + self.ridge * step

    def hessian(self, features: Integers, poll: Poll) -> Floats:
        """Among these features, with a jitter that makes it definite."""
        order = np.argsort(-self._space.matrix.lengths[features], kind="stable")
        matrix, means = self._space.matrix.gram(
            self.model.curvatures, features[order], self._has_intercept, poll
        )
        add_jitter(matrix, means, self._moments.total_curvature)
        places = np.argsort(order)
        matrix = matrix.take(places, axis=0).take(places, axis=1)
        matrix[np.diag_indices(features.size)] += self.ridge[features]
        return matrix

    def diagonal_of(self, features: Integers) -> Floats:
        """Of the Hessian among these features, made positive."""
        diagonal = self._moments.curvatures[features] + self.ridge[features]
        return np.maximum(diagonal, JITTER * (float(diagonal.max()) or 1.0))

    def fall(self, w: Floats, shift: Floats) -> float:
        """From the start to w, whose `shift` is known."""
        step = w - self.start
        bend = inner(shift, self.model.curvatures * shift) + inner(step, self.ridge * step)
        return -inner(self.gradient, step) - bend / 2 - inner(self.thresholds, np.abs(w) - np.abs(self.start))

    def proposal(self, w: Floats, hidden_gain: float) -> Proposal:
        step, moments = self._with_intercept(w - self.start), self._moments
        shift = self._space.matrix.times(step)
        gain = max(self.fall(w, shift), 0.0)
        if self._has_intercept:
            own_step = -moments.total_slope / moments.total_curvature
            w = np.append(w, self.model.w[-1] + step[-1] + own_step)
            shift, gain = shift + own_step, gain - own_step * moments.total_slope / 2
        return Proposal(w, shift, gain, hidden_gain)

    def _with_intercept(self, step: Floats) -> Floats:
        return np.append(step, -inner(self._moments.means, step)) if self._has_intercept else step


class BlockHessian:
    """The Hessian among more features than a matrix could hold. `columns` are theirs, in a sparse matrix."""

    def __init__(self, quadratic: FeatureQuadratic, features: Integers, columns: Any) -> None:
        self._columns, self._curvatures = columns, quadratic.model.curvatures
        self._ridge, self._diagonal = quadratic.ridge[features], quadratic.diagonal_of(features)
        # The intercept takes the square of this out of the curvature.
        self._means = quadratic.means[features] * np.sqrt(self._curvatures.sum())

    def diagonal(self) -> Floats:
        return self._diagonal

    def __matmul__(self, step: Floats) -> Floats:
        pulls: Floats = self._columns.T @ (self._curvatures * (self._columns @ step))
        pulls += self._ridge * step - self._means * inner(self._means, step)
        return pulls

    def pooled(self, members: Any) -> Floats:
        columns, means = self._columns @ members.T, members @ self._means
        matrix: Floats = (columns.T @ (sparse.diags(self._curvatures) @ columns)).toarray()
        matrix -= np.outer(means, means)
        add_jitter(matrix, means, 1.0)
        matrix += np.diag(members @ self._ridge)
        return matrix
