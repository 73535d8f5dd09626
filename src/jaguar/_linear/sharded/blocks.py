"""A block of rows, sparse or dense, and its products.

The products see one more column than the block has, a last one of ones. They take a range of the rows, and
arrays with a column for each output.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from jaguar._base import checks
from jaguar._base.typing import Floats, Integers
from jaguar._libsvm.compact import (
    MOST_ENTRIES,
    CompactRows,
    Labels,
    Layout,
    ParsedBlock,
    compact,
    label_set_word,
)
from jaguar._problem.input import check_matrix
from jaguar._problem.labels import as_labels, check_none_missing, check_offset, label_matrix, target_matrix
from jaguar_c.sharded import products


class SparseRows:
    def __init__(self, rows: CompactRows) -> None:
        self._rows, self.columns, self._values = rows, rows.columns, rows.entry_values()
        self.nbytes = sum(array.nbytes for array in rows)

    def counts(self) -> NDArray[np.intp]:
        """The entries of each column."""
        return np.bincount(self._rows.indices, minlength=self.columns.size)

    def column_sums(self, of: Callable[[NDArray[Any]], NDArray[Any]]) -> Floats:
        return np.asarray(np.bincount(self._rows.indices, of(self._values), self.columns.size), float)

    def to_scipy(self, features: int) -> Any:
        return self._rows.to_scipy(features)

    def times(self, rows: slice, weights: Floats) -> Floats:
        return products.times(*self._arrays(rows), weights)

    def add_transposed(self, rows: slice, factors: Floats, out: Floats, squared: bool = False) -> None:
        products.add_transposed(*self._arrays(rows), np.ascontiguousarray(factors), out, squared)

    def add_gram(self, rows: slice, places: NDArray[np.int32], factors: Floats, out: Floats) -> None:
        """Adds at least the lower triangle of X.T @ diag(factors) @ X, at the `places` that are not -1."""
        products.add_gram(*self._arrays(rows), places, np.ascontiguousarray(factors), out)

    def _arrays(self, rows: slice) -> tuple[NDArray[np.int32], NDArray[np.int32], NDArray[Any]]:
        return self._rows.starts[rows.start : rows.stop + 1], self._rows.indices, self._values


class DenseRows:
    def __init__(self, X: NDArray[Any]) -> None:
        self._X, self.nbytes = X, X.nbytes
        self.columns: Integers = np.arange(X.shape[1], dtype=np.int64)

    def counts(self) -> NDArray[np.intp]:
        return np.asarray(np.count_nonzero(self._X, axis=0))

    def column_sums(self, of: Callable[[NDArray[Any]], NDArray[Any]]) -> Floats:
        return np.asarray(of(self._X).sum(axis=0, dtype=np.float64))

    def to_scipy(self, features: int) -> Any:
        return self._X

    def times(self, rows: slice, weights: Floats) -> Floats:
        if weights.shape[1] == 1:  # Unlike BLAS, this rounds a row alike in any block.
            return np.asarray(np.einsum("ij,j", self._X[rows], weights[:-1, 0])[:, np.newaxis] + weights[-1])
        return np.asarray(self._X[rows] @ weights[:-1] + weights[-1])

    def add_transposed(self, rows: slice, factors: Floats, out: Floats, squared: bool = False) -> None:
        out[:-1] += (np.square(self._X[rows], dtype=np.float64) if squared else self._X[rows]).T @ factors
        out[-1] += factors.sum(axis=0)

    def add_gram(self, rows: slice, places: NDArray[np.int32], factors: Floats, out: Floats) -> None:
        is_placed, roots = places[:-1] >= 0, np.sqrt(factors)[:, np.newaxis]
        scaled = np.hstack(
            [self._X[rows] if is_placed.all() else self._X[rows, is_placed], np.ones_like(roots)]
        )
        scaled *= roots
        found = np.append(places[:-1][is_placed], len(out) - 1)
        out[np.ix_(found, found)] += scaled.T @ scaled


@dataclass(frozen=True, eq=False)
class Block:
    """At least one row."""

    X: SparseRows | DenseRows
    labels: Labels
    weights: Floats | None = None
    offset: Floats | None = None
    first_row: int = 0  # its number among all the rows

    def __len__(self) -> int:
        return len(self.labels.numbers)

    def __sizeof__(self) -> int:
        """Dask spills and places data by this."""
        arrays = self.X, self.labels.numbers, self.weights, self.offset
        return sum(array.nbytes for array in arrays if array is not None)


def settled(
    parsed: ParsedBlock, layout: Layout, weights: Floats | None, offset: Floats | None, first_row: int = 0
) -> Block:
    """The block of some rows of files, once the layout of them all is known."""
    rows = parsed.rows._replace(columns=layout.columns(parsed.rows.columns))
    return Block(SparseRows(rows), parsed.labels, weights, offset, first_row)


def blocks_of(X: Any, y: Any, weights: Any = None, offset: Any = None, targets: int = 1) -> list[Block]:
    """Checks a chunk of a user's arrays, and cuts it into blocks."""
    matrix = check_matrix(as_scipy(X))
    labels = _as_labels(as_scipy(y)) if targets == 1 else target_matrix(y, targets)
    rows = matrix.shape[0]
    for name, array in (("y", labels), ("sample_weight", weights), ("offset", offset)):
        if np.ndim(array) and len(array) != rows:
            raise ValueError(f"X and {name} differ in length: their chunks have {rows} and {len(array)} rows")
    if not rows:
        return []
    weights = None if weights is None else checks.weights("sample_weight", weights, rows)
    offset = None if offset is None else check_offset(offset, rows)
    return [
        Block(part, _checked(labels[span]), rows_of(weights, span), rows_of(offset, span))
        for span, part in _cut(matrix)
    ]


