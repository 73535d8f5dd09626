"""A round's model as a quadratic in the features' weights, with the other parameters at their best for them.

A vector holds the weights of each feature's predictors side by side. The columns are centred by `means`.
"""

import copy
from typing import Self

import numpy as np

from jaguar._base.linalg import definite, pseudo_inverse
from jaguar._base.typing import Floats, Integers, Poll
from jaguar._linear.prox_newton.hessian import JITTER, diagonal_sizes
from jaguar._linear.prox_newton.model import Model, Proposal, Setting
from jaguar._problem.hessians import BlockHessians
from jaguar._problem.problem import side_by_side
from jaguar._problem.products import feature_hessian
from jaguar_c.differences import inner


class ReducedQuadratic:
    """It has this `gradient` at `start`, and may be indefinite. An L1 term adds `thresholds @ abs(w)`."""

    def __init__(self, setting: Setting, model: Model) -> None:
        problem, penalty, n = setting.objective, setting.penalty, setting.region.coupled
        self.model, self.matrix, self.predictors = model, setting.space.matrix, problem.loss.predictors
        self.start, self.ridge, self.thresholds = model.w[:n], penalty.ridges, np.array(penalty.thresholds)
        self._has_intercept, self._prior, self._places = (
            problem.has_intercept,
            penalty.quadratic,
            np.arange(n),
        )
        # The intercepts and the shared parameters: their places in w, and among the loss's arguments.
        self._free, self._arguments = problem.free_places, problem.free_arguments
        self._rows = model.hessians or BlockHessians.of_one(model.curvatures)
        self._damping = np.zeros(model.slopes.size) if model.damping is None else model.damping
        curvatures = self._by_row(model.curvatures + self._damping)
        moments = [self.matrix.moments(h, h, self._has_intercept) for h in curvatures.T.copy()]
        self.means, self._totals = moments[0].means, curvatures.sum(axis=0)
        self.diagonal = np.column_stack([each.curvatures for each in moments]).ravel() + self.ridge
        corner = self._rows.total() + np.diag(self._rows.sums(self._damping))
        corner, pull = corner[self._arguments, self._arguments], np.zeros(model.w.size)
        if self._prior is not None:
            self.means = self.means if self._prior.means is None else self._prior.means
            self.diagonal += self._prior.curvatures[:n]
            corner += self._prior.among(self._free)
            pull = self._prior.centred_gradient(model.w)
        self.diagonal[self.diagonal <= 0] = JITTER * (float(self.diagonal.max()) or 1.0)
        self._inverse, self._free_gradient = pseudo_inverse(corner), self._free_slopes(model.slopes, pull)
        self.gradient = self._slopes(model.slopes, pull, -self._inverse @ self._free_gradient)
        self.gradient += self.ridge * self.start

    def on(self, features: Integers) -> Self:
        """Among these features alone, for products and Hessians."""
        if features.size == self.matrix.n_features:
            return self
        part, places = copy.copy(self), self.places_of(features)
        part.matrix, part.means = self.matrix.take_columns(features), self.means[features]
        for name in ("_places", "start", "ridge", "thresholds", "diagonal", "gradient"):
            setattr(part, name, getattr(self, name)[places])
        return part

    def places_of(self, features: Integers) -> Integers:
        return side_by_side(features, self.predictors)

    def times(self, step: Floats) -> Floats:
        slopes, pull = self._bent(self._shift(step)), self._pull(self._places, step)
        return (
            self._slopes(slopes, pull, -self._inverse @ self._free_slopes(slopes, pull)) + self.ridge * step
        )

    def hessian(self, places: Integers, poll: Poll) -> Floats:
        """Among the weights of whole features, in rising order, and made positive definite."""
        part = self.on(places[:: self.predictors] // self.predictors)
        centres = part.means if self._has_intercept else None
        matrix = feature_hessian(part.matrix, self._rows, self._by_row(self._damping), centres, poll)
        if self._prior is not None:
            matrix += self._prior.among(part._places)
        if self._free.size:
            nothing = np.zeros(self.model.w.size)
            cross = np.array([part._slopes(0.0, nothing, axis) for axis in np.eye(self._free.size)])
            matrix -= cross.T @ self._inverse @ cross
        sizes = diagonal_sizes(part.diagonal, part.means, self._totals)
        matrix[np.diag_indices_from(matrix)] += part.ridge + JITTER * sizes
        # More curvature where L1 holds a weight at 0 may be enough, and spares the others' Newton step.
        resting = sizes * ((part.start == 0) & (part.thresholds > 0))
        return definite(matrix, sizes, JITTER, [resting, 16 * resting] if resting.any() else [])

    def proposal(self, w: Floats, hidden_gain: float, longest: float = 1.0) -> Proposal:
        step = w - self.start
        shift, pull = self._shift(step), self._pull(self._places, step)
        slopes = self._bent(shift)
        response = self._free_slopes(slopes, pull)
        bend = inner(shift, slopes) + inner(step, pull[: step.size] + self.ridge * step)
        gain = -inner(self.gradient, step) - max(bend - float(response @ self._inverse @ response), 0.0) / 2
        gain -= inner(self.thresholds, np.abs(w) - np.abs(self.start))
        gain = max(gain, 0.0) + float(self._free_gradient @ self._inverse @ self._free_gradient) / 2
        free, new = -self._inverse @ (response + self._free_gradient), self.model.w.copy()
        new[: step.size] = w
        new[self._free] += free
        if self._has_intercept:
            new[self._free[: self.predictors]] -= self.means @ step.reshape(-1, self.predictors)
        return Proposal(new, shift + self._free_shift(free), gain, hidden_gain, longest=longest)

    def _by_row(self, vector: Floats) -> Floats:
        return vector[: self.matrix.n_rows * self.predictors].reshape(-1, self.predictors)

    def _shift(self, step: Floats) -> Floats:
        """Of the predictions."""
        weights, shift = step.reshape(-1, self.predictors), np.zeros(self.model.slopes.size)
        self._by_row(shift)[:] = self.matrix.times_each(np.vstack([weights, -self.means @ weights]))
        return shift

    def _free_shift(self, free: Floats) -> Floats:
        moves = np.zeros(self._arguments.stop)
        moves[self._arguments] = free
        return np.append(np.tile(moves[: self.predictors], self.matrix.n_rows), moves[self.predictors :])

    def _bent(self, shift: Floats) -> Floats:
        return self._rows.times(shift) + self._damping * shift

    def _pull(self, places: Integers, step: Floats) -> Floats:
        """The change in the gradient of the penalty's coupled part, over all the weights."""
        whole = np.zeros(self.model.w.size)
        if self._prior is None:
            return whole
        whole[places] = step
        return self._prior.times(whole)

    def _free_slopes(self, slopes: Floats, pull: Floats) -> Floats:
        return self._rows.sums(slopes)[self._arguments] + pull[self._free]

    def _slopes(self, slopes: Floats | float, pull: Floats, free: Floats) -> Floats:
        """In the features, from those in the predictions and a `pull`, after the other parameters' step."""
        sums = self.matrix.transposed_times_each(self._by_row(slopes + self._bent(self._free_shift(free))))
        found: Floats = (sums[:-1] - np.outer(self.means, sums[-1])).ravel()
        return found if self._prior is None else found + (pull + self._pull(self._free, free))[self._places]
