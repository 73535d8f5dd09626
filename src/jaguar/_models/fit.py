"""`fit`: checks a learning task, and trains a `LinearModel` for it."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaguar._base import checks
from jaguar._base.cores import thread_count
from jaguar._base.status import ConvergenceWarning
from jaguar._base.typing import Floats
from jaguar._constraints.arguments import Constraints, make_region
from jaguar._constraints.region import Region
from jaguar._engine.options import Rate, Seed, Step, make_options
from jaguar._libsvm.lazy import LibsvmFiles
from jaguar._linear.multinomial.run import check_takes
from jaguar._linear.runs import arranged_for, newton_limits
from jaguar._models.model import LinearModel
from jaguar._models.settings import describe
from jaguar._models.sharded import ShardedTraining, client_for
from jaguar._models.shortfall import shortfall
from jaguar._models.task import Task, make_task
from jaguar._models.training import Training
from jaguar._problem.input import check_feature_names
from jaguar._problem.labels import ClassWeight
from jaguar._problem.losses import LossArgument, make_loss
from jaguar._problem.noise import Gaussian, Rounding
from jaguar._problem.objective import make_objective


def fit(
    X: Any,
    y: Any = None,
    loss: LossArgument = "logistic",
    *,
    task: str = "auto",
    alpha: float = 1e-4,
    l1_ratio: float = 0.0,
    penalty_weight: ArrayLike | None = None,
    fit_intercept: bool = True,
    sample_weight: ArrayLike | None = None,
    class_weight: ClassWeight = None,
    offset: ArrayLike | None = None,
    noise: Rounding | Gaussian | None = None,
    constraint: Constraints | None = None,
    bounds: Any = None,
    method: str = "auto",
    estimator: str = "jaguar",
    batch: int = 1,
    tau: ArrayLike | None = None,
    step: Step = None,
    momentum: Rate = None,
    max_evals: int | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    tol: float | None = None,
    seed: Seed = None,
    warm_start: LinearModel | None = None,
    n_jobs: int | None = None,
    workers: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> LinearModel:
    """Fit a linear model.

    Parameters
    ----------
    X, alpha, l1_ratio, penalty_weight, sample_weight, noise
        As in `LinearProblem`. X may also be a Dask array, or the files of `open_libsvm`, which hold y too.
    y : array_like
        Each row's target, or its label of any type that sorts. For several labels in a row, a dense or
        sparse 0/1 matrix, or a tuple of labels for each row.
    loss : str, Huber, Pinball, Tweedie or callable, default "logistic"
        As in `LinearProblem`, and a function sees labels as ±1. With more than two classes each is trained
        against the rest, unless the loss is ``"multinomial"``: one softmax model of them all.
    task : {"auto", "classification", "regression"}
        ``"auto"`` follows the loss. A loss function classifies if y has two values or is not numeric.
    fit_intercept : bool, default True
        Whether to fit an intercept, outside both the penalty and the constraint.
    class_weight : dict or "balanced", optional
        A factor on the sample weights of each label. ``"balanced"`` gives each class the same total.
    offset : array_like of shape (rows,) or (rows, outputs), optional
        Added to each row's prediction, such as the logarithm of its exposure. `predict` then wants one too.
    constraint, bounds, method, estimator, batch, tau, step, momentum, tol, seed, progress
        As in `minimize`.
    max_evals, max_iter, max_time
        As in `minimize`, for each class.
    warm_start : LinearModel, optional
        A model of the same features and classes to start from.
    n_jobs : int, optional
        The threads that share the classes, or the rows of one large problem, where their count may change
        the result within `tol`. None and -1 mean one for each core.
    workers : dask.distributed.Client, optional
        The cluster whose workers hold the rows. Dask arrays use the current client, if there is one.
    checkpoint : path, optional
        As in `minimize`. Classes after the first use the paths ``checkpoint.1``, ``checkpoint.2`` and so on.

    Returns
    -------
    LinearModel

    Warns
    -----
    ConvergenceWarning
        If the fit stops before it meets `tol`, unless that is 0.

    Notes
    -----
    Ctrl-C propagates with the model so far as its attribute ``jaguar_result``.

    Examples
    --------
    >>> import jaguar
    >>> model = jaguar.fit([[0.0], [1.0], [3.0], [4.0]], ["no", "no", "yes", "yes"])
    >>> model.predict([[0.5], [5.0]]).tolist()
    ['no', 'yes']
    """
    training = prepare_anywhere(**locals(), is_traced=progress)
    try:
        training.run(thread_count(n_jobs), progress)
    except KeyboardInterrupt as interruption:
        if training.has_model:
            interruption.jaguar_result = training.model()  # type: ignore[attr-defined]
        raise
    model = training.model()
    if message := shortfall(model):
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return model


def prepare_anywhere(
    X: Any, y: Any, loss: LossArgument, *, workers: Any = None, **arguments: Any
) -> Training | ShardedTraining:
    """As `prepare`, for rows that may also be in files or on a cluster."""
    if y is None and not isinstance(X, LibsvmFiles):
        raise TypeError("y is missing; only the files of open_libsvm bring their own")
    client = client_for(X, y, workers, arguments)
    if client is None and not isinstance(X, LibsvmFiles):
        return prepare(X, y, loss, **arguments)
    return ShardedTraining(prepare, X, y, loss, client, **arguments)


def prepare(
    X: Any,
    y: Any,
    loss: LossArgument,
    *,
    alpha: float,
    l1_ratio: float = 0.0,
    task: str = "auto",
    penalty_weight: ArrayLike | None = None,
    fit_intercept: bool = True,
    sample_weight: ArrayLike | None = None,
    class_weight: ClassWeight = None,
    offset: ArrayLike | None = None,
    noise: Rounding | Gaussian | None = None,
    constraint: Constraints | None = None,
    bounds: Any = None,
    warm_start: LinearModel | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    keep_classes: bool = False,
    is_traced: bool = True,
    **run_arguments: Any,
) -> Training:
    """The checked training that `fit`'s arguments describe. `keep_classes` keeps those with no weight."""
    if isinstance(X, LibsvmFiles):
        raise ValueError("paths and cross-validation need the rows in memory; read them with load_libsvm")
    row_loss = make_loss(loss)
    learning = make_task(
        X,
        y,
        row_loss,
        task=task,
        sample_weight=sample_weight,
        class_weight=class_weight,
        offset=offset,
        keep_classes=keep_classes,
    )
    objective = make_objective(
        learning.data,
        learning.loss,
        alpha=alpha,
        l1_ratio=l1_ratio,
        penalty_weight=penalty_weight,
        fit_intercept=fit_intercept,
        noise=noise,
    )
    region = make_region(objective.size, constraint, bounds, intercept=objective.has_intercept)
    options = make_options(region, run_arguments, newton_limits(objective))
    if learning.loss.couples_classes:
        check_takes(objective, region, options)
    objective = arranged_for(objective, options)
    given = row_loss.settings() | {
        "alpha": float(alpha),
        "l1_ratio": float(l1_ratio),
        "seed": options.chosen_seed,
    }
    if isinstance(class_weight, Mapping):
        given_weights: Any = {str(label): float(weight) for label, weight in class_weight.items()}
    else:
        given_weights = class_weight
    settings = describe(objective, region, options, given | {"class_weight": given_weights})
    starts = (
        [region.centre()] * learning.outputs
        if warm_start is None
        else _starts(warm_start, X, learning, region)
    )
    if learning.loss.couples_classes:
        starts = [np.array(starts)]
    return Training(learning, objective, region, options, starts, settings, checkpoint, is_traced)


def _starts(earlier: LinearModel, X: Any, task: Task, region: Region) -> list[Floats]:
    if not isinstance(earlier, LinearModel):
        raise TypeError(f"warm_start must be a LinearModel or None, not {earlier!r}")
    if earlier.n_features != region.coupled:
        raise ValueError(f"the warm start has {earlier.n_features} features, but X has {region.coupled}")
    check_feature_names(X, earlier.feature_names)
    classes = task.data.classes
    if not np.array_equal(np.asarray(earlier.classes), np.asarray(classes)):
        raise ValueError(f"the warm start has the classes {earlier.classes}, but y has {classes}")
    if len(earlier.coef) != task.outputs:
        raise ValueError(f"the warm start has {len(earlier.coef)} outputs, but y needs {task.outputs}")
    weights = np.column_stack([earlier.coef, earlier.intercept])[:, : region.size]
    starts = list(checks.finite_array("warm_start", weights))
    return [start if region.contains(start) else region.project(start) for start in starts]
