"""What the parts of a run hand each other."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from jaguar._base.buffer_pool import BufferPool
from jaguar._base.typing import Floats, Integers
from jaguar._constraints.region import Region
from jaguar._constraints.sets import L1Ball, L2Ball, Simplex
from jaguar._linear.prox_newton.rows import Rows, probe_rows
from jaguar._problem.objective import Objective
from jaguar_c.prox_newton.penalty import Coupling, Penalty
from jaguar_c.prox_newton.row_model import RowModel
from jaguar_c.prox_newton.sweep import Sweeper

# Past this many, the rows' row_model no longer fit in a core's own cache.
MANY_ROWS = 1 << 17

# Long work calls this now and then. It raises to end the round, which then leaves no trace.
Poll: TypeAlias = Callable[[], None]


class Setting:
    """The problem in the compiled core's terms."""

    def __init__(self, objective: Objective, region: Region) -> None:
        self.objective, self.region, self.columns = objective, region, objective.data.matrix.columns
        self.coupling, self.limit = _coupling(region)
        features, weights = region.coupled, objective.penalty_weight
        has_limits = region.has_bounds or self.coupling == Coupling.SUM
        self.terms = Penalty(
            features,
            objective.l1,
            objective.l2,
            None if (weights[:features] == 1).all() else weights,
            region.floor if has_limits else None,
            region.upper if has_limits else None,
            self.coupling,
        )
        self.has_many_rows = self.columns.n_rows > MANY_ROWS
        self.row_model = RowModel(self.columns.n_rows, self.has_many_rows)
        self.row_arrays = BufferPool(self.columns.n_rows)
        self.sweeper = Sweeper(self.columns, self.terms, self.row_model, objective.has_intercept)
        self.features_may_rest = has_limits or objective.l1 > 0 or self.coupling == Coupling.ABSOLUTE

    def probe(self, predictions: Floats, tau: float) -> Rows:
        return probe_rows(self.objective, predictions, tau, self.row_arrays)

    def penalty(self, w: Floats) -> float:
        return self.terms.along(w, w)[0][0]

    def nearest_feasible(self, w: Floats) -> Floats:
        """Nearest in the model's curvature, where a move costs the objective least."""
        objective, region = self.objective, self.region
        if region.contains(w):
            return w
        curvatures = self.sweeper.curvatures + objective.l2 * objective.penalty_weight
        metric = np.maximum(curvatures, 1e-12 * (curvatures.mean() or 1.0))
        # Features at rest stay there, if the others can make up for them.
        metric[(w == region.floor) | (w == region.upper)] *= 1e12
        return region.project(w, metric)

    def coupled_sum(self, w: Floats) -> float:
        """The sum that `limit` limits, over any features."""
        if self.coupling == Coupling.SQUARES:
            return float(np.square(w).sum()) / 2
        return float((w if self.coupling == Coupling.SUM else np.abs(w)).sum())


@dataclass(frozen=True, eq=False)
class Point:
    w: Floats
    rows: Rows
    penalty: float

    @property
    def value(self) -> float:
        return self.rows.value + self.penalty


@dataclass(frozen=True, eq=False)
class Model:
    """The quadratic model of the mean loss around a point."""

    point: Point
    curvatures: Floats


@dataclass(frozen=True)
class Lagrangian:
    """The term that stands for a coupling: its slope in the coupled sum is the `live` multiplier."""

    limit: float = 0.0
    is_equality: bool = False
    multiplier: float = 0.0
    rho: float = 0.0

    def unclipped(self, total: float) -> float:
        return self.multiplier + self.rho * (total - self.limit)

    def live(self, total: float) -> float:
        return self.unclipped(total) if self.is_equality else max(self.unclipped(total), 0.0)

    def change(self, total: float, rise: float) -> float:
        before, after = self.live(total), self.live(total + rise)
        if self.is_equality or min(before, after) > 0 or not self.rho:
            return rise * (before + after) / 2
        return (after**2 - before**2) / (2 * self.rho)


_NO_COUPLING = Lagrangian()


@dataclass(frozen=True, eq=False)
class Proposal:
    """A step on the model."""

    w: Floats
    shift: Floats  # of the predictions
    gain: float  # by which the model falls
    hidden_gain: float  # what may be left to gain where the step could not see
    visits: int  # coordinates probed
    work: float  # in the time that a sweep takes for one entry
    multiplier: float = 0.0
    lagrangian: Lagrangian = _NO_COUPLING
    is_complete: bool = True  # whether it looked at every feature
    support: Integers | None = None  # features outside it are 0, here and at the start


def _coupling(region: Region) -> tuple[Coupling, float]:
    match region.shape:
        case Simplex(total):
            return Coupling.SUM, total
        case L1Ball(radius):
            return Coupling.ABSOLUTE, radius
        case L2Ball(radius):
            return Coupling.SQUARES, radius**2 / 2
    return Coupling.NONE, 0.0
