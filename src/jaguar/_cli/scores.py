"""Compares a model's predictions with a file's labels, block by block."""

import math
import warnings
from abc import ABC, abstractmethod
from collections import defaultdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaguar._base.typing import Floats, Integers
from jaguar._cli.auc import Auc
from jaguar._cli.labels import as_read, listed
from jaguar._cli.terminal import counted
from jaguar._models.model import LinearModel, predictions_from, probabilities_from, shared_values

# As in scikit-learn, one certain mistake does not make the log loss infinite.
_LEAST_PROBABILITY = float(np.finfo(np.float64).eps)
_MOST_UNKNOWN_LABELS = 1000  # to remember for a message


class Score(ABC):
    """Rows without a label are counted, and left out. `detailed` adds the figures that take time."""

    def __init__(self, model: LinearModel, detailed: bool) -> None:
        self._model, self._loss, self._detailed = model, model._loss, detailed
        self.rows = self._labelled = 0
        self._sums: dict[str, float] = defaultdict(float)

    def add(self, y: Any, scores: Floats) -> None:
        """`y` is as the reader returns it."""
        self.rows += len(y)
        if (has_label := self._has_label(y)).any():
            with np.errstate(all="ignore"):  # A figure that is not finite is reported as such.
                self._add(has_label, y, scores[has_label])
            self._labelled += int(has_label.sum())

    def figures(self) -> dict[str, float]:
        skipped = {"unlabelled": self.rows - self._labelled} if self._labelled < self.rows else {}
        return {"rows": self.rows} | skipped | (self._figures() if self._has_figures else {})

    def __str__(self) -> str:
        if not self._has_figures:
            return f"{counted(self.rows, 'row')}, with no labels to score"
        skipped = self.rows - self._labelled
        return self._text() + (f"; left out {counted(skipped, 'row')} with no label" if skipped else "")

    @abstractmethod
    def warn_of_labels(self, name: str) -> None:
        """Says so if the file `name` had labels that the model cannot predict."""

    @property
    def _has_figures(self) -> bool:
        return self._labelled > 0

    def _has_label(self, y: Any) -> NDArray[np.bool_]:
        return np.asarray(y != "" if y.dtype.kind == "U" else ~np.isnan(y))

    def _means(self, *names: str) -> dict[str, float]:
        return {name: self._sums[name] / self._labelled for name in names if name in self._sums}

    @abstractmethod
    def _add(self, has_label: NDArray[np.bool_], y: Any, scores: Floats) -> None:
        """`scores` are those of the rows that have a label."""

    @abstractmethod
    def _figures(self) -> dict[str, float]: ...

    @abstractmethod
    def _text(self) -> str: ...


def make_score(model: LinearModel, detailed: bool = False) -> Score:
    if model.classes is None:
        return (_LogLikelihood if model._loss.targets > 1 or model._loss.is_declared else _Errors)(
            model, detailed
        )
    return (_LabelSetAccuracy if model.multilabel else _Accuracy)(model, detailed)


class _LogLikelihood(Score):
    """For censored targets, which have no errors. A file holds no `jaguar.Loss` to score by."""

    def warn_of_labels(self, name: str) -> None:
        pass

    def _has_label(self, y: Any) -> NDArray[np.bool_]:
        if self._loss.is_declared or y.ndim == 1:
            return np.zeros(len(y), bool)
        return np.asarray(~np.isnan(y).any(axis=1))

    def _add(self, has_label: NDArray[np.bool_], y: Any, scores: Floats) -> None:
        self._loss.check_rows(y[has_label])
        self._sums["log_likelihood"] += _log_likelihood(self._model, y[has_label], scores)

    def _figures(self) -> dict[str, float]:
        return self._means("log_likelihood")

    def _text(self) -> str:
        return "mean log-likelihood {log_likelihood:.6g}".format(**self._figures())


class _Errors(Score):
    _origin = 0.0  # Squares are summed about the first target, so that a large mean costs R² no digits.
    _has_words = False

    def warn_of_labels(self, name: str) -> None:
        if self._has_words:
            warnings.warn(f"{name} has words for labels, and the model predicts numbers", stacklevel=1)

    def _has_label(self, y: Any) -> NDArray[np.bool_]:
        self._has_words |= y.dtype.kind == "U"
        return np.zeros(y.size, bool) if self._has_words else super()._has_label(y)

    def _add(self, has_label: NDArray[np.bool_], y: Any, scores: Floats) -> None:
        y = y[has_label]
        errors = predictions_from(self._model, scores) - y
        terms = {"mse": np.square(errors), "mae": np.abs(errors)}
        if self._detailed:
            self._origin = self._origin if self._labelled else float(y[0])
            terms |= {"y": y - self._origin, "y squared": np.square(y - self._origin)}
            if (deviances := self._loss.deviances(y, scores)) is not None:
                terms["deviance"] = deviances
            if not self._loss.is_scalar:
                self._sums["log_likelihood"] += _log_likelihood(self._model, y, scores)
        for name, values in terms.items():
            self._sums[name] += float(values.sum())

    def _figures(self) -> dict[str, float]:
        figures = self._means("mse", "mae", "deviance", "log_likelihood")
        figures["rmse"] = math.sqrt(figures["mse"])
        if self._detailed:
            mean, square = self._means("y", "y squared").values()
            variance = square - mean * mean
            figures["r2"] = 1 - figures["mse"] / variance if variance > 0 else math.nan
        return figures

    def _text(self) -> str:
        return "mean squared error {mse:.6g}, mean absolute error {mae:.6g}".format(**self._figures())


