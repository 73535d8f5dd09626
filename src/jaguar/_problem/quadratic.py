"""The part of a penalty that couples the weights: smoothness along levels, and the rows of earlier fits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from jaguar._base.digest import digest
from jaguar._base.linalg import newton_step
from jaguar._base.typing import Floats, Integers
from jaguar_c.differences import inner


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The convex function `value + slopes @ u + u @ matrix @ u / 2 + |roots @ w|**2 / 2` of all the weights.

    u is w - `centre` in centred coordinates: each intercept stands for the prediction at the features'
    `means`. A column that is far from 0 then costs no digits, and a diagonal `matrix` does not miss it.
    """

    predictors: int
    centre: Floats
    slopes: Floats
    matrix: Any  # sparse, as are the roots
    roots: Any
    means: Floats | None = None  # None if it does not depend on the intercepts
    value: float = 0.0
    least: float = 0.0  # a number that it is never below

    @classmethod
    def zero(cls, size: int, predictors: int) -> "Quadratic":
        """For `size` weights of each predictor."""
        count = size * predictors
        zeros = np.zeros(count)
        return cls(predictors, zeros, zeros, sparse.csr_matrix((count, count)), sparse.csr_matrix((0, count)))

    def with_smoothness(self, groups: Sequence[tuple[Integers, float]]) -> "Quadratic":
        """Adds s/2 times the squared second differences of each predictor's weights at these positions."""
        parts = [self.roots]
        for positions, strength in groups:
            count = max(positions.size - 2, 0)
            columns = positions[np.arange(count)[:, np.newaxis] + np.arange(3)].ravel()
            arrays = (
                np.tile(np.sqrt(strength) * np.array([1, -2, 1]), count),
                columns,
                3 * np.arange(count + 1),
            )
            differences = sparse.csr_matrix(arrays, (count, self.centre.size // self.predictors))
            parts.append(sparse.kron(differences, sparse.identity(self.predictors)))
        return replace(self, roots=sparse.vstack(parts, format="csr"))

    def __call__(self, w: Floats) -> float:
        u, rough = self._centred(w - self.centre), self.roots @ w
        return self.value + inner(u, self.slopes + self.matrix @ u / 2) + inner(rough, rough) / 2

    def along(self, start: Floats, step: Floats) -> tuple[float, float, float]:
        """The a, b and c of its value a + b t + c t**2 at start + t step."""
        u = self._centred(step)
        return self(start), inner(self.centred_gradient(start), u), inner(u, self.hessian @ u) / 2

    @cached_property
    def hessian(self) -> Any:
        """In the centred coordinates."""
        return (self.matrix + self.roots.T @ self.roots).tocsr() if self.roots.nnz else self.matrix

    def centred_gradient(self, w: Floats) -> Floats:
        gradient = self.slopes + self.matrix @ self._centred(w - self.centre)
        return np.asarray(gradient + self.roots.T @ (self.roots @ w) if self.roots.nnz else gradient)

    def gradient(self, w: Floats) -> Floats:
        gradient = self.centred_gradient(w)
        if self.means is not None:
            rows = gradient.reshape(-1, self.predictors)
            rows[: self.means.size] += np.outer(self.means, rows[self.means.size])
        return gradient

    def tangent(self, near: Floats, others: Floats) -> tuple[float, Floats]:
        """The c and g of a plane c + g @ w below it, near a point.

        Its slopes cancel the `others` in any intercepts that it depends on, as a lower bound needs.
        """
        if self.means is not None:
            own = slice(self.means.size * self.predictors, (self.means.size + 1) * self.predictors)
            near, excess = near.copy(), others[own] + self.centred_gradient(near)[own]
            near[own] += newton_step(self.matrix[own, own].toarray(), excess)
        gradient = self.gradient(near)
        return self(near) - inner(gradient, near), gradient

    def by_predictor(self, members: Integers) -> tuple[Floats, Floats]:
        """Of the Hessian, for each predictor: its centred diagonal, and its block among these coordinates."""
        count, change = self.predictors, np.eye(members.size)
        if self.means is not None:
            is_feature = members < self.means.size
            change[np.count_nonzero(is_feature), is_feature] = self.means[members[is_feature]]
        blocks = (self.hessian[count * members + k][:, count * members + k].toarray() for k in range(count))
        return self.hessian.diagonal().reshape(-1, count).T, np.array(
            [change.T @ each @ change for each in blocks]
        )

    def identity(self) -> str:
        return digest(self.centre, self.slopes, self.hessian.data, self.hessian.indices.astype(np.int64))

    def _centred(self, step: Floats) -> Floats:
        if self.means is None:
            return step
        rows = step.reshape(-1, self.predictors).copy()
        rows[self.means.size] += self.means @ rows[: self.means.size]
        return rows.ravel()
