"""scikit-learn estimators: thin layers on `jaguar.fit`."""

import copy
import dataclasses
import inspect
import numbers
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from jaguar._base import status
from jaguar._base.cores import available_cores, thread_count
from jaguar._base.typing import Floats, State
from jaguar._constraints.arguments import Constraints
from jaguar._models.blockwise import is_lazy
from jaguar._models.fit import prepare, prepare_anywhere, shortfall
from jaguar._models.model import LinearModel
from jaguar._models.model_file import migrate
from jaguar._models.paths.fit_path import Search
from jaguar._models.paths.folds import make_folds
from jaguar._models.paths.grid import make_grid
from jaguar._models.paths.path import best_of
from jaguar._models.paths.scoring import HELD_OUT_LOSS, Scorer, call_scorer, named_scorers
from jaguar._models.sharded import ShardedTraining, may_shard
from jaguar._models.task import Task
from jaguar._models.training import Training
from jaguar._problem.input import (
    check_feature_names,
    check_indices,
    feature_names,
    from_sparse_frame,
    is_sparse_frame,
)
from jaguar._problem.labels import ClassWeight, as_labels, check_none_missing
from jaguar._problem.losses import Loss, LossArgument, make_loss

try:
    from sklearn import exceptions
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
    from sklearn.metrics import get_scorer
    from sklearn.model_selection import check_cv
    from sklearn.utils import check_random_state
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_is_fitted, check_X_y, column_or_1d, validate_data
except ImportError as error:
    raise ImportError("jaguar.sklearn needs scikit-learn 1.6 or later: pip install scikit-learn") from error

__all__ = ["JaguarClassifier", "JaguarClassifierCV", "JaguarRegressor", "JaguarRegressorCV"]

_PICKLE_VERSION = 2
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
_REPORTED = {field.name for field in dataclasses.fields(LinearModel)} - {"coef", "intercept", "classes"}


class _ConvergenceWarning(status.ConvergenceWarning, exceptions.ConvergenceWarning):  # type: ignore[misc]
    """A filter for either library's warning catches it."""


