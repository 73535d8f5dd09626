"""Writes models in LIBLINEAR's text format."""

from typing import BinaryIO

import numpy as np

from jaguar._models.model import LinearModel
from jaguar._problem.links import LOG, SHARE

_INT_MAX = 2**31 - 1
_LINES_AT_ONCE = 1 << 14


def _header(model: LinearModel) -> str:
    """The lines before the weights. Raises ValueError if the format cannot express the model."""
    loss = model._loss
    if loss.link is LOG:
        raise ValueError(
            f"a {loss.name.capitalize()} model has a log link, which LIBLINEAR's format cannot express"
        )
    if (
        loss.link is SHARE
        or loss.name == "ordinal"
        or (loss.is_declared and (loss.predictors > 1 or "predict" in getattr(loss, "given", ())))
    ):
        raise ValueError(f"LIBLINEAR's format cannot express the predictions of the {loss.name} loss")
    if model._levels:
        raise ValueError("LIBLINEAR's format cannot express the levels of a table's columns")
    if model.multilabel or model.has_offset:
        need = "several labels in a row" if model.multilabel else "the offset that the model was trained with"
        raise ValueError(f"LIBLINEAR's format cannot express {need}")
    if model.n_features >= _INT_MAX:
        raise ValueError(f"LIBLINEAR's format cannot hold {model.n_features:,} features")
    if model.classes is None:
        lines = ["solver_type L2R_L2LOSS_SVR", "nr_class 2"]
    else:
        labels = [_whole_number(label) for label in model.classes.tolist()]
        labels = [labels[place] for place in _order(model)]
        solver = loss.for_classes(len(labels)).liblinear_solver or "L2R_L2LOSS_SVC"
        lines = [f"solver_type {solver}", f"nr_class {len(labels)}", f"label {' '.join(map(str, labels))}"]
    bias = 1 if model.intercept.any() else -1
    return "\n".join([*lines, f"nr_feature {model.n_features}", f"bias {bias}", "w\n"])


def write_liblinear(model: LinearModel, file: BinaryIO) -> None:
    """The first column becomes index 1."""
    file.write(_header(model).encode())
    blocks = np.split(model.coef.T, range(_LINES_AT_ONCE, model.n_features, _LINES_AT_ONCE))
    if model.intercept.any():
        blocks.append(model.intercept[np.newaxis])
    order = _order(model)
    for block in blocks:
        lines = (block if order == [1, 0] else -block) if len(order) == 2 else block[:, order]
        file.write("".join(" ".join(map(repr, line)) + " \n" for line in lines.tolist()).encode())


def _order(model: LinearModel) -> list[int]:
    """The classes as LIBLINEAR lists them. The first wins a tie; but of two, it is positive and loses."""
    count = 1 if model.classes is None else model.classes.size
    order = list(model.settings.get("tie_order", range(count)))
    return order[::-1] if count == 2 else order


def _whole_number(label: object) -> int:
    if isinstance(label, int | float) and float(label).is_integer() and abs(label) <= _INT_MAX:
        return int(label)
    raise ValueError(f"LIBLINEAR's format takes only 32-bit whole numbers as labels, and not {label!r}")
