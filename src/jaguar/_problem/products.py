"""The products that a solver needs of the matrix, in the layout that costs no copy.

A result over the features ends with the intercept's entry.
"""

import weakref
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaguar._base.threads import Threads
from jaguar._base.typing import Floats, Integers, Poll
from jaguar._problem import work
from jaguar._problem.matrix import Matrix
from jaguar_c.differences import inner
from jaguar_c.matrix.gram import gram
from jaguar_c.multinomial.classes import ByColumns, ByRows

# Centring cancels, and what is left of a constant column's curvature is rounding error.
_LEAST_SPREAD = 1e-12
# Sums by rows are centred afterwards, which may cost a column two digits, or its ridge seven.
_SPREAD_FOR_ROWS, _RIDGE_FOR_ROWS = 1e-2, 1e-7
# Products of two entries between two calls of `poll`.
_SLICE = 1 << 27


class Moments(NamedTuple):
    """Of a quadratic model in the rows. With an intercept, the columns are centred by the curvatures."""

    slopes: Floats
    curvatures: Floats
    means: Floats  # or zeros, with no intercept
    total_slope: float
    total_curvature: float


class ColumnProducts:
    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix

    def times(self, w: Floats) -> Floats:
        return self.matrix.columns.times(w)

    def transposed_times(self, values: Floats) -> Floats:
        return self.matrix.columns.transposed_times(values)

    def gram_product(self, weights: Floats, w: Floats) -> tuple[Floats, float]:
        """X.T @ (weights * z) and weights @ z**2 for z = X @ w, where w has an intercept."""
        predictions = self.times(w)
        weighted = weights * predictions
        return self.transposed_times(weighted), inner(weighted, predictions)

    def moments(self, slopes: Floats, curvatures: Floats, centre: bool) -> Moments:
        pulls, squares, sums = self._moment_sums(slopes, curvatures)
        total_slope, total_curvature = float(pulls[-1]), max(float(sums[-1]), 1e-300)
        pulls, squares, sums = pulls[:-1], squares[:-1], sums[:-1]
        if not centre:
            return Moments(pulls.copy(), squares.copy(), np.zeros(sums.size), total_slope, total_curvature)
        means = sums / total_curvature
        spreads = np.maximum(squares - means * sums, _LEAST_SPREAD * squares)
        return Moments(pulls - means * total_slope, spreads, means, total_slope, total_curvature)

    def gram(
        self, weights: Floats, features: Integers, centre: bool, poll: Poll, ridge: Floats | float = 0.0
    ) -> tuple[Floats, Floats]:
        """X.T @ diag(weights) @ X among features that come longest first, and the means that centred them.

        It may hold rounding errors that are small beside the `ridge` that its diagonal is to get.
        """
        return gram(self.matrix.columns, features.astype(np.int64, copy=False), weights, centre, poll)

    def gram_work(self, lengths: Integers) -> Floats:
        """For the first one, two, three and so on of the columns with these falling lengths."""
        return work.of_gram_by_columns(lengths)

    def _moment_sums(self, slopes: Floats, curvatures: Floats) -> Floats:
        return self.matrix.columns.moments(slopes, curvatures).T


