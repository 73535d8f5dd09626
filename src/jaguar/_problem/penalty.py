"""The penalty of a linear problem, and its least sum with a linear function over the region."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaguar._base.typing import Floats
from jaguar._constraints.multiplier import meet_constraint
from jaguar._constraints.region import Region
from jaguar._constraints.sets import L1Ball, L2Ball, Simplex
from jaguar_c.differences import inner


@dataclass(frozen=True, eq=False)
class Penalty:
    """The sum of weights * (l1 * |w| + l2 * w**2 / 2) over the features, which an intercept may follow."""

    l1: float
    l2: float
    weights: Floats | None  # None if each is 1
    n_features: int

    def __call__(self, w: Floats) -> float:
        w = np.ascontiguousarray(w[: self.n_features])
        with np.errstate(over="ignore", invalid="ignore"):
            weighted = w if self.weights is None else self.weights * w
            total = self.l2 / 2 * inner(weighted, w) if self.l2 else 0.0
            return total + (self.l1 * float(np.abs(weighted).sum()) if self.l1 else 0.0)

    @cached_property
    def covers_all(self) -> bool:
        """Whether every feature is penalised."""
        return self.l1 + self.l2 > 0 and (self.weights is None or bool(self.weights.all()))

    @property
    def is_strongly_convex(self) -> bool:
        return self.l2 > 0 and self.covers_all

    def least_with(self, slopes: Floats, region: Region, near: Floats) -> float:
        """At most the least of `slopes @ w` plus the penalty, over the region's features.

        That is exact, but for a ridge on a set that is known by its `lmo`, where it is tight at `near`.
        """
        slopes, weights = slopes[: self.n_features], 1.0 if self.weights is None else self.weights
        l1, l2 = self.l1 * weights, self.l2 * weights
        with np.errstate(all="ignore"):
            if not region.has_bounds and self.is_strongly_convex:
                pulls = _shrunk(slopes, l1) if self.l1 else slopes
                unconstrained = -inner(pulls, pulls / l2) / 2
                if region.shape is None:
                    return unconstrained
                if isinstance(region.shape, L2Ball) and self.weights is None:
                    pull = math.sqrt(inner(pulls, pulls))
                    length = min(pull / self.l2, region.shape.radius)
                    return length * (self.l2 * length / 2 - pull)
            if region.is_unconstrained and not self.l2:
                return 0.0 if (np.abs(slopes) <= l1).all() else -math.inf
            if region.shape is None:
                return _least_in_box(
                    slopes, l1, l2, region.lower[: slopes.size], region.upper[: slopes.size]
                )[0]
            if region.has_multiplier and (self.l2 or region.has_bounds):
                return _least_by_multiplier(slopes, l1, l2, region)
            by_lmo = _least_by_lmo(slopes, l1, l2, region, near[: slopes.size])
        return max(by_lmo, unconstrained) if self.is_strongly_convex else by_lmo

    def least_subgradient(self, slopes: Floats, w: Floats) -> Floats:
        """Of the objective over the features, where the mean loss has these `slopes`."""
        n, weights = self.n_features, 1.0 if self.weights is None else self.weights
        w, smooth, threshold = w[:n], slopes[:n] + self.l2 * weights * w[:n], self.l1 * weights
        return np.where(w == 0, _shrunk(smooth, threshold), smooth + threshold * np.sign(w))

    def share_within_l1(self, slopes: Floats, region: Region) -> float:
        """The largest share of `slopes`, up to 1, that the L1 term and the bounds can hold."""
        n = self.n_features
        pulls = np.abs(slopes[:n])
        if region.has_bounds:
            pulls[np.isfinite(np.where(slopes[:n] > 0, region.lower[:n], region.upper[:n]))] = 0
        if self.weights is not None:
            with np.errstate(divide="ignore", over="ignore"):
                np.divide(pulls, self.weights, out=pulls, where=pulls > 0)
        # The margin keeps the share's own rounding from passing the threshold.
        return min(1.0, (1 - 1e-15) * self.l1 / pulls.max()) if pulls.any() else 1.0


def _shrunk(slopes: Floats, threshold: Floats | float) -> Floats:
    return slopes - np.minimum(np.maximum(slopes, -threshold), threshold)


def _least_in_box(
    slopes: Floats, l1: Floats | float, l2: Floats | float, lower: Floats, upper: Floats
) -> tuple[float, Floats]:
    pulls = _shrunk(slopes, l1)
    w = np.minimum(np.maximum(np.where(pulls == 0, 0.0, -pulls / l2), lower), upper)
    least = inner(w, slopes + l2 * w / 2 + l1 * np.sign(w))
    return (least if math.isfinite(least) else -math.inf), w


def _least_by_multiplier(slopes: Floats, l1: Floats | float, l2: Floats | float, region: Region) -> float:
    """The Lagrangian's minimum is a bound for any multiplier, and the search only tightens it."""
    shape, n = region.shape, slopes.size
    assert isinstance(shape, Simplex | L1Ball | L2Ball)
    extent = shape.total if isinstance(shape, Simplex) else shape.radius
    lower, upper = np.maximum(region.floor[:n], -2 * extent), np.minimum(region.upper[:n], 2 * extent)
    bounds = []

    def minimiser(multiplier: float) -> Floats:
        tilt, threshold, ridge = (multiplier * isinstance(shape, kind) for kind in (Simplex, L1Ball, L2Ball))
        least, w = _least_in_box(slopes + tilt, l1 + threshold, l2 + ridge, lower, upper)
        bounds.append(least - (tilt + threshold) * extent - ridge * extent**2 / 2)
        return w

    stride = float(np.abs(slopes).max()) / (extent if isinstance(shape, L2Ball) else 1) or 1.0
    # The bound is flat at its best, so half the digits of the constraint give all of its own.
    meet_constraint(
        minimiser,
        region.excess,
        equality=isinstance(shape, Simplex),
        guess=0.0,
        stride=stride,
        tolerance=1e-8,
    )
    return max(bounds)


def _least_by_lmo(
    slopes: Floats, l1: Floats | float, l2: Floats | float, region: Region, near: Floats
) -> float:
    """The ridge is replaced by its tangent at `near`, and |w| by a line below it."""
    slopes = slopes + l2 * near
    if isinstance(region.shape, Simplex):
        slopes += l1
    elif region.is_users and region.hull is not None:
        slopes += region.hull.l1_slopes
    elif region.is_users:
        slopes = np.where(near == 0, _shrunk(slopes, l1), slopes + l1 * np.sign(near))
    else:
        slopes = _shrunk(slopes, l1)
    return inner(slopes, np.ascontiguousarray(region.lmo(slopes))) - inner(near, l2 * near) / 2
