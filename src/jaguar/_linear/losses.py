"""The losses of a linear problem. A solver sees their values and nothing else."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from jaguar import _checks
from jaguar._typing import Floats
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
        _checks.positive("delta", self.delta)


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
        _checks.number("quantile", self.quantile, 0, 1, strict=True)


LossArgument: TypeAlias = str | Huber | Pinball | Callable[[Floats, Floats], Any]


@dataclass(frozen=True)
class Loss:
    """A compiled loss by its name, or a user's `function`."""

    name: str
    classifies: bool = False
    # Whether predictions have the units of y, and not those of a margin or a logarithm.
    in_target_units: bool = False
    has_kink: bool = False
    # Whether it is straight but for a few corners, which may be rounded.
    has_corners: bool = False
    # A bound on the second differences, which sets gradient descent's step. None has it measured.
    curvature: float | None = None
    # The shift of a prediction at which coordinate Newton takes differences. None has it found by shrinking.
    shift: float | None = None
    parameter: float = 0.0
    function: Callable[[Floats, Floats], Any] | None = None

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


# Near the fourth root of a double's precision, where a slope has nine good digits and a curvature seven.
_FINE = 2.0**-14

BUILT_IN = {
    loss.name: loss
    for loss in (
        Loss("logistic", classifies=True, curvature=0.25, shift=_FINE),
        Loss("hinge", classifies=True, has_kink=True, has_corners=True),
        Loss("squared_hinge", classifies=True, curvature=2.0, shift=_FINE),
        Loss("squared_error", in_target_units=True, curvature=1.0),
        Loss("poisson", shift=_FINE),
        Loss("huber", in_target_units=True, has_corners=True, curvature=1.0, parameter=Huber.delta),
        Loss("pinball", in_target_units=True, has_kink=True, has_corners=True, parameter=Pinball.quantile),
    )
}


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
