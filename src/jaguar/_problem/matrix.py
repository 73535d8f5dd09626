"""The matrix as the solvers see it. Each kind stores X its own way, and makes other layouts on demand.

A vector over the features may end with one more entry, for the intercept's column of ones.
"""

import copy
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar, cast

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from jaguar._base.digest import digest
from jaguar._base.threads import Threads
from jaguar._base.typing import Floats, Integers, Poll
from jaguar._problem import work
from jaguar_c.differences import inner
from jaguar_c.matrix import transpose, transpose_csr
from jaguar_c.matrix.columns import Columns
from jaguar_c.matrix.gram import gram
from jaguar_c.matrix.rows import Rows

MAX_ROWS = 2**31 - 1
# Empty columns are looked for where a vector over the features costs a good part of a pass over the entries,
# and dropped if that saves a good part of the vector.
_FEWEST_TO_DROP, _ENTRIES_PER_FEATURE, _MOST_USED = 4096, 16, 0.6
# Centring cancels, and what is left of a constant column's curvature is rounding error.
_LEAST_SPREAD = 1e-12

Shared = TypeVar("Shared")


class Moments(NamedTuple):
    """Of a quadratic model in the rows. With an intercept, the columns are centred by the curvatures."""

    slopes: Floats
    curvatures: Floats
    means: Floats  # or zeros, with no intercept
    total_slope: float
    total_curvature: float


