"""`LinearModel`: predictions from fitted weights, and the file that holds them."""

import os
import warnings
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

from jaguar._base.archive import read_archive, reporting_damage, write_archive
from jaguar._base.status import Status
from jaguar._base.typing import Floats, Integers, State
from jaguar._problem.input import check_matrix
from jaguar._problem.losses import stored_loss

VERSION = 1
_KIND = "model"


@dataclass(eq=False, repr=False, kw_only=True)
class LinearModel:
    """A fitted linear model, as `fit` and `LinearModel.load` return it.

    It has one output for regression or for two classes, and otherwise one for each class.

    Attributes
    ----------
    coef : ndarray of shape (outputs, features)
    intercept : ndarray of shape (outputs,)
    classes : ndarray or None
        The sorted labels, or None for regression. Of two, the second is the positive one.
    settings : dict
        The loss, the penalty, the constraint and the method, as plain values.
    zero_based : bool
        Whether ``jaguar predict`` takes index 0 of a file as the first feature. ``jaguar train`` sets it.
    status : Status
        Why the fit ended. With several outputs, the first reason that is not `Status.CONVERGED`.
    objective, n_iter : ndarray of shape (outputs,)
        The objective that each output reached, and the iterations that it took.
    """

    coef: Floats
    intercept: Floats
    classes: NDArray[Any] | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    zero_based: bool = False
    status: Status = Status.CONVERGED
    objective: Floats = field(default_factory=lambda: np.empty(0))
    n_iter: Integers = field(default_factory=lambda: np.empty(0, np.int64))

    @property
    def n_features(self) -> int:
        return int(self.coef.shape[1])

    def decision_function(self, X: Any) -> Floats:
        """``X @ coef.T + intercept``, as a vector if there is one output.

        A LIBSVM file does not state its width. So a sparse X that is narrower than the model is padded,
        and a wider one loses the unseen features, with a warning.
        """
        matrix, width = check_matrix(X), self.n_features
        if matrix.shape[1] != width and not sparse.issparse(matrix):
            raise ValueError(f"X has {matrix.shape[1]} features, but the model has {width}")
        if matrix.shape[1] > width:
            warnings.warn(f"X has {matrix.shape[1]} features; those past {width} are dropped", stacklevel=2)
            matrix = matrix[:, :width]
        weights = self.coef[:, : matrix.shape[1]]
        scores: Floats = matrix @ (weights[0] if len(weights) == 1 else weights.T) + self.intercept
        return scores

    def predict(self, X: Any) -> NDArray[Any]:
        """Each row's label or value. For the Poisson loss that is the mean, ``exp(decision_function(X))``."""
        return predictions_from(self, self.decision_function(X))

    def predict_proba(self, X: Any) -> Floats:
        """Each row's probability of each of `classes`, for the logistic loss."""
        check_has_probabilities(self)
        return probabilities_from(self.decision_function(X))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file, which replaces an earlier one only once it is whole."""
        content = self._content()
        if self.classes is not None and self.classes.dtype.kind in "OT":
            content["classes"] = labels = self.classes.tolist()
            for label in labels:
                if not isinstance(label, str | int | float | np.number | np.bool_):
                    raise TypeError(f"a model file holds labels that are strings or numbers, not {label!r}")
        write_archive(path, _KIND, VERSION, content)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a model file. It holds no code, so reading runs none.

        Raises
        ------
        ValueError
            If the file is no model, is damaged, or comes from a newer release.
        """
        content = read_archive(path, _KIND, VERSION, _migrate)
        model = cls.__new__(cls)
        with reporting_damage(path, _KIND):
            model._restore(content)
        return model

    def __repr__(self) -> str:
        task = "regression" if self.classes is None else f"{self.classes.size} classes"
        return f"<LinearModel of {self.n_features} features, {task}, loss={self.settings.get('loss')!r}>"

    def __getstate__(self) -> State:
        return {"version": VERSION, **self._content()}

    def __setstate__(self, state: State) -> None:
        if state["version"] > VERSION:
            raise ValueError("this LinearModel was pickled by a newer jaguar-c, so upgrade it")
        self._restore(_migrate(state, state["version"]))

    def _content(self) -> State:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)} | {
            "status": int(self.status)
        }

    def _restore(self, content: State) -> None:
        vars(self).update({entry.name: content[entry.name] for entry in fields(self)})
        self.status, self.settings = Status(content["status"]), dict(content["settings"])
        if isinstance(content["classes"], list):
            self.classes = np.array(content["classes"], dtype=object)
        self.coef, self.intercept = np.asarray(self.coef, np.float64), np.asarray(self.intercept, np.float64)
        outputs = 1 if self.classes is None or len(self.classes) == 2 else len(self.classes)
        if self.coef.ndim != 2 or len(self.coef) != outputs or self.intercept.shape != (outputs,):
            raise ValueError("its weights do not fit its classes")


def _migrate(content: State, version: int) -> State:
    """The content of a file or a pickle of an earlier version, as this one would have written it."""
    return content


def predictions_from(model: LinearModel, scores: Floats) -> NDArray[Any]:
    if model.classes is None:
        return stored_loss(model.settings).mean(scores)
    return np.asarray(model.classes[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)])


def probabilities_from(scores: Floats) -> Floats:
    """Each class's probability against the rest, scaled to a sum of 1."""
    scores = np.stack([-scores, scores], axis=1) if scores.ndim == 1 else scores
    return np.asarray(special.softmax(special.log_expit(scores), axis=1))


def check_has_probabilities(model: LinearModel) -> None:
    loss = stored_loss(model.settings)
    if not loss.has_probabilities:
        raise ValueError(
            f"only the logistic loss gives probabilities, and this model's loss is {loss.name!r}"
        )
