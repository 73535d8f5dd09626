"""The noise that a linear problem can put on the values that a method sees."""

import math
from dataclasses import dataclass

from jaguar._base import checks


@dataclass(frozen=True)
class Rounding:
    """Every value is rounded.

    Parameters
    ----------
    decimals : int
        The places kept, as in `numpy.round`.
    """

    decimals: int

    def __post_init__(self) -> None:
        checks.number("decimals", checks.integer("decimals", self.decimals, -100), -100, 100)


@dataclass(frozen=True)
class Gaussian:
    """Every value gains independent normal noise.

    Parameters
    ----------
    sigma : float
        Its standard deviation.
    """

    sigma: float

    def __post_init__(self) -> None:
        checks.number("sigma", self.sigma, 0)


def check_noise(noise: object) -> Rounding | Gaussian | None:
    if noise is not None and not isinstance(noise, Rounding | Gaussian):
        raise TypeError(
            f"noise must be jaguar.Rounding(decimals), jaguar.Gaussian(sigma) or None, not {noise!r}"
        )
    return noise


def noise_level(noise: Rounding | Gaussian | None, two_point: bool) -> float:
    """The standard deviation of a value's error. Random noise that a difference shares cancels."""
    if isinstance(noise, Rounding):
        return 10.0**-noise.decimals / math.sqrt(12)
    return 0.0 if noise is None or two_point else noise.sigma
