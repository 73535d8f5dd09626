"""The kinds of matrix that read the caller's own memory: a CSR matrix, and a dense array."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from jaguar._base.threads import Threads
from jaguar._base.typing import Floats, Integers, Poll
from jaguar._problem import work
from jaguar._problem.matrix import ColumnMatrix, Matrix, compressed_arrays, row_numbers, to_rows
from jaguar_c.matrix.dense import Dense, add_gram
from jaguar_c.matrix.renumber import renumber
from jaguar_c.matrix.rows import Rows

# A matrix with no more entries is copied, so that its form changes no bit.
_SMALL = 1 << 15
# An array with a smaller share of non-zeros is quicker by sparse columns.
_DENSE = 1 / 8
# The rows that suffice to estimate the columns' lengths, and an array's density.
_COUNTED_ROWS, _GLANCED_ROWS = 1 << 14, 64
# Sums by rows are centred afterwards, which may cost a column two digits, or its ridge seven.
_SPREAD_FOR_ROWS, _RIDGE_FOR_ROWS = 1e-2, 1e-7
# Picking a column out of dense rows costs as much as reading this many in turn.
_FEW_WEIGHTS = 32
# A column this many times its range from 0 is far from it, unless it is a column of ones.
_FAR = 100
# Work between two calls of `poll`.
_SLICE = 1 << 27
# The entries of a dense block that stays in the cache.
_BLOCK = 1 << 16


def as_matrix(X: Any, order: Integers | None = None) -> Matrix:
    """The rows `order` of what `check_matrix` returned, or all of them."""
    if isinstance(X, Matrix):
        return X if order is None else X.take(order)
    if sparse.issparse(X):
        return (CsrMatrix if X.format == "csr" and max(X.nnz, X.shape[1]) > _SMALL else ColumnMatrix)(
            X, order
        )
    is_dense = X.size > _SMALL and np.mean(_glance(X) != 0) >= _DENSE
    return (DenseMatrix if is_dense else ColumnMatrix)(X, order)


def _glance(X: NDArray[Any]) -> NDArray[Any]:
    return X[:: 1 + len(X) // _GLANCED_ROWS]


class RowPasses(Matrix):
    """Products by passes over ranges of rows. The last digits of a sum depend on the threads' count."""

    @property
    @abstractmethod
    def _passes(self) -> Rows | Dense: ...

    def times(self, w: Floats) -> Floats:
        return self._for_each_row(partial(self._passes.times, w))

    def squared_norms(self, scales: Floats | None = None) -> Floats:
        return self._for_each_row(partial(self._passes.squared_norms, scales))

    def transposed_times(self, values: Floats) -> Floats:
        return self._sum(partial(self._passes.add_transposed, values), self.n_features + 1)

    def gram_product(self, weights: Floats, w: Floats) -> tuple[Floats, float]:
        sums = self._sum(partial(self._passes.add_gram_product, weights, w), w.size + 1)
        return sums[:-1], float(sums[-1])

    def _moment_sums(self, slopes: Floats, curvatures: Floats) -> Floats:
        return self._sum(partial(self._passes.add_moments, slopes, curvatures), self.n_features + 1, 3)

    def _for_each_row(self, write: Callable[[Floats, int, int], None], *shape: int) -> Floats:
        out = np.empty((self.n_rows, *shape))
        self.threads.map(lambda share: write(out, share.start, share.stop), self.threads.split(self.n_rows))
        return out

    def _sum(self, add: Callable[[Floats, int, int], None], *shape: int, rows: slice | None = None) -> Floats:
        def part(share: slice) -> Floats:
            out = np.zeros(shape)
            add(out, share.start, share.stop)
            return out

        rows = rows or slice(0, self.n_rows)
        total, *others = self.threads.map(part, self.threads.split(rows.stop - rows.start, rows.start))
        for other in others:
            total += other
        return total

    def _long_sum(
        self, add: Callable[[Floats, int, int], None], size: int, cost: float, poll: Poll
    ) -> Floats:
        """Of square arrays with one more row, with calls of `poll` on the way."""
        total: Any = 0.0
        for piece in Threads(1 + int(cost // _SLICE)).split(self.n_rows):
            total += self._sum(add, size + 1, size, rows=piece)
            poll()
        return np.asarray(total)


class CsrMatrix(RowPasses, ColumnMatrix):
    _has_columns = False  # whether the run makes that copy anyway

    def for_run(self, threads: Threads, will_sweep: bool = False) -> Self:
        matrix = super().for_run(threads)
        matrix._has_columns = will_sweep
        return matrix

    def detached(self) -> Matrix:
        is_hashed = self.n_features > max(self.entries, _SMALL)
        return (
            CsrMatrix(self._source[row_numbers(self.n_rows, self._order)])
            if is_hashed
            else super().detached()
        )

    def _make_rows(self) -> Rows:
        return to_rows(self._source, self._order)

    @property
    def _passes(self) -> Rows:
        return self.rows

    @property
    def entries(self) -> int:
        return self.rows.entries

    @property
    def lengths(self) -> Integers:
        every = 1 + self.n_rows // _COUNTED_ROWS
        return self.shared("lengths", lambda: self.rows.column_lengths(every) * every)

    def times(self, w: Floats) -> Floats:
        """Columns skip the weights that are 0."""
        return self.columns.times(w) if self._has_columns else super().times(w)

    def gram(
        self, weights: Floats, features: Integers, centre: bool, poll: Poll, ridge: Floats | float = 0.0
    ) -> tuple[Floats, Floats]:
        by_rows, by_columns = (costs[-1] for costs in self._gram_works(self.lengths[features]))
        if by_rows > by_columns:
            return super().gram(weights, features, centre, poll)
        places = np.full(self.n_features + 1, -1, dtype=np.int32)
        places[features] = np.arange(features.size)
        half = self._long_sum(partial(self.rows.add_gram, weights, places), features.size, by_rows, poll)
        matrix, sums = half[:-1] + half[:-1].T, half[-1]
        if not centre:
            return matrix, np.zeros(features.size)
        means, squares = sums / weights.sum(), matrix.diagonal().copy()
        matrix -= np.outer(means, sums)
        if ((matrix.diagonal() < _SPREAD_FOR_ROWS * squares) & (ridge < _RIDGE_FOR_ROWS * squares)).any():
            return super().gram(weights, features, centre, poll)
        return matrix, means

    def gram_work(self, lengths: Integers) -> Floats:
        return np.minimum(*self._gram_works(lengths))

    def _gram_works(self, lengths: Integers) -> tuple[Floats, Floats]:
        copy = 0.0 if self._has_columns else work.COLUMN_COPY * self.entries
        return work.of_gram_by_rows(lengths, self.entries, self.n_rows), super().gram_work(lengths) + copy

    def _used_columns(self, most: int) -> tuple[Matrix, Integers] | None:
        X = self._source
        if (found := renumber(compressed_arrays(X)[1], self.n_features, most)) is None:
            return None
        narrow = sparse.csr_matrix((X.shape[0], found[0].size))
        narrow.data, narrow.indices, narrow.indptr = X.data[: found[1].size], found[1], X.indptr
        return as_matrix(narrow, self._order), found[0]


class DenseMatrix(RowPasses, ColumnMatrix):
    """Floats or doubles, in either order. Only a choice of rows, or a view with gaps both ways, is copied."""

    def __init__(self, X: Any, order: Integers | None = None) -> None:
        super().__init__(X, order)
        self.suits_rows = X.flags.c_contiguous

    @property
    def array(self) -> NDArray[Any]:
        def make() -> NDArray[Any]:
            X = self._source if self._order is None else self._source[self._order]
            return np.asarray(X if X.itemsize in X.strides else np.ascontiguousarray(X))

        return self.shared("array", make)

    def detached(self) -> Matrix:
        return DenseMatrix(self.array.copy("K") if self._order is None else self.array)

    def _make_rows(self) -> Rows:
        starts = np.arange(self.n_rows + 1, dtype=np.int64) * self.n_features
        return Rows(starts[:-1], starts[1:], None, self.array.ravel(), self.n_features)

    @property
    def _passes(self) -> Dense:
        return self.shared("passes", lambda: Dense(self.array))

    @property
    def entries(self) -> int:
        return self.n_rows * self.n_features

    @property
    def pass_work(self) -> float:
        return work.of_dense_pass(self.entries * self._source.itemsize)

    @property
    def lengths(self) -> Integers:
        return np.full(self.n_features, self.n_rows)

    def times(self, w: Floats) -> Floats:
        """A pass over the rows could not skip the weights that are 0."""
        if np.count_nonzero(w) * _FEW_WEIGHTS > self.n_features or not self.suits_rows:
            return super().times(w)
        used = np.flatnonzero(w[: self.n_features])
        return np.asarray(
            np.einsum("ij,j", self.array.take(used, axis=1), w[used]) + w[self.n_features :].sum()
        )

    def some_transposed_times(self, values: Floats, features: Integers) -> Floats:
        if not 0 < features.size * _FEW_WEIGHTS <= self.n_features:
            return self.transposed_times(values)[features] if features.size else np.empty(0)
        return self.take_columns(features).transposed_times(values)[:-1]

    def times_each(self, weights: Floats) -> Floats:
        padded = np.zeros((weights.shape[1], self.n_features + 1))
        padded[:, : len(weights)] = weights.T
        return self._for_each_row(partial(self._passes.times_each, padded), len(padded))

    def transposed_times_each(self, values: Floats, squares: bool = False) -> Floats:
        add = partial(self._passes.add_transposed_each, np.ascontiguousarray(values), squares)
        return self._sum(add, values.shape[1], self.n_features + 1).T.copy()

    def gram(
        self, weights: Floats, features: Integers, centre: bool, poll: Poll, ridge: Floats | float = 0.0
    ) -> tuple[Floats, Floats]:
        size, features, shifts = features.size, features.astype(np.int64, copy=False), np.zeros(features.size)
        if centre:  # Centring afterwards would cancel most digits of a column whose mean is far from 0.
            parts = Threads(min(5, self.n_rows)).split(self.n_rows)
            heavy = np.array([part.start + weights[part].argmax() for part in parts])
            heavy = heavy[weights[heavy] >= weights[heavy].max() / 100]
            shifts[:] = np.sort(self.array[heavy][:, features], axis=0)[heavy.size // 2]
        add = partial(add_gram, self.array, weights, features, shifts)
        total = self._long_sum(add, size, self.gram_work(self.lengths[features])[-1], poll)
        if not centre:
            return total[:-1], shifts
        means = total[-1] / weights.sum()
        return total[:-1] - np.outer(means, total[-1]), shifts + means

    def gram_work(self, lengths: Integers) -> Floats:
        return work.of_dense_gram(self.n_rows, np.arange(1.0, lengths.size + 1))

    def column_norms(self) -> Floats:
        return np.sqrt(self.transposed_times_each(np.ones((self.n_rows, 1)), squares=True)[:-1, 0])

    def column_sums(self, of: Callable[[NDArray[Any]], NDArray[Any]]) -> Floats:
        blocks = np.array_split(self.array, 1 + min(self.entries // _BLOCK, self.n_rows - 1))
        return np.asarray(sum(of(block.astype(np.float64)).sum(axis=0, dtype=np.float64) for block in blocks))

    def take_columns(self, features: Integers) -> Matrix:
        return DenseMatrix(self.array[:, features])

    def with_full_columns_centred(self, will_sweep: bool) -> tuple[Matrix, Floats]:
        """Newton steps need the copy only if a column's distance from 0 would cost them digits."""
        some = _glance(self.array).astype(np.float64)
        if will_sweep or ((np.abs(some[0]) > _FAR * np.ptp(some, axis=0)) & (some[0] != 1)).any():
            return super().with_full_columns_centred(will_sweep)
        return self, np.zeros(self.n_features)

    def without_empty_columns(self) -> None:
        return None
