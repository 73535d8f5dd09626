"""The matrix as the solvers see it: products, and a layout that is built on demand and then shared."""

import threading
from typing import Any

import numpy as np
from scipy import sparse

from jaguar._base.digest import digest
from jaguar._base.typing import Floats, Integers
from jaguar_c.matrix import transpose, transpose_csr
from jaguar_c.matrix.columns import Columns

MAX_ROWS = 2**31 - 1


class Matrix:
    """The rows `order` of a checked matrix, or all of them. Classes, folds and paths share one."""

    def __init__(self, X: Any, order: Integers | None = None) -> None:
        self.n_rows: int = X.shape[0] if order is None else order.size
        self.n_features: int = X.shape[1]
        if self.n_rows > MAX_ROWS:
            raise ValueError(f"X has {self.n_rows} rows, and at most {MAX_ROWS} are supported")
        self._source, self._order = X, order
        self._columns: Columns | None = None
        self._digest: str | None = None
        self._lock = threading.RLock()

    @property
    def columns(self) -> Columns:
        with self._lock:
            if self._columns is None:
                self._columns = to_columns(self._source, self._row_numbers())
            return self._columns

    def times(self, w: Floats) -> Floats:
        """X @ w. A last entry of w, beyond the features, is the intercept."""
        return self.columns.times(w)

    def transposed_times(self, values: Floats) -> Floats:
        """X.T @ values, and then their sum, which is the intercept's entry."""
        return self.columns.power_sums(values, 1)

    def take(self, rows: Integers) -> "Matrix":
        """Some of the rows, each at most once."""
        return Matrix(self._source, self._row_numbers()[rows])

    def detach(self) -> None:
        """Copies the entries now, so that the caller may change or drop its matrix."""
        self._source, self._order = self.to_scipy(), None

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
        with self._lock:
            if self._digest is None:
                columns = (self if order is None else self.take(order)).columns
                end = columns.starts[-1]
                self._digest = digest(columns.starts, columns.rows[:end], columns.values[:end])
            return self._digest

    def _row_numbers(self) -> Integers:
        return np.arange(self.n_rows, dtype=np.int64) if self._order is None else self._order


def to_columns(X: Any, order: Integers) -> Columns:
    """The rows `order` of a checked matrix."""
    if not sparse.issparse(X):
        return transpose.from_dense(X, order)
    count = X.indptr[-1]
    indices, data = X.indices[:count], X.data[:count]
    arrays = (
        np.ascontiguousarray(X.indptr, np.int64),
        np.ascontiguousarray(indices, np.int32 if indices.dtype == np.int32 else np.int64),
        np.ascontiguousarray(data, np.float32 if data.dtype == np.float32 else np.float64),
    )
    if X.format == "csr":
        return transpose_csr.from_csr(*arrays, X.shape[1], order)
    return transpose.from_csc(*arrays, X.shape[0], order)
