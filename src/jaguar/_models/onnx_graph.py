"""A model's predictions as ONNX nodes. They take doubles, since weights in raw units cancel many digits."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from onnx import helper

from jaguar._models.fitted import Fitted
from jaguar._problem.links import LOG, SHARE, SOFTMAX
from jaguar._problem.ordinal import Ordinal


class Graph(NamedTuple):
    """Where the nodes go: into a model of ours, or into skl2onnx's. Each function returns a tensor's name."""

    add_node: Callable[..., str]  # from the operator, the names of its inputs, and its attributes
    add_constant: Callable[[np.ndarray[Any, Any]], str]

    def __call__(self, operator: str, *inputs: Any, **attributes: Any) -> str:
        """An input is a tensor's name, or the value of a constant."""
        names = [each if isinstance(each, str) else self.add_constant(np.asarray(each)) for each in inputs]
        return self.add_node(operator, names, **attributes)

    def cast(self, tensor: str, dtype: DTypeLike) -> str:
        return self("Cast", tensor, to=helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))

    def reshape(self, tensor: str, *shape: int) -> str:
        return self("Reshape", tensor, np.array(shape, np.int64))

    def take(self, tensor: Any, places: Any, axis: int = 0) -> str:
        return self(
            "Gather", tensor, places if isinstance(places, str) else np.array(places, np.int64), axis=axis
        )

    def expit(self, z: str) -> str:
        return self("Div", 1.0, self("Add", 1.0, self("Exp", self("Neg", z))))

    def log_expit(self, z: str) -> str:
        return self("Add", self("Min", z, 0.0), self("Log", self.expit(self("Abs", z))))


def dense_scores(graph: Graph, model: Fitted, X: str) -> str:
    """Of shape (rows, outputs), as all scores are here."""
    return graph(
        "Add",
        graph("MatMul", graph.cast(X, np.float64), weights_of(model)),
        model.intercept.astype(np.float64),
    )


def weights_of(model: Fitted) -> Any:
    """With a row for each feature."""
    return np.ascontiguousarray(model.coef.T, np.float64)


def check_exportable(model: Fitted) -> None:
    loss = model._loss
    if getattr(loss, "given", ()) or (loss.is_declared and loss.predictors > 1):
        raise ValueError(
            "this model predicts by the Python functions of its jaguar.Loss, which ONNX cannot hold; "
            "export its weights with `jaguar export --format json`"
        )
    if model.coef.size >= 2**28:
        raise ValueError(f"the model has {model.coef.size:,} weights, and an ONNX model holds under 2 GB")


def labels_of(model: Fitted) -> Any:
    """The classes in a type that ONNX has: booleans, 64-bit integers, doubles, or else text."""
    labels = np.array(np.asarray(model.classes).tolist())
    if labels.dtype.kind == "b":
        return labels
    if labels.dtype.kind not in "iuf":
        return labels.astype(str).astype(object)
    is_whole = not (labels % 1).any() and np.abs(labels).max() < 2**63
    return labels.astype(np.int64 if is_whole else np.float64)


def regression(graph: Graph, model: Fitted, scores: str) -> str:
    """Each row's value, of shape (rows,)."""
    z, loss = graph.take(scores, 0, axis=1), model._loss
    if loss.name == "zero_inflated_poisson":
        z = graph("Add", z, graph.log_expit(graph("Neg", graph.take(scores, 1, axis=1))))
    elif loss.name == "weibull":
        z = graph("Add", z, math.log(math.log(2)) * math.exp(-model.shared["log_shape"]))
    return graph("Exp", z) if loss.link is LOG else graph.expit(z) if loss.link is SHARE else z


def classification(graph: Graph, model: Fitted, scores: str) -> tuple[str, str, bool]:
    """Each row's label or labels; a column for each class; and whether those are probabilities, or scores."""
    labels, loss = labels_of(model), model._loss
    if model.multilabel:
        marks = graph.cast(graph("Less", 0.0, scores), np.int64)
        return marks, graph.expit(scores) if loss.has_probabilities else scores, loss.has_probabilities
    if isinstance(loss, Ordinal):
        scores = columns = _ordinal_probabilities(graph, model, loss, scores)
    else:
        scores = columns = graph("Mul", scores, [-1.0, 1.0]) if labels.size == 2 else scores
        if loss.has_probabilities:
            is_softmax = loss.link is SOFTMAX and labels.size > 2
            columns = graph("Softmax", scores if is_softmax else graph.log_expit(scores), axis=1)
    order = model.settings.get("tie_order", range(labels.size))  # The first of equal scores wins.
    best = graph("ArgMax", graph.take(scores, order, axis=1), axis=1, keepdims=0)
    return graph.take(labels[list(order)], best), columns, loss.has_probabilities


def _ordinal_probabilities(graph: Graph, model: Fitted, loss: Ordinal, z: str) -> str:
    edges, ranks = np.array([-np.inf, *model.shared.values(), np.inf]), list(loss.ranks)
    below, above = graph("Sub", edges[1:][ranks], z), graph("Sub", z, edges[:-1][ranks])
    return graph(
        "Mul", graph("Mul", graph.expit(below), graph.expit(above)), -np.expm1(-np.diff(edges))[ranks]
    )