class _JaguarEstimator(BaseEstimator):  # type: ignore[misc]
    def to_model(self) -> LinearModel:
        """The fitted weights as a `LinearModel`, which can be saved and served without scikit-learn."""
        check_is_fitted(self)
        return LinearModel(
            coef=np.atleast_2d(self.coef_),
            intercept=np.atleast_1d(self.intercept_),
            classes=getattr(self, "classes_", None),
            **self._report,
        )

    def _fit(self, X: Any, y: Any, names: list[str] | None, **arguments: Any) -> Self:
        seed, jobs = self.random_state, 1 if self.n_jobs is None else self.n_jobs
        if not isinstance(seed, numbers.Integral | np.random.Generator):
            seed = check_random_state(seed).randint(2**31 - 1)
        if isinstance(jobs, numbers.Integral) and jobs < 0:
            jobs = max(available_cores() + 1 + int(jobs), 1)
        arguments |= {
            name: getattr(self, name) for name in _parameters(_own_class(self)).keys() - _OWN_PARAMETERS
        }
        # scikit-learn takes a parameter `estimator` for a nested one.
        arguments |= {"estimator": self.gradient_estimator, "seed": seed, "keep_classes": True}
        threads = thread_count(jobs)
        training = self._prepare(X, y, threads, arguments | {"is_traced": bool(self.verbose)})
        training.run(threads, bool(self.verbose))
        model = dataclasses.replace(training.model(), feature_names=names)
        if message := shortfall(model):
            warnings.warn(message, _ConvergenceWarning, stacklevel=3)
        return self._adopt(model)

    def _prepare(self, X: Any, y: Any, threads: int, arguments: dict[str, Any]) -> Training | ShardedTraining:
        if not isinstance(self.warm_start, bool | np.bool_):
            raise TypeError(f"warm_start must be True or False, not {self.warm_start!r}")
        earlier = self.to_model() if self.warm_start and hasattr(self, "coef_") else None
        return prepare_anywhere(X, y, self.loss, warm_start=earlier, **arguments)

    def _fit_lazy(self, X: Any, y: Any, **arguments: Any) -> Self:
        """scikit-learn's checks would gather the rows. Each chunk is checked where it is instead."""
        validate_data(self, X, y=(), skip_check_array=True)
        self._fit(X, y, feature_names(X), **arguments)
        self.n_features_in_ = self.coef_.shape[-1]
        return self

    def _adopt(self, model: LinearModel) -> Self:
        self._report: State = {name: getattr(model, name) for name in _REPORTED}
        parts: list[Any] = [model.coef, model.intercept, model.n_iter, model.lower_bound]
        if model.classes is None:
            parts = [model.coef[0], *(part.item() for part in parts[1:])]
        else:
            self.classes_ = model.classes
        self.coef_, self.intercept_, self.n_iter_, self.lower_bound_ = parts
        return self

    def _loss(self) -> Loss:
        """Tags and methods are looked up before the parameters are checked."""
        try:
            return make_loss(self.loss)
        except ValueError:
            return Loss("unknown")

    def _validate(self, X: Any, *y: ArrayLike, **keywords: Any) -> Any:
        if sparse.issparse(X) and X.ndim == 2:
            check_indices(X)  # before SciPy converts it
        if not is_sparse_frame(X):
            return validate_data(self, X, *y, reset=bool(y), **_MATRIX, **keywords)
        # scikit-learn would make it dense, or take its fill value for 0.
        validate_data(self, X, *y, reset=bool(y), skip_check_array=True)
        check = check_X_y if y else check_array
        return check(from_sparse_frame(X), *y, estimator=self, **_MATRIX, **keywords)

    def _apply(self, method: Callable[..., Floats], X: Any, offset: ArrayLike | None) -> Floats:
        """One of `LinearModel`'s predictions."""
        model, matrix = self.to_model(), X if is_lazy(X) else self._validate(X)
        check_feature_names(X, model.feature_names)  # scikit-learn compares only names that are strings
        return method(model, matrix, offset)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def __getstate__(self) -> State:
        return {**super().__getstate__(), "_pickle_version": _PICKLE_VERSION}

    def __setstate__(self, state: State) -> None:
        state = dict(state)
        version = state.pop("_pickle_version")
        if version > _PICKLE_VERSION:
            raise ValueError(f"this {type(self).__name__} was pickled by a newer jaguar-c, so upgrade it")
        # A parameter that was added after the pickle was made takes its default.
        parameters = _parameters(type(self)).values()
        super().__setstate__({p.name: p.default for p in parameters if p.default is not p.empty} | state)
        if version < 2 and hasattr(self, "_report"):
            self._report = migrate(self._report, version)
            if hasattr(self, "feature_names_in_"):
                self._report["feature_names"] = self.feature_names_in_.tolist()
            bounds = self._report["lower_bound"]
            self.lower_bound_ = bounds if hasattr(self, "classes_") else float(bounds[0])


