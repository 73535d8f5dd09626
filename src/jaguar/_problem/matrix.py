"""The matrix as the solvers see it: products, and a layout that is built on demand and then shared."""

import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from scipy import sparse

from jaguar._base.digest import digest
from jaguar._base.typing import Floats, Integers
from jaguar_c.matrix import transpose, transpose_csr
from jaguar_c.matrix.columns import Columns
from jaguar_c.matrix.renumber import renumber
from jaguar_c.matrix.rows import Rows

MAX_ROWS = 2**31 - 1
_SMALL, _COUNTED_ROWS = 1 << 15, 1 << 14
# Empty columns are looked for where a vector over the features costs a good part of a pass over the entries,
# and dropped if that saves a good part of the vector.
_FEWEST_TO_DROP, _ENTRIES_PER_FEATURE, _MOST_USED = 4096, 16, 0.6

Shared = TypeVar("Shared")


class Matrix:
    """The rows `order` of a checked matrix, or all of them. Classes, folds and paths share one."""

    def __init__(self, X: Any, order: Integers | None = None) -> None:
        self.n_rows: int = X.shape[0] if order is None else order.size
        self.n_features: int = X.shape[1]
        if self.n_rows > MAX_ROWS:
            raise ValueError(f"X has {self.n_rows} rows, and at most {MAX_ROWS} are supported")
        self._source, self._order = X, order
        # Whether `rows` reads the caller's own arrays.
        # A small matrix is copied, so that its form changes no bit.
        self.is_by_rows: bool = sparse.issparse(X) and X.format == "csr" and max(X.nnz, X.shape[1]) > _SMALL
        self._shared: dict[str, Any] = {}
        self._lock = threading.RLock()

    def shared(self, name: str, make: Callable[[], Shared]) -> Shared:
        """Something that depends on the matrix alone, made by the first to ask for it."""
        with self._lock:
            if name not in self._shared:
                self._shared[name] = make()
            return cast(Shared, self._shared[name])

    @property
    def rows(self) -> Rows:
        if self.is_by_rows:
            return self.shared("rows", lambda: to_rows(self._source, self._order))
        return self.shared("rows", lambda: to_rows(self.to_scipy().tocsr(), None))

    @property
    def columns(self) -> Columns:
        return self.shared("columns", lambda: to_columns(self._source, self._row_numbers()))

    @property
    def entries(self) -> int:
        return self.rows.entries if self.is_by_rows else int(self.columns.starts[-2])

    @property
    def lengths(self) -> Integers:
        """Each feature's number of entries. Past many rows by rows, it is an estimate from some of them."""
        if self.is_by_rows:
            every = 1 + self.n_rows // _COUNTED_ROWS
            return self.shared("lengths", lambda: self.rows.column_lengths(every) * every)
        return self.shared("lengths", lambda: np.diff(self.columns.starts[:-1]))

    def times(self, w: Floats) -> Floats:
        """X @ w. A last entry of w, beyond the features, is the intercept."""
        if not self.is_by_rows:
            return self.columns.times(w)
        product = np.empty(self.n_rows)
        self.rows.times(w, product, 0, self.n_rows)
        return product

    def transposed_times(self, values: Floats) -> Floats:
        """X.T @ values, and then their sum, which is the intercept's entry."""
        if not self.is_by_rows:
            return self.columns.transposed_times(values)
        product = np.zeros(self.n_features + 1)
        self.rows.add_transposed(values, product, 0, self.n_rows)
        return product

    def take(self, rows: Integers) -> "Matrix":
        """Some of the rows, each at most once."""
        return Matrix(self._source, self._row_numbers()[rows])

    def take_columns(self, features: Integers) -> "Matrix":
        """A copy of some of the columns."""
        return _of_columns(self.columns.take(features.astype(np.int64, copy=False)))

    def without_empty_columns(self) -> tuple["Matrix", Integers] | None:
        """If many columns are empty, the matrix of the others, and their numbers."""
        if self.n_features < _FEWEST_TO_DROP or self.n_features * _ENTRIES_PER_FEATURE < self.entries:
            return None
        return self.shared("used columns", self._drop_empty_columns)

    def _drop_empty_columns(self) -> tuple["Matrix", Integers] | None:
        most = int(_MOST_USED * self.n_features)
        if not self.is_by_rows:
            used = np.flatnonzero(self.lengths).astype(np.int64)
            return (Matrix(self.to_scipy()[:, used]), used) if 0 < used.size <= most else None
        X = self._source
        found = renumber(_indices(X), self.n_features, most)
        if found is None:
            return None
        narrow = sparse.csr_matrix((X.shape[0], found[0].size))
        narrow.data, narrow.indices, narrow.indptr = X.data[: found[1].size], found[1], X.indptr
        return Matrix(narrow, self._order), found[0]

    def with_full_columns_centred(self) -> tuple["Matrix", Floats]:
        """The matrix, and what was taken off each column. Those that have zeros stay sparse."""
        full = np.flatnonzero(np.diff(self.columns.starts[:-1]) == self.n_rows)
        return (
            self.shared("centred", lambda: self._centred(full))
            if full.size
            else (self, np.zeros(self.n_features))
        )

    def _centred(self, full: Integers) -> tuple["Matrix", Floats]:
        columns, centres, values = self.columns, np.zeros(self.n_features), self.columns.values.copy()
        for feature in full:
            column = values[columns.starts[feature] : columns.starts[feature + 1]]
            centres[feature] = np.median(column)  # which one huge entry does not move
            column -= centres[feature]
        return _of_columns(Columns(self.n_rows, columns.starts[:-1], columns.rows, values)), centres

    def detach(self) -> None:
        """Copies the entries now, so that the caller may change or drop its matrix."""
        is_hashed = self.is_by_rows and self.n_features > max(self.entries, _FEWEST_TO_DROP)
        self._source, self._order = self._source[self._row_numbers()] if is_hashed else self.to_scipy(), None
        self.is_by_rows = is_hashed
        self._shared = {name: value for name, value in self._shared.items() if name == "columns"}

    def to_scipy(self) -> Any:
        """A CSC matrix on the memory of `columns`."""
        columns = self.columns
        matrix, end = sparse.csc_matrix((self.n_rows, self.n_features)), columns.starts[-2]
        # The constructor would copy the indices to the type of the offsets.
        matrix.data, matrix.indices = columns.values[:end], columns.rows[:end]
        matrix.indptr = columns.starts[:-1].astype(np.int32 if end <= MAX_ROWS else np.int64)
        return matrix

    def digest(self, order: Integers | None) -> str:
        """Of the entries, with the rows in an `order` that is the same at each call."""

        def make() -> str:
            columns = (self if order is None else self.take(order)).columns
            end = columns.starts[-1]
            return digest(columns.starts, columns.rows[:end], columns.values[:end])

        return self.shared("digest", make)

    def _row_numbers(self) -> Integers:
        return np.arange(self.n_rows, dtype=np.int64) if self._order is None else self._order


