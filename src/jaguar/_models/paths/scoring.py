"""Scores of a model on held-out rows. Higher is better, and the names are scikit-learn's."""

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

from jaguar._base.typing import Floats
from jaguar._base.warn import warn_caller
from jaguar._models.model import LinearModel, predictions_from, probabilities_from, shared_values
from jaguar._models.sharded import ShardedMatrix
from jaguar._models.task import Task
from jaguar._problem.labels import Sample
from jaguar._problem.losses import Loss
from jaguar._problem.table_matrix import TableMatrix

Scorer: TypeAlias = Callable[[LinearModel, Sample], float]
HELD_OUT_LOSS = "neg_mean_loss"
LIKELIHOODS = (HELD_OUT_LOSS, "neg_log_loss")


class _Predicted(NamedTuple):
    model: LinearModel
    loss: Loss
    z: Floats
    y: NDArray[Any]
    weights: Floats

    def mean(self, values: NDArray[Any]) -> float:
        """Over the rows, and over any outputs."""
        return float(np.mean(self.weights @ values) / self.weights.sum())

    def has_label(self) -> NDArray[np.bool_]:
        """For each row and each of the model's classes."""
        return np.asarray(
            self.y > 0 if self.model.multilabel else self.y[:, np.newaxis] == self.model.classes
        )

    def is_positive(self) -> NDArray[np.bool_]:
        """In the shape of z."""
        return self.has_label()[:, 1] if self.z.ndim == 1 else self.has_label()

    def errors(self) -> Floats:
        return np.asarray(self.y - predictions_from(self.model, self.z), np.float64)


def _neg_mean_loss(rows: _Predicted) -> float:
    if not rows.loss.is_scalar or rows.loss.targets > 1:
        y = rows.has_label().argmax(axis=1) if rows.loss.couples_classes else rows.y.astype(np.float64)
        return -rows.mean(rows.loss.values(y, np.append(rows.z, shared_values(rows.model))))
    targets = rows.y.astype(np.float64) if rows.model.classes is None else 2.0 * rows.is_positive() - 1
    return -rows.mean(rows.loss.values(targets.ravel(), rows.z.ravel()).reshape(rows.z.shape))


def _accuracy(rows: _Predicted) -> float:
    is_right = predictions_from(rows.model, rows.z) == rows.y
    return rows.mean(is_right.all(axis=1) if rows.model.multilabel else is_right)


def _roc_auc(rows: _Predicted) -> float:
    """With several outputs, the mean over those that have rows of both kinds."""
    is_positive = rows.is_positive().reshape(len(rows.z), -1)
    z = (
        special.log_softmax(rows.z, axis=1)
        if rows.loss.couples_classes
        else rows.z.reshape(is_positive.shape)
    )
    areas = []
    for scores, marks in zip(z.T, is_positive.T, strict=True):
        levels = np.unique(scores, return_inverse=True)[1]
        positives, negatives = (np.bincount(levels, rows.weights * kind) for kind in (marks, ~marks))
        if pairs := positives.sum() * negatives.sum():
            areas.append(positives @ (np.cumsum(negatives) - negatives / 2) / pairs)
    return float(np.mean(areas)) if areas else math.nan


def _neg_log_loss(rows: _Predicted) -> float:
    if rows.model.multilabel:
        return _neg_mean_loss(rows)
    chances = (probabilities_from(rows.model, rows.z) * rows.has_label()).sum(axis=1)
    return rows.mean(np.log(np.maximum(chances, np.finfo(np.float64).eps)))


def _r2(rows: _Predicted) -> float:
    variance = rows.mean((rows.y - rows.mean(rows.y)) ** 2)
    return 1 - rows.mean(rows.errors() ** 2) / variance if variance else math.nan


def _neg_mean_deviance(rows: _Predicted) -> float:
    deviances = rows.loss.deviances(rows.y.astype(np.float64), rows.z)
    assert deviances is not None
    return -rows.mean(deviances)