class RowProducts(ColumnProducts):
    """Threads share the rows, so the last digits of a sum over them depend on the threads' count."""

    _COPY_WORK = work.COLUMN_COPY

    def __init__(self, matrix: Matrix, threads: Threads) -> None:
        super().__init__(matrix)
        self._threads, self._shares = threads, threads.split(matrix.n_rows)

    def times(self, w: Floats) -> Floats:
        return self._for_each_row(partial(self.matrix.rows.times, w))

    def squared_norms(self) -> Floats:
        return self.matrix.shared("squared norms", lambda: self._for_each_row(self.matrix.rows.squared_norms))

    def transposed_times(self, values: Floats) -> Floats:
        return self._sum(partial(self.matrix.rows.add_transposed, values), self.matrix.n_features + 1)

    def gram_product(self, weights: Floats, w: Floats) -> tuple[Floats, float]:
        sums = self._sum(partial(self.matrix.rows.add_gram_product, weights, w), w.size + 1)
        return sums[:-1], float(sums[-1])

    def gram(
        self, weights: Floats, features: Integers, centre: bool, poll: Poll, ridge: Floats | float = 0.0
    ) -> tuple[Floats, Floats]:
        lengths = self.matrix.lengths[features]
        by_rows = self._work_by_rows(lengths)[-1]
        if by_rows > self._work_by_columns(lengths)[-1]:
            return super().gram(weights, features, centre, poll)
        places = np.full(self.matrix.n_features + 1, -1, dtype=np.int32)
        places[features] = np.arange(features.size)
        add, pieces = partial(self.matrix.rows.add_gram, weights, places), 1 + int(by_rows // _SLICE)
        half = np.zeros((features.size + 1, features.size))
        for piece in Threads(pieces).split(self.matrix.n_rows):
            shares = self._threads.split(piece.stop - piece.start, piece.start)
            half += self._sum(add, *half.shape, shares=shares)
            poll()
        matrix, sums = half[:-1] + half[:-1].T, half[-1]
        if not centre:
            return matrix, np.zeros(features.size)
        means, squares = sums / weights.sum(), matrix.diagonal().copy()
        matrix -= np.outer(means, sums)
        if ((matrix.diagonal() < _SPREAD_FOR_ROWS * squares) & (ridge < _RIDGE_FOR_ROWS * squares)).any():
            return super().gram(weights, features, centre, poll)
        return matrix, means

    def gram_work(self, lengths: Integers) -> Floats:
        return np.minimum(self._work_by_rows(lengths), self._work_by_columns(lengths))

    def _work_by_rows(self, lengths: Integers) -> Floats:
        return work.of_gram_by_rows(lengths, self.matrix.entries, self.matrix.n_rows)

    def _work_by_columns(self, lengths: Integers) -> Floats:
        return super().gram_work(lengths) + self._COPY_WORK * self.matrix.entries

    def _moment_sums(self, slopes: Floats, curvatures: Floats) -> Floats:
        add = partial(self.matrix.rows.add_moments, slopes, curvatures)
        return self._sum(add, self.matrix.n_features + 1, 3).T

    def _for_each_row(self, write: Callable[[Floats, int, int], None]) -> Floats:
        out = np.empty(self.matrix.n_rows)
        self._threads.map(lambda share: write(out, share.start, share.stop), self._shares)
        return out

    def _sum(
        self, add: Callable[[Floats, int, int], None], *shape: int, shares: list[slice] | None = None
    ) -> Floats:
        def part(share: slice) -> Floats:
            out = np.zeros(shape)
            add(out, share.start, share.stop)
            return out

        total, *others = self._threads.map(part, shares or self._shares)
        for other in others:
            total += other
        return total


class MixedProducts(RowProducts):
    """For a run that makes the copy by columns anyway. Columns skip the weights that are 0."""

    _COPY_WORK = 0.0
    times = ColumnProducts.times
    transposed_times = ColumnProducts.transposed_times
    _moment_sums = ColumnProducts._moment_sums


class PredictorProducts(ColumnProducts):
    """For several predictors, which share each visit of an entry. Their vectors stand side by side.

    `csc` has a column for each coordinate that takes part, and the intercept's is the last.
    """

    def __init__(self, matrix: Matrix, csc: Any, has_intercept: bool) -> None:
        super().__init__(matrix)
        self.csc, self.has_intercept, self.columns = csc, has_intercept, ByColumns(csc)

    @classmethod
    def of(cls, matrix: Matrix, has_intercept: bool) -> "PredictorProducts":
        columns, size = matrix.columns, matrix.n_features + has_intercept
        starts = columns.starts[: size + 1]
        arrays = columns.values[: starts[-1]], columns.rows[: starts[-1]], starts
        # The matrix keeps this, and a cycle would keep them both.
        return cls(weakref.proxy(matrix), sparse.csc_matrix(arrays, (matrix.n_rows, size)), has_intercept)

    def take(self, coordinates: Integers) -> "PredictorProducts":
        if coordinates.size == self.csc.shape[1]:
            return self
        has_intercept = self.has_intercept and coordinates[-1] == self.matrix.n_features
        return PredictorProducts(self.matrix, self.csc[:, coordinates], has_intercept)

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


def products_of(
    matrix: Matrix, threads: Threads | None, will_sweep: bool, predictors: int, has_intercept: bool
) -> ColumnProducts:
    if predictors > 1:
        return matrix.shared(
            f"predictors {has_intercept}", partial(PredictorProducts.of, matrix, has_intercept)
        )
    if not matrix.is_by_rows:
        return ColumnProducts(matrix)
    return (MixedProducts if will_sweep else RowProducts)(matrix, threads or Threads())