def _of_columns(columns: Columns) -> Matrix:
    matrix = Matrix(sparse.csc_matrix((columns.n_rows, columns.n_features)))
    matrix._shared["columns"] = columns
    matrix._source = matrix.to_scipy()
    return matrix


def to_rows(X: Any, order: Integers | None) -> Rows:
    """The rows `order` of a checked CSR matrix, on its own arrays if they hold doubles."""
    offsets, count = X.indptr.astype(np.int64, copy=False), X.indptr[-1]
    starts, ends = (
        np.ascontiguousarray(part if order is None else part[order]) for part in (offsets[:-1], offsets[1:])
    )
    return Rows(starts, ends, _indices(X), np.ascontiguousarray(X.data[:count], np.float64), X.shape[1])


def _indices(X: Any) -> Any:
    return np.ascontiguousarray(
        X.indices[: X.indptr[-1]], np.int32 if X.indices.dtype == np.int32 else np.int64
    )


def to_columns(X: Any, order: Integers) -> Columns:
    """The rows `order` of a checked matrix."""
    if not sparse.issparse(X):
        return transpose.from_dense(X, order)
    count = X.indptr[-1]
    data = X.data[:count]
    arrays = (
        np.ascontiguousarray(X.indptr, np.int64),
        _indices(X),
        np.ascontiguousarray(data, np.float32 if data.dtype == np.float32 else np.float64),
    )
    if X.format == "csr":
        return transpose_csr.from_csr(*arrays, X.shape[1], order)
    return transpose.from_csc(*arrays, X.shape[0], order)
