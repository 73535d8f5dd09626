"""The quadratic model of the multinomial objective, on the features that may move."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from jaguar._base.typing import Floats, Integers
from jaguar._problem.objective import Objective
from jaguar_c.multinomial.classes import ByColumns, ByRows

Mask: TypeAlias = NDArray[np.bool_]

# Adding one number to all classes changes no loss, and columns may repeat. This share of a feature's
# curvature, added to the model alone, keeps it strictly convex and is still well above rounding.
_DAMPING = 1e-12


class Design:
    """A CSC matrix, whose last column is of ones if there is an intercept, in both layouts."""

    def __init__(self, matrix: Any, has_intercept: bool) -> None:
        self.matrix, self.has_intercept = matrix, has_intercept
        self.columns = ByColumns(matrix)

    @cached_property
    def csr(self) -> Any:
        return self.matrix.tocsr()

    @cached_property
    def products(self) -> ByRows | ByColumns:
        """The layout whose random accesses go to the shorter side, which is likelier to be in the cache."""
        rows, features = self.matrix.shape
        return self.columns if 2 * features > rows else ByRows(self.csr)


def centred_design(objective: Objective) -> tuple[Design, Floats]:
    """The matrix and what was taken off each column, for the intercept to make up.

    Columns with no zeros are centred, since coordinate descent crawls where they are nearly the intercept's.
    """
    columns, centres = objective.data.matrix.columns, np.zeros(objective.size)
    starts = columns.starts[: objective.size + 1]
    values = columns.values[: starts[-1]]
    if objective.has_intercept and (full := np.flatnonzero(np.diff(starts)[:-1] == columns.n_rows)).size:
        values = values.copy()
        for feature in full:
            column = values[starts[feature] : starts[feature + 1]]
            centres[feature] = np.median(column)  # which one huge entry does not move
            column -= centres[feature]
    matrix = sparse.csc_matrix((values, columns.rows[: starts[-1]], starts), (columns.n_rows, objective.size))
    return Design(matrix, objective.has_intercept), centres


@dataclass(frozen=True, eq=False)
class Terms:
    """Each feature's penalty and bounds, as columns that apply to all classes."""

    l1: Floats
    l2: Floats
    lower: Floats
    upper: Floats

    @cached_property
    def is_smooth(self) -> bool:
        return not self.l1.any() and not np.isfinite([self.lower, self.upper]).any()

    def take(self, features: Integers) -> "Terms":
        return Terms(self.l1[features], self.l2[features], self.lower[features], self.upper[features])

    def l1_change(self, start: Floats, end: Floats) -> float:
        return 0.0 if self.is_smooth else float((self.l1 * (np.abs(end) - np.abs(start))).sum())

    def penalty(self, w: Floats) -> float:
        ridge = np.einsum("jk,jk->j", w, w) @ self.l2[:, 0] / 2
        return float(ridge if self.is_smooth else ridge + (self.l1 * np.abs(w)).sum())

    def centred(self, w: Floats) -> Floats:
        """Shifts all classes of each feature alike, which changes no loss, to where the penalty is least.

        That is the median formula of Li and Osher (2009). Where it has a choice, it makes a weight 0.
        """
        classes = w.shape[1]
        pulls = self.l1 * (classes - 2 * np.arange(classes + 1))
        with np.errstate(divide="ignore", invalid="ignore"):
            reaches = np.where(self.l2 > 0, pulls / (classes * self.l2), np.where(pulls > 0, np.inf, -np.inf))
        centres = np.median(np.hstack([w, w.mean(axis=1, keepdims=True) + reaches]), axis=1, keepdims=True)
        least, most = w.max(axis=1, keepdims=True) - self.upper, w.min(axis=1, keepdims=True) - self.lower
        centres = np.where(self.l1 + self.l2 > 0, np.clip(centres, least, most), 0)
        return np.asarray(np.clip(w - centres, self.lower, self.upper))

    def is_free(self, w: Floats) -> Mask:
        """Whether a weight is off its bounds and off the corner of the L1 term."""
        return np.asarray((self.lower < w) & (w < self.upper) & ((w != 0) | (self.l1 == 0)))

    def least_slopes(self, w: Floats, slopes: Floats) -> Floats:
        """The shortest subgradient, given the `slopes` of the smooth part."""
        upward = np.where(w < self.upper, slopes + np.where(w < 0, -self.l1, self.l1), 0)
        downward = np.where(w > self.lower, slopes + np.where(w > 0, self.l1, -self.l1), 0)
        return np.asarray(np.minimum(upward, 0) + np.maximum(downward, 0))


class Model:
    """At v its smooth part has the slopes `linear + ridge * v + X' H X (v - w)`. H is the rows' curvature."""

    def __init__(
        self, design: Design, terms: Terms, w: Floats, gradient: Floats, p: Floats, weights: Floats
    ) -> None:
        self.design, self.terms, self.w, self.p, self.weights = design, terms, w, p, weights
        self.curvatures = weights[:, np.newaxis] * p * (1 - p)
        self.means, self.diagonal, sizes = design.columns.moments(self.curvatures, design.has_intercept)
        damping = np.where(sizes > 0, _DAMPING * sizes, terms.l2[:, 0] == 0)[:, np.newaxis]
        self.ridge, self.linear = terms.l2 + damping, gradient - damping * w

    def bend(self, shifts: Floats) -> Floats:
        """H times these changes in the predictions."""
        for _ in range(2):  # where one probability is near 1, the mean's rounding outweighs the curvature
            shifts = shifts - np.einsum("ik,ik->i", self.p, shifts)[:, np.newaxis]
        return np.asarray(shifts * self.p * self.weights[:, np.newaxis])

    def slopes(self, v: Floats, shifts: Floats | None = None) -> Floats:
        """At v, which changes the predictions by `shifts`."""
        slopes: Floats = self.linear + self.ridge * v
        return slopes if shifts is None else slopes + self.design.products.transposed_times(self.bend(shifts))

    def change(self, v: Floats, slopes: Floats, end: Floats, shifts: Floats) -> float:
        """In the model, from v with its `slopes` to `end`, which changes the predictions by `shifts`."""
        step = end - v
        smooth = np.vdot(step, slopes + self.ridge / 2 * step) + np.vdot(shifts, self.bend(shifts)) / 2
        return float(smooth) + self.terms.l1_change(v, end)
