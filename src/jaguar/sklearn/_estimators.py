"""The classifier and the regressor."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_consistent_length, column_or_1d

from jaguar._base.typing import Floats
from jaguar._constraints.arguments import Constraints
from jaguar._constraints.sets import L1Ball
from jaguar._models.model import LinearModel, shared_values
from jaguar._problem.columns import ByFeature
from jaguar._problem.dask_input import gathered
from jaguar._problem.labels import (
    ClassWeight,
    as_labels,
    check_none_missing,
    check_rows,
    label_order,
    target_matrix,
    weighted_by_class,
)
from jaguar._problem.links import LOG, SHARE
from jaguar._problem.losses import LossArgument
from jaguar.sklearn._base import JaguarEstimator, first_target, keep_parameters
from jaguar.sklearn._input import fit_input, score_rows
from jaguar.sklearn._partial import if_updatable, update


class _Penalty:
    """`SelectFromModel` keeps every non-zero weight only if an estimator's `penalty` is "l1".

    Unlike a property, this gives way to a subclass's parameter of that name.
    """

    def __get__(self, estimator: Any, owner: type) -> str:
        if getattr(estimator, "l1_ratio", 0) == 1 or isinstance(
            getattr(estimator, "constraint", None), L1Ball
        ):
            return "l1"
        raise AttributeError("penalty")


class JaguarClassifier(ClassifierMixin, JaguarEstimator):  # type: ignore[misc]
    """A linear classifier that takes constraints, and losses without a derivative.

    It minimises the weighted mean loss plus ``alpha * (l1_ratio * |w|_1 + (1 - l1_ratio) / 2 * |w|_2^2)``,
    for each class against the rest if there are more than two, unless the loss is ``"multinomial"``. A 0/1
    matrix as y gives a row several labels.

    Parameters
    ----------
    loss : str or callable, default "logistic"
        ``"logistic"``, ``"multinomial"``, ``"ordinal"``, ``"hinge"``, ``"squared_hinge"``, or a NumPy
        function ``loss(y, z)`` of labels as ±1 and predictions. A `jaguar.Loss` gets y as it is, and its
        first target is the label. Its `predict` or `probability` gives the class, or else the scores do.
    alpha : float, default 1e-4
        The strength of the penalty. `LogisticRegression`'s C is ``1 / (alpha * n_samples)``, with the
        weights' sum for ``n_samples``.
    l1_ratio : float, default 0
        The share of the penalty that is L1.
    penalty_weight : array_like of shape (n_features,) or dict, optional
        A factor on each feature's penalty.
    smooth : dict, optional
        As in `jaguar.fit`.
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
    updatable : bool, default False
        Whether `fit` keeps what `partial_fit` needs to go on from it.
    n_jobs : int, optional
        The threads to train in. None means 1, and -1 one for each core.
    random_state : int, RandomState or Generator, optional
        Sets the order of the coordinates. The default method is repeatable without one.
    verbose : bool, default False
        Whether to show a progress bar.
    workers : dask.distributed.Client, optional
        As in `jaguar.fit`. A clone shares it, and a pickle leaves it out.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        A class whose rows have no weight stays here, and is never predicted.
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
        A table's categorical column has a weight for each level, which ``to_model().coef_names`` names.
    intercept_ : ndarray of shape (1,) or (n_classes,)
    n_iter_, lower_bound_ : ndarray of shape (1,) or (n_classes,)
        As in `jaguar.LinearModel`.
    shared_ : dict
        As `jaguar.LinearModel`'s ``shared``, such as an ordinal model's cut points.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only if X has names for its columns.

    Examples
    --------
    >>> from jaguar.sklearn import JaguarClassifier
    >>> JaguarClassifier(bounds=(0, None)).fit([[0], [1], [3], [4]], [0, 0, 1, 1]).predict([[5]])
    array([1])
    """

    penalty = _Penalty()

    def __init__(
        self,
        loss: LossArgument = "logistic",
        *,
        alpha: float = 1e-4,
        l1_ratio: float = 0.0,
        penalty_weight: ByFeature | None = None,
        smooth: Mapping[Any, float] | None = None,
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
        updatable: bool = False,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
        workers: Any = None,
    ) -> None:
        keep_parameters(self, locals())

    def fit(
        self, X: Any, y: Any = None, sample_weight: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> Self:
        """Fit to the rows X and their labels y. A sample weight of 2 counts as two rows."""
        return self._fit_rows(X, y, sample_weight=sample_weight, offset=offset)

    @if_updatable
    def partial_fit(
        self,
        X: Any,
        y: Any = None,
        classes: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Take in more rows, as `jaguar.LinearModel.update` does. The first call is an updatable fit.

        `classes` are all the labels that will come, if the first y lacks some. The parameters stay those
        of the first call, and so does C: alpha is that of its rows.
        """
        known = None if classes is None else np.unique(np.asarray(classes))
        if not self.__sklearn_is_fitted__():
            first = {"updatable": True, "classes": known, "label_order": label_order(classes)}
            return self._fit_rows(X, y, sample_weight=sample_weight, offset=offset, **first)
        if known is not None and not np.array_equal(known, self.classes_):
            raise ValueError(
                f"classes={known} is not the same as on the first call, which had {self.classes_}"
            )
        update(self, X, y, self._with_class_weight(y, sample_weight), offset)
        return self

    def _with_class_weight(self, y: Any, sample_weight: Any) -> Any:
        """The fit of a `jaguar.Loss` knows no classes, so their weights go into the rows'."""
        if not self._loss().is_declared or self.class_weight is None or y is None:
            return sample_weight
        y, sample_weight = gathered(y, sample_weight)
        rows = check_rows(np.empty((len(y), 1)), first_target(as_labels(y)), sample_weight)
        return weighted_by_class(rows, self.class_weight).weights

    def _fit_rows(self, X: Any, y: Any, **rows: Any) -> Self:
        X, y, rows = fit_input(self, X, y, rows)
        rows["label_order"] = rows.get("label_order") or label_order(y)
        if self._loss().is_declared:
            rows |= {"sample_weight": self._with_class_weight(y, rows["sample_weight"]), "class_weight": None}
        if self._stays_lazy(X):
            return self._fit_lazy(X, y, task="auto" if self._loss().classifies else "classification", **rows)
        if not sparse.issparse(y) and y is not None:
            check_none_missing(as_labels(y))
        matrix, labels = self._validate(X, y, multi_output=True)
        if labels.ndim == 2 and labels.shape[1] == 1 and not sparse.issparse(labels):
            labels = column_or_1d(labels, warn=True)
        check_classification_targets(first_target(labels) if self._loss().targets > 1 else labels)
        return self._fit(matrix, labels, X, task="classification", **rows)

    def decision_function(self, X: Any, offset: ArrayLike | None = None) -> Floats:
        """Each class's score; for two classes, the second's alone.

        An ordinal model's are its log-probabilities, and ``to_model().decision_function`` is its predictor.
        """
        if self.__sklearn_is_fitted__() and self._report["settings"]["loss"] == "ordinal":
            scores: Floats = np.log(np.maximum(self.predict_proba(X, offset), np.finfo(np.float64).tiny))
            return scores[:, 1] - scores[:, 0] if self.classes_.size == 2 else scores
        return self._apply(LinearModel.decision_function, X, offset)

    def predict(self, X: Any, offset: ArrayLike | None = None) -> NDArray[Any]:
        """Each row's label."""
        return self._apply(partial(_labels, getattr(self, "classes_", None)), X, offset)

    @available_if(lambda self: self._loss().has_probabilities)  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Any, offset: ArrayLike | None = None) -> Floats:
        """Each row's probability of each of `classes_`, for a loss that gives them."""
        chances = self._apply(LinearModel.predict_proba, X, offset)
        return np.stack([1 - chances, chances], axis=1) if chances.ndim == 1 else chances

    @available_if(lambda self: self._loss().has_probabilities)  # type: ignore[untyped-decorator]
    def predict_log_proba(self, X: Any, offset: ArrayLike | None = None) -> Floats:
        """The logarithm of `predict_proba`."""
        with np.errstate(divide="ignore"):
            logarithms: Floats = np.log(self.predict_proba(X, offset))
        return logarithms

    def score(
        self, X: Any, y: Any, sample_weight: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> float:
        """The accuracy."""
        y = first_target(np.asarray(*gathered(y))) if self._loss().targets > 1 else y
        return float(score_rows(accuracy_score, self, X, y, sample_weight, offset))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = not (self._loss().couples_classes or self._loss().is_declared)
        tags.classifier_tags.poor_score = self._loss().name == "ordinal"  # on classes that have no order
        return tags


def _labels(classes: Any, model: LinearModel, X: Any, offset: Any) -> Any:
    """The model of a `jaguar.Loss` has no classes, so the estimator picks among its own."""
    given = getattr(model._loss, "given", None)
    if given is None or "predict" in given:
        return model.predict(X, offset)
    (scores,) = gathered(
        (model.predict_proba if "probability" in given else model.decision_function)(X, offset)
    )
    if scores.ndim == 1 and classes.size == 2:
        return classes[(scores > (0.5 if "probability" in given else 0)).astype(np.intp)]
    if scores.shape[1:] != classes.shape:
        raise ValueError(
            f"the loss gives no score for each of {classes.size} classes; give jaguar.Loss a `predict`, or a "
            "`probability` with a column for each class"
        )
    return classes[scores.argmax(axis=1)]


class JaguarRegressor(RegressorMixin, JaguarEstimator):  # type: ignore[misc]
    """A linear regressor that takes constraints, and losses without a derivative.

    Parameters
    ----------
    loss : str, Huber, Pinball, Tweedie or callable, default "squared_error"
        ``"squared_error"``, ``"poisson"``, ``"gamma"``, ``Tweedie(power)``, ``Huber(delta)``,
        ``Pinball(quantile)``, ``"binomial"``, ``"negative_binomial"``, ``"zero_inflated_poisson"``,
        ``"weibull"``, ``"censored_normal"``, a NumPy function ``loss(y, z)`` of targets and predictions, or
        a `jaguar.Loss`. y has a column for each of a loss's targets.
    alpha, l1_ratio, penalty_weight, smooth, constraint, bounds, fit_intercept, method, gradient_estimator
        As in `JaguarClassifier`.
    batch, tau, step, momentum, tol, max_iter, max_time, warm_start, updatable, n_jobs, random_state, verbose
        As in `JaguarClassifier`.
    workers
        As in `JaguarClassifier`.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        With several predictors, it and `intercept_` have a row for each.
    intercept_, lower_bound_ : float
    shared_ : dict
        The loss's parameters that are the same in every row, such as ``"log_dispersion"``.
    n_iter_, n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only if X has names for its columns.

    Examples
    --------
    >>> from jaguar.sklearn import JaguarRegressor
    >>> JaguarRegressor(alpha=0).fit([[0], [1], [2]], [1, 3, 5]).coef_.round(6)
    array([2.])
    """

    penalty = _Penalty()

    def __init__(
        self,
        loss: LossArgument = "squared_error",
        *,
        alpha: float = 1e-4,
        l1_ratio: float = 0.0,
        penalty_weight: ByFeature | None = None,
        smooth: Mapping[Any, float] | None = None,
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
        updatable: bool = False,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
        workers: Any = None,
    ) -> None:
        keep_parameters(self, locals())

    def fit(
        self, X: Any, y: Any = None, sample_weight: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> Self:
        """Fit to the rows X and their targets y. A sample weight of 2 counts as two rows."""
        return self._fit_rows(X, y, sample_weight=sample_weight, offset=offset)

    @if_updatable
    def partial_fit(
        self, X: Any, y: Any = None, sample_weight: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> Self:
        """Take in more rows, as `JaguarClassifier.partial_fit` does."""
        if not self.__sklearn_is_fitted__():
            return self._fit_rows(X, y, sample_weight=sample_weight, offset=offset, updatable=True)
        update(self, X, y, sample_weight, offset)
        return self

    def _fit_rows(self, X: Any, y: Any, **rows: Any) -> Self:
        X, y, rows = fit_input(self, X, y, rows)
        if self._stays_lazy(X):
            return self._fit_lazy(X, y, task="regression", **rows)
        matrix, targets = self._validate(X, y, y_numeric=True)
        return self._fit(matrix, targets, X, task="regression", **rows)

    def predict(self, X: Any, offset: ArrayLike | None = None) -> Floats:
        """Each row's value. With a log link that is the mean, ``exp(X @ coef_ + intercept_ + offset)``."""
        return self._apply(LinearModel.predict, X, offset)

    def score(
        self, X: Any, y: Any, sample_weight: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> float:
        """R², the share of y's variance that the predictions explain.

        With several targets, or with several predictors and no `predict`, it is the mean loss negated, which
        for a likelihood is the mean log-likelihood.
        """
        loss = self._loss()
        if loss.targets > 1 or (loss.predictors > 1 and getattr(loss, "predict", None) is None):
            X, y, sample_weight, offset = gathered(X, y, sample_weight, offset)
            scores, model = self._apply(LinearModel.decision_function, X, offset), self.to_model()
            targets = target_matrix(y, loss.targets) if loss.targets > 1 else np.asarray(y, np.float64)
            check_consistent_length(scores, targets)
            return -float(
                np.average(
                    loss.values(targets, np.append(scores, shared_values(model))), weights=sample_weight
                )
            )
        return float(score_rows(r2_score, self, X, y, sample_weight, offset))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self._loss().link in (LOG, SHARE)
        return tags
