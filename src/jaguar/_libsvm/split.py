"""Checks the data to be written, and splits it into blocks of rows for the formatter."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from jaguar._base.typing import Floats, Integers
from jaguar_c.libsvm.text import Rows

# Entries and rows in a block: a megabyte or two of text.
BLOCK_ITEMS = 2**16


def split_rows(
    X: Any, y: Any, query_id: ArrayLike | None, *, zero_based: bool, multilabel: bool
) -> Iterator[Rows]:
    """Blocks of the rows. All is checked before this returns, so that no file is left half written."""
    matrix = _as_csr("X", X)
    height, width = matrix.shape
    labels, label_starts = _label_sets(y) if multilabel else _single_labels(y)
    if len(label_starts) - 1 != height:
        raise ValueError(f"X has {height:,} rows, but y has {len(label_starts) - 1:,}")
    _check_finite("X", matrix.data, matrix.indptr)
    _check_finite("y", labels, label_starts)
    query_ids = None if query_id is None else _query_ids(query_id, height)

    # These zeros go in the first row.
    marks = {width - 1, 0} if zero_based else {width - 1}
    empty_columns = [column for column in marks if width and not np.any(matrix.indices == column)]
    blank_rows = (np.diff(label_starts) == 0) & (np.diff(matrix.indptr) == 0) & (query_ids is None)
    if width == 0 and blank_rows.any():
        raise ValueError("a row with no labels cannot be written when X has no columns")

    def block(first: int, last: int) -> Rows:
        entries = slice(matrix.indptr[first], matrix.indptr[last])
        rows = Rows(
            label_starts=label_starts[first : last + 1],
            labels=labels,
            query_ids=None if query_ids is None else query_ids[first:last],
            entry_starts=matrix.indptr[first : last + 1].astype(np.int64) - entries.start,
            indices=matrix.indices[entries].astype(np.int64),
            values=np.ascontiguousarray(matrix.data[entries]),
        )
        for column in empty_columns if first == 0 else []:
            position = np.searchsorted(rows.indices[: rows.entry_starts[1]], column)
            _insert_zeros(rows, np.array([0]), np.array([position]), column)
        blank = np.flatnonzero(blank_rows[first:last] & (np.diff(rows.entry_starts) == 0))
        if len(blank):
            _insert_zeros(rows, blank, rows.entry_starts[blank], 0)
        rows.indices += 0 if zero_based else 1
        return rows

    items_before = matrix.indptr + np.arange(height + 1)
    cuts = np.searchsorted(items_before, np.arange(0, items_before[-1], BLOCK_ITEMS))
    return itertools.starmap(block, itertools.pairwise(np.union1d(cuts, [height]).tolist()))


def _insert_zeros(rows: Rows, row_numbers: NDArray[Any], positions: NDArray[Any], column: int) -> None:
    rows.indices = np.insert(rows.indices, positions, column)
    rows.values = np.insert(rows.values, positions, 0.0)
    rows.entry_starts += np.searchsorted(row_numbers, np.arange(len(rows.entry_starts)))


def _as_csr(name: str, X: Any) -> sparse.csr_matrix:
    """A float64 matrix with sorted, distinct indices. It may share memory with X, which is not changed."""
    if not sparse.issparse(X):
        X = _real_array(name, X)
    if X.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, not {X.dtype}")
    if X.ndim != 2:
        raise ValueError(f"{name} must have two dimensions, not {X.ndim}")
    # SciPy's conversions trust the indices. Its checks may rebind arrays, hence the new wrappers.
    if getattr(X, "format", None) in ("csr", "csc", "bsr"):
        type(X)((X.data, X.indices, X.indptr), shape=X.shape).check_format(full_check=True)
    elif getattr(X, "format", None) == "coo":
        X = sparse.coo_matrix((X.data, (X.row, X.col)), shape=X.shape)
    matrix: sparse.csr_matrix = sparse.csr_matrix(X, dtype=np.float64)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def _real_array(name: str, data: Any) -> Floats:
    try:
        array = np.asarray(data)
        if array.dtype.kind in "biufO":
            return np.asarray(array, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None
    raise ValueError(f"{name} must hold real numbers, not {array.dtype}")


def _single_labels(y: Any) -> tuple[Floats, Integers]:
    advice = "y must have one number for each row; for several labels, pass multilabel=True"
    if sparse.issparse(y) or (isinstance(y, list) and any(isinstance(row, tuple | set) for row in y)):
        raise ValueError(advice)
    labels = _real_array("y", y)
    if labels.ndim == 0 or labels.shape[1:] not in ((), (1,)):
        raise ValueError(advice)
    return labels.ravel(), np.arange(len(labels) + 1, dtype=np.int64)


def _label_sets(y: Any) -> tuple[Floats, Integers]:
    if getattr(y, "ndim", 1) == 2:
        indicator = _as_csr("y", y).copy()
        indicator.eliminate_zeros()
        if np.any(indicator.data != 1):
            raise ValueError("a matrix y must hold only 0 and 1; give other labels as a list of tuples")
        return indicator.indices.astype(np.float64), indicator.indptr.astype(np.int64)
    try:
        starts = np.cumsum([0, *map(len, y)], dtype=np.int64)
    except TypeError:
        raise ValueError("with multilabel=True, y must have a collection of labels for each row") from None
    labels = _real_array("y", list(itertools.chain.from_iterable(y)))
    if labels.shape != (starts[-1],):
        raise ValueError("with multilabel=True, each label in y must be one number")
    return labels, starts


def _query_ids(query_id: ArrayLike, height: int) -> Integers:
    given = np.asarray(query_id)
    if given.shape != (height,):
        raise ValueError(f"query_id must have shape ({height},), one id for each row, not {given.shape}")
    if given.dtype.kind in "iuf":
        with np.errstate(invalid="ignore"):
            ids = np.ascontiguousarray(given, dtype=np.int64)
        if np.array_equal(ids, given):
            return ids
    raise ValueError("query_id must hold whole numbers that fit in 64 bits")


def _check_finite(name: str, values: NDArray[Any], starts: NDArray[Any]) -> None:
    finite = np.isfinite(values)
    if not finite.all():
        position = np.argmin(finite)
        row = np.searchsorted(starts, position, side="right") - 1
        raise ValueError(f"{name} has {values[position]} in row {row}; the format holds finite numbers only")
