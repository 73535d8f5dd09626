"""Refuses the models whose estimates are not normal about the truth, and says why."""

import numpy as np
from scipy import linalg

from jaguar._base.typing import Floats, Integers
from jaguar._constraints.sets import lp_norm
from jaguar._models.fitted import Fitted

MOST_PARAMETERS = 5000
KINK = "standard errors need a curvature, and {} has a kink; use a smooth loss, such as Huber, or a bootstrap"
ACTIVE = (
    "standard errors do not hold on the boundary of a constraint, and {}; drop the constraint, or merge the "
    "levels that it ties and leave out the features that it holds"
)
# Columns are collinear if the others explain all but this share of one's variation.
_COLLINEAR = 1e-10
_NAMES_SHOWN = 6


def check_model(model: Fitted, names: list[str]) -> None:
    """What the model alone shows. `names` are those of its features."""
    settings = model.settings
    if "fit_intercept" not in settings or "l1_ratio" not in settings:
        raise ValueError(
            "this model does not say how it was fitted, as one from LIBLINEAR does not; fit it again"
        )
    if model._loss.has_kink:
        raise ValueError(KINK.format(f"the {model._loss.name} loss"))
    if settings["alpha"] * settings["l1_ratio"]:
        raise ValueError(
            "standard errors do not hold with an L1 term, which chooses the features and shrinks the rest; "
            "refit the chosen features with l1_ratio=0, on other rows if the tests are to be valid"
        )
    lower, upper = limits_of(model)
    if (
        held := np.flatnonzero((((model.coef == lower) | (model.coef == upper)) & (lower < upper)).any(0))
    ).size:
        raise ValueError(ACTIVE.format(f"a bound is active at {listed(names, held)}"))
    for chain in map(np.array, settings.get("increasing", ())):
        if (tied := np.flatnonzero((np.diff(model.coef[:, chain]) == 0).any(axis=0))).size:
            raise ValueError(
                ACTIVE.format(f"an order is active at {listed(names, chain[np.union1d(tied, tied + 1)])}")
            )
    power = {"l1-ball": 1, "l2-ball": 2, "lp-ball": settings.get("p")}.get(settings["constraint"])
    is_on_ball = power and max(lp_norm(row, power) for row in model.coef) >= (1 - 1e-6) * settings["radius"]
    if is_on_ball or settings["constraint"] == "simplex":
        raise ValueError(ACTIVE.format(f"the constraint {settings['constraint']!r} is active"))


def check_size(parameters: int) -> None:
    if parameters > MOST_PARAMETERS:
        raise ValueError(
            f"a summary holds a dense covariance matrix, and takes at most {MOST_PARAMETERS:,} parameters; "
            f"this model has {parameters:,}. Fit the features that matter on their own"
        )


def limits_of(model: Fitted) -> tuple[Floats, Floats]:
    sides = ((model.settings.get("lower"), -np.inf), (model.settings.get("upper"), np.inf))
    lower, upper = (
        np.broadcast_to(usual if side is None else side, model.n_features) for side, usual in sides
    )
    return lower, upper


def dependent(hessian: Floats, sizes: Floats) -> Integers:
    """The coordinates that take part in a direction with no curvature, in units of these `sizes`."""
    scales = np.sqrt(np.where(sizes > 0, sizes, 1.0))
    scaled = hessian / np.outer(scales, scales)
    factor, failure = linalg.lapack.dpotrf(scaled)
    if not failure and factor.diagonal().min() ** 2 > _COLLINEAR:
        return np.empty(0, np.int64)
    _, vectors = linalg.eigh(scaled, subset_by_value=(-np.inf, _COLLINEAR))
    return np.flatnonzero(np.abs(vectors).max(axis=1, initial=0.0) > 1e-4)


def listed(names: list[str], places: Integers) -> str:
    others = f" and {places.size - _NAMES_SHOWN:,} more" if places.size > _NAMES_SHOWN else ""
    return ", ".join(repr(names[at]) for at in places[:_NAMES_SHOWN]) + others
