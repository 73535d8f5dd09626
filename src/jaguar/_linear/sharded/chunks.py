"""Dask arrays and frames, as chunks of whole rows. Dask is imported only once a user's object is from it."""

import itertools
import math
import sys
from typing import Any

import numpy as np
from scipy import sparse

from jaguar._base import checks
from jaguar._libsvm.compact import MOST_ENTRIES
from jaguar._problem.dask_input import is_dask, is_dask_frame
from jaguar._problem.input import check_matrix


def current_client() -> Any:
    """The Dask client in use, or None."""
    if (distributed := sys.modules.get("distributed")) is None:
        return None
    try:
        return distributed.get_client()
    except ValueError:
        return None


def by_rows(X: Any) -> Any:
    """A Dask array whose chunks hold whole rows. X may also be a Dask frame, or a matrix in memory."""
    import dask.array

    if not is_dask(X):
        matrix = check_matrix(X)
        matrix, entries = (matrix.tocsr(), matrix.nnz) if sparse.issparse(matrix) else (matrix, matrix.size)
        height = max(matrix.shape[0] * MOST_ENTRIES // max(entries, MOST_ENTRIES), 1)
        return dask.array.from_array(matrix, chunks=(height, -1), asarray=False, name=False)
    X = _as_array(X)
    if X.ndim != 2:
        raise ValueError(f"X must have two axes, rows and features, but its shape is {X.shape}")
    if math.isnan(X.shape[1]):
        raise ValueError("the width of X is not known; call X.compute_chunk_sizes() first")
    return X if X.numblocks[1] == 1 else X.rechunk({1: -1})


def _chunked_like(X: Any, name: str, array: Any) -> Any:
    """An array with an entry for each row of X, in the chunks of X."""
    import dask.array

    heights = X.chunks[0]
    if math.isnan(X.shape[0]) or math.isnan(array.shape[0]):
        return array if array.ndim == 1 or array.numblocks[1] == 1 else array.rechunk({1: -1})
    if array.shape[0] != X.shape[0]:
        raise ValueError(
            f"X and {name} differ in length: X has {X.shape[0]} rows and {name} has {array.shape[0]}"
        )
    chunks = (heights, *((size,) for size in array.shape[1:]))
    return array.rechunk(chunks) if is_dask(array) else dask.array.from_array(array, chunks, name=False)


def row_chunks(X: Any, **others: Any) -> list[tuple[Any, ...]]:
    """For each chunk of rows, the delayed parts of X and of the other arrays."""
    X = by_rows(X)
    for name, value in others.items():
        if checks.has_nulls(value):
            checks.none_missing(name, value)
    given = {name: _as_array(value) for name, value in others.items() if np.ndim(value)}
    if not all(is_dask(array) and array.numblocks[0] == X.numblocks[0] for array in given.values()):
        X, given = _with_sizes(X), {name: _with_sizes(array) for name, array in given.items()}
    arrays = X, *(others | {name: _chunked_like(X, name, array) for name, array in given.items()}).values()
    columns = (array.to_delayed().ravel() if is_dask(array) else itertools.repeat(array) for array in arrays)
    return list(zip(*columns, strict=False))


def _with_sizes(array: Any) -> Any:
    """Chunks can be cut anew only once their sizes are known, which takes a pass over them."""
    return array.copy().compute_chunk_sizes() if math.isnan(array.shape[0]) else array


def _as_array(value: Any) -> Any:
    if is_dask_frame(value):
        return value.to_dask_array()
    if not is_dask(value):
        return np.asanyarray(value)
    return value.data if hasattr(type(value), "coords") else value  # an xarray wraps one
