"""What the solvers of one run share: the gates to the loss and the matrix, the best point, and the proof."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from jaguar._base.status import Status
from jaguar._base.threads import Threads
from jaguar._base.typing import Floats, Poll, State
from jaguar._constraints.region import Region
from jaguar._engine.options import Options
from jaguar._linear.proof import Proof
from jaguar._linear.stop import StoppingRule
from jaguar._problem.objective import Objective
from jaguar._problem.probe import CountedLoss, weighted_mean
from jaguar._problem.products import products_of

# With fewer entries, handing a pass to another thread takes about as long as the pass.
LARGE = 1 << 21
# Up to this many features can step together. That keeps three square arrays, 100 MB in all.
NARROW = 2048
# Work is counted in the time that a sweep takes for one entry. This much is a millisecond or two.
CHEAP_WORK = 2e6
# What a feature and a row cost in a round, beyond their entries, and what the round itself costs.
FEATURE_WORK, ROW_WORK, ROUND_WORK = 8, 12, 60_000
# Two values that differ by this share of their size differ by rounding alone.
_ROUNDING = 4e-15

NO_OPTIMUM = (
    "There is no finite optimum: the classes are separable, so the loss falls as the weights grow. "
    "Set alpha above 0, or give a constraint."
)


class Candidate(NamedTuple):
    """A feasible point, its objective, and the mean absolute loss plus the penalty."""

    w: Floats
    value: float
    size: float


class Workspace:
    def __init__(self, objective: Objective, region: Region, options: Options, threads: int) -> None:
        data = objective.data
        self.objective, self.region, self.options, self.matrix = objective, region, options, data.matrix
        self.threads = Threads(threads if threads > 1 and data.matrix.entries >= LARGE else 1)
        self.is_smooth = region.is_unconstrained and not objective.l1
        self.products = products_of(data.matrix, self.threads, not self.is_smooth and region.coupled > NARROW)
        self.loss = CountedLoss(objective.loss, data.targets, data.weights, self.threads)
        self.proof = Proof(objective, region, self.loss, self.products)
        self.shape = self.proof.shape
        self.stop = StoppingRule(objective, options.tol, math.inf, objective.loss.has_kink)
        self.best = Candidate(np.empty(0), math.inf, math.inf)
        # A cheap problem goes on after it has met its tolerance, to all the digits that its values hold.
        self.is_met = False
        self.message: str | None = None

    @property
    def target(self) -> float:
        return self.stop.target(self.best.value, self.best.size)

    @property
    def gap(self) -> float:
        return self.proof.gap(self.best.w, self.best.value)

    @property
    def is_proven(self) -> bool:
        best = self.best
        return self.stop.is_proven(best.value, best.size, best.value - self.proof.bound)

    @property
    def has_gained(self) -> bool:
        return self.best.value < self.stop.cold_value - self.stop.finest(self.best.size)

    def predictions(self, w: Floats) -> Floats:
        product = self.products.times(w) if w.any() else np.zeros(self.matrix.n_rows)
        offset = self.objective.data.offset
        return product if offset is None else np.add(product, offset, out=product)

    def evaluate(self, w: Floats, predictions: Floats | None = None) -> Candidate:
        values = self.loss.values(self.predictions(w) if predictions is None else predictions)
        weights, penalty = self.loss.weights, self.objective.penalty(w)
        return Candidate(
            w, weighted_mean(values, weights) + penalty, weighted_mean(np.abs(values), weights) + penalty
        )

    def offer(self, candidate: Candidate) -> None:
        # Of two values that differ by rounding alone, the later one has the better point.
        if candidate.value <= self.best.value + _ROUNDING * candidate.size:
            self.best = candidate

    def is_solved(self, forecast: float, is_at_limit: bool) -> bool:
        """`forecast` is what the solver expects still to gain, and `is_at_limit` if values show no more."""
        stop, proof, (_, value, size) = self.stop, self.proof, self.best
        if self.is_proven:
            return True
        may_settle = not proof.is_tight or is_at_limit or 4 * proof.rounding > self.target
        if may_settle and stop.is_confirmed(value, size, self.gap, forecast, proof.rounding):
            return True
        # No penalty is negative, so the least loss proves an exact fit even where the lines prove nothing.
        if not (self.shape.is_convex and value - self.shape.least <= self.target):
            return False
        proof.add_least_loss()
        return True

    def success(self, predictions: Floats) -> Status:
        """How a solved run ends, at these predictions: well, unless its optimum is at infinity."""
        w, region = self.best.w, self.region
        if self.proof.is_possible or region.shape is not None or self.objective.penalty(w):
            return Status.CONVERGED
        is_limited = (
            region.has_bounds and np.isfinite(np.where(w > 0, region.upper, region.lower))[w != 0].any()
        )
        if is_limited or not self.shape.falls_for_ever(predictions):
            return Status.CONVERGED
        self.is_met, self.message = False, NO_OPTIMUM
        return Status.STALLED


class Solver(ABC):
    """Takes a run forward in rounds. A round that raises an exception leaves a state that can go on."""

    name: ClassVar[str]  # in checkpoints
    # Whether another solver would now do better, and should go on from the best point.
    gives_way = False

    @abstractmethod
    def begin(self) -> None:
        """Starts at the workspace's best point. A restored solver does not."""

    @abstractmethod
    def take_round(self, number: int, poll: Poll) -> Status | None:
        """Offers its points and lines to the workspace, and says if the run ends."""

    @property
    def has_unseen_point(self) -> bool:
        """Whether `feasible_point` may be better than those offered, though its value is not known."""
        return False

    @abstractmethod
    def feasible_point(self) -> Floats: ...

    @property
    @abstractmethod
    def tau(self) -> float:
        """The shift of the predictions at which the loss was last read."""

    @abstractmethod
    def state(self) -> State: ...

    @abstractmethod
    def restore(self, state: State) -> None: ...