class JaguarClassifier(ClassifierMixin, _JaguarEstimator):  # type: ignore[misc]
    """A linear classifier that takes constraints, and losses without a derivative.

    It minimises the weighted mean loss plus ``alpha * (l1_ratio * |w|_1 + (1 - l1_ratio) / 2 * |w|_2^2)``,
    for each class against the rest if there are more than two, unless the loss is ``"multinomial"``. A 0/1
    matrix as y gives a row several labels.

    Parameters
    ----------
    loss : str or callable, default "logistic"
        ``"logistic"``, ``"multinomial"``, ``"hinge"``, ``"squared_hinge"``, or a NumPy function
        ``loss(y, z)`` of labels as ±1 and predictions.
    alpha : float, default 1e-4
        The strength of the penalty. `LogisticRegression`'s C is ``1 / (alpha * n_samples)``, with the
        weights' sum for ``n_samples``.
    l1_ratio : float, default 0
        The share of the penalty that is L1.
    penalty_weight : array_like of shape (n_features,), optional
        A factor on each feature's penalty.
    constraint : a set, scipy.optimize.LinearConstraint, Monotone or list, optional
        The set that each class's coefficients stay in.
    bounds : scipy.optimize.Bounds or sequence, optional
        A ``(lower, upper)`` pair for each feature, or one pair for all.
    fit_intercept : bool, default True
        Whether to fit an intercept, outside both the penalty and the constraint.
    method, batch, tau, step, momentum, tol, max_iter, max_time
        As in `jaguar.minimize`, for each class.
    gradient_estimator : str, default "jaguar"
        `jaguar.minimize`'s ``estimator``.
    class_weight : dict or "balanced", optional
        A factor on the sample weights of each label.
    warm_start : bool, default False
        Whether a fit starts from the one before.
    n_jobs : int, optional
        The threads to train in. None means 1, and -1 one for each core.
    random_state : int, RandomState or Generator, optional
        Fixes the order of the coordinates.
    verbose : bool, default False
        Whether to show a progress bar.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        A class whose rows have no weight stays here, and is never predicted.
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
    intercept_ : ndarray of shape (1,) or (n_classes,)
    n_iter_, lower_bound_ : ndarray of shape (1,) or (n_classes,)
        As in `jaguar.LinearModel`.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only if X has names for its columns.

    Examples
    --------
    >>> from jaguar.sklearn import JaguarClassifier
    >>> JaguarClassifier(bounds=(0, None)).fit([[0], [1], [3], [4]], [0, 0, 1, 1]).predict([[5]])
    array([1])
    """

    def __init__(
        self,
        loss: LossArgument = "logistic",
        *,
        alpha: float = 1e-4,
        l1_ratio: float = 0.0,
        penalty_weight: ArrayLike | None = None,
        constraint: Constraints | None = None,
        bounds: Any = None,
        fit_intercept: bool = True,
        method: str = "auto",
        gradient_estimator: str = "jaguar",
        batch: int = 1,
        tau: ArrayLike | None = None,
        step: Any = None,
        momentum: Any = None,
        tol: float | None = None,
        max_iter: int | None = None,
        max_time: float | None = None,
        class_weight: ClassWeight = None,
        warm_start: bool = False,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        _keep_parameters(self, locals())

    def fit(
        self, X: Any, y: Any = None, sample_weight: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> Self:
        """Fit to the rows X and their labels y. A sample weight of 2 counts as two rows."""
        rows = {"sample_weight": sample_weight, "offset": offset}
        if may_shard(X):
            return self._fit_lazy(X, y, task="auto" if self._loss().classifies else "classification", **rows)
        if not sparse.issparse(y) and y is not None:
            check_none_missing(as_labels(y))
        matrix, labels = self._validate(X, y, multi_output=True)
        if labels.ndim == 2 and labels.shape[1] == 1 and not sparse.issparse(labels):
            labels = column_or_1d(labels, warn=True)
        check_classification_targets(labels)
        return self._fit(matrix, labels, feature_names(X), task="classification", **rows)

    def decision_function(self, X: Any, offset: ArrayLike | None = None) -> Floats:
        """Each class's score; for two classes, the second's alone."""
        return self._apply(LinearModel.decision_function, X, offset)

    def predict(self, X: Any, offset: ArrayLike | None = None) -> NDArray[Any]:
        """Each row's label."""
        return self._apply(LinearModel.predict, X, offset)

    @available_if(lambda self: self._loss().has_probabilities)  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Any, offset: ArrayLike | None = None) -> Floats:
        """Each row's probability of each of `classes_`, for the logistic and the multinomial loss."""
        return self._apply(LinearModel.predict_proba, X, offset)

    @available_if(lambda self: self._loss().has_probabilities)  # type: ignore[untyped-decorator]
    def predict_log_proba(self, X: Any, offset: ArrayLike | None = None) -> Floats:
        """The logarithm of `predict_proba`."""
        with np.errstate(divide="ignore"):
            logarithms: Floats = np.log(self.predict_proba(X, offset))
        return logarithms

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = not self._loss().couples_classes
        return tags


class JaguarRegressor(RegressorMixin, _JaguarEstimator):  # type: ignore[misc]
    """A linear regressor that takes constraints, and losses without a derivative.

    Parameters
    ----------
    loss : str, Huber, Pinball, Tweedie or callable, default "squared_error"
        ``"squared_error"``, ``"poisson"``, ``"gamma"``, ``Tweedie(power)``, ``Huber(delta)``,
        ``Pinball(quantile)``, or a NumPy function ``loss(y, z)`` of targets and predictions.
    alpha, l1_ratio, penalty_weight, constraint, bounds, fit_intercept, method, gradient_estimator
        As in `JaguarClassifier`.
    batch, tau, step, momentum, tol, max_iter, max_time, warm_start, n_jobs, random_state, verbose
        As in `JaguarClassifier`.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
    intercept_, lower_bound_ : float
    n_iter_, n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only if X has names for its columns.

    Examples
    --------
    >>> from jaguar.sklearn import JaguarRegressor
    >>> JaguarRegressor(alpha=0).fit([[0], [1], [2]], [1, 3, 5]).coef_.round(6)
    array([2.])
    """

    def __init__(
        self,
        loss: LossArgument = "squared_error",
        *,
        alpha: float = 1e-4,
        l1_ratio: float = 0.0,
        penalty_weight: ArrayLike | None = None,
        constraint: Constraints | None = None,
        bounds: Any = None,
        fit_intercept: bool = True,
        method: str = "auto",
        gradient_estimator: str = "jaguar",
        batch: int = 1,
        tau: ArrayLike | None = None,
        step: Any = None,
        momentum: Any = None,
        tol: float | None = None,
        max_iter: int | None = None,
        max_time: float | None = None,
        warm_start: bool = False,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        _keep_parameters(self, locals())

    def fit(
        self, X: Any, y: Any = None, sample_weight: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> Self:
        """Fit to the rows X and their targets y. A sample weight of 2 counts as two rows."""
        rows = {"sample_weight": sample_weight, "offset": offset}
        if may_shard(X):
            return self._fit_lazy(X, y, task="regression", **rows)
        matrix, targets = self._validate(X, y, y_numeric=True)
        return self._fit(matrix, targets, feature_names(X), task="regression", **rows)

    def predict(self, X: Any, offset: ArrayLike | None = None) -> Floats:
        """Each row's value. With a log link that is the mean, ``exp(X @ coef_ + intercept_ + offset)``."""
        return self._apply(LinearModel.predict, X, offset)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self._loss().has_log_link
        return tags


class _CrossValidated(_JaguarEstimator):
    def _prepare(self, X: Any, y: Any, threads: int, arguments: dict[str, Any]) -> Training:
        training = prepare(X, y, self.loss, alpha=1.0, **arguments)
        name = HELD_OUT_LOSS if self.scoring is None else self.scoring
        scorer = self._scorer(name, training.task)
        folds = make_folds(check_cv(self.cv, y, classifier=is_classifier(self)), X, y, training.task, seed=0)
        alphas = make_grid(self.alphas, training)
        search = Search(training, alphas, folds, scorer, name, arguments.get("class_weight"))
        search.run(threads, bool(self.verbose), keeps_models=False)
        if message := search.shortfall():
            warnings.warn(message, _ConvergenceWarning, stacklevel=4)
        self.alphas_, self.scores_, self.alpha_ = alphas, search.scores, float(alphas[best_of(search.scores)])
        return training.with_alpha(self.alpha_)

    def _scorer(self, scoring: Any, task: Task) -> Scorer:
        own = named_scorers(task)
        if isinstance(scoring, str) and scoring in own:
            return own[scoring]
        scorer = get_scorer(scoring)
        if isinstance(scoring, str) and task.rows.offset is not None:
            raise ValueError(f"scikit-learn's scorer {scoring!r} takes no offset; these do: {', '.join(own)}")
        blank = copy.copy(self)
        if hasattr(blank, "feature_names_in_"):
            del blank.feature_names_in_  # the held-out rows are a plain matrix
        return lambda model, rows: call_scorer(scorer, copy.copy(blank)._adopt(model), rows)


class JaguarClassifierCV(_CrossValidated, JaguarClassifier):
    """A `JaguarClassifier` that chooses `alpha` by cross-validation, and then fits all the rows.

    Parameters
    ----------
    alphas : int or array_like, default 50
        The penalties to try, or their count, as in `jaguar.fit_path`.
    cv : int, splitter or iterable of (train, test) indices, optional
        As elsewhere in scikit-learn: by default five folds, stratified by class and not shuffled.
    scoring : str or callable, optional
        Any of scikit-learn's. By default the held-out loss, negated.
    loss, l1_ratio, penalty_weight, constraint, bounds, fit_intercept, method, gradient_estimator, batch, tau
        As in `JaguarClassifier`.
    step, momentum, tol, max_iter, max_time, class_weight, n_jobs, random_state, verbose
        As in `JaguarClassifier`. Threads train the folds.

    Attributes
    ----------
    alpha_ : float
        That of the highest mean score, and the strongest of equals.
    alphas_ : ndarray of shape (n_alphas,)
        The strongest comes first.
    scores_ : ndarray of shape (n_alphas, n_folds)
    classes_, coef_, intercept_, n_iter_, lower_bound_, n_features_in_, feature_names_in_
        As in `JaguarClassifier`.
    """

    def __init__(
        self,
        loss: LossArgument = "logistic",
        *,
        alphas: int | ArrayLike = 50,
        cv: Any = None,
        scoring: str | Callable[..., float] | None = None,
        l1_ratio: float = 0.0,
        penalty_weight: ArrayLike | None = None,
        constraint: Constraints | None = None,
        bounds: Any = None,
        fit_intercept: bool = True,
        method: str = "auto",
        gradient_estimator: str = "jaguar",
        batch: int = 1,
        tau: ArrayLike | None = None,
        step: Any = None,
        momentum: Any = None,
        tol: float | None = None,
        max_iter: int | None = None,
        max_time: float | None = None,
        class_weight: ClassWeight = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        _keep_parameters(self, locals())


class JaguarRegressorCV(_CrossValidated, JaguarRegressor):
    """A `JaguarRegressor` that chooses `alpha` by cross-validation, and then fits all the rows.

    Parameters
    ----------
    alphas, cv, scoring
        As in `JaguarClassifierCV`.
    loss, l1_ratio, penalty_weight, constraint, bounds, fit_intercept, method, gradient_estimator, batch, tau
        As in `JaguarRegressor`.
    step, momentum, tol, max_iter, max_time, n_jobs, random_state, verbose
        As in `JaguarRegressor`. Threads train the folds.

    Attributes
    ----------
    alpha_, alphas_, scores_
        As in `JaguarClassifierCV`.
    coef_, intercept_, n_iter_, lower_bound_, n_features_in_, feature_names_in_
        As in `JaguarRegressor`.
    """

    def __init__(
        self,
        loss: LossArgument = "squared_error",
        *,
        alphas: int | ArrayLike = 50,
        cv: Any = None,
        scoring: str | Callable[..., float] | None = None,
        l1_ratio: float = 0.0,
        penalty_weight: ArrayLike | None = None,
        constraint: Constraints | None = None,
        bounds: Any = None,
        fit_intercept: bool = True,
        method: str = "auto",
        gradient_estimator: str = "jaguar",
        batch: int = 1,
        tau: ArrayLike | None = None,
        step: Any = None,
        momentum: Any = None,
        tol: float | None = None,
        max_iter: int | None = None,
        max_time: float | None = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        _keep_parameters(self, locals())


def _own_class(estimator: _JaguarEstimator) -> type:
    """A user's subclass may have other parameters than the estimator that it builds on."""
    return next(kind for kind in type(estimator).__mro__ if kind.__module__ == __name__)


def _parameters(kind: type) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(kind).parameters


def _keep_parameters(estimator: _JaguarEstimator, parameters: dict[str, Any]) -> None:
    for name, value in parameters.items():
        if name != "self":
            setattr(estimator, name, value)
