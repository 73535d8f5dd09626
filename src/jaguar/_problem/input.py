"""Checks a user's matrix, so that compiled code can trust it."""

import numbers
import sys
from typing import Any

import numpy as np
from scipy import sparse

from jaguar._base import checks
from jaguar._problem.matrix import Matrix

_NAMES_SHOWN = 5


def check_matrix(X: Any) -> Any:
    """X as a finite float array, or as a sound CSR or CSC matrix. It is copied only if it must be.

    A `Matrix` is taken as it is.
    """
    if isinstance(X, Matrix):
        return X
    X = X.compute() if hasattr(X, "__dask_graph__") else X
    X = from_sparse_frame(X) if is_sparse_frame(X) else X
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


def is_sparse_frame(X: Any) -> bool:
    """Whether X is a pandas frame with at least one sparse column."""
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(X, pandas.DataFrame):
        return False
    return any(isinstance(dtype, pandas.SparseDtype) for dtype in X.dtypes)


def from_sparse_frame(frame: Any) -> Any:
    """A CSC matrix, made column by column. The frame's own `to_coo` takes any fill value for 0."""
    rows, values = [], []
    for _, series in frame.items():
        column = series.array
        if hasattr(column, "sp_values") and _as_array([column.fill_value])[0] == 0:
            places, entries = column.sp_index.to_int_index().indices, _as_array(column.sp_values)
        else:
            places, entries = np.arange(len(column)), _as_array(column)
        rows.append(places[entries != 0])
        values.append(entries[entries != 0])
    starts = np.cumsum([0, *map(len, rows)])
    return sparse.csc_matrix((np.concatenate(values), np.concatenate(rows), starts), shape=frame.shape)


def column_names(X: Any) -> list[str] | None:
    """Those of a table."""
    # An Arrow table's `columns` are its contents.
    found = next((getattr(X, name) for name in ("column_names", "columns") if hasattr(type(X), name)), None)
    return None if found is None else [str(name) for name in found]


def feature_names(X: Any) -> list[str] | None:
    """The names of a data frame's columns, unless they are only its places 0, 1, 2 and so on."""
    if (names := column_names(X)) is None:
        return None
    is_numbered = all(isinstance(name, numbers.Integral) and name == at for at, name in enumerate(X.columns))
    return None if is_numbered else names


def check_feature_names(X: Any, expected: list[str] | None) -> None:
    """Refuses a data frame whose columns are not those of the training frame, in their order."""
    names = None if expected is None else feature_names(X)
    if names is None or expected is None or names == expected:
        return
    differences = [
        f"{kind}: {', '.join(map(repr, sorted(some)[:_NAMES_SHOWN]))}{', ...' * (len(some) > _NAMES_SHOWN)}"
        for kind, some in (("missing", {*expected} - {*names}), ("unseen", {*names} - {*expected}))
        if some
    ]
    cause = "; ".join(differences) or "they are in another order; X[model.feature_names] restores it"
    raise ValueError(f"the feature names of X are not those that the model was trained on ({cause})")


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
    if isinstance(X, np.ma.MaskedArray) and np.ma.is_masked(X):
        raise ValueError("X has masked entries; fill them in, or drop their rows")
    checks.none_missing("X", X)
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
