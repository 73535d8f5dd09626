"""A lower bound on the optimum of a convex linear problem, from the loss's values alone.

Take a convex loss's values at t and t ± τ, with the central slope g and half their second difference δ.
For any κ from -1 to 1, the line with the slope g + κδ/τ that passes (1 + |κ|)δ under the value at t lies
below the loss everywhere. With such a line in place of each row's loss, the problem has a minimum in closed
form. That is Fenchel's dual at the lines' slopes, and a free intercept needs their sum to be 0.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaguar._base.linalg import newton_step
from jaguar._base.typing import Floats
from jaguar._constraints.region import Region
from jaguar._problem.penalty import Penalty
from jaguar._problem.probe import CountedLoss, Probe, power_of_two
from jaguar._problem.softmax import SoftmaxHessians
from jaguar_c.differences import balanced, inner, line_totals

# A loss's value is trusted to this share, and a sum over the rows to this share of its terms' sizes.
VALUE_ROUNDING, SUM_ROUNDING = 5e-16, 1e-14
# Each attempt to balance the slopes widens τ, and after this many it spans any loss's bend.
_MOST_ATTEMPTS = 24
# The first few also move the predictions, which is enough near the optimum.
_NEWTON_ATTEMPTS = 3
# Second differences this far below 0, as a share of the loss, are more than a careless formula's rounding.
_CONCAVE_SHARE = 1e-13


@dataclass(frozen=True, eq=False)
class Lines:
    """The mean loss at the predictions z is at least `constant + slopes @ z`, to within `rounding`."""

    constant: float
    slopes: Floats
    rounding: float
    is_concave: bool = False  # whether the values showed a concave part, which voids the claim

    def minorant(self, transposed_times: Callable[[Floats], Floats], offset: Floats | None) -> "Minorant":
        constant = self.constant + (0.0 if offset is None else inner(self.slopes, offset))
        return Minorant(constant, transposed_times(self.slopes), self.rounding, self.is_concave)


@dataclass(frozen=True, eq=False)
class Minorant:
    """The mean loss at w is at least `constant + gradient @ w`. The fields of parts of the rows add up."""

    constant: float
    gradient: Floats  # ends with the intercept's entry, even if there is none
    rounding: float
    is_concave: bool = False


def lines_from(probe: Probe, scale: float, tilt: Floats) -> Lines:
    """For a probe that is not wide, and a `balancing_tilt` or 0. The loss bends over `scale`."""
    if isinstance(probe.hessians, SoftmaxHessians):
        constant, slopes = probe.hessians.planes(probe.slopes.reshape(-1, tilt.size), tilt)
        return Lines(constant, slopes.ravel(), SUM_ROUNDING * (probe.hessians.shares.sum() + abs(constant)))
    if probe.hessians is not None:  # nothing says that it is convex, so these only carry the gradient
        return Lines(0.0, probe.slopes, 0.0, is_concave=True)
    return _lines(probe, probe.slopes + tilt * probe.tau / 2 * probe.curvatures, scale)


def _lines(probe: Probe, slopes: Floats, scale: float) -> Lines:
    turn, height, size = line_totals(slopes, probe.slopes, probe.predictions)
    constant = probe.value - abs(probe.bend) / 2 - probe.tau * turn - height
    rounding = SUM_ROUNDING * (probe.size + size)
    if probe.straight_size:
        # On a straight piece rounding turns the line, which matters as far off as the optimum may lie.
        distance = scale + (probe.size / probe.steepness if probe.steepness else 0.0)
        rounding += min(VALUE_ROUNDING * probe.straight_size / probe.tau, probe.steepness) * distance
    return Lines(constant, slopes, rounding, is_concave(probe))


def is_concave(probe: Probe) -> bool:
    """The curvatures are the sizes of the second differences, and `bend` has their signs."""
    return float(probe.curvatures.sum()) * probe.tau**2 - probe.bend > _CONCAVE_SHARE * probe.size


def balancing_tilt(probe: Probe) -> Floats | None:
    """What makes a probe's slopes add up to 0: κ, or None if that is not from -1 to 1.

    With several predictors it is the Newton step of their intercepts.
    """
    hessian, gradient = probe.intercept_equations()
    if probe.hessians is not None:
        return newton_step(hessian, gradient)
    most = probe.tau * hessian[0] / 2
    return -gradient / np.where(most, most, 1.0) if abs(gradient) <= most else None


def tight_tau(probe: Probe, gap: float) -> float:
    """The widest power of two, up to the probe's τ, at which the lines lose only a small part of `gap`."""
    # A second difference that is this many rounding errors still shows that the loss is curved.
    wanted = max(gap / 8, 32 * VALUE_ROUNDING * probe.size, 1e-300)
    if not wanted < abs(probe.bend) < math.inf:
        return probe.tau
    return power_of_two(probe.tau * math.sqrt(wanted / abs(probe.bend)))


def find_lines(
    loss: CountedLoss, probe: Probe, tau: float, scale: float, is_balanced: bool, wanted: Floats | None = None
) -> Lines | None:
    """Lines near a probe's predictions, from differences over `tau`, with slopes near those `wanted`.

    If `is_balanced`, the slopes add up to 0. None if the values are not finite.
    """
    if probe.hessians is not None:
        tilt = balancing_tilt(probe) if is_balanced else np.zeros(loss.loss.predictors)
        return None if tilt is None else lines_from(probe, scale, tilt)
    for attempt in range(_MOST_ATTEMPTS):
        predictions = probe.predictions
        if is_balanced and attempt < _NEWTON_ATTEMPTS and not probe.shows_kinks:
            excess, curvature = float(probe.slopes.sum()), float(probe.curvatures.sum())
            if tau / 4 * curvature < abs(excess) < scale * curvature:
                predictions = predictions - excess / curvature  # the intercept's Newton step
        if probe.is_wide or probe.tau != tau or predictions is not probe.predictions:
            probe = loss.probe(predictions, tau)
        if not probe.is_finite:
            return None
        near = probe.slopes if wanted is None else wanted
        slopes = balanced(near, probe.slopes, probe.slopes, probe.curvatures, tau / 2, is_balanced)
        if slopes is not None:
            return _lines(probe, slopes, scale)
        tau *= 2 if attempt < _NEWTON_ATTEMPTS else 8
    return None


def lower_bound(
    minorant: Minorant, penalty: Penalty, region: Region, near: Floats, least_loss: Callable[[], float]
) -> float:
    """The least of the minorant plus the penalty, less rounding errors. `near` is a point near the optimum.

    An L1 penalty holds only slopes within its threshold. So the minorant is also mixed with the constant
    `least_loss()`, which lies below the mean loss too.
    """
    gradient = minorant.gradient
    if not (math.isfinite(minorant.constant + minorant.rounding) and np.isfinite(gradient).all()):
        return -math.inf
    constant = minorant.constant - minorant.rounding
    intercepts = slice(penalty.n_features, near.size)
    constant -= 2 * float(
        np.abs(gradient[intercepts] * near[intercepts]).sum()
    )  # what is left of the slopes' sum
    bound = _lowered(constant, penalty.least_with(gradient, region, near))
    if 0 < (share := penalty.feasible_share(gradient, region)) < 1:
        mixed = share * constant + (1 - share) * least_loss()
        bound = max(bound, _lowered(mixed, penalty.least_with(share * gradient, region, near)))
    return bound


def _lowered(first: float, second: float) -> float:
    total = first + second - SUM_ROUNDING * (abs(first) + abs(second))
    return total if math.isfinite(total) else -math.inf
