"""Reads and writes models in LIBLINEAR's text format."""

import codecs
import math
import os
import re
import warnings
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from jaguar._base.archive import reporting_damage
from jaguar._base.typing import Floats, State
from jaguar._problem.losses import stored_loss

if TYPE_CHECKING:
    from jaguar._models.model import LinearModel

_INT_MAX = 2**31 - 1
_LINES_AT_ONCE = 1 << 14
_FIRST_WORD = b"solver_type"
_MULTICLASS, _ONE_CLASS = "MCSVM_CS", "ONECLASS_SVM"
# Each solver's loss, as a model's settings have it. The last two are only named.
_CLASSIFIERS: dict[str, State] = {
    **{name: {"loss": "logistic"} for name in ("L2R_LR", "L1R_LR", "L2R_LR_DUAL")},
    **{
        name: {"loss": "squared_hinge"}
        for name in ("L2R_L2LOSS_SVC", "L2R_L2LOSS_SVC_DUAL", "L1R_L2LOSS_SVC")
    },
    "L2R_L1LOSS_SVC_DUAL": {"loss": "hinge"},
    _MULTICLASS: {"loss": "crammer_singer"},
    _ONE_CLASS: {"loss": "one_class"},
}
_REGRESSORS: dict[str, State] = {
    **{name: {"loss": "squared_error"} for name in ("L2R_L2LOSS_SVR", "L2R_L2LOSS_SVR_DUAL")},
    "L2R_L1LOSS_SVR_DUAL": {"loss": "pinball", "quantile": 0.5},
}


def is_liblinear(path: str | os.PathLike[str]) -> bool:
    """A pipe is not looked into, since that would use up its first bytes."""
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return file.read(64).removeprefix(codecs.BOM_UTF8).lstrip().startswith(_FIRST_WORD)


def read_liblinear(path: str | os.PathLike[str]) -> State:
    """The fields of a `LinearModel` that predicts what LIBLINEAR does. Index 1 becomes the first column."""
    with open(path, "rb") as file, reporting_damage(path, "LIBLINEAR model"):
        header, text = _split(file.read())
        solver, features, bias = (
            header["solver_type"][0],
            int(header["nr_feature"][0]),
            float(header["bias"][0]),
        )
        if solver not in _CLASSIFIERS | _REGRESSORS:
            raise ValueError(f"its solver, {solver!r}, is not one of LIBLINEAR's")
        if features < 0 or not math.isfinite(bias):
            raise ValueError(f"it has {features} features and a bias of {bias}")
        count = int(header["nr_class"][0])
        weights = _read_weights(
            text, features + (bias >= 0), 1 if count == 2 and solver != _MULTICLASS else count
        )
        weights = weights[:, :1] if count == 2 else weights
        intercept = bias * weights[features] if bias >= 0 else np.zeros(weights.shape[1])
        settings = {"method": "liblinear", "solver": solver, "fit_intercept": bias > 0}
        if solver in _REGRESSORS:
            settings |= _REGRESSORS[solver]
            return {"coef": weights[:features].T, "intercept": intercept, "settings": settings}
        if solver == _ONE_CLASS:
            header["label"], intercept = ["1", "-1"], intercept - float(header["rho"][0])
        labels = np.array([int(label) for label in header["label"]], dtype=np.float64)
        if not 2 <= count == labels.size == np.unique(labels).size:
            raise ValueError(f"it must have two or more distinct labels, and has {' '.join(header['label'])}")
        return _sorted_by_label(labels, weights[:features], intercept, settings | _CLASSIFIERS[solver])


def _split(content: bytes) -> tuple[dict[str, list[str]], bytes]:
    """The header's words by the first of each line, and the text of the weights."""
    head, *rest = re.split(rb"[\r\n][ \t]*w\s", content, maxsplit=1)
    if not rest:
        raise ValueError("it has no weights")
    lines = [line.split() for line in head.decode("utf-8-sig").splitlines()]
    return {words[0]: words[1:] for words in lines if words}, rest[0]


def _read_weights(text: bytes, lines: int, columns: int) -> Floats:
    with warnings.catch_warnings(action="ignore"):  # early NumPy warns of a bad number, and stops there
        weights = np.fromstring(text, sep=" ") if text.strip() else np.empty(0)
    # Without an end to its line, the last number may have lost digits.
    if weights.size != lines * columns or not text[-1:].isspace():
        raise ValueError(f"it must have {lines * columns:,} whole weights")
    if not np.isfinite(weights).all():
        raise ValueError("a weight is not finite")
    return weights.reshape(lines, columns)


def _sorted_by_label(labels: Floats, weights: Floats, intercept: Floats, settings: dict[str, Any]) -> State:
    """LIBLINEAR keeps labels in the order that it met them. Of two, the first is positive and loses a tie."""
    order = np.argsort(labels)
    places = np.argsort(order).tolist()
    if labels.size == 2:
        sign = 1 if labels[0] > labels[1] else -1
        weights, intercept, places = sign * weights, sign * intercept, places[::-1]
    else:
        weights, intercept = np.ascontiguousarray(weights[:, order]), intercept[order]
    settings = settings | {"tie_order": places}
    return {"coef": weights.T, "intercept": intercept, "classes": labels[order], "settings": settings}


def _header(model: "LinearModel") -> str:
    """The lines before the weights. Raises ValueError if the format cannot express the model."""
    loss = stored_loss(model.settings)
    if loss.has_log_link:
        raise ValueError(
            f"a {loss.name.capitalize()} model predicts exp(Xw), which LIBLINEAR's format cannot express"
        )
    if model.multilabel or model.has_offset:
        need = "several labels in a row" if model.multilabel else "the offset that the model was trained with"
        raise ValueError(f"LIBLINEAR's format cannot express {need}")
    if model.n_features >= _INT_MAX:
        raise ValueError(f"LIBLINEAR's format cannot hold {model.n_features:,} features")
    if model.classes is None:
        lines = ["solver_type L2R_L2LOSS_SVR", "nr_class 2"]
    else:
        labels = [_whole_number(label) for label in model.classes.tolist()]
        # Of two labels, LIBLINEAR takes the first as the positive one.
        labels = labels[::-1] if len(labels) == 2 else labels
        solver = loss.for_classes(len(labels)).liblinear_solver or "L2R_L2LOSS_SVC"
        lines = [f"solver_type {solver}", f"nr_class {len(labels)}", f"label {' '.join(map(str, labels))}"]
    bias = 1 if model.intercept.any() else -1
    return "\n".join([*lines, f"nr_feature {model.n_features}", f"bias {bias}", "w\n"])


def write_liblinear(model: "LinearModel", file: BinaryIO) -> None:
    """The first column becomes index 1."""
    file.write(_header(model).encode())
    blocks = np.split(model.coef.T, range(_LINES_AT_ONCE, model.n_features, _LINES_AT_ONCE))
    if model.intercept.any():
        blocks.append(model.intercept[np.newaxis])
    for block in blocks:
        file.write("".join(" ".join(map(repr, line)) + " \n" for line in block.tolist()).encode())


def _whole_number(label: object) -> int:
    if isinstance(label, int | float) and float(label).is_integer() and abs(label) <= _INT_MAX:
        return int(label)
    raise ValueError(f"LIBLINEAR's format takes only 32-bit whole numbers as labels, and not {label!r}")
