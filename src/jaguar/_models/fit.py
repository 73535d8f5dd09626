"""`fit`: checks a learning task, and trains a `LinearModel` for it."""

import os
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaguar._base import checks
from jaguar._base.cores import thread_count
from jaguar._base.status import MESSAGES, ConvergenceWarning, Status
from jaguar._base.typing import Floats
from jaguar._constraints.region import Region, make_region
from jaguar._constraints.sets import Constraint
from jaguar._engine.options import COORDINATE_NEWTON, Rate, Seed, make_options
from jaguar._linear.runs import arranged_for, newton_limits
from jaguar._models.model import LinearModel
from jaguar._models.settings import describe
from jaguar._models.training import Training
from jaguar._problem.data import Data
from jaguar._problem.labels import classification_data, regression_data
from jaguar._problem.losses import Loss, LossArgument, make_loss
from jaguar._problem.noise import Gaussian, Rounding
from jaguar._problem.objective import Objective, make_objective

ClassWeight: TypeAlias = Mapping[Any, float] | str | None

_TASKS = ("auto", "classification", "regression")
# More distinct fractions than this are measurements, and one model for each would take for ever.
_MOST_FRACTIONAL_LABELS = 32


def fit(
    X: Any,
    y: ArrayLike,
    loss: LossArgument = "logistic",
    *,
    task: str = "auto",
    alpha: float = 1e-4,
    l1_ratio: float = 0.0,
    penalty_weight: ArrayLike | None = None,
    fit_intercept: bool = True,
    sample_weight: ArrayLike | None = None,
    class_weight: ClassWeight = None,
    noise: Rounding | Gaussian | None = None,
    constraint: Constraint | None = None,
    bounds: Any = None,
    method: str = "auto",
    estimator: str = "jaguar",
    batch: int = 1,
    tau: ArrayLike | None = None,
    step: Rate = None,
    momentum: Rate = None,
    max_evals: int | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    tol: float | None = None,
    seed: Seed = None,
    warm_start: LinearModel | None = None,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> LinearModel:
    """Fit a linear model. With more than two classes, each is trained against the rest.

    Parameters
    ----------
    X, y, loss, alpha, l1_ratio, penalty_weight, sample_weight, noise
        As in `LinearProblem`. Labels may be of any type that sorts, and a loss function sees them as ±1.
    task : {"auto", "classification", "regression"}
        ``"auto"`` follows the loss. A loss function classifies if y has two values or is not numeric.
    fit_intercept : bool, default True
        Whether to fit an intercept, outside both the penalty and the constraint.
    class_weight : dict or "balanced", optional
        A factor on the sample weights of each label. ``"balanced"`` gives each class the same total.
    constraint, bounds, method, estimator, batch, tau, step, momentum, tol, seed, progress
        As in `minimize`.
    max_evals, max_iter, max_time
        As in `minimize`, for each class.
    warm_start : LinearModel, optional
        A model of the same features and classes to start from.
    n_jobs : int, optional
        The threads that train the classes. None and -1 mean one for each core. It changes no result.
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
    training = prepare(**locals())
    try:
        training.run(thread_count(n_jobs), progress)
    except KeyboardInterrupt as interruption:
        interruption.jaguar_result = training.model()  # type: ignore[attr-defined]
        raise
    model = training.model()
    if message := shortfall(model):
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return model


def prepare(
    X: Any,
    y: ArrayLike,
    loss: LossArgument,
    *,
    alpha: float,
    l1_ratio: float = 0.0,
    task: str = "auto",
    penalty_weight: ArrayLike | None = None,
    fit_intercept: bool = True,
    sample_weight: ArrayLike | None = None,
    class_weight: ClassWeight = None,
    noise: Rounding | Gaussian | None = None,
    constraint: Constraint | None = None,
    bounds: Any = None,
    warm_start: LinearModel | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **run_arguments: Any,
) -> Training:
    """The checked training that `fit`'s arguments describe."""
    row_loss = make_loss(loss)
    objective = make_objective(
        _make_data(X, y, row_loss, task, sample_weight, class_weight),
        row_loss,
        alpha=alpha,
        l1_ratio=l1_ratio,
        penalty_weight=penalty_weight,
        fit_intercept=fit_intercept,
        noise=noise,
    )
    region = make_region(objective.size, constraint, bounds, intercept=objective.has_intercept)
    options = make_options(region, run_arguments, newton_limits(objective))
    objective = arranged_for(objective, options)
    given = {"alpha": float(alpha), "l1_ratio": float(l1_ratio), "seed": options.chosen_seed}
    if isinstance(class_weight, Mapping):
        given_weights: Any = {str(label): float(weight) for label, weight in class_weight.items()}
    else:
        given_weights = class_weight
    settings = describe(objective, region, options, given | {"class_weight": given_weights})
    starts = _starts(objective, region, warm_start)
    return Training(objective, region, options, starts, settings, checkpoint)


def shortfall(model: LinearModel) -> str | None:
    """What to tell the user of a fit that ended short of its tolerance."""
    at_budget = model.status in (Status.MAX_ITER, Status.MAX_EVALS, Status.MAX_TIME)
    if model.status == Status.CONVERGED or (at_budget and model.settings["tol"] == 0):
        return None
    if not at_budget:
        advice = "Check the scale of X and y, or raise alpha."
    elif model.settings["method"] == COORDINATE_NEWTON:
        advice = "Raise that limit, or tol."
    else:
        advice = "The paper's methods are slow to reach it; 'coordinate-newton' is faster where it applies."
    return f"The fit did not converge. {MESSAGES[model.status]} {advice}"


def _make_data(
    X: Any, y: ArrayLike, loss: Loss, task: str, sample_weight: ArrayLike | None, class_weight: ClassWeight
) -> Data:
    checks.choice("task", task, _TASKS)
    y = np.asarray(y)
    if task != "auto":
        classifies = task == "classification"
    elif loss.function is None:
        classifies = loss.classifies
    else:
        classifies = y.dtype.kind not in "iuf" or np.unique(y).size == 2
    if not classifies:
        if loss.classifies:
            raise ValueError(
                f"the {loss.name} loss is for classification; for regression try 'squared_error'"
            )
        if class_weight is not None:
            raise ValueError("class_weight is for classification; for regression use sample_weight")
        return regression_data(X, y, sample_weight)
    if loss.has_log_link:
        raise ValueError(f"the {loss.name} loss is for counts or amounts; for classification try 'logistic'")
    factors = None if class_weight is None else partial(_class_factors, class_weight, y)
    data = classification_data(X, y, sample_weight, factors)
    labels = data.classes
    assert labels is not None
    if task == "auto" and labels.dtype.kind == "f" and np.count_nonzero(labels % 1) > _MOST_FRACTIONAL_LABELS:
        raise ValueError(
            f"y has {labels.size} distinct values, many of them fractions, but the {loss.name} loss is for "
            "classes; for regression choose a loss such as 'squared_error'"
        )
    return data


def _class_factors(
    class_weight: ClassWeight, y: NDArray[Any], classes: NDArray[Any], totals: Floats
) -> Floats:
    if isinstance(class_weight, str) and class_weight == "balanced":
        return np.asarray(totals.mean() / totals)
    if not isinstance(class_weight, Mapping):
        raise ValueError(f"class_weight must be 'balanced', a dict or None, not {class_weight!r}")
    labels = classes.tolist()
    # A fold of cross-validation may lack a class, so a spare key is a mistake only beside a missing one.
    if any(label not in class_weight for label in labels):
        present = set(np.unique(y).tolist())
        if unknown := [label for label in class_weight if label not in present]:
            raise ValueError(f"class_weight has the label {unknown[0]!r}, which is not in y")
    return checks.weights("class_weight", [class_weight.get(label, 1.0) for label in labels], classes.size)


def _starts(objective: Objective, region: Region, earlier: LinearModel | None) -> list[Floats]:
    classes = objective.data.classes
    if earlier is None:
        return [region.centre()] * (1 if classes is None or classes.size == 2 else classes.size)
    if not isinstance(earlier, LinearModel):
        raise TypeError(f"warm_start must be a LinearModel or None, not {earlier!r}")
    if earlier.n_features != region.coupled:
        raise ValueError(f"the warm start has {earlier.n_features} features, but X has {region.coupled}")
    if not np.array_equal(np.asarray(earlier.classes), np.asarray(classes)):
        raise ValueError(f"the warm start has the classes {earlier.classes}, but y has {classes}")
    weights = np.column_stack([earlier.coef, earlier.intercept])[:, : region.size]
    starts = list(checks.finite_array("warm_start", weights))
    return [start if region.contains(start) else region.project(start) for start in starts]
