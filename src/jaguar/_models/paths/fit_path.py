"""`fit_path`: a model for each of many penalties, and cross-validation to choose among them."""

import inspect
import threading
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from jaguar._base.cores import thread_count
from jaguar._base.status import ConvergenceWarning
from jaguar._base.typing import Floats
from jaguar._engine.options import Seed
from jaguar._models.fit import fit, prepare
from jaguar._models.model import LinearModel
from jaguar._models.paths.descent import models_along
from jaguar._models.paths.folds import Fold, held_out, make_folds, training_of
from jaguar._models.paths.grid import make_grid
from jaguar._models.paths.path import Path, Stage
from jaguar._models.paths.scoring import HELD_OUT_LOSS, Scorer, make_scorer
from jaguar._models.shortfall import shortfall
from jaguar._models.threads import run_jobs
from jaguar._models.training import Training
from jaguar._problem.labels import ClassWeight
from jaguar._problem.losses import LossArgument

_REFUSED = {
    "alpha": "give the penalties as alphas",
    "checkpoint": "a path is many short fits",
    "workers": "a path needs the data in this machine's memory",
}


def fit_path(
    X: Any,
    y: Any,
    loss: LossArgument = "logistic",
    alphas: int | ArrayLike = 50,
    cv: Any = None,
    scoring: str | Callable[..., float] | None = None,
    *,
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
        The penalties, or their count. They then fall at even ratios from where the weights leave 0, or for
        a ridge from where they nearly do.
    cv : int, splitter or iterable of (train, test) indices, optional
        A count makes shuffled folds, stratified by class, which are the same unless `seed` changes.
    scoring : str or callable, optional
        By default the held-out loss, negated. For classes ``"accuracy"``, ``"roc_auc"`` or
        ``"neg_log_loss"``; for regression ``"r2"``, ``"neg_mean_squared_error"``,
        ``"neg_mean_absolute_error"`` or ``"neg_mean_deviance"``. A function ``score(model, X, y)`` is also
        given ``sample_weight`` and ``offset``, if the rows have them.
    n_jobs : int, optional
        The threads that train the folds and the classes. None and -1 mean one for each core.
    **options
        The other arguments of `fit`, but for `alpha`, `checkpoint` and `workers`. Budgets are for each fit.

    Returns
    -------
    Path
        It has ``alphas``, ``coefs``, ``intercepts``, ``scores``, ``best_alpha``, ``model(alpha=None)`` and
        ``plot()``.

    Warns
    -----
    ConvergenceWarning
        Once, if any fit stops before it meets `tol`.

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
    if cv is None and scoring is not None:
        raise ValueError("scoring needs cv, which holds out the rows to score")
    options |= {"alpha": 1.0, "l1_ratio": l1_ratio, "class_weight": class_weight, "seed": seed}
    threads, training = thread_count(n_jobs), prepare(X, y, loss, is_traced=False, **options)
    name, scorer = make_scorer(scoring, training.task)
    folds = (
        []
        if cv is None
        else make_folds(cv, X, y, training.task, 0 if seed is None else training.options.seed)
    )
    search = Search(training, make_grid(alphas, training), folds, scorer, name, class_weight)
    try:
        search.run(threads, progress, keeps_models=True)
    except KeyboardInterrupt as interruption:
        if search.stages:
            interruption.jaguar_result = Path(search.stages)  # type: ignore[attr-defined]
        raise
    if message := search.shortfall():
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return Path(search.stages, search.scores, name) if folds else Path(search.stages)


class Search:
    """Takes each fold, and perhaps all the rows, along the penalties."""

    def __init__(
        self,
        training: Training,
        alphas: Floats,
        folds: Sequence[Fold],
        scorer: Scorer,
        scoring: str,
        class_weight: ClassWeight,
    ) -> None:
        self._training, self._alphas, self._folds, self._scorer = training, alphas, folds, scorer
        # The loss is held out with the class weights that it was minimised with. Other scores have none.
        self._class_weight, self._scored_weight = (
            class_weight,
            class_weight if scoring == HELD_OUT_LOSS else None,
        )
        self.stages: list[Stage] = []
        self.scores = np.full((alphas.size, len(folds)), np.nan)
        self._shortfalls: list[tuple[float, str]] = []
        self._lock = threading.Lock()

    def run(self, threads: int, progress: bool, keeps_models: bool) -> None:
        walks = [self._keep_models] * keeps_models + [
            partial(self._score, at) for at in range(len(self._folds))
        ]
        with tqdm(total=len(walks) * self._alphas.size, unit=" fits", disable=not progress) as self._bar:
            jobs = [partial(walk, max(threads // len(walks), 1)) for walk in walks]
            run_jobs(jobs, threads, self._training.cancellation)

    def shortfall(self) -> str | None:
        if not self._shortfalls:
            return None
        alpha, message = max(self._shortfalls)
        return f"{len(self._shortfalls)} of the path's fits fell short, first at alpha={alpha:.3g}. {message}"

    def _keep_models(self, threads: int) -> None:
        for model in models_along(self._training, self._alphas, threads):
            if self._count(model):
                self.stages.append(Stage.of(model))

    def _score(self, number: int, threads: int) -> None:
        fold, whole = self._folds[number], self._training
        rows = held_out(fold, whole.task, self._scored_weight)
        for at, model in enumerate(
            models_along(training_of(fold, whole, self._class_weight), self._alphas, threads)
        ):
            if self._count(model):
                self.scores[at, number] = self._scorer(model, rows)

    def _count(self, model: LinearModel) -> bool:
        """Returns whether the fit ran to its end."""
        with self._lock:
            self._bar.update()
            if message := shortfall(model):
                self._shortfalls.append((model.settings["alpha"], message))
        return not self._training.cancellation.is_cancelled
