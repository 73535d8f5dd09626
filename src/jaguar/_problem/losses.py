"""The losses of a linear problem. A solver sees their values and nothing else."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from jaguar._base import checks
from jaguar._base.typing import Floats, Integers
from jaguar._problem import users_loss
from jaguar._problem.hessians import RowHessians
from jaguar._problem.likelihoods import LIKELIHOODS
from jaguar._problem.links import IDENTITY, LOG, LOGIT, SHARE, SOFTMAX
from jaguar._problem.loss import FUNCTION, Spend
from jaguar._problem.loss import Loss as Loss
from jaguar._problem.rows import Rows
from jaguar._problem.softmax import softmax_differences, softmax_values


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


LossArgument: TypeAlias = str | Huber | Pinball | Tweedie | users_loss.Loss | Callable[[Floats, Floats], Any]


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


class _Binomial(Loss):
    """log(1 + exp(z)) - y z, for the share y of a row's trials that succeeded."""

    def check_targets(self, lowest: float, highest: float) -> None:
        if lowest < 0 or highest > 1:
            found = lowest if lowest < 0 else highest
            raise ValueError(
                f"the binomial loss takes shares from 0 to 1, and y has {found:g}; "
                "divide the successes by the trials, and pass the trials as sample_weight"
            )

    def lack(self, y: Floats) -> str | None:
        return f"every training row has a y of {y[0]:g}" if y[0] in (0, 1) and not np.ptp(y) else None

    def least_values(self, y: Floats) -> Floats:
        return np.asarray(special.entr(y) + special.entr(1 - y))


class _Multinomial(Loss):
    """logsumexp(z) - z[y] for a row's vector z."""

    def values(self, y: Floats, z: Floats, shift: float = 0.0) -> Floats:
        return softmax_values(y, z.reshape(y.size, -1))  # which no shift of all the classes changes

    def differences(
        self, y: Floats, z: Floats, shares: Floats, spend: Spend
    ) -> tuple[Floats, Floats, RowHessians]:
        spend(self.probe_evaluations())
        return softmax_differences(y, z.reshape(y.size, -1), shares)

    def for_classes(self, count: int) -> Loss:
        """Two classes need one output, as in scikit-learn."""
        return BUILT_IN["logistic"] if count == 2 else replace(self, predictors=count)

    def among(self, present: Integers) -> Loss:
        return replace(self, predictors=present.size)

    def first_guess(self, rows: Rows, intercept: float) -> Floats:
        return np.log(rows.class_shares)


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
        _Binomial("binomial", link=SHARE, curvature=0.25, shift=_FINE),
        _Multinomial("multinomial", classifies=True, couples_classes=True, link=SOFTMAX, shift=2.0**-20),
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
        *LIKELIHOODS,
    )
}


def stored_loss(settings: Mapping[str, Any], given: LossArgument | None = None) -> Loss:
    """The loss of a model with these settings. A user's functions are not kept, but may be `given` again."""
    name = settings.get("loss", FUNCTION)
    if "arguments" in settings:
        stored: Loss = users_loss.stored(settings["arguments"])
    else:
        stored = (BUILT_IN.get(name) or Loss(name)).with_settings(settings)
    if given is None:
        return stored
    loss = make_loss(given)
    if loss.name != name or (name == FUNCTION and _arity(loss) != _arity(stored)):
        described = (_arity(each) if each.name == FUNCTION else repr(each.name) for each in (stored, loss))
        raise ValueError("the model's loss is {}, and the loss that was given is {}".format(*described))
    return loss if name == FUNCTION else stored


def _arity(loss: Loss) -> str:
    counts = f"targets={loss.targets}, predictors={loss.predictors}, shared={len(loss.shared)}"
    return f"a jaguar.Loss with {counts}" if loss.is_declared else "a function loss(y, z)"


def make_loss(loss: LossArgument | Loss) -> Loss:
    if isinstance(loss, Loss):
        return loss
    if isinstance(loss, Huber):
        return replace(BUILT_IN["huber"], parameter=float(loss.delta))
    if isinstance(loss, Pinball):
        return replace(BUILT_IN["pinball"], parameter=float(loss.quantile))
    if isinstance(loss, Tweedie):
        if min(loss.power - 1, 2 - loss.power) < _POWER_RESOLUTION:
            return BUILT_IN["poisson" if round(loss.power) == 1 else "gamma"]
        return replace(BUILT_IN["tweedie"], parameter=float(loss.power))
    if isinstance(loss, users_loss.Loss):
        return users_loss.row_loss(loss)
    if callable(loss) and not isinstance(loss, type):
        return Loss(FUNCTION, function=loss)
    if not isinstance(loss, str) or loss not in BUILT_IN:
        raise ValueError(
            f"loss must be one of {', '.join(map(repr, BUILT_IN))}, Huber(delta), Pinball(quantile), "
            f"Tweedie(power), a function loss(y, z) or a jaguar.Loss, not {loss!r}"
        )
    return BUILT_IN[loss]
