"""`LinearModel`: predictions from fitted weights, and the file that holds them."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse, special

from jaguar._base import checks
from jaguar._base.archive import PathOrFile, read_archive, reporting_damage, seekable_reader, write_archive
from jaguar._base.status import Status
from jaguar._base.typing import Floats, State
from jaguar._base.warn import warn_caller
from jaguar._models.blockwise import blockwise, is_lazy
from jaguar._models.fitted import Fitted
from jaguar._models.liblinear import holds_liblinear, read_liblinear
from jaguar._models.model_file import KIND, VERSION, check_fields, migrate, pack_weights, unpack_weights
from jaguar._models.scores import any_scores, few_scores
from jaguar._models.specification import Given
from jaguar._models.summary.compute import summarise
from jaguar._models.summary.table import Summary
from jaguar._models.update import updated
from jaguar._problem.labels import check_offset, check_offset_fits
from jaguar._problem.loss import by_class
from jaguar._problem.losses import Loss, LossArgument, stored_loss
from jaguar._tables.schema import check_stored


@dataclass(eq=False, repr=False, kw_only=True)
class LinearModel(Fitted):
    """A fitted linear model, as `fit` and `LinearModel.load` return it.

    It has one output for regression or for two classes, and otherwise one for each class or label.
    A loss of several predictors has an output for each, and an ordinal model has one in all.

    Attributes
    ----------
    coef : ndarray of shape (outputs, features)
    intercept : ndarray of shape (outputs,)
    shared : dict
        The loss's fitted parameters that are the same in every row, by name, such as ``"log_shape"``.
    classes : ndarray or None
        The sorted labels, or None for regression. Of two, the second is the positive one.
    settings : dict
        The loss, the penalty, the constraint and the method, as plain values.
    zero_based : bool
        Whether ``jaguar predict`` takes index 0 of a file as the first feature. ``jaguar train`` sets it.
    status : Status
        Why the fit ended. With several outputs, the first reason that is not `Status.CONVERGED`.
    message : str
        That reason in words.
    objective, lower_bound, n_iter : ndarray of shape (outputs,)
        The objective that each output reached, a value that its optimum is proven not to lie below (or
        -inf), and the iterations that it took. A multinomial model is one problem, and has one of each.
    feature_names : list of str or None
        The columns of the training frame. A frame to predict must have the same, in the same order.
    coef_names : list of str or None
        With `feature_names`, a name for each column of `coef`, such as ``"power"`` or ``"region=north"``.
    has_offset : bool
        Whether it was trained with an offset, and so warns if it predicts without one.
    label_form : {None, "dense", "sparse", "tuples"}
        For several labels in a row, the form that y had and that `predict` returns.
    """

    def decision_function(self, X: Any, offset: ArrayLike | None = None) -> Any:
        """``X @ coef.T + intercept + offset``, as a vector for regression or two classes.

        A LIBSVM file does not state its width. So a sparse X that is narrower than the model is padded,
        and a wider one loses the unseen features, with a warning.
        For a Dask array this and the other predictions are lazy, and the files of `open_libsvm` are streamed.
        """
        if is_lazy(X):
            return blockwise(LinearModel.decision_function, self, X, offset)
        return self._scores(X, offset)

    def predict(self, X: Any, offset: ArrayLike | None = None) -> Any:
        """Each row's label, labels or value. With a log link that is the mean, ``exp(decision_function)``."""
        if is_lazy(X):
            model = replace(self, label_form="dense") if self.multilabel else self
            return blockwise(LinearModel.predict, model, X, offset)
        predictions = predictions_from(self, self._scores(X, offset))
        if self.label_form == "tuples" and self.classes is not None:
            return [tuple(self.classes[row > 0].tolist()) for row in predictions]
        return sparse.csr_matrix(predictions) if self.label_form == "sparse" else predictions

    def predict_proba(self, X: Any, offset: ArrayLike | None = None) -> Any:
        """Each row's probability of each of `classes`, for the logistic, multinomial and ordinal losses.

        For a `Loss` it is what its `probability` returns.
        """
        check_has_probabilities(self)
        if is_lazy(X):
            return blockwise(LinearModel.predict_proba, self, X, offset)
        return probabilities_from(self, self._scores(X, offset))

    def summary(
        self,
        X: Any,
        y: Any = None,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        covariance: str = "observed",
        clusters: ArrayLike | None = None,
        level: float = 0.95,
    ) -> Summary:
        """Standard errors, Wald tests and confidence intervals, from the rows that the model was fitted to.

        Parameters
        ----------
        X, y, sample_weight, offset
            As they were given to `fit`. A weight of 2 counts as two rows.
        covariance : {"observed", "robust"}
            The inverse of the Hessian H of the summed loss, which is the observed information; or the
            sandwich ``inv(H) @ G.T @ G @ inv(H)``, where G has each row's gradient. H includes any ridge and
            smoothness, as a prior. The first is scaled by the dispersion of squared error, gamma or Tweedie.
        clusters : array_like of shape (rows,), optional
            Each row's cluster. The errors are then robust, and G has the sum of each cluster's gradients.
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        Summary
            With `names`, `estimate`, `std_error`, `p_value`, `interval`, `covariance` and `log_likelihood`,
            and the methods `to_frame` and `plot`. The order is each predictor's features and then its
            intercept, and last the shared parameters.

        Raises
        ------
        ValueError
            For an L1 term, a kink, an active constraint, collinear columns with no ridge, or more than 5,000
            parameters.
        """
        return summarise(self, Given(X, y, sample_weight, offset), covariance, clusters, level)

    def update(
        self,
        X: Any,
        y: Any = None,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        keep: float = 1.0,
    ) -> Self:
        """A new model that approximates a fit of all the rows so far, at the first fit's C.

        The model must come from a fit with ``updatable=True``, and is not changed. The earlier rows count
        through a quadratic model of their loss, so `objective` and `lower_bound` are those of the new rows
        plus that model, and say nothing of the distance to a refit.

        Parameters
        ----------
        X, y, sample_weight, offset
            The new rows, as in `fit`. X may have further features after the model's, or new levels.
        keep : float, default 1
            From 0 to 1: a factor on the weight of the earlier rows, which forgets them if it is below 1.
        """
        return updated(self, Given(X, y, sample_weight, offset), keep)

    def to_onnx(self, sparse: bool = False) -> Any:
        """The model as an ``onnx.ModelProto``, for serving from another language. It needs the extra `onnx`.

        The input is ``X``, of float32 and shape (rows, features), or for a table a vector for each column,
        under its name. With `sparse` the inputs are a CSR matrix's ``indptr`` and ``indices``, as int64, and
        its ``values``. A model with an offset also takes ``offset``. The outputs are ``prediction``, and then
        any ``probabilities``.
        """
        try:
            from jaguar._models.onnx_export import onnx_model
        except ModuleNotFoundError as error:
            raise ImportError(f"ONNX export needs {error.name}: pip install 'jaguar-c[onnx]'") from None
        return onnx_model(self, checks.flag("sparse", sparse))

    def save(self, path: PathOrFile) -> None:
        """Write the model to a binary file object, or to a path, whose old file stays until this is whole."""
        content = self._content()
        if self.classes is not None and self.classes.dtype.kind in "OT":
            content["classes"] = labels = self.classes.tolist()
            for label in labels:
                if not isinstance(label, str | int | float | np.number | np.bool_):
                    raise TypeError(f"a model file holds labels that are strings or numbers, not {label!r}")
        write_archive(path, KIND, VERSION, content)

    @classmethod
    def load(cls, path: PathOrFile, *, loss: LossArgument | None = None) -> Self:
        """Read a model, ours or LIBLINEAR's, from a path or a binary file object. It runs no code.

        So a file does not hold a loss of your own. Give it again as `loss` for whatever needs its functions:
        `summary`, `update`, and the predictions of a `Loss`.

        Raises
        ------
        ValueError
            If the file is no model, is damaged, or comes from a newer release.
        """
        with seekable_reader(path) as file:
            if holds_liblinear(file):
                return cls(**read_liblinear(file))
            content = read_archive(file, KIND, VERSION, migrate)
        model = cls.__new__(cls)
        with reporting_damage(path, KIND):
            model._restore(content)
        model._loss = stored_loss(model.settings, loss)
        return model

    def __repr__(self) -> str:
        task = (
            "regression"
            if self.classes is None
            else f"{self.classes.size} {'labels' if self.multilabel else 'classes'}"
        )
        return f"<LinearModel of {self.n_features} features, {task}, loss={self.settings.get('loss')!r}>"

    def __getstate__(self) -> State:
        """A `Loss` brings the functions that predictions need, and not the loss itself."""
        functions = {name: getattr(self._loss, name) for name in getattr(self._loss, "given", ())}
        return {"version": VERSION, "functions": functions, **self._content()}

    def __setstate__(self, state: State) -> None:
        if state["version"] > VERSION:
            raise ValueError("this LinearModel was pickled by a newer jaguar-c, so upgrade it")
        self._restore(migrate(state, state["version"]))
        self._loss = replace(self._loss, **state.get("functions", {}))

    def _scores(self, X: Any, offset: ArrayLike | None) -> Floats:
        scores = few_scores(X, self.coef, self.intercept)
        if scores is None:
            scores = any_scores(X, self._schema, self.coef, self.intercept)
        if scores.shape[1] == 1 and not self.multilabel:
            scores = scores[:, 0]
        if offset is not None:
            shifts = check_offset(offset, len(scores))
            check_offset_fits(shifts.shape, len(self.coef))
            if shifts.ndim < scores.ndim:  # It goes to every class, or to the first of several predictors.
                is_shifted = (np.arange(len(self.coef)) == 0) | (self.classes is not None)
                shifts = np.outer(shifts, is_shifted)
            scores += shifts
        elif self.has_offset:
            warn_caller(
                "the model was trained with an offset, and predicts without one; pass offset=0 to mean that"
            )
        return scores

    def _content(self) -> State:
        content = {name: getattr(self, name) for name in STORED_FIELDS}
        return content | {"status": int(self.status), "coef": pack_weights(self.coef)}

    def _restore(self, content: State) -> None:
        vars(self).update({name: content[name] for name in STORED_FIELDS})
        self.status, self.settings = Status(content["status"]), dict(content["settings"])
        self._loss = stored_loss(self.settings)
        if isinstance(content["classes"], list):
            self.classes = np.array(content["classes"], dtype=object)
        self.coef, self.intercept = unpack_weights(self.coef), np.asarray(self.intercept, np.float64)
        check_fields(vars(self))
        outputs = self._loss.outputs(self.classes, self.label_form)
        if self.coef.ndim != 2 or len(self.coef) != outputs or self.intercept.shape != (outputs,):
            raise ValueError("its weights do not fit its classes")
        self._loss.check_stored(self.shared, self.classes)
        check_stored(self.feature_names, self._levels, self.n_features)


