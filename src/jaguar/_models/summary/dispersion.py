"""What a loss leaves out of its likelihood: constants, and a dispersion that the fit does not need."""

import math

import numpy as np
from scipy import special

from jaguar._base.typing import Floats
from jaguar._linear.information import Rows
from jaguar._problem.loss import Loss

# These have an optimum and a sandwich, but no likelihood.
NO_LIKELIHOOD = ("huber", "squared_hinge")


def variance_power(loss: Loss) -> float | None:
    """The p of a variance that is the dispersion times the mean to the p, if a dispersion is estimated."""
    return {"squared_error": 0.0, "gamma": 2.0, "tweedie": loss.parameter}.get(loss.name)


def pearson(power: float, rows: Rows) -> tuple[float]:
    """The mean of the squared Pearson residuals."""
    mean = rows.loss.link.mean(rows.predictions)
    return (_mean(rows, np.square(rows.y - mean) / mean**power),)


def log_likelihood(weight: float, dispersion: float, rows: Rows) -> tuple[float]:
    """Of rows that weigh `weight` in all."""
    loss, y, values = rows.loss, rows.y, rows.loss.values(rows.y, rows.predictions)
    if loss.name == "binomial":  # The weights are the trials.
        trials = weight * rows.shares
        ways = -np.log1p(trials) - special.betaln(1 + trials * y, 1 + trials * (1 - y))
        return (float(ways.sum()) - weight * _mean(rows, values),)
    return (weight * _mean(rows, _constants(loss, y, dispersion) - values / dispersion),)


def _constants(loss: Loss, y: Floats, dispersion: float) -> Floats | float:
    if loss.name == "poisson":
        return np.asarray(-special.gammaln(y + 1))
    if loss.name == "squared_error":
        return -float(np.log(2 * math.pi * dispersion)) / 2
    if loss.name == "gamma":
        return np.asarray(np.log(y / dispersion) / dispersion - np.log(y) - special.gammaln(1 / dispersion))
    if loss.name != "tweedie":
        return math.nan if loss.name in NO_LIKELIHOOD else 0.0
    # The series of a compound Poisson density is Wright's Bessel function (Dunn and Smyth, 2005).
    power, amounts = loss.parameter, np.where(y > 0, y, 1.0)
    shape = (2 - power) / (power - 1)
    argument = (amounts / (dispersion * (power - 1))) ** shape / ((2 - power) * dispersion)
    if hasattr(special, "log_wright_bessel"):  # from SciPy 1.14 on
        series = special.log_wright_bessel(shape, 0, argument)
    else:
        series = np.log(special.wright_bessel(shape, 0, argument))
    return np.where(y > 0, series - np.log(amounts), 0.0)


def _mean(rows: Rows, values: Floats) -> float:
    return float(rows.shares @ np.where(rows.shares > 0, values, 0.0))
