"""`fit`: checks a learning task, and trains a `LinearModel` for it."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from jaguar._base.cores import thread_count
from jaguar._base.status import ConvergenceWarning
from jaguar._constraints.arguments import Constraints
from jaguar._engine.options import Rate, Seed, Step
from jaguar._models.model import LinearModel
from jaguar._models.prepare import open_training
from jaguar._models.shortfall import shortfall
from jaguar._models.specification import Given, Specification
from jaguar._problem.columns import ByFeature
from jaguar._problem.labels import ClassWeight
from jaguar._problem.losses import LossArgument
from jaguar._problem.noise import Gaussian, Rounding


def fit(
    X: Any,
    y: Any = None,
    loss: LossArgument = "logistic",
    *,
    task: str = "auto",
    alpha: float = 1e-4,
    l1_ratio: float = 0.0,
    penalty_weight: ByFeature | None = None,
    smooth: Mapping[Any, float] | None = None,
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
    updatable: bool = False,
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
        In a pandas, polars or Arrow table, each level of a categorical or text column gets a weight, and
        `penalty_weight`, `bounds` and `Monotone` may name columns.
    y : array_like
        Each row's target, or its label of any type that sorts. For several labels in a row, a dense or
        sparse 0/1 matrix, or a tuple of labels for each row.
    loss : str, Huber, Pinball, Tweedie or callable, default "logistic"
        As in `LinearProblem`, and a function sees labels as ±1. With more than two classes each is trained
        against the rest, unless the loss is ``"multinomial"``: one softmax model of them all.
    task : {"auto", "classification", "regression"}
        ``"auto"`` follows the loss. A loss function classifies if y has two values or is not numeric.
    smooth : dict, optional
        ``{column: s}`` adds ``s / 2 * sum((w[k - 1] - 2 * w[k] + w[k + 1]) ** 2)`` over the weights of that
        column's levels, in their order. For a matrix the key is a ``range`` of columns.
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
    updatable : bool, default False
        Whether the model also keeps the loss's gradient and curvature, which `LinearModel.update` needs.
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
    spec = Specification(
        loss=loss,
        task=task,
        alpha=alpha,
        l1_ratio=l1_ratio,
        penalty_weight=penalty_weight,
        smooth=smooth,
        fit_intercept=fit_intercept,
        class_weight=class_weight,
        noise=noise,
        constraint=constraint,
        bounds=bounds,
        method=method,
        estimator=estimator,
        batch=batch,
        tau=tau,
        step=step,
        momentum=momentum,
        max_evals=max_evals,
        max_iter=max_iter,
        max_time=max_time,
        tol=tol,
        seed=seed,
        warm_start=warm_start,
        updatable=updatable,
        checkpoint=checkpoint,
        is_traced=progress,
    )
    threads = thread_count(n_jobs)
    with open_training(Given(X, y, sample_weight, offset, workers), spec, threads, progress) as training:
        try:
            training.run(threads, progress)
        except KeyboardInterrupt as interruption:
            interruption.jaguar_result = training.model(LinearModel)  # type: ignore[attr-defined]
            raise
    model = training.model(LinearModel)
    if message := shortfall(model):
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return model
