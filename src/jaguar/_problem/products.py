"""The products of the matrix with the weights of several predictors."""

import itertools
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaguar._base.typing import Floats, Integers, Poll
from jaguar._problem.hessians import RowHessians
from jaguar._problem.links import SOFTMAX
from jaguar._problem.matrix import Matrix
from jaguar._problem.problem import Problem
from jaguar_c.multinomial.classes import ByColumns, ByRows

# Weights of one sign that are this share of them all are rounding errors.
_ROUNDING = 1e-7


class PredictorProducts:
    """For several predictors, which share each visit of an entry. Their vectors stand side by side.

    `csc` has a column for each coordinate that takes part, and the intercept's is the last.
    """

    def __init__(self, csc: Any, has_intercept: bool) -> None:
        self.csc, self.has_intercept, self.columns = csc, has_intercept, ByColumns(csc)

    @classmethod
    def of(cls, matrix: Matrix, has_intercept: bool) -> "PredictorProducts":
        columns, size = matrix.columns, matrix.n_features + has_intercept
        starts = columns.starts[: size + 1]
        arrays = columns.values[: starts[-1]], columns.rows[: starts[-1]], starts
        return cls(sparse.csc_matrix(arrays, (matrix.n_rows, size)), has_intercept)

    def take(self, coordinates: Integers) -> "PredictorProducts":
        if coordinates.size == self.csc.shape[1]:
            return self
        has_intercept = self.has_intercept and coordinates[-1] == self.csc.shape[1] - 1
        return PredictorProducts(self.csc[:, coordinates], has_intercept)

    @cached_property
    def csr(self) -> Any:
        return self.csc.tocsr()

    @cached_property
    def layout(self) -> ByRows | ByColumns:
        """That whose random accesses go to the shorter side, which is likelier to be in the cache."""
        rows, features = self.csc.shape
        return self.columns if 2 * features > rows else ByRows(self.csr)

    def times(self, w: Floats) -> Floats:
        return self.layout.times(w.reshape(self.csc.shape[1], -1)).ravel()

    def transposed_times(self, values: Floats) -> Floats:
        return self.layout.transposed_times(values.reshape(self.csc.shape[0], -1)).ravel()


class LikelihoodProducts(NamedTuple):
    """A product for each predictor. The shared parameters pass from w to the predictions as they are."""

    matrix: Matrix
    problem: Problem

    def times(self, w: Floats) -> Floats:
        rows, width = w.reshape(self.problem.size, -1), self.matrix.n_features + self.problem.has_intercept
        return np.append(times_each(self.matrix, rows[:width]), rows[width:, 0])

    def transposed_times(self, values: Floats) -> Floats:
        problem, cut = self.problem, values.size - len(self.problem.loss.shared)
        product = np.zeros((problem.size, problem.loss.predictors))
        width = self.matrix.n_features + problem.has_intercept
        product[:width] = transposed_times_each(self.matrix, values[:cut].reshape(self.matrix.n_rows, -1))[
            :width
        ]
        product[width:, 0] = values[cut:]
        return product.ravel()


def times_each(matrix: Matrix, weights: Floats) -> Floats:
    return np.column_stack([matrix.times(column) for column in np.ascontiguousarray(weights.T)])


def transposed_times_each(matrix: Matrix, values: Floats) -> Floats:
    return np.column_stack([matrix.transposed_times(column) for column in np.ascontiguousarray(values.T)])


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
    has_intercept = problem.has_intercept
    if problem.loss.is_scalar:
        return matrix
    if problem.loss.link is not SOFTMAX:
        return LikelihoodProducts(matrix, problem)
    return matrix.shared(f"predictors {has_intercept}", partial(PredictorProducts.of, matrix, has_intercept))
