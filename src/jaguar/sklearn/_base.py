"""What the estimators share: their checks, the call of the training, and their pickles."""

import copy
import inspect
import numbers
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn import exceptions
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_array, check_is_fitted, check_X_y, validate_data

from jaguar._base import checks, status
from jaguar._base.cores import available_cores, thread_count
from jaguar._base.typing import Floats, State
from jaguar._base.warn import warn_caller
from jaguar._engine.options import COORDINATE_NEWTON
from jaguar._models.blockwise import is_lazy
from jaguar._models.model import STORED_FIELDS, LinearModel
from jaguar._models.model_file import migrate
from jaguar._models.prepare import may_shard, open_training
from jaguar._models.scores import is_plain
from jaguar._models.shortfall import shortfall
from jaguar._models.specification import Given, Specification
from jaguar._models.training import Training
from jaguar._problem.design import has_categories
from jaguar._problem.input import (
    check_feature_names,
    check_indices,
    feature_names,
    from_sparse_frame,
    is_sparse_frame,
)
from jaguar._problem.labels import target_matrix
from jaguar._problem.loss import FUNCTION
from jaguar._problem.losses import Loss, make_loss, stored_loss
from jaguar._tables.schema import Schema

_PICKLE_VERSION = 3
_MATRIX = {"accept_sparse": ["csr", "csc"], "dtype": [np.float64, np.float32]}
# The parameters that `fit` does not take under the same name and meaning.
_OWN_PARAMETERS = {
    "gradient_estimator",
    "random_state",
    "warm_start",
    "verbose",
    "n_jobs",
    "loss",
    "alphas",
    "cv",
    "scoring",
}
# The fields of a model that an estimator keeps in `_report`; the others are public attributes.
_REPORTED = set(STORED_FIELDS) - {"coef", "intercept", "classes"}


class ConvergenceWarning(status.ConvergenceWarning, exceptions.ConvergenceWarning):  # type: ignore[misc]
    """A filter for either library's warning catches it."""


