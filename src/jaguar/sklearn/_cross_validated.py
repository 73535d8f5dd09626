"""The estimators that choose `alpha` by cross-validation."""

import copy
import numbers
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

from numpy.typing import ArrayLike
from sklearn.base import is_classifier
from sklearn.metrics import get_scorer
from sklearn.model_selection import GroupKFold, StratifiedGroupKFold, check_cv
from sklearn.utils.metadata_routing import get_routing_for_object

from jaguar._base import checks
from jaguar._constraints.arguments import Constraints
from jaguar._models.paths.folds import make_folds
from jaguar._models.paths.grid import make_grid
from jaguar._models.paths.scoring import HELD_OUT_LOSS, Scorer, call_scorer, named_scorers, takes_weights
from jaguar._models.paths.search import Search
from jaguar._models.paths.selection import RULES, Curve
from jaguar._models.reference_levels import at_alpha
from jaguar._models.specification import Given
from jaguar._models.task import Task
from jaguar._models.training import Training
from jaguar._problem.columns import ByFeature
from jaguar._problem.labels import ClassWeight
from jaguar._problem.losses import LossArgument
from jaguar.sklearn._base import ConvergenceWarning, JaguarEstimator, keep_parameters
from jaguar.sklearn._estimators import JaguarClassifier, JaguarRegressor
from jaguar.sklearn._scorers import declines_weights, knowing_classes


class _CrossValidated(JaguarEstimator):
    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Choose alpha, and fit all the rows with it. `groups` goes to the splitter."""
        self._fit_rows(X, y, sample_weight=sample_weight, offset=offset, groups=groups)
        return self

    def get_metadata_routing(self) -> Any:
        """Unless `set_fit_request` says otherwise, it asks for `groups` if its splitter does."""
        routing = super().get_metadata_routing()
        if routing.fit.requests.get("groups", False) is None:
            wanted = get_routing_for_object(self.cv).split.requests.get("groups", False)
            routing.fit.add_request(param="groups", alias=wanted)
        return routing

    def _tuned(self, training: Training, given: Given, threads: int, **search: Any) -> Training:
        groups, rule = search["groups"], search["rule"]
        checks.choice("rule", rule, RULES)
        final, training = training, replace(training.with_alpha(1.0), is_traced=False)
        name = HELD_OUT_LOSS if self.scoring is None else self.scoring
        scorer = self._scorer(name, training.task)
        folds = make_folds(
            self._splitter(groups, training.task), given.X, given.y, groups, training.task, seed=0
        )
        grid = make_grid(self.alphas, training)
        walk = Search(training, grid, folds, scorer, name)
        walk.run(threads, bool(self.verbose), keeps_models=False)
        self.alpha_ = float(walk.alphas[Curve(walk.scores).chosen(rule)])
        self.alphas_, self.scores_ = walk.alphas, walk.scores
        walk.warn(ConvergenceWarning)
        return at_alpha(final, self.alpha_)

    def _splitter(self, groups: Any, task: Task) -> Any:
        splitter = check_cv(self.cv, task.rows.y, classifier=is_classifier(self))
        if groups is None or not (self.cv is None or isinstance(self.cv, numbers.Integral)):
            return splitter
        return (GroupKFold if task.codes is None else StratifiedGroupKFold)(splitter.n_splits)

    def _scorer(self, scoring: Any, task: Task) -> Scorer:
        own = named_scorers(task)
        if isinstance(scoring, str) and scoring in own:
            return own[scoring]
        scorer = knowing_classes(get_scorer(scoring), task)
        if isinstance(scoring, str) and task.rows.offset is not None:
            raise ValueError(f"scikit-learn's scorer {scoring!r} takes no offset; these do: {', '.join(own)}")
        is_weighted = not declines_weights(scorer) and takes_weights(scorer, task)
        blank = copy.copy(self)
        blank.__dict__.pop("feature_names_in_", None)  # the held-out rows are a plain matrix
        return lambda model, rows: call_scorer(scorer, is_weighted, copy.copy(blank)._adopt(model), rows)


class JaguarClassifierCV(_CrossValidated, JaguarClassifier):
    """A `JaguarClassifier` that chooses `alpha` by cross-validation, and then fits all the rows.

    Parameters
    ----------
    alphas : int or array_like, default 50
        The penalties to try, or their count, as in `jaguar.fit_path`.
    cv : int, splitter or iterable of (train, test) indices, optional
        As elsewhere in scikit-learn: by default five folds, stratified by class and not shuffled.
        If `fit` is given ``groups``, a count of folds keeps each group whole.
    scoring : str or callable, optional
        Any of scikit-learn's. By default the held-out loss, negated.
    rule : {"best", "1se"}
        As in `jaguar.fit_path`.
    loss, l1_ratio, penalty_weight, constraint, bounds, fit_intercept, method, gradient_estimator, batch, tau
        As in `JaguarClassifier`.
    smooth, step, momentum, tol, max_iter, max_time, class_weight, updatable, n_jobs, random_state, verbose
        As in `JaguarClassifier`. Threads train the folds.

    Attributes
    ----------
    alpha_ : float
        That of the highest mean score, and the strongest of equals; or what ``rule="1se"`` chose.
    alphas_ : ndarray of shape (n_alphas,)
        The strongest comes first.
    scores_ : ndarray of shape (n_alphas, n_folds)
    classes_, coef_, intercept_, shared_, n_iter_, lower_bound_, n_features_in_, feature_names_in_
        As in `JaguarClassifier`.
    """

    def __init__(
        self,
        loss: LossArgument = "logistic",
        *,
        alphas: int | ArrayLike = 50,
        cv: Any = None,
        scoring: str | Callable[..., float] | None = None,
        rule: str = "best",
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
        updatable: bool = False,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        keep_parameters(self, locals())


class JaguarRegressorCV(_CrossValidated, JaguarRegressor):
    """A `JaguarRegressor` that chooses `alpha` by cross-validation, and then fits all the rows.

    Parameters
    ----------
    alphas, cv, scoring, rule
        As in `JaguarClassifierCV`.
    loss, l1_ratio, penalty_weight, constraint, bounds, fit_intercept, method, gradient_estimator, batch, tau
        As in `JaguarRegressor`.
    smooth, step, momentum, tol, max_iter, max_time, updatable, n_jobs, random_state, verbose
        As in `JaguarRegressor`. Threads train the folds.

    Attributes
    ----------
    alpha_, alphas_, scores_
        As in `JaguarClassifierCV`.
    coef_, intercept_, shared_, n_iter_, lower_bound_, n_features_in_, feature_names_in_
        As in `JaguarRegressor`.
    """

    def __init__(
        self,
        loss: LossArgument = "squared_error",
        *,
        alphas: int | ArrayLike = 50,
        cv: Any = None,
        scoring: str | Callable[..., float] | None = None,
        rule: str = "best",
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
        updatable: bool = False,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        keep_parameters(self, locals())
