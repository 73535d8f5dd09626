"""Checks a user's matrix, so that compiled code can trust it."""

from typing import Any

import numpy as np
from scipy import sparse


def check_matrix(X: Any) -> Any:
    """X as a finite float array, or as a sound CSR or CSC matrix. It is copied only if it must be."""
    if hasattr(X, "sparse") and hasattr(X.sparse, "to_coo"):  # a data frame of sparse columns
        X = X.sparse.to_coo()
    matrix = X if sparse.issparse(X) else _as_array(X)
    if matrix.ndim != 2:
        raise ValueError(f"X must have two axes, rows and features, but its shape is {matrix.shape}")
    if matrix.dtype.kind == "c":
        raise ValueError("X holds complex numbers, which are not supported")
    if sparse.issparse(matrix):
        check_indices(matrix)
        matrix = matrix if matrix.format in ("csr", "csc") else matrix.astype(np.float64).tocsr()
    entries = matrix.data[: matrix.indptr[-1]] if sparse.issparse(matrix) else matrix
    with np.errstate(over="ignore", invalid="ignore"):
        # The sum needs no memory; only if it is not finite do the entries need a closer look.
        if not np.isfinite(entries.sum()) and not np.isfinite(entries).all():
            raise ValueError(f"X contains {'NaN' if np.isnan(entries).any() else 'infinity'}")
    return matrix


def check_indices(X: Any) -> None:
    """Refuse a sparse matrix whose indices would take compiled code, SciPy's too, outside its arrays."""
    if X.format == "coo":
        if not len(X.row) == len(X.col) == len(X.data):
            raise ValueError("X is malformed: its row, col and data differ in length")
        _check_range("row", X.row, X.shape[0])
        _check_range("column", X.col, X.shape[1])
    elif X.format in ("csr", "csc", "bsr"):
        rows, columns = np.floor_divide(X.shape, X.blocksize) if X.format == "bsr" else X.shape
        major, minor = (columns, rows) if X.format == "csc" else (rows, columns)
        offsets = X.indptr
        if offsets.shape != (major + 1,) or offsets[0] != 0 or (offsets[1:] < offsets[:-1]).any():
            raise ValueError(f"X is malformed: its indptr must be {major + 1} rising offsets that start at 0")
        if offsets[-1] > min(len(X.indices), len(X.data)):
            raise ValueError("X is malformed: its indptr points past its indices or data")
        _check_range("row" if X.format == "csc" else "column", X.indices[: offsets[-1]], minor)


def _as_array(X: Any) -> Any:
    try:
        array = np.asarray(X)
        if array.dtype in (np.float32, np.float64) or array.dtype.kind == "c":
            return np.require(array, requirements="A")
        return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"X must be a matrix of numbers: {error}") from None


def _check_range(axis: str, indices: Any, limit: int) -> None:
    if indices.dtype.kind not in "iu":
        raise ValueError(f"X is malformed: its {axis} indices are not integers")
    for index in (indices.min(), indices.max()) if indices.size else ():
        if not 0 <= index < limit:
            raise ValueError(f"X has the {axis} index {index}, outside its shape, which has {limit} {axis}s")