def rows_of(array: Floats | None, rows: slice) -> Floats | None:
    return None if array is None else array[rows]


def as_scipy(X: Any) -> Any:
    """A chunk may also be an array of the package `sparse`, as those of dask-ml are."""
    return X.tocsr() if hasattr(X, "tocsr") and not sparse.issparse(X) else X


def _cut(matrix: Any) -> Iterator[tuple[slice, SparseRows | DenseRows]]:
    if sparse.issparse(matrix):
        matrix = matrix.tocsr()
        if not matrix.has_canonical_format:
            matrix = matrix.astype(np.float64)  # a copy, so that the caller's is not changed
            matrix.sum_duplicates()
        starts = matrix.indptr
    else:
        starts = np.arange(len(matrix) + 1) * matrix.shape[1]
    cuts = np.searchsorted(starts, np.arange(MOST_ENTRIES, starts[-1], MOST_ENTRIES))
    for first, end in itertools.pairwise(sorted({0, *cuts.tolist(), matrix.shape[0]})):
        if sparse.issparse(matrix):
            entries = slice(starts[first], starts[end])
            arrays = starts[first : end + 1] - starts[first], matrix.indices[entries], matrix.data[entries]
            yield slice(first, end), SparseRows(compact(*arrays))
        else:
            yield slice(first, end), DenseRows(matrix[first:end])


def _as_labels(y: Any) -> NDArray[Any]:
    """A row of a 0/1 matrix becomes one word, as a file's several labels do."""
    labels = y if sparse.issparse(y) else as_labels(y)
    if labels.ndim != 2:
        return np.asarray(labels)
    marks = label_matrix(labels)
    spans = itertools.pairwise(marks.indptr.tolist())
    return np.array([label_set_word(marks.indices[start:end]) for start, end in spans], dtype=str)


def _checked(labels: NDArray[Any]) -> Labels:
    if labels.dtype.kind in "fc" and labels.ndim == 1:
        checks.finite_array("y", labels)
    check_none_missing(labels)
    try:
        return Labels.of(labels)
    except TypeError:
        raise ValueError("y has labels of mixed types, which do not sort") from None
