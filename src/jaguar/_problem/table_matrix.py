"""The kind of matrix that a table makes: a code for each category, beside its columns of numbers."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from jaguar._base.threads import Threads
from jaguar._base.typing import Floats, Integers, Poll
from jaguar._problem import work
from jaguar._problem.matrix import Matrix, to_rows
from jaguar._problem.matrix_kinds import as_matrix
from jaguar._tables.encoding import Coded
from jaguar_c.matrix import codes as kernels
from jaguar_c.matrix.columns import Columns, allocate
from jaguar_c.matrix.rows import Rows

# Work between two calls of `poll`.
_SLICE = 1 << 27


class TableMatrix(Matrix):
    """The codes and the numbers each make their share of a product."""

    suits_rows = False

    def __init__(self, table: Coded) -> None:
        super().__init__(len(table.codes), table.width)
        if table.codes.max(initial=0) > table.width:
            raise ValueError("a code is out of range")
        self._table, self._codes, self._at = table, table.codes, table.number_columns

    def take(self, rows: Integers) -> "TableMatrix":
        numbers = self._table.numbers
        numbers = numbers[rows] if sparse.issparse(numbers) else numbers.T.take(rows, axis=1).T
        return TableMatrix(self._table._replace(codes=self._codes.take(rows, axis=0), numbers=numbers))

    def detached(self) -> Self:
        return self

    def __matmul__(self, weights: Floats) -> Floats:
        product: Floats = self._table.numbers @ weights[self._at]
        padded = np.concatenate([weights, np.zeros((1, *weights.shape[1:]))])
        if weights.ndim == 1:
            kernels.add_times(self._codes, padded, product, 0, self.n_rows)
        else:
            for codes in self._codes.T:
                product += padded[codes]
        return product

    def tocsr(self) -> Any:
        """A one-hot copy."""
        is_known, own = self._codes < self.n_features, sparse.csr_matrix(self._table.numbers)
        starts = np.append(0, np.cumsum(is_known.sum(axis=1)))
        ones = sparse.csr_matrix((np.ones(starts[-1]), self._codes[is_known], starts), self.shape)
        return (
            ones + sparse.csr_matrix((own.data, self._at[own.indices], own.indptr), self.shape)
            if own.nnz
            else ones
        )

    def _make_rows(self) -> Rows:
        return to_rows(self.tocsr(), None)

    def _make_columns(self) -> Columns:
        numbers, counts = sparse.csc_matrix(self._table.numbers), np.append(0, self.lengths)
        counts[self._at + 1] = np.diff(numbers.indptr)
        starts, rows, values = allocate(counts, self.n_rows)
        values.fill(1)
        for codes in self._codes.T:  # A column's levels stand side by side.
            known = np.argsort(codes, kind="stable")[: np.count_nonzero(codes < self.n_features)]
            rows[starts[codes.min(initial=self.n_features)] :][: known.size] = known
        for at, first, last in zip(self._at, numbers.indptr, numbers.indptr[1:], strict=False):
            span = slice(starts[at], starts[at + 1])
            rows[span], values[span] = numbers.indices[first:last], numbers.data[first:last]
        return Columns(self.n_rows, starts, rows, values)

    @property
    def _numbers(self) -> Matrix:
        return self.shared("numbers", lambda: as_matrix(self._table.numbers)).for_run(self.threads)

    @property
    def entries(self) -> int:
        return self._codes.size + int(self._table.numbers.size)

    @property
    def pass_work(self) -> float:
        """A code has no value to read or multiply, so it costs about half an entry."""
        return self._codes.size / 2 + (self._numbers.pass_work if self._at.size else 0)

    @property
    def lengths(self) -> Integers:
        def count() -> Integers:
            lengths = self._sums(np.ones(self.n_rows)).astype(np.int64)[:-1]
            lengths[self._at] = self._numbers.lengths if self._at.size else 0
            return lengths

        return self.shared("lengths", count)

    def times(self, w: Floats) -> Floats:
        intercept = w[self.n_features :]
        if self._at.size:
            product = self._numbers.times(np.append(w[self._at], intercept))
        else:
            product = np.full(self.n_rows, intercept.sum())
        return self._add_times(w, product)

    def squared_norms(self, scales: Floats | None = None) -> Floats:
        scales = np.ones(self.n_features) if scales is None else scales
        norms = self._numbers.squared_norms(scales[self._at]) if self._at.size else np.zeros(self.n_rows)
        return self._add_times(scales, norms)

    def transposed_times(self, values: Floats) -> Floats:
        sums = self._sums(values)
        sums[[*self._at, -1]] = self._numbers.transposed_times(values) if self._at.size else values.sum()
        return sums

    def _moment_sums(self, slopes: Floats, curvatures: Floats) -> Floats:
        sums = np.column_stack([self._sums(slopes), *[self._sums(curvatures)] * 2])
        if self._at.size:
            sums[[*self._at, -1]] = self._numbers._moment_sums(slopes, curvatures)
        else:
            sums[-1] = slopes.sum(), *[curvatures.sum()] * 2
        return sums

    def column_sums(self, of: Callable[[NDArray[Any]], NDArray[Any]]) -> Floats:
        sums = self.lengths.astype(np.float64) * float(of(np.ones(1))[0])
        sums[self._at] = self._numbers.column_sums(of) if self._at.size else 0
        return sums

    def gram(
        self, weights: Floats, features: Integers, centre: bool, poll: Poll, ridge: Floats | float = 0.0
    ) -> tuple[Floats, Floats]:
        if (
            0 < 2 * np.count_nonzero(weights) <= self.n_rows
        ):  # A sample is quicker to copy than to skip through.
            rows = np.flatnonzero(weights).astype(np.int64, copy=False)
            return self.take(rows).for_run(self.threads).gram(weights[rows], features, centre, poll, ridge)
        size, places = features.size, np.full(self.n_features + 1, -1, np.int32)
        places[features] = np.arange(size)
        half = np.zeros((size, size))
        for piece in Threads(1 + self._codes.size * self._codes.shape[1] // _SLICE).split(self.n_rows):
            half += self._sum(partial(kernels.add_gram, self._codes, weights, places), half.shape, piece)
            poll()
        matrix, sums = half + half.T, half.diagonal()
        means = sums / weights.sum() if centre else np.zeros(size)
        matrix -= np.outer(means, sums)
        np.fill_diagonal(matrix, sums * (1 - np.minimum(means, 1)))
        if (at := np.flatnonzero(np.isin(features, self._at))).size:
            chosen, own_ridge = np.searchsorted(self._at, features[at]), np.broadcast_to(ridge, size)[at]
            own, means[at] = self._numbers.gram(weights, chosen, centre, poll, own_ridge)
            # Once the numbers are centred, centring the levels would change none of these products.
            level_sums = np.where(places >= 0, sums[places], 0)
            for place, column in zip(at, chosen, strict=True):
                matrix[place] = matrix[:, place] = self._cross(weights, column, means[place], level_sums)[
                    features
                ]
            matrix[np.ix_(at, at)] = own
        return matrix, means

    def gram_work(self, lengths: Integers) -> Floats:
        """Codes have no values to read, so only the pairs count."""
        return self.entries + work.of_pairs(np.cumsum(lengths, dtype=np.float64), self.n_rows)

    def _cross(self, weights: Floats, column: int, mean: float, level_sums: Floats) -> Floats:
        """The weighted products of the levels with a column of numbers, less its mean."""
        numbers = self._table.numbers
        if not sparse.issparse(numbers):
            return self._sums((numbers[:, column] - mean) * weights)
        span, out = slice(*numbers.indptr[column : column + 2]), -mean * level_sums
        rows = numbers.indices[span]
        kernels.add_transposed(self._codes[rows], numbers.data[span] * weights[rows], out, 0, rows.size)
        return out

    def _add_times(self, w: Floats, out: Floats) -> Floats:
        add = partial(kernels.add_times, self._codes, np.append(w[: self.n_features], 0.0), out)
        self.threads.map(lambda share: add(share.start, share.stop), self.threads.split(self.n_rows))
        return out

    def _sums(self, values: Floats) -> Floats:
        """Over the rows of each level. The last entry means nothing."""
        add = partial(kernels.add_transposed, self._codes, values)
        return self._sum(add, (self.n_features + 1,), slice(0, self.n_rows))

    def _sum(self, add: Callable[[Floats, int, int], None], shape: tuple[int, ...], rows: slice) -> Floats:
        def part(share: slice) -> Floats:
            add(out := np.zeros(shape), share.start, share.stop)
            return out

        first, *others = self.threads.map(part, self.threads.split(rows.stop - rows.start, rows.start))
        return sum(others, first)
