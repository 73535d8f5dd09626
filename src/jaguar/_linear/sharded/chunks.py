"""Dask arrays and frames, as chunks of whole rows. Dask is imported only once a user's object is from it."""

import itertools
import math
import sys
from typing import Any

import numpy as np
from scipy import sparse

from jaguar._libsvm.compact import MOST_ENTRIES
from jaguar._problem.input import check_matrix


def is_dask(X: Any) -> bool:
    return hasattr(X, "__dask_graph__") and hasattr(X, "ndim")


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


def chunked_like(X: Any, name: str, given: Any) -> Any:
    """An array with an entry for each row of X, in the chunks of X. None or a number stays as it is."""
    import dask.array

    if given is None or np.ndim(given) == 0:
        return given
    array = _as_array(given) if is_dask(given) else np.asanyarray(given)
    heights = X.chunks[0]
    if math.isnan(X.shape[0]) or math.isnan(array.shape[0]):
        if not is_dask(array) or array.numblocks[0] != len(heights):
            raise ValueError(
                f"the chunks of X and {name} do not match, and their sizes are not known; "
                "call compute_chunk_sizes() on the Dask arrays first"
            )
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
    arrays = X, *(chunked_like(X, name, given) for name, given in others.items())
    columns = (array.to_delayed().ravel() if is_dask(array) else itertools.repeat(array) for array in arrays)
    return list(zip(*columns, strict=False))


def _as_array(collection: Any) -> Any:
    return collection.to_dask_array() if hasattr(collection, "to_dask_array") else collection
