"""The part of a penalty that couples the weights: smoothness along levels, and the rows of earlier fits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from jaguar._base.digest import digest
from jaguar._base.linalg import newton_step
from jaguar._base.typing import Floats, Integers
from jaguar_c.differences import inner


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The convex function `value + slopes @ u + u @ M @ u / 2 + |roots @ w|**2 / 2` of all the weights.

    M is the dense `block` among some `places`, and the `diagonal` elsewhere. u is w - `centre` in centred
    coordinates: each intercept stands for the prediction at the features' `means`. A column that is far from
    0 then costs no digits, and a diagonal does not miss how far it moves all the predictions.
    """

    predictors: int
    centre: Floats
    slopes: Floats
    diagonal: Floats  # 0 at the places
    places: Integers  # rising; they include any intercepts that it depends on
    block: Floats
    means: Floats | None = None  # None if it does not depend on the intercepts
    value: float = 0.0
    roots: Any = None  # sparse

    @classmethod
    def zero(cls, size: int, predictors: int) -> Self:
        """For `size` weights of each predictor."""
        zeros = np.zeros(size * predictors)
        return cls(predictors, zeros, zeros, zeros, np.empty(0, np.int64), np.empty((0, 0)))

    def with_smoothness(self, groups: Sequence[tuple[Integers, float]]) -> Self:
        """Adds s/2 times the squared second differences of each predictor's weights at these positions."""
        parts = []
        for positions, strength in groups:
            count = max(positions.size - 2, 0)
            columns = positions[np.arange(count)[:, np.newaxis] + np.arange(3)].ravel()
            entries = np.tile(math.sqrt(strength) * np.array([1, -2, 1]), count)
            shape = count, self.centre.size // self.predictors
            differences = sparse.csr_matrix((entries, columns, 3 * np.arange(count + 1)), shape)
            parts.append(sparse.kron(differences, sparse.identity(self.predictors), "csr"))
        return replace(self, roots=sparse.vstack(parts, format="csr"))

    def scaled(self, factor: float) -> Self:
        """All but the smoothness."""
        names = "slopes", "diagonal", "block", "value"
        return replace(self, **{name: factor * getattr(self, name) for name in names})

    def take(self, places: Integers, features: Integers | slice = slice(None), predictors: int = 0) -> Self:
        """Of the weights at these places, which belong to these features. A place of -1 is a new weight.

        The others stay at the centre, and smoothness must not touch them.
        """

        def taken(vector: Floats, at: Integers | slice) -> Floats:
            return vector if isinstance(at, slice) else np.append(vector, 0.0)[at]

        inside = np.full(self.centre.size + 1, -1)
        inside[self.places] = np.arange(self.places.size)
        own = np.flatnonzero((inside := inside[places]) >= 0)
        return replace(
            self,
            predictors=predictors or self.predictors,
            centre=taken(self.centre, places),
            slopes=taken(self.slopes, places),
            diagonal=taken(self.diagonal, places),
            places=own,
            block=self.block[np.ix_(inside[own], inside[own])],
            means=None if self.means is None else taken(self.means, features),
            roots=None if self.roots is None else self.roots[:, places],
        )

    @cached_property
    def smoothed_features(self) -> Integers:
        columns = np.empty(0) if self.roots is None else self.roots.indices // self.predictors
        return np.unique(columns).astype(np.int64)

    def is_coupled(self, width: int) -> NDArray[np.bool_]:
        """For each of the `width` features, whether its weights share a term with others."""
        is_coupled = np.zeros(width, bool) if self.means is None else self.means != 0
        is_coupled[self.places[self.places < width * self.predictors] // self.predictors] = True
        is_coupled[self.smoothed_features] = True
        return is_coupled

    def __call__(self, w: Floats) -> float:
        u, rough = self._centred(w - self.centre), np.empty(0) if self.roots is None else self.roots @ w
        return self.value + inner(u, self.slopes) + inner(u, self._bent(u)) / 2 + float(rough @ rough) / 2

    def along(self, start: Floats, step: Floats) -> tuple[float, float, float]:
        """The a, b and c of its value a + b t + c t**2 at start + t step."""
        u = self._centred(step)
        return self(start), inner(self.centred_gradient(start), u), inner(u, self.times(u)) / 2

    def times(self, u: Floats) -> Floats:
        """The Hessian's product, in the centred coordinates."""
        return self._with_smoothness(self._bent(u), u)

    @cached_property
    def curvatures(self) -> Floats:
        """The diagonal of that Hessian."""
        curvatures = self.diagonal.copy()
        curvatures[self.places] = self.block.diagonal()
        return curvatures if self.roots is None else curvatures + np.ravel(self.roots.power(2).sum(axis=0))

    def among(self, places: Integers) -> Floats:
        """That Hessian among some places."""
        matrix, at = np.diag(self.diagonal[places]), np.searchsorted(self.places, places)
        own = np.flatnonzero(np.append(self.places, -1)[at] == places)
        matrix[np.ix_(own, own)] = self.block[np.ix_(at[own], at[own])]
        if self.roots is not None:
            matrix += ((roots := self.roots[:, places]).T @ roots).toarray()
        return matrix

    def centred_gradient(self, w: Floats) -> Floats:
        return self._with_smoothness(self.slopes + self._bent(self._centred(w - self.centre)), w)

    def gradient(self, w: Floats) -> Floats:
        gradient = self.centred_gradient(w)
        if self.means is not None:
            rows = gradient.reshape(-1, self.predictors)
            rows[: self.means.size] += self.means[:, np.newaxis] * rows[self.means.size]
        return gradient

    def tangent(self, near: Floats, others: Floats) -> tuple[float, Floats]:
        """The c and g of a plane c + g @ w below it, near a point.

        Its slopes cancel the `others` in any intercepts that it depends on, as a lower bound needs.
        """
        if self.means is not None:
            own = self.means.size * self.predictors + np.arange(self.predictors)
            near, excess = near.copy(), others[own] + self.centred_gradient(near)[own]
            near[own] += newton_step(self.among(own), excess)
        gradient = self.gradient(near)
        return self(near) - inner(gradient, near), gradient

    def least(self) -> float:
        """A number that it is never below, which may be -inf."""
        slopes, rest = self.slopes[self.places], self.slopes.copy()
        step = newton_step(self.block, slopes)
        # Rounding leaves small slopes along the directions that a singular block does not bend.
        if not np.allclose(self.block @ step, -slopes, 0, 1e-4 * np.abs(slopes).max(initial=0.0)):
            return -math.inf
        rest[self.places] = 0
        with np.errstate(divide="ignore"):
            gain = float((np.square(rest[rest != 0]) / self.diagonal[rest != 0]).sum() - slopes @ step)
        return self.value - gain / 2

    def by_predictor(self, members: Integers) -> tuple[Floats, Floats]:
        """Of the Hessian, for each predictor: its centred diagonal, and its block among these coordinates."""
        count, change = self.predictors, np.eye(members.size)
        if self.means is not None:
            is_feature = members < self.means.size
            change[np.count_nonzero(is_feature), is_feature] = self.means[members[is_feature]]
        blocks = [change.T @ self.among(count * members + k) @ change for k in range(count)]
        return self.curvatures.reshape(-1, count).T, np.array(blocks)

    def identity(self) -> str:
        return digest(self.centre, self.slopes, self.curvatures)

    def _bent(self, u: Floats) -> Floats:
        product = self.diagonal * u
        product[self.places] = self.block @ u[self.places]
        return product

    def _with_smoothness(self, gradient: Floats, w: Floats) -> Floats:
        return gradient if self.roots is None else np.asarray(gradient + self.roots.T @ (self.roots @ w))

    def _centred(self, step: Floats) -> Floats:
        if self.means is None:
            return step
        rows = step.reshape(-1, self.predictors).copy()
        rows[self.means.size] += self.means @ rows[: self.means.size]
        return rows.ravel()