STORED_FIELDS = [entry.name for entry in fields(LinearModel) if entry.name != "_loss"]


def predictions_from(model: LinearModel, scores: Floats) -> NDArray[Any]:
    """For several labels in a row, a dense 0/1 matrix."""
    if model.classes is None:
        return model._loss.predictions(scores, shared_values(model))
    if model.shared:
        return np.asarray(model.classes[probabilities_from(model, scores).argmax(axis=1)])
    if model.multilabel:
        return (scores > 0).astype(np.int64)
    # Of classes with the same score, the first in this order wins.
    order = model.settings.get("tie_order")
    if order is None:
        return np.asarray(
            model.classes[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)]
        )
    return np.asarray(model.classes[order][by_class(scores)[:, order].argmax(axis=1)])


def probabilities_from(model: LinearModel, scores: Floats) -> Floats:
    if model.multilabel:
        return np.asarray(special.expit(scores))
    if model.classes is not None and model.classes.size == 1:  # LIBLINEAR trains on one class too
        return np.ones((len(scores), 1))
    return check_has_probabilities(model).probabilities(scores, shared_values(model))


def check_has_probabilities(model: LinearModel) -> Loss:
    """Returns the loss that gives them."""
    loss = model._loss if model.shared or len(model.coef) > 1 else model._loss.for_classes(2)
    if loss.is_declared and not loss.has_probabilities:
        raise ValueError(
            "this model has no probabilities, since its jaguar.Loss has no `probability` function"
        )
    if not loss.has_probabilities:
        raise ValueError(
            "only the logistic loss, the multinomial and the ordinal give probabilities, "
            f"and this model's loss is {loss.name!r}"
        )
    return loss


def shared_values(model: LinearModel) -> Floats:
    return np.array(list(model.shared.values()), np.float64)
