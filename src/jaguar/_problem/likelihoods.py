"""The built-in losses of several arguments. Each is a row's full negative log-likelihood."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from jaguar._base.typing import Floats
from jaguar._problem.likelihood import Likelihood
from jaguar._problem.links import IDENTITY, LOG
from jaguar._problem.ordinal import Ordinal
from jaguar._problem.rows import Rows

# From this argument on, two terms of Stirling's series have more digits than a difference of log-gammas.
_STIRLING = 1e3
_NARROW = 1e-3  # in standard deviations
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def negative_binomial(y: Floats, log_mean: Floats, log_dispersion: float) -> Floats:
    """The variance is μ + aμ², for the mean μ and the dispersion a."""
    size = np.exp(-log_dispersion)
    constants = _of_counts(lambda counts: special.gammaln(counts + 1) - _log_rising(counts, size), y)
    return np.asarray(constants - y * log_mean + (y + size) * np.log1p(np.exp(log_mean + log_dispersion)))


def zero_inflated_poisson(y: Floats, log_mean: Floats, zero_logit: Floats) -> Floats:
    """A Poisson count, or else with the probability expit(zero_logit) an extra zero."""
    poisson = np.exp(log_mean) - y * log_mean + _of_counts(lambda counts: special.gammaln(counts + 1), y)
    return _softplus(zero_logit) + np.where(y == 0, -zero_logit - _softplus(-poisson - zero_logit), poisson)


def weibull(time: Floats, event: Floats, log_scale: Floats, log_shape: float) -> Floats:
    """The survival function is exp(-(time / scale)^shape), and a row with no event is censored."""
    log_time = np.log(time)
    log_hazard = np.exp(log_shape) * (log_time - log_scale)  # the cumulative one
    return np.asarray(np.exp(log_hazard) - event * (log_hazard + log_shape - log_time))


def censored_normal(lower: Floats, upper: Floats, mean: Floats, log_scale: float) -> Floats:
    """The density where the limits are equal, and else the probability between them."""
    scale, hidden = np.exp(log_scale), np.flatnonzero(lower < upper)
    values = np.square((lower - mean) / scale) / 2 + (log_scale + _LOG_ROOT_TWO_PI)
    lower, upper, mean = lower[hidden], upper[hidden], mean[hidden]
    low, high, width = (lower - mean) / scale, (upper - mean) / scale, (upper - lower) / scale
    # Only the lower tail keeps its digits, so an interval in the upper one is mirrored.
    far, near = special.log_ndtr([np.minimum(low, -high), np.minimum(high, -low)])
    # In a narrow interval the difference would cancel, and the midpoint rule with one correction is exact.
    squares = np.square(low + width / 2)
    narrow = squares / 2 + _LOG_ROOT_TWO_PI - np.log(width) - np.log1p(width**2 * (squares - 1) / 24)
    values[hidden] = np.where(width < _NARROW, narrow, -near - np.log(-np.expm1(far - near)))
    return np.asarray(values)


def _softplus(z: Floats) -> Floats:
    return np.asarray(np.maximum(z, 0) + np.log1p(np.exp(-np.abs(z))))


def _log_rising(y: Floats, size: float) -> Floats:
    """log(Γ(y + size) / Γ(size) / size^y), which nears 0 as the counts near Poisson's."""
    if size < _STIRLING:
        return np.asarray(special.gammaln(y + size) - special.gammaln(size) - y * np.log(size))
    return np.asarray((y + size - 0.5) * np.log1p(y / size) - y - y / (12 * size * (y + size)))


def _of_counts(function: Callable[[Floats], Floats], y: Floats) -> Floats:
    """Most counts are small whole numbers, for which a table is quicker."""
    if (highest := y.max(initial=0)) < y.size / 4 and ((places := np.abs(y.astype(np.intp))) == y).all():
        return function(np.arange(highest + 1))[places]
    return function(y)


def _mean_count(log_mean: Floats, log_dispersion: float) -> Floats:
    return np.exp(log_mean)


def _inflated_mean(log_mean: Floats, zero_logit: Floats) -> Floats:
    return np.exp(log_mean - _softplus(zero_logit))


def _median_time(log_scale: Floats, log_shape: float) -> Floats:
    return np.asarray(np.exp(log_scale + math.log(math.log(2)) * np.exp(-log_shape)))


def _normal_mean(mean: Floats, log_scale: float) -> Floats:
    return mean


class _OfCounts(Likelihood):
    def check_targets(self, lowest: float, highest: float) -> None:
        if lowest < 0:
            raise ValueError(f"the {self.name} loss takes counts, and y has the negative value {lowest:g}")


class _Weibull(Likelihood):
    def check_rows(self, y: Floats) -> None:
        form = "for the weibull loss, y has a time and then 1 or 0 for whether the event was seen"
        if not (is_time := (y[:, 0] > 0) & np.isfinite(y[:, 0])).all():
            raise ValueError(f"{form}; a time must be positive and finite, not {y[~is_time, 0][0]:g}")
        if not (is_flag := (y[:, 1] == 0) | (y[:, 1] == 1)).all():
            raise ValueError(f"{form}, but its second column has {y[~is_flag, 1][0]:g}")

    def lack(self, y: Floats) -> str | None:
        has_early_event = y[y[:, 0] < y[:, 0].max(), 1].any()
        return None if has_early_event else "no training row has an event before the last time"


class _CensoredNormal(Likelihood):
    def check_rows(self, y: Floats) -> None:
        if (is_wrong := (y[:, 0] > y[:, 1]) | (y[:, 0] == math.inf) | (y[:, 1] == -math.inf)).any():
            raise ValueError(
                "for the censored_normal loss, y has a lower and then an upper limit, equal where the value "
                f"was seen, and no number lies within {y[is_wrong][0].tolist()}"
            )

    def lack(self, y: Floats) -> str | None:
        return "one value lies within every training row's limits" if y[:, 0].max() <= y[:, 1].min() else None

    def first_guess(self, rows: Rows, intercept: float) -> Floats:
        return np.array([intercept, math.log(rows.target_spread or 1.0)])


LIKELIHOODS = (
    _OfCounts(
        "negative_binomial",
        link=LOG,
        shared=("log_dispersion",),
        row_values=negative_binomial,
        predict=_mean_count,
    ),
    _OfCounts(
        "zero_inflated_poisson",
        link=LOG,
        predictors=2,
        predictor_names=("log_mean", "zero_logit"),
        row_values=zero_inflated_poisson,
        predict=_inflated_mean,
    ),
    Ordinal("ordinal", classifies=True, couples_classes=True),
    _Weibull("weibull", link=LOG, targets=2, shared=("log_shape",), row_values=weibull, predict=_median_time),
    _CensoredNormal(
        "censored_normal",
        link=IDENTITY,
        targets=2,
        shared=("log_scale",),
        row_values=censored_normal,
        predict=_normal_mean,
    ),
)