class JaguarEstimator(BaseEstimator):  # type: ignore[misc]
    def to_model(self) -> LinearModel:
        """The fitted weights as a `LinearModel`, which can be saved and served without scikit-learn."""
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        settings = self._report["settings"]
        model = LinearModel(
            coef=np.atleast_2d(self.coef_),
            intercept=np.atleast_1d(self.intercept_),
            classes=None if "arguments" in settings else getattr(self, "classes_", None),
            **self._report,
        )
        if settings["loss"] == FUNCTION:
            with suppress(ValueError):  # The parameter may have changed since the fit.
                model._loss = stored_loss(settings, self.loss)
        return model

    @property
    def shared_(self) -> dict[str, float]:
        """The loss's fitted parameters that are the same in every row, by name."""
        return dict(self._report["shared"])

    def _fit(self, X: Any, y: Any, table: Any, **arguments: Any) -> Self:
        """`table` is the user's X, whose names scikit-learn's checks may have dropped."""
        seed, threads = self.random_state, self._threads()
        is_repeatable = seed is None and self.method in ("auto", COORDINATE_NEWTON)
        if not (is_repeatable or isinstance(seed, numbers.Integral | np.random.Generator)):
            seed = check_random_state(seed).randint(2**31 - 1)
        shared = _parameters(_own_class(self)).keys() - _OWN_PARAMETERS
        arguments = {name: getattr(self, name) for name in shared} | arguments
        # scikit-learn takes a parameter `estimator` for a nested one.
        arguments |= {"estimator": self.gradient_estimator, "seed": seed, "keep_classes": True}
        given = Given(X, y, *(arguments.pop(name, None) for name in ("sample_weight", "offset", "workers")))
        search = {name: arguments.pop(name) for name in ("groups", "rule") if name in arguments}
        arguments["schema"] = None if X is table else Schema(feature_names(table))
        spec = Specification(
            loss=self.loss, warm_start=self._earlier(), is_traced=bool(self.verbose), **arguments
        )
        with open_training(given, spec, threads, bool(self.verbose)) as training:
            if spec.row_loss.is_declared and is_classifier(self):  # which the fit takes for a regression
                labels = first_target(training.task.rows.y)
                self.classes_ = np.unique(labels) if spec.classes is None else spec.classes
            training = self._tuned(training, given, threads, **search)
            training.run(threads, bool(self.verbose))
        model = training.model(LinearModel)
        if message := shortfall(model):
            warn_caller(message, ConvergenceWarning)
        return self._adopt(model)

    def _threads(self) -> int:
        jobs = 1 if self.n_jobs is None else self.n_jobs
        if isinstance(jobs, numbers.Integral) and jobs < 0:
            jobs = max(available_cores() + 1 + int(jobs), 1)
        return thread_count(jobs)

    def _earlier(self) -> LinearModel | None:
        is_warm = checks.flag("warm_start", getattr(self, "warm_start", False))
        return self.to_model() if is_warm and hasattr(self, "coef_") else None

    def _tuned(self, training: Training, given: Given, threads: int, **search: Any) -> Training:
        """The training of all the rows, after any choice of alpha."""
        return training

    def _stays_lazy(self, X: Any) -> bool:
        return may_shard(X) or (is_lazy(X) and getattr(self, "workers", None) is not None)

    def _fit_lazy(self, X: Any, y: Any, **arguments: Any) -> Self:
        """scikit-learn's checks would gather the rows. Each chunk is checked where it is instead."""
        validate_data(self, X, y=(), skip_check_array=True)
        self._fit(X, y, X, **arguments)
        self.n_features_in_ = len(self._report["feature_names"] or self.coef_.T)
        return self

    def _adopt(self, model: LinearModel) -> Self:
        self._report: State = {name: getattr(model, name) for name in _REPORTED}
        self._table = model._schema  # kept, since it indexes the levels
        parts: list[Any] = [model.coef, model.intercept, model.n_iter, model.lower_bound]
        if model.classes is not None:
            self.classes_ = model.classes
        elif not is_classifier(self):
            weights = parts[:2] if len(model.coef) > 1 else [model.coef[0], model.intercept.item()]
            parts = [*weights, model.n_iter.item(), model.lower_bound.item()]
        self.coef_, self.intercept_, self.n_iter_, self.lower_bound_ = parts
        return self

    def _loss(self) -> Loss:
        """Tags and methods are looked up before the parameters are checked."""
        try:
            return make_loss(self.loss)
        except ValueError:
            return Loss("unknown")

    def _validate(self, X: Any, *y: ArrayLike, **keywords: Any) -> Any:
        if y and y[0] is not None and (count := self._loss().targets) > 1:  # which may be infinite
            targets = target_matrix(y[0], count)
            return self._validate_one_target(X, np.zeros(len(targets)))[0], targets
        return self._validate_one_target(X, *y, **keywords)

    def _validate_one_target(self, X: Any, *y: ArrayLike, **keywords: Any) -> Any:
        if sparse.issparse(X) and X.ndim == 2:
            check_indices(X)  # before SciPy converts it
        if y and has_categories(X):  # which the fit encodes and checks
            validate_data(self, X, *y, skip_check_array=True)
            checks.none_missing("y", *y)
            blank = np.empty((len(X), 0))
            return X, check_X_y(blank, *y, estimator=self, ensure_min_features=0, **keywords)[1]
        if not is_sparse_frame(X):
            for name, given in zip("Xy", (X, *y), strict=False):
                checks.none_missing(name, given)
            return validate_data(self, X, *y, reset=bool(y), **_MATRIX, **keywords)
        # scikit-learn would make it dense, or take its fill value for 0.
        validate_data(self, X, *y, reset=bool(y), skip_check_array=True)
        check = check_X_y if y else check_array
        return check(from_sparse_frame(X), *y, estimator=self, **_MATRIX, **keywords)

    def _apply(self, method: Callable[..., Floats], X: Any, offset: ArrayLike | None) -> Floats:
        """One of `LinearModel`'s predictions."""
        model = self.to_model()
        if model._levels:
            model._table = self._table
            return method(model, X, offset)
        if (
            is_plain(X)
            and X.shape[1:] == model.coef.shape[1:]
            and X.shape[0]
            and not hasattr(self, "feature_names_in_")
        ):
            # scikit-learn's checks take longer than a row does, so they run only to word an error.
            with suppress(ValueError):
                return method(model, X, offset)
        matrix = X if is_lazy(X) else self._validate(X)
        check_feature_names(X, model.feature_names)  # scikit-learn compares only names that are strings
        return method(model, matrix, offset)

    def _predicted(self, X: Any, offset: ArrayLike | None) -> Any:
        """A user's subclass may have a `predict` that takes no offset."""
        return self.predict(X) if offset is None else self.predict(X, offset)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def __sklearn_clone__(self) -> Any:
        """A Dask client cannot be copied, so a clone shares it."""
        if getattr(self, "workers", None) is None:
            return super().__sklearn_clone__()
        twin = clone(copy.copy(self))  # like a pickle, the copy has no client
        twin.workers = self.workers
        return twin

    def __getstate__(self) -> State:
        without_client = {"workers": None} if hasattr(self, "workers") else {}
        state = {name: value for name, value in super().__getstate__().items() if name != "_table"}
        return {**state, **without_client, "_pickle_version": _PICKLE_VERSION}

    def __setstate__(self, state: State) -> None:
        state = dict(state)
        version = state.pop("_pickle_version")
        if version > _PICKLE_VERSION:
            raise ValueError(f"this {type(self).__name__} was pickled by a newer jaguar-c, so upgrade it")
        # A parameter that was added after the pickle was made takes its default.
        parameters = [*_parameters(_own_class(self)).values(), *_parameters(type(self)).values()]
        super().__setstate__({p.name: p.default for p in parameters if p.default is not p.empty} | state)
        if not hasattr(self, "_report"):
            return
        self._report = migrate(self._report, version)
        self._table = Schema(self._report["feature_names"], self._report["_levels"])
        if version < 2:
            if hasattr(self, "feature_names_in_"):
                self._report["feature_names"] = self.feature_names_in_.tolist()
            bounds = self._report["lower_bound"]
            self.lower_bound_ = bounds if hasattr(self, "classes_") else float(bounds[0])


def first_target(y: Any) -> Any:
    """Of several, the first is a classifier's label."""
    return y[:, 0] if y.ndim == 2 else y


def _own_class(estimator: JaguarEstimator) -> type:
    """A user's subclass may have other parameters than the estimator that it builds on."""
    return next(kind for kind in type(estimator).__mro__ if kind.__module__ == __package__)


def _parameters(kind: type) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(kind).parameters


def keep_parameters(estimator: JaguarEstimator, parameters: dict[str, Any]) -> None:
    for name, value in parameters.items():
        if name != "self":
            setattr(estimator, name, value)
