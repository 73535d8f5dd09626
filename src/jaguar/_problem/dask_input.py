"""Keeps the rows of a user's Dask collections in step. Dask is imported only if one of them is given.

Dask optimises each collection by itself. So two selections from one frame are shuffled apart, and read from
Parquet in different partitions, unless they are computed in one call or are parts of one expression.
"""

import math
import sys
from typing import Any

import numpy as np


def is_dask(value: Any) -> bool:
    dask = sys.modules.get("dask")
    return dask is not None and dask.is_dask_collection(value) and hasattr(value, "ndim")


def is_dask_frame(value: Any) -> bool:
    """A series too."""
    return hasattr(type(value), "to_dask_array")


def gathered(*values: Any) -> list[Any]:
    """The values, with the Dask collections among them computed together."""
    results = dict(enumerate(values))
    for kind in (True, False):  # Dask does not optimise frames and arrays in one graph.
        if lazy := {
            at: each for at, each in results.items() if is_dask(each) and is_dask_frame(each) == kind
        }:
            results |= zip(lazy, sys.modules["dask"].compute(*lazy.values()), strict=True)
    return list(results.values())


def in_step(*values: Any) -> list[Any]:
    """The values, where Dask frames with the same partitions have become arrays of one computation."""
    frames = {at: value for at, value in enumerate(values) if is_dask_frame(value)}
    if len(frames) < 2 or len({frame.npartitions for frame in frames.values()}) > 1:
        return list(values)
    import dask.array
    import dask.dataframe

    metas = [dask.dataframe.utils.make_meta(frame) for frame in frames.values()]
    options = {"enforce_metadata": False, "transform_divisions": False, "align_dataframes": False}
    joined = dask.dataframe.map_partitions(_as_arrays, *frames.values(), meta=metas[0], **options)
    # Frames from different sources may have their small partitions merged in different ways.
    sources = joined.optimize(fuse=False).expr.dependencies() if hasattr(type(joined), "expr") else []
    if len({source.npartitions for source in sources}) > 1:
        return list(values)
    partitions, results = joined.to_delayed(), list(values)
    for place, (at, meta) in enumerate(zip(frames, _as_arrays(*metas), strict=True)):
        shape = math.nan, *meta.shape[1:]
        chunks = [dask.array.from_delayed(parts[place], shape, meta=meta) for parts in partitions]
        results[at] = dask.array.concatenate(chunks)
    return results


def _as_arrays(*parts: Any) -> tuple[Any, ...]:
    return tuple(map(np.asarray, parts))