class Matrix(ABC):
    """Finite entries that never change. Classes, folds and paths share one.

    A kind must implement `take` and `_make_columns`. Everything else works on that copy by columns, until the
    kind overrides it to spare the copy.
    """

    threads = Threads()
    suits_rows = True  # whether `rows` is about as compact as X itself

    def __init__(self, n_rows: int, n_features: int) -> None:
        if n_rows > MAX_ROWS:
            raise ValueError(f"X has {n_rows} rows, and at most {MAX_ROWS} are supported")
        self.n_rows, self.n_features, self.shape = n_rows, n_features, (n_rows, n_features)
        self._shared: dict[str, Any] = {}
        self._lock = threading.RLock()

    @abstractmethod
    def take(self, rows: Integers) -> "Matrix":
        """Some of the rows, each at most once."""

    @abstractmethod
    def _make_columns(self) -> Columns: ...

    def __getitem__(self, rows: Integers) -> "Matrix":
        return self.take(rows)

    def shared(self, name: str, make: Callable[[], Shared]) -> Shared:
        """Something that depends on the matrix alone, made by the first to ask for it."""
        with self._lock:
            if name not in self._shared:
                self._shared[name] = make()
            return cast(Shared, self._shared[name])

    def for_run(self, threads: Threads, will_sweep: bool = False) -> Self:
        """The same matrix, whose products may use these threads, and the columns if the run `will_sweep`."""
        matrix = copy.copy(self)
        matrix.threads = threads
        return matrix

    def detached(self) -> "Matrix":
        """With entries of its own, so that the caller may change or drop X."""
        return ColumnMatrix.of(self.columns)

    @property
    def columns(self) -> Columns:
        return self.shared("columns", self._make_columns)

    @property
    def rows(self) -> Rows:
        return self.shared("rows", self._make_rows)

    def _make_rows(self) -> Rows:
        columns, end = self.columns, self.entries
        arrays = columns.starts[:-1], columns.rows[:end], columns.values[:end]
        rows = transpose_csr.from_csr(*arrays, self.n_rows, row_numbers(self.n_features, None))
        return Rows(rows.starts[:-2], rows.starts[1:-1], rows.rows[:end], rows.values[:end], self.n_features)

    @property
    def entries(self) -> int:
        """Those that are stored."""
        return int(self.columns.starts[-2])

    @property
    def pass_work(self) -> float:
        """Of a product with a vector, in the units of `work`."""
        return self.entries

    @property
    def lengths(self) -> Integers:
        """Each feature's number of entries, or an estimate of it."""
        return self.shared("lengths", lambda: self.columns.starts[1:-1] - self.columns.starts[:-2])

    def times(self, w: Floats) -> Floats:
        """X @ w, for a w with or without an intercept."""
        return self.columns.times(w)

    def transposed_times(self, values: Floats) -> Floats:
        """X.T @ values, and then their sum."""
        return self.columns.transposed_times(values)

    def some_transposed_times(self, values: Floats, features: Integers) -> Floats:
        """X[:, features].T @ values"""
        return self.columns.some_transposed_times(values, features)

    def times_each(self, weights: Floats) -> Floats:
        """The same two products for K vectors, which are the columns of the argument and of the result."""
        return np.column_stack([self.times(column) for column in np.ascontiguousarray(weights.T)])

    def transposed_times_each(self, values: Floats) -> Floats:
        return np.column_stack([self.transposed_times(column) for column in np.ascontiguousarray(values.T)])

    def gram_product(self, weights: Floats, w: Floats) -> tuple[Floats, float]:
        """X.T @ (weights * z) and weights @ z**2 for z = X @ w, where w has an intercept."""
        predictions = self.times(w)
        weighted = weights * predictions
        return self.transposed_times(weighted), inner(weighted, predictions)

    def moments(self, slopes: Floats, curvatures: Floats, centre: bool) -> Moments:
        pulls, squares, sums = self._moment_sums(slopes, curvatures).T
        total_slope, total_curvature = float(pulls[-1]), max(float(sums[-1]), 1e-300)
        pulls, squares, sums = pulls[:-1], squares[:-1], sums[:-1]
        if not centre:
            return Moments(pulls.copy(), squares.copy(), np.zeros(sums.size), total_slope, total_curvature)
        means = sums / total_curvature
        spreads = np.maximum(squares - means * sums, _LEAST_SPREAD * squares)
        return Moments(pulls - means * total_slope, spreads, means, total_slope, total_curvature)

    def _moment_sums(self, slopes: Floats, curvatures: Floats) -> Floats:
        """A row for each column x and for the ones: slopes @ x, curvatures @ x**2 and curvatures @ x."""
        return self.columns.moments(slopes, curvatures)

    def gram(
        self, weights: Floats, features: Integers, centre: bool, poll: Poll, ridge: Floats | float = 0.0
    ) -> tuple[Floats, Floats]:
        """X.T @ diag(weights) @ X among features that come longest first, and the means that centred them.

        It may hold rounding errors that are small beside the `ridge` that its diagonal is to get.
        """
        return gram(self.columns, features.astype(np.int64, copy=False), weights, centre, poll)

    def gram_work(self, lengths: Integers) -> Floats:
        """For the first one, two, three and so on of the columns with these falling lengths."""
        return work.of_gram_by_columns(lengths)

    def squared_norms(self, scales: Floats | None = None) -> Floats:
        """X**2 @ scales, or each row's squared length."""
        return self.columns.squared_norms(np.ones(self.n_features) if scales is None else scales)

    def column_norms(self) -> Floats:
        return np.sqrt(self.columns.power_sums(np.ones(self.n_rows), 2)[:-1])

    def column_sums(self, of: Callable[[NDArray[Any]], NDArray[Any]]) -> Floats:
        """Over each feature's entries, of a function that is 0 at 0."""
        X = self.to_scipy()
        is_used, sums = np.diff(X.indptr) > 0, np.zeros(X.shape[1])
        sums[is_used] = np.add.reduceat(of(X.data), X.indptr[:-1][is_used], dtype=np.float64)
        return sums

    def take_columns(self, features: Integers) -> "Matrix":
        """A copy of some of the columns."""
        return ColumnMatrix.of(self.columns.take(features.astype(np.int64, copy=False)))

    def without_empty_columns(self) -> tuple["Matrix", Integers] | None:
        """If many columns are empty, the matrix of the others, and their numbers."""
        if self.n_features < _FEWEST_TO_DROP or self.n_features * _ENTRIES_PER_FEATURE < self.entries:
            return None
        return self.shared("used columns", lambda: self._used_columns(int(_MOST_USED * self.n_features)))

    def _used_columns(self, most: int) -> tuple["Matrix", Integers] | None:
        used = np.flatnonzero(self.lengths).astype(np.int64)
        return (self.take_columns(used), used) if 0 < used.size <= most else None

    def with_full_columns_centred(self, will_sweep: bool) -> tuple["Matrix", Floats]:
        """The matrix, and what was taken off each column. Those that have zeros stay sparse."""
        full = np.flatnonzero(np.diff(self.columns.starts[:-1]) == self.n_rows)
        if not full.size:
            return self, np.zeros(self.n_features)
        return self.shared("centred", lambda: self._centred(full))

    def _centred(self, full: Integers) -> tuple["Matrix", Floats]:
        columns, centres, values = self.columns, np.zeros(self.n_features), self.columns.values.copy()
        for feature in full:
            column = values[columns.starts[feature] : columns.starts[feature + 1]]
            centres[feature] = np.median(column)  # which one huge entry does not move
            column -= centres[feature]
        return ColumnMatrix.of(Columns(self.n_rows, columns.starts[:-1], columns.rows, values)), centres

    def to_scipy(self) -> Any:
        """A CSC matrix on the memory of `columns`."""
        return _to_scipy(self.columns)

    def digest(self, order: Integers | None) -> str:
        """Of the entries, with the rows in an `order` that is the same at each call."""

        def make() -> str:
            columns = self.take(row_numbers(self.n_rows, order)).columns
            end = columns.starts[-1]
            return digest(columns.starts, columns.rows[:end], columns.values[:end])

        return self.shared("digest", make)


