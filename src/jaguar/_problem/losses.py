"""The losses of a linear problem. A solver sees their values and nothing else."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeAlias

import numpy as np
from scipy import special

from jaguar._base import checks
from jaguar._base.typing import Floats
from jaguar_c.kernels import loss_values


@dataclass(frozen=True)
class Huber:
    """``r**2 / 2`` for a residual r within `delta`, and ``delta * (abs(r) - delta / 2)`` beyond.

    Parameters
    ----------
    delta : float, default 1
        Where the loss turns from squared to absolute, in the units of y.
    """

    delta: float = 1.0

    def __post_init__(self) -> None:
        checks.positive("delta", self.delta)


@dataclass(frozen=True)
class Pinball:
    """``max(quantile * r, (quantile - 1) * r)`` for ``r = y - prediction``: quantile regression.

    Parameters
    ----------
    quantile : float, default 0.5
        Between 0 and 1.
    """

    quantile: float = 0.5

    def __post_init__(self) -> None:
        checks.number("quantile", self.quantile, 0, 1, strict=True)


LossArgument: TypeAlias = str | Huber | Pinball | Callable[[Floats, Floats], Any]


@dataclass(frozen=True)
class Loss:
    """A compiled loss by its name, or a user's `function`, and all that is known of it beyond its values."""

    name: str
    classifies: bool = False
    # Whether the predictions are log-odds.
    has_probabilities: bool = False
    # Whether predictions have the units of y, and not those of a margin or a logarithm.
    in_target_units: bool = False
    has_kink: bool = False
    # Whether it is straight but for a few corners, which may be rounded.
    has_corners: bool = False
    # A bound on the second differences, which sets gradient descent's step. None has it measured.
    curvature: float | None = None
    # The shift of a prediction at which proximal Newton takes differences. None has it found by shrinking.
    shift: float | None = None
    parameter: float = 0.0
    parameter_name: str | None = None
    # LIBLINEAR's predictor reads from a solver's name only whether to regress, and to offer probabilities.
    liblinear_solver: str | None = None
    function: Callable[[Floats, Floats], Any] | None = None

    has_log_link: ClassVar[bool] = False

    def mean(self, z: Floats) -> Floats:
        """The target that a regression's prediction z stands for: the inverse of the link."""
        return np.exp(z) if self.has_log_link else z

    def check_targets(self, y: Floats) -> None:
        """Raises ValueError for targets outside the loss's domain."""

    def curvature_bound(self, y: Floats) -> float | None:
        return self.curvature

    def least_values(self, y: Floats) -> Floats | None:
        """Each row's infimum over z, or None if only a search can tell."""
        return np.zeros(y.size) if self.function is None else None

    def settings(self) -> dict[str, Any]:
        """The loss in a model's `settings`, which `stored_loss` reads."""
        return {"loss": self.name} | ({self.parameter_name: self.parameter} if self.parameter_name else {})

    def values(self, y: Floats, z: Floats, shift: float = 0.0) -> Floats:
        """The loss of each row, at the predictions z + shift."""
        if self.function is None:
            return loss_values(self.name, self.parameter, y, z, shift)
        # A trial step may overflow, and is then refused. The copies let the function work in place.
        with np.errstate(all="ignore"):
            returned = self.function(y.copy(), z + shift)
        values = np.asarray(returned, dtype=np.float64)
        if values.shape != z.shape:
            found = "None" if returned is None else f"shape {values.shape}"
            raise ValueError(
                f"loss(y, z) must return one value for each of {z.size} rows, but returned {found}"
            )
        return values


class _Poisson(Loss):
    has_log_link = True

    def check_targets(self, y: Floats) -> None:
        if y.min() < 0:
            raise ValueError("y has negative values, which the Poisson loss cannot take")

    def curvature_bound(self, y: Floats) -> float:
        """There is none, so this is the largest curvature at an exact fit."""
        return max(float(y.max()), 1.0)

    def least_values(self, y: Floats) -> Floats:
        return np.asarray(y - special.xlogy(y, y))


# Near the fourth root of a double's precision, where a slope has nine good digits and a curvature seven.
_FINE = 2.0**-14

BUILT_IN = {
    loss.name: loss
    for loss in (
        Loss(
            "logistic",
            classifies=True,
            has_probabilities=True,
            curvature=0.25,
            shift=_FINE,
            liblinear_solver="L2R_LR",
        ),
        Loss(
            "hinge", classifies=True, has_kink=True, has_corners=True, liblinear_solver="L2R_L1LOSS_SVC_DUAL"
        ),
        Loss("squared_hinge", classifies=True, curvature=2.0, shift=_FINE),
        Loss("squared_error", in_target_units=True, curvature=1.0),
        _Poisson("poisson", shift=_FINE),
        Loss(
            "huber",
            in_target_units=True,
            has_corners=True,
            curvature=1.0,
            parameter=Huber.delta,
            parameter_name="delta",
        ),
        Loss(
            "pinball",
            in_target_units=True,
            has_kink=True,
            has_corners=True,
            parameter=Pinball.quantile,
            parameter_name="quantile",
        ),
    )
}


def stored_loss(settings: Mapping[str, Any]) -> Loss:
    """The loss of a model with these settings. A user's function is not kept, and has no `values`."""
    name = settings.get("loss", "function")
    loss = BUILT_IN.get(name) or Loss(name)
    return replace(loss, parameter=settings.get(loss.parameter_name or "", loss.parameter))


def make_loss(loss: LossArgument) -> Loss:
    if isinstance(loss, Huber):
        return replace(BUILT_IN["huber"], parameter=float(loss.delta))
    if isinstance(loss, Pinball):
        return replace(BUILT_IN["pinball"], parameter=float(loss.quantile))
    if callable(loss) and not isinstance(loss, type):
        return Loss("function", function=loss)
    if not isinstance(loss, str) or loss not in BUILT_IN:
        raise ValueError(
            f"loss must be one of {', '.join(map(repr, BUILT_IN))}, Huber(delta), Pinball(quantile) "
            f"or a function loss(y, z), not {loss!r}"
        )
    return BUILT_IN[loss]
