"""The penalty of a linear problem: its value, its proximal step, and its share of the lower bound."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaguar._base import checks
from jaguar._base.typing import Floats, Integers
from jaguar._constraints.multiplier import meet_constraint
from jaguar._constraints.region import Region
from jaguar._constraints.sets import L1Ball, L2Ball, Simplex
from jaguar._problem.quadratic import Quadratic
from jaguar_c.differences import inner


@dataclass(frozen=True, eq=False)
class Penalty:
    """The elastic net, `thresholds * |w| + ridges * w**2 / 2` summed over the features, and a `quadratic`.

    An intercept may follow the features in w. Where an array has two axes, the features are the last.
    """

    alpha: float
    l1_ratio: float
    weights: Floats | None  # the factor on each feature, or None if each is 1
    n_features: int
    # It takes the weights of all the predictors. Only the value includes it; the rest is the elastic net's.
    quadratic: Quadratic | None = None

    @classmethod
    def of(cls, alpha: float, l1_ratio: float, weights: ArrayLike | None, n_features: int) -> "Penalty":
        alpha, l1_ratio = checks.number("alpha", alpha, 0), checks.number("l1_ratio", l1_ratio, 0, 1)
        factors = None if weights is None else np.array(checks.weights("penalty_weight", weights, n_features))
        return cls(alpha, l1_ratio, None if factors is None or (factors == 1).all() else factors, n_features)

    def __call__(self, w: Floats) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            total = 0.0 if self.quadratic is None else self.quadratic(w)
            w, (l1, l2) = np.ascontiguousarray(w[: self.n_features]), self.coefficients
            weighted = w if self.weights is None else self.weights * w
            total += l2 / 2 * inner(weighted, w) if l2 else 0.0
            return total + (l1 * float(np.abs(weighted).sum()) if l1 else 0.0)

    @cached_property
    def coefficients(self) -> tuple[float, float]:
        """Those of |w| and w**2 / 2 at a weight of 1, for compiled code and checkpoints."""
        return self.alpha * self.l1_ratio, self.alpha * (1 - self.l1_ratio)

    @cached_property
    def thresholds(self) -> Floats:
        return self._for_each_feature(self.coefficients[0])

    @cached_property
    def ridges(self) -> Floats:
        return self._for_each_feature(self.coefficients[1])

    def factors(self, size: int) -> Floats:
        """The weights of `size` coordinates. An intercept's is 0."""
        return np.append(self._for_each_feature(1.0), np.zeros(size - self.n_features))

    def _for_each_feature(self, number: float) -> Floats:
        return np.broadcast_to(number, self.n_features) if self.weights is None else number * self.weights

    @property
    def has_corner(self) -> bool:
        """Whether it can hold a weight at exactly 0."""
        return self.coefficients[0] > 0

    @property
    def covered(self) -> NDArray[np.bool_]:
        """For each feature, whether it is penalised."""
        return self._for_each_feature(self.alpha) > 0

    @cached_property
    def covers_all(self) -> bool:
        return self.alpha > 0 and (self.weights is None or bool(self.weights.all()))

    @property
    def is_strongly_convex(self) -> bool:
        return self.coefficients[1] > 0 and self.covers_all

    @property
    def uniform_ridge(self) -> float:
        """The c of a penalty that is c |w|^2 / 2, and else 0."""
        return 0.0 if self.has_corner or self.weights is not None else self.alpha

    def is_smooth_on(self, region: Region) -> bool:
        """Whether the minimum of its sum with a quadratic solves a linear system."""
        return region.is_unconstrained and not self.has_corner

    @cached_property
    def without_ridge(self) -> "Penalty":
        """For a solver that keeps the quadratic part in its model."""
        return replace(self, alpha=self.coefficients[0], l1_ratio=1.0)

    def take(self, coordinates: Integers) -> "Penalty":
        """The elastic net on these coordinates alone. An intercept becomes a feature with no penalty."""
        is_feature = coordinates < self.n_features
        if self.weights is None and is_feature.all():
            return replace(self, n_features=coordinates.size, quadratic=None)
        weights = self._for_each_feature(1.0)[coordinates * is_feature] * is_feature
        return replace(self, weights=weights, n_features=coordinates.size, quadratic=None)

    def repeated(self, count: int) -> "Penalty":
        """For `count` weights of each feature, which stand side by side."""
        weights = None if self.weights is None else np.repeat(self.weights, count)
        return self if count == 1 else replace(self, weights=weights, n_features=self.n_features * count)

    def change(self, start: Floats, end: Floats) -> float:
        """`self(end) - self(start)`, without the cancellation."""
        return float((self.ridges * (end - start) * (end + start)).sum()) / 2 + self.corner_change(start, end)

    def corner_change(self, start: Floats, end: Floats) -> float:
        """The same for the part that is not quadratic."""
        return float((self.thresholds * (np.abs(end) - np.abs(start))).sum()) if self.has_corner else 0.0

    def proximal(
        self, pulls: Floats, curvatures: Floats, region: Region, share: float, more: Floats | float = 0.0
    ) -> Floats:
        """The w within the limits where `curvatures * w**2 / 2 - pulls * w + more * |w|` is least, with a
        `share` of the part that is not quadratic. The caller keeps the ridges in its own quadratic.
        """
        w = _shrunk(pulls, share * self.thresholds + more) / curvatures
        return np.asarray(np.clip(w, region.floor, region.upper, out=w))

    def is_free(self, w: Floats, region: Region) -> NDArray[np.bool_]:
        """For each feature, whether its weight is off its limits and off the corner."""
        n = self.n_features
        is_off_corner = (w[..., :n] != 0) | (self.thresholds == 0)
        return np.asarray((region.floor[:n] < w[..., :n]) & (w[..., :n] < region.upper[:n]) & is_off_corner)

    def least_subgradient(self, slopes: Floats, w: Floats, region: Region | None = None) -> Floats:
        """Of the objective over the features, where the rest of it has these `slopes`, within any bounds."""
        n = self.n_features
        w = w[..., :n]
        least = slopes[..., :n] + self.ridges * w if self.coefficients[1] else slopes[..., :n].copy("K")
        if self.has_corner:
            least = np.where(w == 0, _shrunk(least, self.thresholds), least + self.thresholds * np.sign(w))
        if region is not None and region.has_bounds:
            least[w == np.where(least > 0, region.lower[:n], region.upper[:n])] = 0
        return least

    def centred(self, w: Floats, region: Region) -> Floats:
        """Adds to each column of w the number at which its penalty is least, within the bounds.

        That is the median formula of Li and Osher (2009). Where it has a choice, it makes a weight 0.
        """
        count, ridges = len(w), self.ridges
        pulls = (count - 2 * np.arange(count + 1))[:, np.newaxis] * self.thresholds
        with np.errstate(divide="ignore", invalid="ignore"):
            reaches = np.where(ridges > 0, pulls / (count * ridges), np.where(pulls > 0, np.inf, -np.inf))
        centres = np.median(np.vstack([w, w.mean(axis=0) + reaches]), axis=0)
        centres = np.clip(centres, w.max(axis=0) - region.upper, w.min(axis=0) - region.lower)
        return np.asarray(np.clip(w - np.where(self.covered, centres, 0), region.lower, region.upper))

    def least_with(self, slopes: Floats, region: Region, near: Floats) -> float:
        """At most the least of `slopes @ w` plus the penalty, over the region's features.

        That is exact, but for a ridge on a set that is known by its `lmo`, where it is tight at `near`.
        """
        slopes, l1, l2, ridge = slopes[: self.n_features], self.thresholds, self.ridges, self.coefficients[1]
        with np.errstate(all="ignore"):
            if not region.has_bounds and self.is_strongly_convex:
                pulls = _shrunk(slopes, l1) if self.has_corner else slopes
                unconstrained = -inner(pulls, pulls / l2) / 2
                if region.shape is None:
                    return unconstrained
                if isinstance(region.shape, L2Ball) and self.weights is None:
                    pull = math.sqrt(inner(pulls, pulls))
                    length = min(pull / ridge, region.shape.radius)
                    return length * (ridge * length / 2 - pull)
            if region.is_unconstrained and not ridge:
                return 0.0 if (np.abs(slopes) <= l1).all() else -math.inf
            if region.shape is None:
                return _least_in_box(
                    slopes, l1, l2, region.lower[: slopes.size], region.upper[: slopes.size]
                )[0]
            if region.has_multiplier and (ridge or region.has_bounds):
                return _least_by_multiplier(slopes, l1, l2, region)
            by_lmo = _least_by_lmo(slopes, l1, l2, region, near[: slopes.size])
        return max(by_lmo, unconstrained) if self.is_strongly_convex else by_lmo

    def feasible_share(self, slopes: Floats, region: Region) -> float:
        """The largest share of `slopes`, up to 1, that the thresholds and the bounds can balance.

        It is 1 where the ridge is the larger part, since that balances any slope at less cost.
        """
        n, (l1, l2) = self.n_features, self.coefficients
        if l1 <= l2:
            return 1.0
        pulls = np.abs(slopes[:n])
        if region.has_bounds:
            pulls[np.isfinite(np.where(slopes[:n] > 0, region.lower[:n], region.upper[:n]))] = 0
        if self.weights is not None:
            with np.errstate(divide="ignore", over="ignore"):
                np.divide(pulls, self.weights, out=pulls, where=pulls > 0)
        # The margin keeps the share's own rounding from passing the threshold.
        return min(1.0, (1 - 1e-15) * l1 / pulls.max()) if pulls.any() else 1.0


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