_Score: TypeAlias = Callable[[_Predicted], float]
_FOR_CLASSES: dict[str, _Score] = {"accuracy": _accuracy, "roc_auc": _roc_auc}
_FOR_QUANTITIES: dict[str, _Score] = {
    "neg_mean_squared_error": lambda rows: -rows.mean(rows.errors() ** 2),
    "neg_mean_absolute_error": lambda rows: -rows.mean(np.abs(rows.errors())),
    "r2": _r2,
}


def named_scorers(task: Task) -> dict[str, Scorer]:
    """Those that suit the task."""
    loss = task.loss
    if task.data.classes is None:
        scores = dict(_FOR_QUANTITIES if loss.targets == 1 else {})
        scores |= {"neg_mean_deviance": _neg_mean_deviance} if loss.is_convex else {}
    else:
        scores = _FOR_CLASSES | ({"neg_log_loss": _neg_log_loss} if loss.has_probabilities else {})
        if loss.shared:  # An ordinal model has no score for each class.
            del scores["roc_auc"]
    return {
        name: partial(_score, score, loss)
        for name, score in ({HELD_OUT_LOSS: _neg_mean_loss} | scores).items()
    }


def make_scorer(scoring: str | Callable[..., float] | None, task: Task) -> tuple[str, Scorer]:
    """The score's name, and the score."""
    if callable(scoring):
        return getattr(scoring, "__name__", "score"), partial(
            call_scorer, scoring, takes_weights(scoring, task)
        )
    scorers, name = named_scorers(task), HELD_OUT_LOSS if scoring is None else scoring
    if not isinstance(name, str) or name not in scorers:
        raise ValueError(
            f"for this task, scoring must be one of {', '.join(map(repr, scorers))} "
            f"or a function score(model, X, y), not {scoring!r}"
        )
    return name, scorers[name]


def takes_weights(scoring: Callable[..., float], task: Task) -> bool:
    """Warns if the rows have weights that it cannot take. A scikit-learn scorer is judged by its metric."""
    if (task.rows.weights == 1).all():
        return False
    function = getattr(scoring, "_score_func", scoring)
    parameters = inspect.signature(function).parameters.values()
    if any(each.name == "sample_weight" or each.kind == each.VAR_KEYWORD for each in parameters):
        return True
    name = getattr(function, "__name__", "function")
    warn_caller(f"the scoring {name} does not support sample_weight, so the held-out rows count equally")
    return False


def call_scorer(scoring: Callable[..., float], is_weighted: bool, model: Any, rows: Sample) -> float:
    """As scikit-learn calls one. Weights and offsets are passed by name, if the rows have any."""
    extras = {"sample_weight": rows.weights} if is_weighted and (rows.weights != 1).any() else {}
    if rows.offset is not None:
        extras["offset"] = rows.offset
    X = rows.X.in_memory if isinstance(rows.X, ShardedMatrix) else rows.X
    X = X.tocsr() if isinstance(X, TableMatrix) else X
    return float(scoring(model, X, _dense(rows.y), **extras))


def _score(score: _Score, loss: Loss, model: LinearModel, rows: Sample) -> float:
    if isinstance(rows.X, ShardedMatrix):
        z = rows.X @ np.vstack([model.coef.T, model.intercept])
        offset = np.zeros((1, 1)) if rows.offset is None else rows.offset.reshape(len(z), -1)
        z[:, : offset.shape[1] if model.classes is None else None] += offset
        z = z if z.shape[1] > 1 or model.multilabel else z[:, 0]
    else:
        z = model.decision_function(rows.X, rows.offset)
    with np.errstate(over="ignore", invalid="ignore"):
        return score(_Predicted(model, loss, z, _dense(rows.y), rows.weights))


def _dense(y: Any) -> NDArray[Any]:
    return np.asarray(y.toarray().astype(np.int64) if sparse.issparse(y) else y)
