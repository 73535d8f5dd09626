"""Importing this module tells skl2onnx how to convert the estimators, also inside a pipeline.

As for scikit-learn's own, a regressor's output has the shape (rows, 1). A classifier's outputs are the label,
and each class's probability, or its score if the loss gives none.
"""

from typing import Any

import numpy as np
from onnx import numpy_helper
from skl2onnx import update_registered_converter
from skl2onnx.common.data_types import DoubleTensorType, FloatTensorType, Int64TensorType, StringTensorType

from jaguar._models.onnx_graph import (
    Graph,
    check_exportable,
    classification,
    dense_scores,
    labels_of,
    regression,
)
from jaguar.sklearn import JaguarClassifier, JaguarClassifierCV, JaguarRegressor, JaguarRegressorCV

__all__: list[str] = []


def _model_of(operator: Any) -> Any:
    """Refuses what one matrix of numbers, as skl2onnx passes it, cannot express."""
    check_exportable(model := operator.raw_operator.to_model())
    if model._levels or model.has_offset:
        need = "a table's levels" if model._levels else "an offset"
        raise ValueError(f"skl2onnx passes an estimator one matrix, and not {need}; use to_model().to_onnx()")
    if model.classes is None and hasattr(operator.raw_operator, "classes_"):
        raise ValueError("a classifier with a jaguar.Loss has no ONNX form")
    if model.classes is not None and labels_of(model).dtype.kind == "f":
        raise ValueError("skl2onnx takes labels that are whole numbers or text; use to_model().to_onnx()")
    return model


def _is_double(operator: Any) -> bool:
    return isinstance(operator.inputs[0].type, DoubleTensorType)


def _set_output_types(operator: Any) -> None:
    model, rows = _model_of(operator), operator.inputs[0].get_first_dimension()
    floats = DoubleTensorType if _is_double(operator) else FloatTensorType
    if model.classes is None:
        operator.outputs[0].set_type(floats([rows, 1]))
        return
    labels = StringTensorType if labels_of(model).dtype == object else Int64TensorType
    operator.outputs[0].set_type(labels([rows, model.classes.size] if model.multilabel else [rows]))
    operator.outputs[1].set_type(floats([rows, model.classes.size]))


def _convert(scope: Any, operator: Any, container: Any) -> None:
    def add_node(kind: str, inputs: list[str], output: str | None = None, **attributes: Any) -> str:
        output = output or scope.get_unique_variable_name(kind)
        container.add_node(kind, inputs, output, name=scope.get_unique_operator_name(kind), **attributes)
        return str(output)

    def add_constant(value: Any) -> str:
        tensor = numpy_helper.from_array(value, name := scope.get_unique_variable_name("constant"))
        content = list(tensor.string_data) if value.dtype == object else tensor
        container.add_initializer(name, tensor.data_type, list(value.shape), content)
        return str(name)

    model, graph = _model_of(operator), Graph(add_node, add_constant)
    floats = np.float64 if _is_double(operator) else np.float32
    X = graph("Concat", *(graph.cast(each.full_name, np.float64) for each in operator.inputs), axis=1)
    scores = dense_scores(graph, model, X)
    if model.classes is None:
        results = [graph.cast(graph.reshape(regression(graph, model, scores), -1, 1), floats)]
    else:
        labels, columns, _ = classification(graph, model, scores)
        labels = graph.cast(labels, np.int64) if labels_of(model).dtype == bool else labels
        results = [labels, graph.cast(columns, floats)]
    for result, output in zip(results, operator.outputs, strict=True):
        add_node("Identity", [result], output.full_name)


_CLASSIFIER_OPTIONS = {
    "zipmap": [True, False, "columns"],
    "nocl": [True, False],
    "output_class_labels": [False, True],
}
for _kind in (JaguarClassifier, JaguarClassifierCV, JaguarRegressor, JaguarRegressorCV):
    _options = _CLASSIFIER_OPTIONS if issubclass(_kind, JaguarClassifier) else None
    update_registered_converter(_kind, _kind.__name__, _set_output_types, _convert, options=_options)
