"""Minimises a quadratic plus an L1 term within a region, by FISTA in a metric that is near its Hessian.

A proximal step in that metric is an active-set solve or a quadratic program for the metric's block, a closed
form for the rest, and a search for a set's multiplier. A vector has a row for each output.
"""

import math
from collections.abc import Callable

import numpy as np

from jaguar._base.typing import Floats
from jaguar._constraints.multiplier import meet_constraint
from jaguar._constraints.region import Region
from jaguar._constraints.sets import L2Ball, Simplex
from jaguar._linear.constrained.program import Program
from jaguar._linear.metric import Metric, dot
from jaguar._problem.penalty import Penalty
from jaguar_c.prox_newton.active_set import ActiveSet

# The model is rough itself, so its minimum is found only until a step's square is this share of the first's.
_ACCURACY = 1e-3
_MOST_STEPS = 100


class Proximal:
    """Gives the feasible step s that minimises slopes s + s'Ms / 2 + a share of the penalty's corner.

    The metric's block holds all the columns of any linear constraints, or none of them.
    """

    def __init__(self, metric: Metric, start: Floats, penalty: Penalty, region: Region) -> None:
        self.metric, self.start, self.penalty = metric, start, penalty
        rows = zip(start, metric.diagonal, metric.blocks, metric.jitter, strict=True)
        self._outputs = [_Output(*row, metric, penalty, region) for row in rows]

    def __call__(self, slopes: Floats, share: float) -> Floats:
        # Centring changes only the intercept's variable, which has neither a penalty nor a limit.
        slopes = slopes.copy()
        self.metric.centre_slopes(slopes)
        step = self.point(slopes, share) - self.start
        self.metric.centre_step(step, -1.0)
        return step

    def point(self, slopes: Floats, share: float) -> Floats:
        """In the metric's own variables."""
        return np.array([output.point(row, share) for output, row in zip(self._outputs, slopes, strict=True)])


class _Output:
    def __init__(
        self,
        start: Floats,
        diagonal: Floats,
        block: Floats,
        jitter: Floats,
        metric: Metric,
        penalty: Penalty,
        region: Region,
    ) -> None:
        self._start, self._diagonal, self._penalty, self._region = start, diagonal, penalty, region
        self._members, self._multiplier, members = metric.members, 0.0, metric.members
        self._solver: ActiveSet | Program | None = None
        if region.polyhedron is not None and np.isin(region.polyhedron.columns, members).all():
            self._solver = Program(region, members, penalty.thresholds[members] > 0).of(block, start[members])
        elif members.size:
            limits = region.floor[members], region.upper[members]
            self._solver = ActiveSet(block, jitter, start[members], *limits, lambda: None)

    def point(self, slopes: Floats, share: float) -> Floats:
        region, diagonal, members = self._region, self._diagonal, self._members

        def minimiser(multiplier: float) -> Floats:
            tilt, added, ridge = region.multiplier_terms(multiplier)
            tilted, thresholds = slopes + tilt, share * self._penalty.thresholds + added
            if region.polyhedron is None or isinstance(self._solver, Program):
                w = self._penalty.proximal(
                    diagonal * self._start - tilted, diagonal + ridge, region, share, added
                )
            else:
                w = region.proximal(self._start - slopes / diagonal, diagonal, thresholds)[0]
            if self._solver is not None:
                ridges = np.broadcast_to(ridge, region.size)[members]
                w[members] = self._solver.solve(tilted[members], ridges, thresholds[members])
            return w

        if not region.has_multiplier:
            return minimiser(0.0)
        usual = diagonal if isinstance(region.shape, L2Ball) else np.abs(slopes) + diagonal / region.size
        w, self._multiplier = meet_constraint(
            minimiser,
            region.excess,
            equality=isinstance(region.shape, Simplex),
            guess=self._multiplier,
            stride=abs(self._multiplier) / 64 or float(usual.mean()) / 64,
            tolerance=1e-13,
        )
        return w


def accelerate(
    proximal: Proximal, slopes: Floats, times: Callable[[Floats, Floats], Floats], lipschitz: float = 1.0
) -> Floats:
    """The step. `times` multiplies a step by the Hessian, and is also given its product by the metric."""

    def with_products(step: Floats) -> Floats:
        """A step with its two products, which mix as it does."""
        product = proximal.metric.times(step)
        return np.stack([step, product, times(step, product)])

    best = centre = np.zeros((3, *slopes.shape))
    start, momentum, least, first_length = proximal.start, 1.0, 0.0, 0.0
    for _ in range(_MOST_STEPS):
        new = with_products(proximal((slopes + centre[2]) / lipschitz - centre[1], 1 / lipschitz))
        move = new - centre
        length, curvature = dot(move[0], move[1]), dot(move[0], move[2])
        if curvature > lipschitz * length > 0:
            lipschitz = 1.5 * curvature / length
            continue
        value = dot(new[0], slopes + new[2] / 2) + proximal.penalty.corner_change(start, start + new[0])
        if value < least:
            previous, momentum = momentum, (1 + math.sqrt(1 + 4 * momentum**2)) / 2
            best, centre, least = new, new + (previous - 1) / momentum * (new - best), value
        elif centre is best:
            break
        else:
            centre, momentum = best, 1.0
        first_length = first_length or length * lipschitz**2
        if length * lipschitz**2 <= _ACCURACY * first_length or curvature < 0:
            break
    return np.asarray(best[0])
