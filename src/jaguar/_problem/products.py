"""The products of the matrix with the weights of several predictors."""

import itertools
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaguar._base.typing import Floats, Integers, Poll
from jaguar._problem.hessians import RowHessians
from jaguar._problem.links import SOFTMAX
from jaguar._problem.matrix import ColumnMatrix, Matrix
from jaguar._problem.matrix_kinds import DenseMatrix
from jaguar._problem.problem import Problem
from jaguar._problem.softmax import SoftmaxHessians
from jaguar_c.differences import inner
from jaguar_c.multinomial.classes import ByColumns, ByRows, bend_rows

# Weights of one sign that are this share of them all are rounding errors.
_ROUNDING = 1e-7


class PredictorProducts:
    """For several predictors, which share each visit of an entry. Their vectors stand side by side.

    There is a column for each coordinate that takes part, and the intercept's is the last.
    """

    def __init__(self, matrix: Matrix, has_intercept: bool) -> None:
        self.matrix, self.has_intercept = matrix, has_intercept
        self.shape = matrix.n_rows, matrix.n_features + has_intercept

    def take(self, coordinates: Integers) -> "PredictorProducts":
        if coordinates.size == self.shape[1]:
            return self
        features = coordinates[coordinates < self.matrix.n_features]
        # Sweeps need a copy by columns anyway.
        part = ColumnMatrix.of(self.matrix.columns.take(features))
        return PredictorProducts(part, features.size < coordinates.size)

    def times(self, w: Floats) -> Floats:
        return self._times(w.reshape(self.shape[1], -1)).reshape(-1, *w.shape[1:])

    def transposed_times(self, values: Floats) -> Floats:
        return self._transposed_times(values.reshape(self.shape[0], -1)).reshape(-1, *values.shape[1:])

    def hessian_times(self, hessians: SoftmaxHessians, ridge: Floats, w: Floats, out: Floats) -> float:
        """Writes w times the loss's Hessian plus each coordinate's ridge. Returns w times that."""
        return self._layout.hessian_times(hessians.p, hessians.shares, ridge, w, out)

    def moments(self, curvatures: Floats) -> tuple[Floats, Floats, Floats]:
        """Each column's mean or 0, its squares about that for each predictor, and its plain squares."""
        return self.columns.moments(curvatures, self.has_intercept)

    def rows(self, chosen: Integers) -> Floats:
        return np.asarray(self._csr[chosen].toarray())

    @property
    def columns(self) -> ByColumns:
        return self.matrix.shared(f"by columns {self.has_intercept}", lambda: ByColumns(self._csc()))

    def _csc(self) -> Any:
        columns = self.matrix.columns
        starts = columns.starts[: self.shape[1] + 1]
        return sparse.csc_matrix(
            (columns.values[: starts[-1]], columns.rows[: starts[-1]], starts), self.shape
        )

    @property
    def _csr(self) -> Any:
        return self.matrix.shared(f"csr {self.has_intercept}", lambda: self._csc().tocsr())

    @cached_property
    def _layout(self) -> ByRows | ByColumns:
        """That whose random accesses go to the shorter side, which is likelier to be in the cache."""
        return self.columns if 2 * self.shape[1] > self.shape[0] else ByRows(self._csr)

    def _times(self, w: Floats) -> Floats:
        return self._layout.times(w)

    def _transposed_times(self, values: Floats) -> Floats:
        return self._layout.transposed_times(values)


class DensePredictorProducts(PredictorProducts):
    """With no copy, unless sweeps ask for the `columns`."""

    matrix: DenseMatrix

    def hessian_times(self, hessians: SoftmaxHessians, ridge: Floats, w: Floats, out: Floats) -> float:
        shifts = self._times(w)
        total = bend_rows(hessians.p, hessians.shares, shifts)
        total += inner(np.multiply(ridge[:, np.newaxis], w, out=out).ravel(), w.ravel())
        out += self._transposed_times(shifts)
        return total

    def moments(self, curvatures: Floats) -> tuple[Floats, Floats, Floats]:
        sums, squares = self._transposed_times(curvatures), self._transposed_times(curvatures, True)
        means = np.zeros((self.shape[1], 1))
        if self.has_intercept and (total := sums[-1].sum()) > 0:
            means[:-1, 0] = sums[:-1].sum(axis=1) / total
        return (
            means.ravel(),
            np.maximum(squares + means * (means * sums[-1] - 2 * sums), 0),
            squares.sum(axis=1),
        )

    def rows(self, chosen: Integers) -> Floats:
        return np.hstack([self.matrix.array[chosen], np.ones((chosen.size, int(self.has_intercept)))])

    def _times(self, w: Floats) -> Floats:
        return self.matrix.times_each(w)

    def _transposed_times(self, values: Floats, squares: bool = False) -> Floats:
        return self.matrix.transposed_times_each(values, squares)[: self.shape[1]]


class LikelihoodProducts(NamedTuple):
    """A product for each predictor. The shared parameters pass from w to the predictions as they are."""

    matrix: Matrix
    problem: Problem

    def times(self, w: Floats) -> Floats:
        rows, width = w.reshape(self.problem.size, -1), self.matrix.n_features + self.problem.has_intercept
        return np.append(self.matrix.times_each(rows[:width]), rows[width:, 0])

    def transposed_times(self, values: Floats) -> Floats:
        problem, cut = self.problem, values.size - len(self.problem.loss.shared)
        product = np.zeros((problem.size, problem.loss.predictors))
        width = self.matrix.n_features + problem.has_intercept
        product[:width] = self.matrix.transposed_times_each(values[:cut].reshape(self.matrix.n_rows, -1))[
            :width
        ]
        product[width:, 0] = values[cut:]
        return product.ravel()


def feature_hessian(
    matrix: Matrix, rows: RowHessians, damping: Floats, centres: Floats | None, poll: Poll
) -> Floats:
    """In the weights of all the features and predictors. `damping` adds to the rows' diagonals."""
    count = rows.diagonals.shape[1]
    blocks = np.empty((matrix.n_features, count) * 2)
    for k, j in itertools.combinations_with_replacement(range(count), 2):
        entries = rows.entries(k, j) + (damping[:, k] if k == j else 0.0)
        blocks[:, k, :, j] = blocks[:, j, :, k] = _signed_gram(matrix, entries, centres, poll)
    return blocks.reshape(count * matrix.n_features, -1)


def _signed_gram(matrix: Matrix, weights: Floats, centres: Floats | None, poll: Poll) -> Floats:
    """X.T @ diag(weights) @ X for weights of any sign, with the `centres` taken off the columns."""
    order, size = np.argsort(-matrix.lengths, kind="stable"), float(np.abs(weights).sum())
    total = np.zeros((order.size, order.size))
    for sign in (1, -1):
        part = np.maximum(sign * weights, 0)
        if (weight := float(part.sum())) > _ROUNDING * size:
            gram, means = matrix.gram(part, order, centres is not None, poll)
            distances = means if centres is None else means - centres[order]
            total[np.ix_(order, order)] += sign * (gram + weight * np.outer(distances, distances))
    return total


def products_of(matrix: Matrix, problem: Problem) -> Matrix | PredictorProducts | LikelihoodProducts:
    if problem.loss.is_scalar:
        return matrix
    if problem.loss.link is not SOFTMAX:
        return LikelihoodProducts(matrix, problem)
    kind = DensePredictorProducts if isinstance(matrix, DenseMatrix) else PredictorProducts
    return kind(matrix, problem.has_intercept)