class ColumnMatrix(Matrix):
    """A copy by columns of the rows `order` of a checked array or SciPy matrix, or of them all."""

    def __init__(self, X: Any, order: Integers | None = None) -> None:
        super().__init__(X.shape[0] if order is None else order.size, X.shape[1])
        self._source, self._order = X, order

    @staticmethod
    def of(columns: Columns) -> "ColumnMatrix":
        matrix = ColumnMatrix(_to_scipy(columns))
        matrix._shared["columns"] = columns
        return matrix

    def take(self, rows: Integers) -> Matrix:
        return type(self)(self._source, rows if self._order is None else self._order[rows])

    def _make_columns(self) -> Columns:
        return to_columns(self._source, row_numbers(self.n_rows, self._order))


def row_numbers(count: int, order: Integers | None) -> Integers:
    return np.arange(count, dtype=np.int64) if order is None else order


def _to_scipy(columns: Columns) -> Any:
    matrix, end = sparse.csc_matrix((columns.n_rows, columns.n_features)), columns.starts[-2]
    # The constructor would copy the indices to the type of the offsets.
    matrix.data, matrix.indices = columns.values[:end], columns.rows[:end]
    matrix.indptr = columns.starts[:-1].astype(np.int32 if end <= MAX_ROWS else np.int64)
    return matrix


def to_rows(X: Any, order: Integers | None) -> Rows:
    """The rows `order` of a checked CSR matrix, on its own arrays if they hold floats or doubles."""
    offsets, indices, values = compressed_arrays(X)
    starts, ends = (
        np.ascontiguousarray(part if order is None else part[order]) for part in (offsets[:-1], offsets[1:])
    )
    return Rows(starts, ends, indices, values, X.shape[1])


def to_columns(X: Any, order: Integers) -> Columns:
    """The rows `order` of a checked matrix."""
    if not sparse.issparse(X):
        return transpose.from_dense(X, order)
    if X.format == "csr":
        return transpose_csr.from_csr(*compressed_arrays(X), X.shape[1], order)
    return transpose.from_csc(*compressed_arrays(X), X.shape[0], order)


def compressed_arrays(X: Any) -> tuple[Integers, Any, Any]:
    """The offsets, indices and values of a CSR or CSC matrix, in the types that compiled code reads."""
    count = X.indptr[-1]
    return (
        np.ascontiguousarray(X.indptr, np.int64),
        np.ascontiguousarray(X.indices[:count], np.int32 if X.indices.dtype == np.int32 else np.int64),
        np.ascontiguousarray(X.data[:count], np.float32 if X.data.dtype == np.float32 else np.float64),
    )
