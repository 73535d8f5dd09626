"""From a user's X, a matrix or a table, to the matrix that multiplies the weights."""

from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from jaguar._problem.dask_input import gathered, is_dask
from jaguar._problem.input import check_feature_names, check_matrix, column_names, feature_names
from jaguar._problem.table_matrix import TableMatrix
from jaguar._tables.encoding import encode, learn, merged_levels
from jaguar._tables.frames import Factor, categorical_columns, columns_of, factor_of, numbers_of
from jaguar._tables.schema import Schema


def has_categories(X: Any) -> bool:
    return column_names(X) is not None and bool(categorical_columns(X))


def training_design(X: Any, complete: Collection[str] = ()) -> tuple[Schema, Any]:
    """The schema of X, and its checked matrix. The columns `complete` keep levels that no row has."""
    if (names := column_names(X)) is not None and (categorical := categorical_columns(X)):
        schema, matrix = learn(X, names, categorical, complete)
        return schema, TableMatrix(matrix)
    return Schema(feature_names(X)), _check_numbers(X)


def design_matrix(X: Any, schema: Schema) -> Any:
    """The checked matrix of X for a model of this schema.

    A model with categories also takes rows with a value for each of its table's columns, and a matrix that
    already has a column for each weight.
    """
    if isinstance(X, TableMatrix):
        return X
    check_feature_names(X, schema.names)
    if not schema.levels or schema.names is None or sparse.issparse(X):
        return _check_numbers(X)
    if (names := column_names(X)) is None:
        X = X if isinstance(X, np.ndarray) else np.array(X, dtype=object)
        if X.ndim != 2:
            raise ValueError("X must be a table, or a list of rows with a value for each of feature_names")
        if X.shape[1] == schema.width and (X.dtype.kind in "fiub" or schema.width > len(schema.names)):
            return check_matrix(X)
    if (count := X.shape[1] if names is None else len(names)) != len(schema.names):
        raise ValueError(f"X has {count} columns, but the model's table has {len(schema.names)}")
    return TableMatrix(encode(X, schema))


def widened(schema: Schema, X: Any) -> Schema:
    """The schema with any further levels that the table X has."""
    if not schema.levels or schema.names is None or column_names(X) is None:
        return schema
    check_feature_names(X, schema.names)
    factors = zip(schema.levels, factors_of(X, [*map(schema.names.index, schema.levels)]), strict=True)
    return Schema(schema.names, {name: merged_levels(schema.levels[name], each) for name, each in factors})


def factors_of(X: Any, places: list[int]) -> list[Factor]:
    """Of some columns, for their levels. A Dask frame sends only its distinct values."""
    if not is_dask(X):
        columns = columns_of(X)
        return [factor_of(columns[at]) for at in places]
    distinct = []
    for column in (X[X.columns[at]] for at in places):
        is_unknown = str(column.dtype) == "category" and not column.cat.known
        distinct.append((column.astype(object) if is_unknown else column).drop_duplicates())
    return [*map(factor_of, gathered(*distinct))]


def _check_numbers(X: Any) -> Any:
    """An error in a table names its column."""
    try:
        return check_matrix(X)
    except ValueError:
        columns = []
        with suppress(Exception):  # not every table is one that can be read by columns
            columns = list(zip(column_names(X) or (), columns_of(X), strict=True))
        for name, column in columns:
            numbers_of(name, column, takes_times=True)
        raise
