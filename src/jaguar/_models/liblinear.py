"""Reads models in LIBLINEAR's text format."""

import codecs
import math
import re
import warnings
from typing import IO, Any

import numpy as np

from jaguar._base.archive import reporting_damage
from jaguar._base.typing import Floats, State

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


def is_liblinear(path: str) -> bool:
    with open(path, "rb") as file:
        return holds_liblinear(file)


def holds_liblinear(file: IO[bytes]) -> bool:
    head = file.read(64)
    file.seek(0)
    return head.removeprefix(codecs.BOM_UTF8).lstrip().startswith(_FIRST_WORD)


def read_liblinear(file: IO[bytes]) -> State:
    """The fields of a `LinearModel` that predicts what LIBLINEAR does. Index 1 becomes the first column."""
    with reporting_damage(file, "LIBLINEAR model"):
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
        if not 1 <= count == labels.size == np.unique(labels).size:
            raise ValueError(f"it must have {count} distinct labels, and has {' '.join(header['label'])}")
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
