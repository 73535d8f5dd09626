"""Predictions for rows that are not in memory: lazy for Dask arrays, and streamed for files."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np

from jaguar._base.warn import warn_caller
from jaguar._libsvm.lazy import LibsvmFiles
from jaguar._linear.sharded.blocks import as_scipy, rows_of
from jaguar._linear.sharded.chunks import by_rows, row_chunks
from jaguar._linear.sharded.shards import for_each_row
from jaguar._models.dask_tables import encoded_in_step
from jaguar._problem.dask_input import is_dask
from jaguar._problem.input import check_feature_names
from jaguar._problem.loss import Loss
from jaguar._tables.schema import Schema


class Predictor(Protocol):
    """What is needed of a model here."""

    zero_based: bool
    feature_names: list[str] | None
    has_offset: bool
    _loss: Loss

    @property
    def n_features(self) -> int: ...

    @property
    def _schema(self) -> Schema: ...


Method = Callable[[Any, Any, Any], Any]


def is_lazy(X: Any) -> bool:
    return isinstance(X, LibsvmFiles) or is_dask(X)


def blockwise(method: Method, model: Predictor, X: Any, offset: Any) -> Any:
    """`method(model, X, offset)`, which gives a dense array with an entry for each row."""
    check_feature_names(X, model.feature_names)
    # This shows the form of the result, and gives any warning of a missing offset once.
    empty = method(model, np.zeros((0, model.n_features)), None if offset is None else 0.0)
    offset = 0.0 if offset is None and model.has_offset else offset
    if isinstance(X, LibsvmFiles):
        X = X.with_targets(model._loss.targets) if model._loss.targets > 1 else X
        return np.concatenate([empty, *_streamed(partial(method, model), model, X, offset)])

    import dask
    import dask.array

    X, offset = encoded_in_step(model._schema, X, offset)
    X, shared = by_rows(X), dask.delayed(model, traverse=False)
    if X.shape[1] != model.n_features and isinstance(dask.array.utils.meta_from_array(X), np.ndarray):
        raise ValueError(f"X has {X.shape[1]} features, but the model has {model.n_features}")
    tasks = (dask.delayed(_predict)(method, shared, *chunk) for chunk in row_chunks(X, offset=offset))
    shapes = ((height, *empty.shape[1:]) for height in X.chunks[0])
    chunks = [
        dask.array.from_delayed(task, shape, meta=empty) for task, shape in zip(tasks, shapes, strict=True)
    ]
    return dask.array.concatenate(chunks)


def _streamed(
    predict: Callable[[Any, Any], Any], model: Predictor, files: LibsvmFiles, offset: Any
) -> list[Any]:
    layout = files.layout(model.zero_based)
    if layout.features > model.n_features:
        warn_caller(f"X has {layout.features} features; those past {model.n_features} are dropped")
    offsets, start, parts = for_each_row("offset", offset, layout.rows), 0, []
    for X, _ in files.blocks(model.zero_based):
        rows = slice(start, start := start + X.shape[0])
        X.resize(X.shape[0], model.n_features)
        parts.append(predict(X, rows_of(offsets, rows)))
    return parts


def _predict(method: Method, model: Predictor, X: Any, offset: Any) -> Any:
    return method(model, as_scipy(X), offset)