class _Accuracy(Score):
    """A row whose label the model does not know is wrong, and has no part in the AUC."""

    def __init__(self, model: LinearModel, detailed: bool) -> None:
        super().__init__(model, detailed)
        assert model.classes is not None
        self._classes, self._known = model.classes, as_read(model.classes)
        self._order = np.argsort(self._known)
        self._is_seen = np.zeros(self._known.size, bool)
        self._unknown: set[Any] = set()
        self._auc = (
            Auc() if detailed and self._known.size == 2 and not (model.multilabel or model.shared) else None
        )

    def warn_of_labels(self, name: str) -> None:
        if self._unknown:
            found = listed([*self._unknown, *self._known[self._is_seen].tolist()])
            warnings.warn(
                f"{name} has the labels {found}, and the model has {listed(self._known.tolist())}; "
                f"rows labelled {listed(self._unknown)} count as wrong",
                stacklevel=1,
            )

    def _places(self, labels: NDArray[Any]) -> Integers:
        """Each label's place among the model's classes, or -1."""
        places = np.full(labels.size, -1)
        if labels.dtype.kind == self._known.dtype.kind:
            nearest = self._order.take(np.searchsorted(self._known, labels, sorter=self._order), mode="clip")
            places = np.where(self._known[nearest] == labels, nearest, -1)
        self._is_seen[places[places >= 0]] = True
        if len(self._unknown) < _MOST_UNKNOWN_LABELS:
            self._unknown.update(labels[places < 0].tolist())
        return places

    def _add(self, has_label: NDArray[np.bool_], y: Any, scores: Floats) -> None:
        places = self._places(y[has_label])
        is_known = places >= 0
        self._sums["accuracy"] += np.sum(
            is_known & (predictions_from(self._model, scores) == self._classes[places])
        )
        if self._auc is not None:
            self._auc.add(places[is_known] == 1, scores[is_known])
        if self._detailed and self._loss.has_probabilities:
            probabilities = probabilities_from(self._model, scores)[np.arange(places.size), places]
            self._sums["log_loss"] += _surprise(probabilities * is_known)

    def _figures(self) -> dict[str, float]:
        auc = {} if self._auc is None else {"auc": self._auc.value()}
        return {"correct": int(self._sums["accuracy"])} | self._means("accuracy", "log_loss") | auc

    def _text(self) -> str:
        return "accuracy {accuracy:.2%} ({correct}/{0})".format(self._labelled, **self._figures())


class _LabelSetAccuracy(_Accuracy):
    """A row is right if all its labels are. One with none has the empty set, unless no row has any."""

    @property
    def _has_figures(self) -> bool:
        return self._sums["true labels"] > 0

    def _has_label(self, y: Any) -> NDArray[np.bool_]:
        return np.array([all(label == label and label != "" for label in labels) for labels in y])

    def _add(self, has_label: NDArray[np.bool_], y: Any, scores: Floats) -> None:
        sets = [set(y[row]) for row in np.flatnonzero(has_label)]
        rows = np.repeat(np.arange(len(sets)), [len(labels) for labels in sets])
        # The last column stands for the labels that the model does not know.
        truth = np.zeros((len(sets), self._known.size + 1), bool)
        truth[rows, self._places(np.array([label for labels in sets for label in labels]))] = True
        truth, has_unknown = truth[:, :-1], truth[:, -1]
        predicted = predictions_from(self._model, scores) > 0
        self._sums["accuracy"] += np.sum((predicted == truth).all(axis=1) & ~has_unknown)
        self._sums["true labels"] += rows.size
        self._sums["predicted labels"] += predicted.sum()
        self._sums["shared labels"] += np.sum(predicted & truth)
        if self._detailed and self._loss.has_probabilities:
            probabilities = probabilities_from(self._model, np.where(truth, scores, -scores))
            self._sums["log_loss"] += _surprise(probabilities) / self._known.size

    def _figures(self) -> dict[str, float]:
        shared, true, predicted = self._means("shared labels", "true labels", "predicted labels").values()
        return super()._figures() | {"micro_f1": 2 * shared / (true + predicted)}

    def _text(self) -> str:
        return f"{super()._text()} of whole rows, micro-averaged F1 {self._figures()['micro_f1']:.4f}"


def _log_likelihood(model: LinearModel, y: Floats, scores: Floats) -> float:
    return -float(model._loss.values(y, np.append(scores, shared_values(model))).sum())


def _surprise(probabilities: Floats) -> float:
    return -float(np.log(np.maximum(probabilities, _LEAST_PROBABILITY)).sum())
