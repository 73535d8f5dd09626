"""The estimators that choose `alpha` by cross-validation."""

import copy
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike
from sklearn.base import is_classifier
from sklearn.metrics import get_scorer
from sklearn.model_selection import check_cv

from jaguar._base.warn import warn_caller
from jaguar._constraints.arguments import Constraints
from jaguar._models.fit import prepare
from jaguar._models.paths.fit_path import Search
from jaguar._models.paths.folds import make_folds
from jaguar._models.paths.grid import make_grid
from jaguar._models.paths.path import best_of
from jaguar._models.paths.scoring import HELD_OUT_LOSS, Scorer, call_scorer, named_scorers
from jaguar._models.task import Task
from jaguar._models.training import Training
from jaguar._problem.labels import ClassWeight
from jaguar._problem.losses import LossArgument
from jaguar.sklearn._base import ConvergenceWarning, JaguarEstimator, keep_parameters
from jaguar.sklearn._estimators import JaguarClassifier, JaguarRegressor


class _CrossValidated(JaguarEstimator):
    def _prepare(self, X: Any, y: Any, threads: int, arguments: dict[str, Any]) -> Training:
        training = prepare(X, y, self.loss, alpha=1.0, **arguments)
        name = HELD_OUT_LOSS if self.scoring is None else self.scoring
        scorer = self._scorer(name, training.task)
        folds = make_folds(check_cv(self.cv, y, classifier=is_classifier(self)), X, y, training.task, seed=0)
        alphas = make_grid(self.alphas, training)
        search = Search(training, alphas, folds, scorer, name, arguments.get("class_weight"))
        search.run(threads, bool(self.verbose), keeps_models=False)
        if message := search.shortfall():
            warn_caller(message, ConvergenceWarning)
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
        keep_parameters(self, locals())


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
        keep_parameters(self, locals())
