"""Dask frames with categories, whose partitions are encoded where they are."""

from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from jaguar._linear.sharded.chunks import by_rows
from jaguar._problem.dask_input import in_step, is_dask_frame
from jaguar._problem.design import factors_of, has_categories
from jaguar._problem.input import check_feature_names, column_names, feature_names
from jaguar._problem.table_matrix import TableMatrix
from jaguar._tables.encoding import Coded, check_distinct, encode, levels_of
from jaguar._tables.frames import categorical_columns
from jaguar._tables.schema import Schema


def lazy_schema(X: Any, complete: Collection[str]) -> Schema:
    """As a fit in memory would find it. That takes a pass over the categorical columns."""
    if (names := column_names(X)) is None or not has_categories(X):
        return Schema(feature_names(X))
    check_distinct(names)
    places = categorical_columns(X)
    found = zip(places, factors_of(X, places), strict=True)
    return Schema(names, {names[at]: levels_of(factor, names[at] in complete) for at, factor in found})


def encoded_in_step(schema: Schema, X: Any, *others: Any) -> list[Any]:
    """As `in_step`, where a frame with categories has become a Dask array of sparse one-hot chunks."""
    if not (schema.levels and is_dask_frame(X)):
        return in_step(X, *others)
    import dask.dataframe

    check_feature_names(X, schema.names)
    # The codes travel as a frame of numbers, which `in_step` keeps in line with the others.
    meta = dask.dataframe.utils.make_meta(dict.fromkeys(range(len(X.columns)), np.float64))
    packed, *rest = in_step(X.map_partitions(partial(_packed, schema), meta=meta), *others)
    array = by_rows(packed)
    chunks = array.chunks[0], (schema.width,)
    return [array.map_blocks(partial(_one_hot, schema), chunks=chunks, meta=sparse.csr_matrix((0, 0))), *rest]


def _packed(schema: Schema, frame: Any) -> Any:
    table = encode(frame, schema)
    numbers = table.numbers.toarray() if sparse.issparse(table.numbers) else table.numbers
    return type(frame)(np.hstack([table.codes, numbers]), index=frame.index)


def _one_hot(schema: Schema, packed: Any) -> Any:
    codes, numbers = np.hsplit(packed, [len(schema.levels)])
    return TableMatrix(
        Coded(codes.astype(np.uint32, "C"), numbers, schema.number_columns, schema.width)
    ).tocsr()
