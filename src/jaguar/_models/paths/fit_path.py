"""`fit_path`: a model for each of many penalties, and cross-validation to choose among them."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from jaguar._base import checks
from jaguar._base.cores import thread_count
from jaguar._base.status import ConvergenceWarning
from jaguar._engine.options import Seed
from jaguar._models.fit import fit
from jaguar._models.paths.folds import Fold, make_folds
from jaguar._models.paths.grid import make_grid
from jaguar._models.paths.path import Path
from jaguar._models.paths.scoring import make_scorer
from jaguar._models.paths.search import Search
from jaguar._models.paths.selection import RULES
from jaguar._models.prepare import open_training
from jaguar._models.specification import Given, Specification
from jaguar._models.training import Training
from jaguar._problem.dask_input import gathered, is_dask
from jaguar._problem.labels import ClassWeight
from jaguar._problem.losses import LossArgument

DEFAULT_ALPHAS = 50
_REFUSED = {
    "alpha": "give the penalties as alphas",
    "checkpoint": "a path is many short fits",
}


def fit_path(
    X: Any,
    y: Any = None,
    loss: LossArgument = "logistic",
    alphas: int | ArrayLike = DEFAULT_ALPHAS,
    cv: Any = None,
    scoring: str | Callable[..., float] | None = None,
    *,
    groups: ArrayLike | None = None,
    rule: str = "best",
    l1_ratio: float = 0.0,
    class_weight: ClassWeight = None,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool = False,
    **options: Any,
) -> Path:
    """Fit a linear model for each of many penalties, and score them by cross-validation.

    Parameters
    ----------
    X, y, loss, l1_ratio, class_weight, seed, progress
        As in `fit`.
    alphas : int or array_like, default 50
        The penalties, or their count, of at most 100,000. They then fall at even ratios from where the
        weights leave 0, or for a ridge from where they nearly do. With `cv`, more follow while the score
        still rises.
    cv : int, splitter or iterable of (train, test) indices, optional
        A count makes shuffled folds, stratified by class, which are the same unless `seed` changes.
    scoring : str or callable, optional
        By default the held-out loss, negated. For classes ``"accuracy"``, ``"roc_auc"`` or
        ``"neg_log_loss"``; for regression ``"r2"``, ``"neg_mean_squared_error"``,
        ``"neg_mean_absolute_error"`` or ``"neg_mean_deviance"``. A function ``score(model, X, y)`` is also
        given ``sample_weight`` and ``offset``, if the rows have them.
    groups : array_like of shape (rows,), optional
        Each row's group, for a splitter such as ``GroupKFold``. A count of folds keeps each group whole.
    rule : {"best", "1se"}
        ``best_alpha`` has the highest mean score, or is the strongest within one standard error of that.
    n_jobs : int, optional
        The threads that train the folds and the classes. None and -1 mean one for each core.
    **options
        The other arguments of `fit`, but for `alpha` and `checkpoint`. Budgets are for each fit.

    Returns
    -------
    Path
        It has ``alphas``, ``coefs``, ``intercepts``, ``scores``, ``best_alpha``, ``model(alpha=None)`` and
        ``plot()``.

    Warns
    -----
    ConvergenceWarning
        Once, if any fit stops before it meets `tol`.
    UserWarning
        If a fold is left out, or the score still rises at the last of the given `alphas`.

    Notes
    -----
    Ctrl-C propagates with the path so far, without scores, as its attribute ``jaguar_result``.

    Examples
    --------
    >>> import jaguar
    >>> path = jaguar.fit_path([[1, 0], [2, 1], [3, 0]], [1, 4, 3], "squared_error", alphas=4, l1_ratio=1)
    >>> path.coefs.getnnz(axis=1).tolist()
    [0, 2, 2, 2]
    """
    for name, value in options.items():
        if name in _REFUSED and value is not None:
            raise TypeError(f"fit_path takes no {name}: {_REFUSED[name]}")
        if name not in inspect.signature(fit).parameters:
            raise TypeError(f"fit_path() got an unexpected keyword argument {name!r}")
    checks.choice("rule", rule, RULES)
    for name, value in {
        "scoring": scoring,
        "groups": groups,
        "rule": None if rule == "best" else rule,
    }.items():
        if cv is None and value is not None:
            raise ValueError(f"{name} needs cv, which holds out the rows to score")
    rows = {name: options.pop(name, None) for name in ("sample_weight", "offset", "workers")}
    options |= {"alpha": 1.0, "l1_ratio": l1_ratio, "class_weight": class_weight, "seed": seed}
    given, threads = Given(X, y, **rows), thread_count(n_jobs)
    if is_dask(groups):  # computed by themselves, they might come in another order than the rows
        groups, *parts = gathered(groups, *given)
        given = Given(*parts)
    with open_training(given, Specification(loss=loss, **options), threads, progress) as training:
        shuffle = 0 if seed is None else training.options.seed
        folds = [] if cv is None else make_folds(cv, given.X, given.y, groups, training.task, shuffle)
        return search_path(training, alphas, folds, scoring, rule, threads, progress)


def search_path(
    training: Training,
    alphas: int | ArrayLike,
    folds: list[Fold],
    scoring: Any,
    rule: str,
    threads: int,
    progress: bool,
) -> Path:
    name, scorer = make_scorer(scoring, training.task)
    training = replace(training.with_alpha(1.0), checkpoint=None, is_traced=False)
    search = Search(training, make_grid(alphas, training), folds, scorer, name)
    try:
        search.run(threads, progress, keeps_models=True)
    except KeyboardInterrupt as interruption:
        if search.stages:
            interruption.jaguar_result = Path(search.stages)  # type: ignore[attr-defined]
        raise
    path = Path(search.stages, search.scores, name, rule) if folds else Path(search.stages)
    search.warn(ConvergenceWarning)
    return path
