"""The losses of a linear problem. A solver sees their values and nothing else."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from jaguar._base import checks
from jaguar._base.typing import Floats
from jaguar._problem.hessians import RowHessians
from jaguar._problem.links import IDENTITY, LOG, LOGIT, NO_LINK, SOFTMAX, Link, ProbabilityLink
from jaguar._problem.softmax import softmax_differences, softmax_values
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


@dataclass(frozen=True)
class Tweedie:
    """Half the Tweedie deviance, with the log link: for amounts that may be 0, such as a year's claims.

    Parameters
    ----------
    power : float, default 1.5
        From 1, which is ``"poisson"``, to 2, which is ``"gamma"``. The variance grows as the mean to it.
    """

    power: float = 1.5

    def __post_init__(self) -> None:
        checks.number("power", self.power, 1, 2)


LossArgument: TypeAlias = str | Huber | Pinball | Tweedie | Callable[[Floats, Floats], Any]


@dataclass(frozen=True)
class Loss:
    """A compiled loss by its name, or a user's `function`, and all that is known of it beyond its values."""

    name: str
    classifies: bool = False
    link: Link = NO_LINK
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
    # The predictions that a row's loss depends on. They stand side by side in z.
    predictors: int = 1

    @property
    def is_smooth(self) -> bool:
        """Whether it is known to have a slope at every prediction."""
        return self.function is None and not self.has_kink

    @property
    def couples_classes(self) -> bool:
        """Whether all the classes are one problem, with a predictor for each."""
        return self.link is SOFTMAX

    @property
    def has_probabilities(self) -> bool:
        return isinstance(self.link, ProbabilityLink)

    @property
    def in_target_units(self) -> bool:
        """Whether predictions have the units of y, and not those of a margin or a logarithm."""
        return self.link is IDENTITY

    def for_classes(self, count: int) -> "Loss":
        """The loss that is minimised for this many classes."""
        return self

    def check_targets(self, lowest: float, highest: float) -> None:
        """Raises ValueError for targets outside the loss's domain."""

    def differences(self, y: Floats, z: Floats, shares: Floats) -> tuple[Floats, Floats, RowHessians]:
        """With several predictors: each row's value, and its `shares` of the gradient and the Hessian."""
        raise NotImplementedError

    def curvature_bound(self, y: Floats) -> float | None:
        return self.curvature

    def least_values(self, y: Floats) -> Floats | None:
        """Each row's infimum over z, or None if only a search can tell."""
        return np.zeros(y.size) if self.function is None else None

    def deviances(self, y: Floats, z: Floats) -> Floats | None:
        """Each row's unit deviance: twice what its loss exceeds the least. None for a user's function."""
        least = self.least_values(y) if self.name in BUILT_IN else None
        return None if least is None else 2 * (self.values(y, z) - least)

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


class _Tweedie(Loss):
    """With the mean m = exp(z) and the power p: m^(2 - p) / (2 - p) + y m^(1 - p) / (p - 1)."""

    @property
    def power(self) -> float:
        return self.parameter

    def check_targets(self, lowest: float, highest: float) -> None:
        if lowest < 0:
            raise ValueError(f"y has negative values, which the {self.name.capitalize()} loss cannot take")

    def curvature_bound(self, y: Floats) -> float:
        """There is none, so this is about the largest on the way from a mean of 1 to that of y."""
        return max(float(y.max()) * max(float(y.mean() or 1.0) ** (1 - self.power), 1.0), 1.0)

    def least_values(self, y: Floats) -> Floats:
        return np.asarray(y ** (2 - self.power) / ((2 - self.power) * (self.power - 1)))


class _Poisson(_Tweedie):
    """The limit at a power of 1, up to a constant: exp(z) - y z."""

    power = 1.0

    def least_values(self, y: Floats) -> Floats:
        return np.asarray(y - special.xlogy(y, y))


class _Gamma(_Tweedie):
    """The limit at a power of 2, up to a constant: z + y exp(-z)."""

    power = 2.0

    def check_targets(self, lowest: float, highest: float) -> None:
        if lowest <= 0:
            raise ValueError(
                "y has zero or negative values, and the gamma loss takes only positive ones; "
                "the Tweedie loss with a power below 2 takes zeros"
            )

    def least_values(self, y: Floats) -> Floats:
        return np.asarray(1 + np.log(y))


class _Multinomial(Loss):
    """logsumexp(z) - z[y] for a row's vector z."""

    def values(self, y: Floats, z: Floats, shift: float = 0.0) -> Floats:
        return softmax_values(y, z.reshape(y.size, -1))  # which no shift of all the classes changes

    def differences(self, y: Floats, z: Floats, shares: Floats) -> tuple[Floats, Floats, RowHessians]:
        return softmax_differences(y, z.reshape(y.size, -1), shares)

    def for_classes(self, count: int) -> Loss:
        """Two classes need one output, as in scikit-learn."""
        return BUILT_IN["logistic"] if count == 2 else replace(self, predictors=count)


# The score of a class or label that no row has, whose best score is -inf. Its exponential is still positive.
ABSENT_SCORE = -700.0
# Near the fourth root of a double's precision, where a slope has nine good digits and a curvature seven.
_FINE = 2.0**-14
# The Tweedie loss divides by its power's distance from 1 and from 2. Any nearer, that would cost more
# digits than taking the limit does.
_POWER_RESOLUTION = 1e-5

BUILT_IN = {
    loss.name: loss
    for loss in (
        Loss(
            "logistic",
            classifies=True,
            link=LOGIT,
            curvature=0.25,
            shift=_FINE,
            liblinear_solver="L2R_LR",
        ),
        Loss(
            "hinge", classifies=True, has_kink=True, has_corners=True, liblinear_solver="L2R_L1LOSS_SVC_DUAL"
        ),
        Loss("squared_hinge", classifies=True, curvature=2.0, shift=_FINE),
        Loss("squared_error", link=IDENTITY, curvature=1.0),
        _Poisson("poisson", link=LOG, shift=_FINE),
        _Gamma("gamma", link=LOG, shift=_FINE),
        _Tweedie("tweedie", link=LOG, shift=_FINE, parameter=Tweedie.power, parameter_name="power"),
        _Multinomial("multinomial", classifies=True, link=SOFTMAX, shift=2.0**-20),
        Loss(
            "huber",
            link=IDENTITY,
            has_corners=True,
            curvature=1.0,
            parameter=Huber.delta,
            parameter_name="delta",
        ),
        Loss(
            "pinball",
            link=IDENTITY,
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
    if isinstance(loss, Tweedie):
        if min(loss.power - 1, 2 - loss.power) < _POWER_RESOLUTION:
            return BUILT_IN["poisson" if round(loss.power) == 1 else "gamma"]
        return replace(BUILT_IN["tweedie"], parameter=float(loss.power))
    if callable(loss) and not isinstance(loss, type):
        return Loss("function", function=loss)
    if not isinstance(loss, str) or loss not in BUILT_IN:
        raise ValueError(
            f"loss must be one of {', '.join(map(repr, BUILT_IN))}, Huber(delta), Pinball(quantile), "
            f"Tweedie(power) or a function loss(y, z), not {loss!r}"
        )
    return BUILT_IN[loss]
