"""The feasible region of a run: bounds on each coordinate, and at most one set that couples them."""

import math
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaguar._base.typing import Floats, Integers
from jaguar._constraints.hull import Hull, Operator
from jaguar._constraints.lp_projection import project_on_lp_ball
from jaguar._constraints.multiplier import meet_constraint
from jaguar._constraints.polyhedron import Interval, Polyhedron
from jaguar._constraints.probing import Interior
from jaguar._constraints.sets import (
    Box,
    Constraint,
    L1Ball,
    L2Ball,
    LpBall,
    Simplex,
    lp_norms,
)

# How far a point may miss a set, relative to the set's size, and still count as inside.
SLACK = 1e-12
# Past this many variables a dense matrix of curvatures costs too much.
_MOST_DENSE = 1000


@dataclass(frozen=True, eq=False)
class Region:
    """`lower <= x <= upper`, with the first `coupled` coordinates also in `shape`.

    Later ones are intercepts and the like, and have no limits. A function is never probed outside
    `lower` and `upper`, but may be outside `shape`, so a simplex's `x >= 0` is in `floor` alone.
    Where nothing limits x, `lower` and `upper` are read-only views of one number each.
    """

    lower: Floats
    upper: Floats
    shape: Constraint | Polyhedron | None
    coupled: int
    # A run adds these for itself: the corrective step's vertices, and what keeps its probes in `shape`.
    hull: Hull | None = None
    interior: Interior | None = None

    @property
    def size(self) -> int:
        return self.lower.size

    @cached_property
    def has_bounds(self) -> bool:
        lower, upper = (limit if limit.strides[0] else limit[:1] for limit in (self.lower, self.upper))
        return bool((lower > -math.inf).any() or (upper < math.inf).any())

    @property
    def polyhedron(self) -> Polyhedron | None:
        """The linear constraints, if `shape` is made of them."""
        return self.shape if isinstance(self.shape, Polyhedron) else None

    @property
    def box(self) -> Interval:
        return Interval(self.floor, self.upper)

    @property
    def is_unconstrained(self) -> bool:
        return self.shape is None and not self.has_bounds

    @property
    def has_multiplier(self) -> bool:
        """Whether `shape` is a simplex, an L1 ball or an L2 ball, which one multiplier enforces."""
        return isinstance(self.shape, Simplex | L1Ball | L2Ball)

    @cached_property
    def is_bounded(self) -> bool:
        limits = Interval(self.lower[: self.coupled], self.upper[: self.coupled])
        if self.shape is None:
            return self.has_bounds and all(np.isfinite(limit).all() for limit in limits)
        return self.polyhedron is None or self.polyhedron.is_bounded(limits)

    @cached_property
    def floor(self) -> Floats:
        """The lower limits of feasible points."""
        if not isinstance(self.shape, Simplex):
            return self.lower
        floor = self.lower.copy()
        floor[: self.coupled] = np.maximum(floor[: self.coupled], 0.0)
        return floor

    @property
    def is_users(self) -> bool:
        """Whether `shape` is known through its `lmo` alone."""
        return not (self.shape is None or self.has_multiplier or isinstance(self.shape, LpBall | Polyhedron))

    def repeated(self, count: int) -> "Region":
        """For `count` variables in place of each, side by side. The `shape` holds for each of those sets."""
        if count == 1:
            return self
        lower, upper = (
            np.repeat(limit, count) if self.has_bounds else np.broadcast_to(limit[0], self.size * count)
            for limit in (self.lower, self.upper)
        )
        shape = None if self.shape is None else _Product(self, count)
        return _Repeated(lower, upper, shape, self.coupled * count, one=self)

    @property
    def of_one_predictor(self) -> "Region":
        """What was `repeated`."""
        return self

    @property
    def without_shape(self) -> "Region":
        return replace(self, shape=None, hull=None)

    def take(self, coordinates: Integers) -> "Region":
        """With the other coordinates at 0. An intercept must come last."""
        coupled = int(np.count_nonzero(coordinates < self.coupled))
        shape = self.shape if self.polyhedron is None else self.polyhedron.take(coordinates[:coupled])
        return Region(self.lower[coordinates], self.upper[coordinates], shape, coupled)

    def shape_identity(self) -> list[Any] | None:
        """What tells `shape` from another in a checkpoint."""
        shape: Any = self.shape
        if self.polyhedron is not None:
            return self.polyhedron.identity()
        if shape is None:
            return None
        return [type(shape).__name__, *([] if self.is_users else map(float, astuple(shape)))]

    def excess(self, x: Floats) -> float:
        """How far x overshoots a built-in `shape`, relative to its size; negative inside a ball."""
        return float(self.excesses(x[np.newaxis])[0])

    def contains(self, x: Floats) -> bool:
        """Whether x is feasible. A user's set cannot tell, and is taken to hold it."""
        if self.shape is None and not self.has_bounds:
            return True
        return bool(self.contains_rows(x[np.newaxis])[0])

    def contains_rows(self, points: Floats) -> NDArray[np.bool_]:
        excesses = self.excesses(points)
        inside = (np.abs(excesses) if isinstance(self.shape, Simplex) else excesses) <= SLACK
        if self.polyhedron is not None:
            inside = self.polyhedron.holds(points)
        return np.asarray(inside & ((self.floor <= points) & (points <= self.upper)).all(axis=1))

    def excesses(self, points: Floats) -> Floats:
        heads = points[:, : self.coupled]
        sizes: Floats
        match self.shape:
            case Simplex(total):
                sizes = heads.sum(axis=1) / total
            case L1Ball(radius):
                sizes = np.abs(heads).sum(axis=1) / radius
            case L2Ball(radius):
                sizes = np.sqrt(np.square(heads / radius).sum(axis=1))
            case LpBall(p, radius):
                sizes = lp_norms(heads, p) / radius
            case _:
                sizes = np.ones(len(points))
        return sizes - 1

    def project(self, x: Floats, metric: Floats | None = None) -> Floats:
        """The feasible point nearest x, with each squared difference weighted by a positive `metric`."""
        if self.polyhedron is not None and self.contains(x):
            return x.copy()
        if isinstance(self.shape, LpBall):
            return np.concatenate([project_on_lp_ball(x[: self.coupled], self.shape), x[self.coupled :]])
        metric, n = np.ones_like(x) if metric is None else metric, self.coupled
        if self.hull is not None and self.is_users:
            return np.concatenate([self.hull.project(x[:n], metric[:n]), x[n:]])
        return self.proximal(x, metric)[0]

    def along(self, start: Floats, step: Floats, t: float, metric: Floats) -> Floats:
        """The feasible point nearest `start + t * step`, which is itself feasible for t from 0 to 1."""
        return start + t * step if self.is_users and t <= 1 else self.project(start + t * step, metric)

    def with_hull(self, x0: Floats) -> tuple["Region", Floats]:
        """The region for a run with the corrective step, and its start, which a user's set may not hold."""
        hull, n = Hull(self.lmo, self.coupled, isinstance(self.shape, L1Ball | L2Ball | LpBall)), self.coupled
        if self.is_users and not np.array_equal(x0[:n], self.centre()[:n]):
            x0 = np.concatenate([hull.enter(x0[:n]), x0[n:]])
        return replace(self, hull=hull), x0

    def proximal(
        self, x: Floats, metric: Floats, l1: Floats | float = 0.0, guess: float = 0.0
    ) -> tuple[Floats, float]:
        """The feasible minimiser of `sum(metric * (w - x)**2 / 2 + l1 * abs(w))`, and its multiplier.

        The multiplier is that of `sum(w)`, `sum(abs(w))` or `sum(w**2) / 2`, and `guess` is a guess at it.
        """
        floor, pull = self.floor, metric * x

        def minimiser(multiplier: float) -> Floats:
            tilt, threshold, ridge = self.multiplier_terms(multiplier)
            tilted, reach = pull - tilt, l1 + threshold
            w: Floats = (tilted - np.minimum(np.maximum(tilted, -reach), reach)) / (metric + ridge)
            return np.minimum(np.maximum(w, floor, out=w), self.upper, out=w)

        if (polyhedron := self.polyhedron) is not None:
            w, at = minimiser(0.0), polyhedron.columns
            slopes, thresholds = (metric * (w - x))[at], np.broadcast_to(l1, x.shape)[at]
            w[at] = polyhedron.solve(metric[at], slopes, w[at], self.box.at(at), thresholds=thresholds).x
            return polyhedron.repair(w, self.box), 0.0
        if not self.has_multiplier:
            return minimiser(0.0), 0.0
        typical = metric if isinstance(self.shape, L2Ball) else np.abs(pull) + metric / self.size
        stride = abs(guess) / 64 or float(typical[: self.coupled].mean())
        equality = isinstance(self.shape, Simplex)
        w, multiplier = meet_constraint(minimiser, self.excess, equality=equality, guess=guess, stride=stride)
        return np.clip(w, floor, self.upper), multiplier

    @property
    def minimises_quadratics(self) -> bool:
        return self.hull is not None or (self.polyhedron is not None and self.size <= _MOST_DENSE)

    def minimise_quadratic(self, x: Floats, gradient: Floats, times: Operator) -> Floats:
        """Where a quadratic is least. It has this gradient at x, and `times` multiplies by its Hessian."""
        if (polyhedron := self.polyhedron) is not None and self.hull is None:
            hessian = np.array([times(axis) for axis in np.eye(self.size)])
            found = polyhedron.solve(
                hessian, gradient, x, self.box, rows=polyhedron.rows_on(np.arange(x.size))
            )
            return polyhedron.repair(found.x, self.box)
        assert self.hull is not None
        if self.coupled == self.size:
            return self.hull.minimise(x, gradient, times)[0]
        # The intercept is kept at its best for the others.
        column = times(np.append(np.zeros(self.coupled), 1.0))
        means, own_step = column[:-1] / column[-1], -gradient[-1] / column[-1]
        w = self.hull.minimise(
            x[:-1],
            gradient[:-1] - gradient[-1] * means,
            lambda step: times(np.append(step, -means @ step))[:-1],
        )[0]
        return np.append(w, x[-1] + own_step - means @ (w - x[:-1]))

    def multiplier_terms(self, multiplier: float) -> tuple[Floats | float, Floats | float, Floats | float]:
        """What a multiplier adds to each coordinate's coefficients of w, abs(w) and w**2 / 2."""
        term: Floats | float = multiplier
        if self.coupled < self.size and multiplier:
            term = np.concatenate([np.full(self.coupled, multiplier), np.zeros(self.size - self.coupled)])
        shape = self.shape
        return (
            term if isinstance(shape, Simplex) else 0.0,
            term if isinstance(shape, L1Ball) else 0.0,
            term if isinstance(shape, L2Ball) else 0.0,
        )

    def centre(self) -> Floats:
        """The simplex's centre, else the feasible point nearest 0. For a user's set, a point of it."""
        x = np.zeros(self.size)
        if isinstance(self.shape, Simplex) and not self.has_bounds:
            x[: self.coupled] = self.shape.total / self.coupled
            return x
        if not self.is_users:
            return x if self.contains(x) else self._nearest_zero.copy()
        ones = np.ones(self.coupled)
        x[: self.coupled] = (self.lmo(ones) + self.lmo(-ones)) / 2
        return x

    @cached_property
    def _nearest_zero(self) -> Floats:
        return self.project(np.zeros(self.size))

    def lmo(self, g: Floats) -> Floats:
        """The linear minimiser over the coupled coordinates of a bounded region."""
        n = self.coupled
        if self.shape is None:
            return Box(self.lower[:n], self.upper[:n]).lmo(g)
        if isinstance(self.shape, Polyhedron):
            return self.shape.lmo(g, Interval(self.lower[:n], self.upper[:n]))
        if self.has_bounds:
            # A projection from far along -g lands on the minimiser, to nine digits.
            extent = self.shape.total if isinstance(self.shape, Simplex) else getattr(self.shape, "radius", 1)
            far = np.zeros(self.size)
            far[:n] = -g * (1e9 * extent / (np.abs(g).max() or 1.0))
            return self.project(far)[:n]
        s = np.asarray(self.shape.lmo(g.copy()), dtype=np.float64)
        if s.shape != (n,) or not np.isfinite(s).all():
            found = f"an array of shape {s.shape}" if s.shape != (n,) else "NaN or infinity"
            raise ValueError(f"the constraint's lmo must return {n} finite numbers, but returned {found}")
        return s

    def gap(self, x: Floats, gradient: Floats) -> float | None:
        """The Frank-Wolfe gap of the coupled coordinates, or None if the region is unbounded."""
        if not self.is_bounded:
            return None
        g = gradient[: self.coupled]
        if not np.isfinite(g).all():
            return math.nan
        return max(float((g * (x[: self.coupled] - self.lmo(g))).sum()), 0.0)


class _Product(NamedTuple):
    """The same set for each of several predictors."""

    one: Region
    predictors: int

    def lmo(self, g: ArrayLike) -> Floats:
        columns = np.reshape(g, (-1, self.predictors)).T.copy()
        return np.column_stack([self.one.lmo(column) for column in columns]).ravel()


@dataclass(frozen=True, eq=False, kw_only=True)
class _Repeated(Region):
    one: Region

    @property
    def of_one_predictor(self) -> Region:
        return self.one

    def repeated(self, count: int) -> Region:
        return self

    def centre(self) -> Floats:
        return np.repeat(self.one.centre(), self.size // self.one.size)

    def contains(self, x: Floats) -> bool:
        return all(map(self.one.contains, x.reshape(self.one.size, -1).T))

    def project(self, x: Floats, metric: Floats | None = None) -> Floats:
        metrics = (np.ones(x.size) if metric is None else metric).reshape(self.one.size, -1).T
        return np.column_stack(list(map(self.one.project, x.reshape(self.one.size, -1).T, metrics))).ravel()
