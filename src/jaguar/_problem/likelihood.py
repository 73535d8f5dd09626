"""A loss of several arguments, which are a row's predictors and the shared parameters, and its differences.

With K arguments u, the values at u, u ± τₖeₖ and u ± (τₖeₖ + τₗeₗ) give each row's gradient and Hessian.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaguar._base.typing import Floats
from jaguar._problem.hessians import BlockHessians, RowHessians
from jaguar._problem.loss import Loss, Spend
from jaguar._problem.probe import power_of_two

# τ is this share of the change over which the loss bends, which leaves both differences eight digits.
FINE = 2.0**-13
# It is never so small that a second difference is under this share of the values, and so mostly rounding.
_LEAST_BEND, _ROUNDING = 2.0**-40, 2.0**-49
# A τ within this factor of the best is kept. A search changes it by at most that factor, and this often.
_NEAR_ENOUGH, _MOST_CHANGE, _MOST_TRIALS = 8, 2.0**12, 8


@dataclass(frozen=True)
class Likelihood(Loss):
    """`row_values` is a function of (*targets, *predictors, *shared), and `predict` of the last two.

    It need not be convex, and proves no lower bound.
    """

    shift: float | None = FINE
    row_values: Callable[..., Floats] | None = None
    predict: Callable[..., Any] | None = None

    @property
    def is_convex(self) -> bool:
        return False

    def arguments(self, z: Floats) -> list[Any]:
        """From a vector of predictions: a vector for each predictor, and then the shared numbers."""
        cut = z.size - len(self.shared)
        return [*np.ascontiguousarray(z[:cut].reshape(-1, self.predictors).T), *z[cut:]]

    def values(self, y: Floats, z: Floats, shift: float = 0.0) -> Floats:
        return self._values(columns_of(y), self.arguments(z.ravel()))

    def _values(self, targets: list[Floats], arguments: list[Any]) -> Floats:
        assert self.row_values is not None
        with np.errstate(all="ignore"):  # a trial step may overflow, and is then refused
            return self.row_values(*targets, *arguments)

    def predictions(self, scores: Floats, shared: Floats) -> NDArray[Any]:
        assert self.predict is not None
        return np.asarray(self.predict(*columns_of(scores), *shared))

    def probe_evaluations(self, is_wide: bool = False) -> int:
        count = self.predictors + len(self.shared)
        return 1 + count + count**2

    def differences(
        self, y: Floats, z: Floats, shares: Floats, spend: Spend
    ) -> tuple[Floats, Floats, RowHessians]:
        targets, arguments, has_weight = columns_of(y), self.arguments(z), shares > 0
        own, count, is_whole = self.predictors, len(arguments), has_weight.all()

        def read(moves: Mapping[int, float]) -> Floats:
            spend(1)
            values = self._values(targets, [u + moves.get(k, 0.0) for k, u in enumerate(arguments)])
            return values if is_whole else np.where(has_weight, values, 0.0)

        here = read({})
        size = float(shares @ np.abs(here))
        axes = [_axis(read, k, u, here, shares, size) for k, u in enumerate(arguments)]
        slopes, blocks = (
            np.array([axis.rise * (shares / (2 * axis.tau)) for axis in axes]),
            np.empty((count, count, len(y))),
        )
        for k, axis in enumerate(axes):
            blocks[k, k] = axis.bend * (shares / axis.tau**2)
        for (k, first), (j, second) in itertools.combinations(enumerate(axes), 2):
            ahead, behind = (read({k: sign * first.tau, j: sign * second.tau}) for sign in (1, -1))
            mixed = (ahead - here) + (behind - here) - first.bend - second.bend
            blocks[k, j] = blocks[j, k] = mixed * (shares / (2 * first.tau * second.tau))
        hessians = BlockHessians(
            blocks[:own, :own],
            blocks[:own, own:].transpose(2, 0, 1).reshape(own * len(y), count - own),
            blocks[own:, own:].sum(axis=2),
            np.array([axis.length for axis in axes]),
            slopes[own:].T,
        )
        return here, np.append(slopes[:own].T, slopes[own:].sum(axis=1)), hessians


def columns_of(array: Floats) -> list[Floats]:
    return [array] if array.ndim == 1 else list(np.ascontiguousarray(array.T))


class _Axis(NamedTuple):
    """Each row's first and second difference in one argument."""

    tau: float
    rise: Floats
    bend: Floats
    length: float  # over which the loss bends, or would lose its whole value


def _axis(
    read: Callable[[Mapping[int, float]], Floats], k: int, u: Any, here: Floats, shares: Floats, size: float
) -> _Axis:
    """Finds the argument's own τ, since one may be in euros and the next a logarithm."""
    tau = FINE * max(1.0, float(shares @ np.broadcast_to(np.abs(u), shares.shape)) / (8 * shares.sum() or 1))
    too_small, too_large, found, whole = 0.0, math.inf, None, max(size, float(shares.sum()))
    for _ in range(_MOST_TRIALS):
        tau = power_of_two(tau)
        ahead, behind = read({k: tau}) - here, read({k: -tau}) - here
        rise, bend = ahead - behind, ahead + behind
        steep, bent = float(shares @ np.abs(rise)) / 2, float(shares @ np.abs(bend))
        if math.isfinite(steep + bent):
            # In units of τ: the changes over which the slope doubles, and over which the whole value is lost.
            bending, losing = (
                top / bottom if bottom else math.inf for top, bottom in ((steep, bent), (whole, steep))
            )
            found = _Axis(tau, rise, bend, tau * (min(bending, losing) if steep else 1 / FINE))
            factor = max(FINE * bending, math.sqrt(_LEAST_BEND * size / bent)) if bent else math.inf
            factor = min(factor, losing / 16)
        else:
            found, factor = found or _Axis(tau, rise, bend, math.nan), 1 / _MOST_CHANGE
        if 1 / _NEAR_ENOUGH <= factor <= _NEAR_ENOUGH or not 0 < size < math.inf:
            break
        too_small, too_large = (tau, too_large) if factor > 1 else (too_small, tau)
        if too_large <= 2 * too_small:
            break
        tau *= min(max(factor, 1 / _MOST_CHANGE), _MOST_CHANGE)
        if not too_small < power_of_two(tau) < too_large:
            tau = math.sqrt(too_small * too_large)
    assert found is not None
    # An argument may have no effect here, as the mixing weight of two equal parts has none.
    is_idle = shares @ (np.abs(found.rise) + np.abs(found.bend)) < _ROUNDING * size
    return _Axis(found.tau, 0 * here, 0 * here, found.tau / FINE) if is_idle else found
