"""Labels as files and terminals spell them."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaguar._cli.terminal import plain
from jaguar._libsvm.tokens import NUMBER
from jaguar._models.model import LinearModel

_MOST_LISTED = 10


def as_text(values: NDArray[Any]) -> list[str]:
    """Numbers as a LIBSVM file has them: whole ones without a point."""
    if values.dtype.kind in "bf":
        return [repr(value).removesuffix(".0") for value in values.astype(float).tolist()]
    return [plain(str(value)) for value in values.tolist()]


def as_read(labels: NDArray[Any]) -> NDArray[Any]:
    """The labels as the reader would return them: floats if they are distinct numbers, or else text."""
    texts = as_text(labels)
    if all(re.fullmatch(NUMBER, text) for text in texts):
        numbers = np.array(texts).astype(np.float64)
        if np.unique(numbers).size == numbers.size:
            return numbers
    return np.array(texts)


def output_labels(model: LinearModel) -> list[str] | None:
    """The class that each output speaks for. Of two, that is the second. Or else its predictor."""
    if model.classes is None and len(model.coef) > 1:
        return [*map(plain, model._loss.predictor_names)]
    return None if model.classes is None or model.shared else as_text(model.classes[-len(model.coef) :])


def listed(labels: Iterable[Any]) -> str:
    """A set of labels for a message."""
    ordered = sorted(labels, key=lambda label: (isinstance(label, str), label))
    texts = [as_text(np.array([label]))[0] for label in ordered[:_MOST_LISTED]]
    return ", ".join(texts + ["..."] * (len(ordered) > _MOST_LISTED))
