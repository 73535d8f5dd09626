"""`LinearModel.to_onnx`: the inputs and outputs around a model's graph. It needs the extra `onnx`."""

import itertools
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from onnx import helper, numpy_helper

from jaguar._models.fitted import Fitted
from jaguar._models.onnx_graph import (
    Graph,
    check_exportable,
    classification,
    dense_scores,
    labels_of,
    regression,
    weights_of,
)
from jaguar._tables.encoding import check_distinct
from jaguar._tables.schema import Level, level_key

# The oldest in which a scatter can add, so that old runtimes load the model.
_OPSETS, _IR_VERSION = {"": 16, "ai.onnx.ml": 2}, 8
_ROWS = "rows"


class _Parts:
    """Of an ONNX model. Its own tensors keep clear of the `reserved` names."""

    def __init__(self, reserved: Collection[str]) -> None:
        self.nodes: list[Any] = []
        self.constants: list[Any] = []
        self.inputs: list[Any] = []
        self.outputs: list[Any] = []
        self._reserved = reserved
        self._names = (name for count in itertools.count() if (name := f"t{count}") not in reserved)

    def add_node(self, operator: str, inputs: list[str], **attributes: Any) -> str:
        self.nodes.append(helper.make_node(operator, inputs, [name := next(self._names)], **attributes))
        return name

    def add_constant(self, value: Any) -> str:
        self.constants.append(numpy_helper.from_array(value, name := next(self._names)))
        return name

    def add_input(self, name: str, dtype: DTypeLike, *shape: int | str) -> str:
        self.inputs.append(_described(name, dtype, shape))
        return name

    def add_output(self, name: str, tensor: str, dtype: DTypeLike, *shape: int | str) -> None:
        while name in self._reserved:
            name += "_"
        self.nodes.append(helper.make_node("Identity", [tensor], [name]))
        self.outputs.append(_described(name, dtype, shape))


def onnx_model(model: Fitted, sparse: bool) -> Any:
    check_exportable(model)
    names = None if sparse else model.feature_names
    if model.has_offset and "offset" in (names or ()):
        raise ValueError(
            "the model has an offset and a column named 'offset', and ONNX inputs need distinct names"
        )
    parts = _Parts(set(names or ()))
    graph = Graph(parts.add_node, parts.add_constant)
    if sparse:
        scores = _sparse_scores(graph, parts, model)
    elif names is None:
        scores = dense_scores(graph, model, parts.add_input("X", np.float32, _ROWS, model.n_features))
    else:
        scores = _table_scores(graph, parts, model, names)
    if model.has_offset:
        scores = graph("Add", scores, _offsets(graph, parts, model))
    if model.classes is None:
        parts.add_output(
            "prediction", graph.cast(regression(graph, model, scores), np.float32), np.float32, _ROWS
        )
    else:
        labels, columns, are_probabilities = classification(graph, model, scores)
        if model.multilabel:
            parts.add_output("prediction", labels, np.int64, _ROWS, model.classes.size)
        else:
            parts.add_output("prediction", labels, labels_of(model).dtype, _ROWS)
        if are_probabilities:
            parts.add_output(
                "probabilities", graph.cast(columns, np.float32), np.float32, _ROWS, model.classes.size
            )
    domains = {"", *(node.domain for node in parts.nodes)}
    return helper.make_model(
        helper.make_graph(parts.nodes, "jaguar", parts.inputs, parts.outputs, parts.constants),
        producer_name="jaguar-c",
        ir_version=_IR_VERSION,
        opset_imports=[helper.make_opsetid(domain, _OPSETS[domain]) for domain in sorted(domains)],
    )


def _sparse_scores(graph: Graph, parts: _Parts, model: Fitted) -> str:
    indptr, indices = (
        parts.add_input("indptr", np.int64, "rows_and_one"),
        parts.add_input("indices", np.int64, "entries"),
    )
    values, width = parts.add_input("values", np.float32, "entries"), np.int64(model.n_features)
    one, outputs = np.array([1], np.int64), np.array([len(model.coef)], np.int64)
    # A feature that the model lacks gets the last row of weights, which is 0.
    places = graph("Where", graph("Less", indices, np.int64(0)), width, graph("Min", indices, width))
    terms = graph(
        "Mul",
        graph.take(_padded_weights(model), places),
        graph.reshape(graph.cast(values, np.float64), -1, 1),
    )
    # Each entry's row is the count of the rows that end at it or before it.
    count, ends = graph("Shape", indices), graph("Slice", indptr, one, graph("Shape", indptr))
    rows = graph("Shape", ends)
    marks = graph("Expand", np.int64(0), graph("Add", count, one))
    marks = graph("ScatterElements", marks, ends, graph("Expand", one, rows), reduction="add")
    row_of = graph.reshape(graph("Slice", graph("CumSum", marks, np.int64(0)), 0 * one, count), -1, 1)
    start = graph("Expand", model.intercept.astype(np.float64), graph("Concat", rows, outputs, axis=0))
    return graph(
        "ScatterElements", start, graph("Expand", row_of, graph("Shape", terms)), terms, reduction="add"
    )


def _table_scores(graph: Graph, parts: _Parts, model: Fitted, names: list[str]) -> str:
    check_distinct(names)
    schema, weights, numbers, terms = model._schema, _padded_weights(model), [], []
    for name in names:
        if name not in schema.levels:
            numbers.append(graph.reshape(parts.add_input(name, np.float32, _ROWS), -1, 1))
            continue
        span, (dtype, keys) = schema.spans[name], _level_keys(schema.levels[name])
        column = parts.add_input(name, dtype, _ROWS)
        kind = {"keys_strings": list(keys)} if dtype is object else {"keys_int64s": list(keys)}
        column = graph.cast(column, np.int64) if dtype is bool else column
        codes = graph(
            "LabelEncoder",
            column,
            domain="ai.onnx.ml",
            values_int64s=list(keys.values()),
            default_int64=len(span),
            **kind,
        )
        terms.append(graph.take(weights[[*span, -1]], codes))
    if numbers:
        matrix = graph.cast(graph("Concat", *numbers, axis=1), np.float64)
        terms.append(graph("MatMul", matrix, weights[schema.number_columns]))
    return graph("Sum", *terms, model.intercept.astype(np.float64))


def _level_keys(levels: list[Level]) -> tuple[Any, dict[Any, int]]:
    """The type of a column's input, and the place of the level for each of its values."""
    if all(isinstance(level, int) and abs(level) < 2**63 for level in levels):
        dtype = bool if all(isinstance(level, bool) for level in levels) else np.int64
        return dtype, {int(level or 0): at for at, level in enumerate(levels)}
    # A tensor of text has no null, so the empty text stands for it, unless that is a level itself.
    return object, {level_key(level) or "": at for at, level in reversed(list(enumerate(levels)))}


def _offsets(graph: Graph, parts: _Parts, model: Fitted) -> str:
    outputs = len(model.coef)
    if model.settings.get("offset_columns"):
        return graph.cast(parts.add_input("offset", np.float32, _ROWS, outputs), np.float64)
    offset = graph.reshape(graph.cast(parts.add_input("offset", np.float32, _ROWS), np.float64), -1, 1)
    # It goes to every class, or to the first of several predictors.
    return graph("Mul", offset, np.ones(outputs) if model.classes is not None else np.eye(outputs)[0])


def _padded_weights(model: Fitted) -> Any:
    return np.pad(weights_of(model), [(0, 1), (0, 0)])


def _described(name: str, dtype: DTypeLike, shape: tuple[int | str, ...]) -> Any:
    return helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(np.dtype(dtype)), shape)
