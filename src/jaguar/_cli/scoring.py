"""Compares a model's predictions with a file's labels, block by block."""

import math
from collections.abc import Iterator
from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaguar._base.typing import Floats
from jaguar._cli.arguments import ReaderFlags
from jaguar._libsvm import read_blocks
from jaguar._models.model import LinearModel, predictions_from

# Scores at once, so that a model of many classes needs no more memory than one of two.
_MOST_SCORES = 1 << 20


def scored_blocks(path: str, model: LinearModel, reader: ReaderFlags) -> Iterator[tuple[Floats, Floats]]:
    """A file's labels and the model's scores, in bounded memory."""
    height = max(_MOST_SCORES // len(model.coef), 1)
    with closing(read_blocks(path, reader.options(model.n_features, model.zero_based))) as blocks:
        for X, y, *_ in blocks:
            for first in range(0, y.size, height):
                rows = slice(first, first + height)
                yield y[rows], model.decision_function(X[rows] if y.size > height else X)


class Score:
    """Accuracy for a classifier, and the mean errors for a regressor."""

    def __init__(self, model: LinearModel) -> None:
        self._model = model
        self.rows, self._correct, self._squares, self._absolutes = 0, 0, 0.0, 0.0
        self._is_comparable = model.classes is None or _as_numbers(model.classes) is not None

    def add(self, y: Floats, scores: Floats) -> None:
        self.rows += y.size
        predictions = _as_numbers(predictions_from(self._model, scores)) if self._is_comparable else None
        if predictions is not None:
            with np.errstate(over="ignore"):
                self._correct += int(np.count_nonzero(predictions == y))
                self._squares += float(np.square(predictions - y).sum())
                self._absolutes += float(np.abs(predictions - y).sum())

    def figures(self) -> dict[str, float]:
        if not (self.rows and self._is_comparable):
            return {"rows": self.rows}
        if self._model.classes is not None:
            return {"rows": self.rows, "correct": self._correct, "accuracy": self._correct / self.rows}
        squared, absolute = self._squares / self.rows, self._absolutes / self.rows
        return {"rows": self.rows, "mse": squared, "rmse": math.sqrt(squared), "mae": absolute}

    def __str__(self) -> str:
        figures = self.figures()
        if "accuracy" in figures:
            return f"accuracy {figures['accuracy']:.2%} ({self._correct}/{self.rows})"
        if "mse" in figures:
            return f"mean squared error {figures['mse']:.6g}, mean absolute error {figures['mae']:.6g}"
        return "no accuracy, because the model's labels are not numbers" if self.rows else "no rows"


def _as_numbers(labels: NDArray[Any]) -> Floats | None:
    try:
        return labels.astype(np.float64)
    except (TypeError, ValueError):
        return None
