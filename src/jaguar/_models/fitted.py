"""What a fitted model holds. Training reads and makes these, and `LinearModel` adds the methods."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from jaguar._base.status import MESSAGES, Status
from jaguar._base.typing import Floats, Integers, State
from jaguar._problem.losses import Loss, stored_loss
from jaguar._tables.schema import Level, Schema

# A file, or a program that builds a model from its parts, names the loss in `settings`.
_AS_NAMED = Loss("as named")


@dataclass(eq=False, repr=False, kw_only=True)
class Fitted:
    """`LinearModel` describes the fields."""

    coef: Floats
    intercept: Floats
    classes: NDArray[Any] | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    zero_based: bool = False
    status: Status = Status.CONVERGED
    objective: Floats = field(default_factory=lambda: np.empty(0))
    n_iter: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    lower_bound: Floats = field(default_factory=lambda: np.empty(0))
    message: str = MESSAGES[Status.CONVERGED]
    feature_names: list[str] | None = None
    has_offset: bool = False
    label_form: str | None = None
    shared: dict[str, float] = field(default_factory=dict)
    _levels: dict[str, list[Level]] = field(default_factory=dict)
    _earlier: State | None = None  # what an update needs of the rows so far
    _loss: Loss = _AS_NAMED

    def __post_init__(self) -> None:
        if self._loss is _AS_NAMED:
            self._loss = stored_loss(self.settings)

    @property
    def n_features(self) -> int:
        return int(self.coef.shape[1])

    @property
    def coef_names(self) -> list[str] | None:
        return self._schema.coef_names

    @property
    def _schema(self) -> Schema:
        return self._table if self._levels else Schema(self.feature_names)

    @cached_property
    def _table(self) -> Schema:
        """Kept, since it indexes the levels."""
        return Schema(self.feature_names, self._levels)

    @property
    def multilabel(self) -> bool:
        """Whether a row may have several labels."""
        return self.label_form is not None


Model = TypeVar("Model", bound=Fitted)


def stacked_weights(model: Fitted, has_intercept: bool) -> Floats:
    """With a row for each output: its features, any intercept, and in the first row the shared parameters."""
    shared = np.zeros((len(model.coef), len(model.shared)))
    shared[0] = list(model.shared.values())
    return np.column_stack([model.coef, *[model.intercept] * has_intercept, shared])
