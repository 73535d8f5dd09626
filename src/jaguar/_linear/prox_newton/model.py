"""What the stages of a round hand each other."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, TypeAlias

import numpy as np

from jaguar._base.typing import Floats, Integers, Poll, State
from jaguar._constraints.region import Region
from jaguar._constraints.sets import L1Ball, L2Ball, Simplex
from jaguar._linear.convergence.verdict import Candidate
from jaguar._linear.forcing import forced
from jaguar._linear.workspace import Workspace
from jaguar._problem.hessians import RowHessians
from jaguar._problem.probe import Probe
from jaguar_c.matrix.columns import Columns
from jaguar_c.prox_newton.penalty import Coupling, Penalty
from jaguar_c.prox_newton.row_model import RowModel
from jaguar_c.prox_newton.sweep import Sweeper

# Past this many, the rows' parabolas no longer fit in a core's own cache.
_MANY_ROWS = 1 << 17
# Rounding errors in the slopes, over a Hessian's jitter, make a gain of about this share of the rows' own.
_NOISE_GAIN = 1e-16


class Setting:
    """The problem in the compiled core's terms. The copy by columns is made only if a step asks for it."""

    def __init__(self, space: Workspace) -> None:
        self.space, self.objective, self.region = space, space.objective, space.region
        self.penalty, region = space.penalty, space.region
        self.coupling, self.limit = _coupling(region)
        has_limits = region.has_bounds or self.coupling == Coupling.SUM
        lower, upper = (
            np.ascontiguousarray(limit) if has_limits else None for limit in (region.floor, region.upper)
        )
        self.terms = Penalty(
            region.coupled, *self.penalty.coefficients, self.penalty.weights, lower, upper, self.coupling
        )
        self.features_may_rest = has_limits or self.penalty.has_corner or self.coupling == Coupling.ABSOLUTE

    @property
    def columns(self) -> Columns:
        return self.space.matrix.columns

    @cached_property
    def row_model(self) -> RowModel:
        return RowModel(self.columns.n_rows, self.columns.n_rows > _MANY_ROWS or forced() == "packed sweeps")

    @cached_property
    def sweeper(self) -> Sweeper:
        return Sweeper(self.columns, self.terms, self.row_model, self.objective.has_intercept)

    def nearest_feasible(self, w: Floats) -> Floats:
        """Nearest in the last sweep's curvature, where a move costs the objective least."""
        region = self.region
        if region.contains(w):
            return w
        curvatures = self.sweeper.curvatures.copy()
        curvatures[: region.coupled] += self.penalty.ridges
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
    probe: Probe
    penalty: float

    @property
    def candidate(self) -> Candidate:
        return Candidate(self.w, self.probe.value + self.penalty, self.probe.size + self.penalty)


@dataclass(frozen=True, eq=False)
class Model:
    """Each row's share of the mean loss, as a parabola around its prediction at w."""

    w: Floats
    predictions: Floats
    slopes: Floats
    curvatures: Floats
    number: int  # of the round
    accuracy: float  # a step need not find a gain that is smaller than this
    gained: float  # by the run so far; 0 if the model is the loss itself, and worth solving to the end
    shows_kinks: bool = False
    hessians: RowHessians | None = None  # unless the loss is scalar; `curvatures` are their diagonals' sizes
    damping: Floats | None = None  # what those diagonals gain; a scalar loss's `curvatures` include it

    @cached_property
    def noise_gain(self) -> float:
        """A step that gains less may only follow rounding errors along columns that repeat each other."""
        return _NOISE_GAIN * float(np.abs(self.slopes).sum() ** 2 / self.curvatures.sum())

    def slopes_after(self, shift: Floats) -> Floats:
        if self.hessians is None:
            change = self.curvatures * shift
            return np.add(change, self.slopes, out=change)
        return self.slopes + self.hessians.times(shift)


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
    work: float = 0.0  # of a sweep, in the time that it takes for one entry
    lagrangian: Lagrangian = _NO_COUPLING
    is_complete: bool = True  # whether it looked at every feature
    support: Integers | None = None  # features outside it are 0, here and at the start
    longest: float = 1.0  # the multiple of the step up to which it meets no limit and no kink of the penalty


@dataclass(frozen=True, eq=False)
class Move:
    """What the line search made of a proposal."""

    point: Point
    share: float  # of the proposed step; 0 if none of it helped
    gain: float  # by which the smoothed objective fell
    coupled_sum: float
    slope_left: float = 0.0  # at the point, as a share of the first slope along the step


class Step(ABC):
    """A way to lower the model. `propose` may be interrupted, so only `accept` changes what `state` holds."""

    name: ClassVar[str]  # in checkpoints
    # Whether it goes from a feasible point to near the model's minimum. A sweep does neither.
    solves_model: ClassVar[bool] = True
    multiplier = 0.0  # of the coupling

    @property
    def has_momentum(self) -> bool:
        return False

    @abstractmethod
    def propose(self, model: Model, poll: Poll) -> Proposal: ...

    def accept(self, start: Point | None, proposal: Proposal, move: Move | None) -> float:
        """Learns from a round, and returns its gain. An interior-point round has no `start` and no `move`."""
        return proposal.gain if move is None else max(move.gain, proposal.gain)

    def look_everywhere(self) -> None:  # noqa: B027
        """Makes the next proposal complete."""

    def refresh(self) -> None:  # noqa: B027
        """Computes anew whatever predictions or factors it keeps."""

    def state(self) -> State:
        return {}

    def restore(self, state: State) -> None:  # noqa: B027  a step need have no state
        pass


StepFactory: TypeAlias = Callable[[Setting], Step]


def _coupling(region: Region) -> tuple[Coupling, float]:
    match region.shape:
        case Simplex(total):
            return Coupling.SUM, total
        case L1Ball(radius):
            return Coupling.ABSOLUTE, radius
        case L2Ball(radius):
            return Coupling.SQUARES, radius**2 / 2
    return Coupling.NONE, 0.0
