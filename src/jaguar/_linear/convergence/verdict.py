"""A run's best point, and the decision that it is good enough."""

import math
from typing import NamedTuple

import numpy as np

from jaguar._base.status import Status
from jaguar._base.typing import Floats
from jaguar._engine.options import Options
from jaguar._linear.convergence.plateau import PLATEAU, is_on_plateau
from jaguar._linear.convergence.proof import Proof
from jaguar._linear.convergence.recession import describe_recession, find_recession
from jaguar._linear.convergence.rule import StoppingRule
from jaguar._problem.probe import Probe

DEFAULT_ROUNDS = 10_000
# Two values that differ by this share of their size differ by rounding alone.
_ROUNDING = 4e-15
# After the last gain of this many targets, only the weights that run off to infinity still move much.
_LATE_GAIN = 100

# A predictor's curvature grows by this factor at most, if there are as many weights as rows, and if not.
_COLLAPSED = 1e8, 1e24

_NO_MAXIMUM = (
    "There is no finite optimum: the features fit the rows exactly, so the likelihood grows without limit as "
    "its scale nears 0. Raise alpha, use fewer features, or fix the scale in a loss of your own."
)
STALLED = (
    "The values show no more progress, but the lower bound does not confirm the optimum. "
    "Scale the columns of X and clip their extreme cells, or raise alpha or tol."
)


class Candidate(NamedTuple):
    """A feasible point, its objective, and the mean absolute loss plus the penalty."""

    w: Floats
    value: float
    size: float


class Verdict:
    """A solver offers its points, adds to the proof when that seems worth it, and asks `is_solved`."""

    def __init__(self, proof: Proof, options: Options) -> None:
        self.proof, self.options, self.evaluator = proof, options, proof.evaluator
        self.region, self.penalty, problem = proof.region, proof.penalty, proof.evaluator.problem
        self.stop = StoppingRule(problem, options.tol, math.inf, problem.loss.has_kink)
        self.most_rounds = options.max_iter if options.has_budget else DEFAULT_ROUNDS
        self.best = Candidate(np.empty(0), math.inf, math.inf)
        # A cheap problem goes on after it has met its tolerance, to all the digits that its values hold.
        self.is_met = False
        self.stall_message = STALLED
        self.cold_curvatures: Floats | None = None  # of a likelihood, in each intercept
        self._earlier: dict[str, Floats] = {}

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

    def evaluate(self, w: Floats, predictions: Floats | None = None) -> Candidate:
        value, size = self.evaluator.totals(
            self.evaluator.predictions(w) if predictions is None else predictions
        )
        penalty = self.penalty(w)
        return Candidate(w, value + penalty, size + penalty)

    def offer(self, candidate: Candidate) -> None:
        # Of two values that differ by rounding alone, the later one has the better point.
        if candidate.value <= self.best.value + _ROUNDING * candidate.size:
            self.adopt(candidate)

    def adopt(self, candidate: Candidate) -> None:
        gain, earlier, self.best = self.best.value - candidate.value, self.best.w, candidate
        if not self.penalty.covers_all and earlier.size and gain > self.stop.finest(candidate.size):
            self._earlier["last"] = earlier
            if gain > _LATE_GAIN * self.target:
                self._earlier["late"] = candidate.w

    def forget_vectors(self) -> None:
        """All but the best point."""
        self._earlier.clear()
        self.proof.forget_vectors()

    def is_solved(self, forecast: float, is_at_limit: bool) -> bool:
        """`forecast` is what the solver expects still to gain, and `is_at_limit` if values show no more."""
        stop, proof, (_, value, size) = self.stop, self.proof, self.best
        if self.is_proven:
            return True
        may_settle = not proof.is_tight or is_at_limit or 4 * proof.rounding > self.target
        if may_settle and stop.is_confirmed(value, size, self.gap, forecast, proof.rounding):
            return True
        # No penalty is negative, so the least loss proves an exact fit even where the lines prove nothing.
        is_plain = self.penalty.quadratic is None or not self.penalty.quadratic.places.size
        if not (proof.is_convex and is_plain and value - proof.least <= self.target):
            return False
        proof.add_least_loss()
        return True

    def gap_share(self) -> float:
        """After a failed proof, the share of its forecast at which the next is likely to succeed.

        A tight gap falls as the forecast does, and a loose one as its root.
        """
        proof, (_, value, size) = self.proof, self.best
        if not (gap := self.gap) > 0:
            return 1.0
        if proof.is_tight:
            return self.target / gap
        return min(self.stop.loose_target(value, size) / min(gap, proof.expected_gap), 1.0) ** 2

    def has_collapsed(self, probe: Probe) -> bool:
        """Whether a likelihood grows without limit, as the weights fit rows exactly and its scale nears 0."""
        problem, cold = self.evaluator.problem, self.cold_curvatures
        if cold is None or probe.hessians is None:
            return False
        can_fit_all = np.count_nonzero(self.best.w) >= 0.9 * problem.data.weighted_rows
        growth = probe.hessians.sums(probe.curvatures)[: cold.size] / cold
        if is_collapsed := bool((growth > _COLLAPSED[not can_fit_all]).any()):
            self.stall_message = _NO_MAXIMUM
        return is_collapsed

    def success(self) -> Status:
        """How a solved run ends: well, unless its optimum is at infinity, or it has only found a plateau."""
        w, proof, region = self.best.w, self.proof, self.region
        is_held = (
            proof.is_possible or self.penalty.covers_all or not (region.shape is None or region.polyhedron)
        )
        moves = [w - earlier for earlier in self._earlier.values()]
        if not is_held and (direction := find_recession(proof, w, [*moves, w])) is not None:
            self.stall_message = describe_recession(proof, direction)
        elif is_on_plateau(proof, w):
            self.stall_message = PLATEAU
        else:
            return Status.CONVERGED
        self.is_met = False
        return Status.STALLED
