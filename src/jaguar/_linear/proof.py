"""Raises the lower bound of a problem in memory, by lines below its rows' losses."""

import math

import numpy as np

from jaguar._base.typing import Floats
from jaguar._constraints.region import Region
from jaguar._linear.convergence.proof import Proof
from jaguar._linear.evaluator import MemoryEvaluator
from jaguar._problem.bound import Lines, find_lines, tight_tau
from jaguar._problem.objective import Objective
from jaguar._problem.probe import Probe, power_of_two

# Differences at these shares of the scale: one for a smooth loss, and several over which a kink is smoothed.
_SMOOTH_TAUS, _KINK_TAUS = (2.0**-14,), (2.0**-3, 2.0**-6, 2.0**-9)
# Slopes are cut by this many times what L1 needs, and sought within this share of the scale.
_CUT_MARGIN, _REACH = 1.1, 1 / 8


class ProofByLines(Proof):
    evaluator: MemoryEvaluator

    def lines_near(self, probe: Probe, gap: float, wanted: Floats | None = None) -> Lines | None:
        """Lines that can show a gap as small as this. At a kink they come from the loss as it is smoothed."""
        return self._find_lines(probe, probe.tau if probe.shows_kinks else tight_tau(probe, gap), wanted)

    def add(self, lines: Lines | None, near: Floats) -> None:
        self.gradient, self.expected_gap = None, math.inf
        if lines is not None:
            minorant = lines.minorant(self.evaluator.products.transposed_times, self.evaluator.offset)
            is_needed = lines.is_concave or not self.is_possible
            self.add_minorant(minorant, near, float(np.abs(lines.slopes).sum()) if is_needed else math.nan)

    def add_within_l1(self, probe: Probe, slopes: Floats, near: Floats, gap: float) -> None:
        """Tries for this `gap` with the latest lines' `slopes`, cut until the L1 term holds them.

        Mixed with the least loss, lines lose the cut's share of the whole objective. Taken where the loss
        has the cut slopes, they lose that share of the penalty alone.
        """
        gradient, curvature = self.gradient, float(probe.curvatures.sum())
        if (
            not self.region.is_unconstrained
            or gradient is None
            or not curvature
            or probe.hessians is not None
        ):
            return
        cut = _CUT_MARGIN * (1 - self.penalty.feasible_share(gradient, self.region))
        self.expected_gap = cut * self.penalty(near) or math.inf
        if self.expected_gap > gap:
            return
        wanted, reach = (1 - cut) * slopes, _REACH * self.evaluator.problem.scale
        shifts = np.divide(
            wanted - probe.slopes, probe.curvatures, out=0 * slopes, where=probe.curvatures > 0
        )
        tau = power_of_two(min(math.sqrt(gap / 16 / curvature), reach))
        moved = self.evaluator.probe(probe.predictions + np.clip(shifts, -reach, reach, out=shifts), tau)
        self.add(self._find_lines(moved, tau, wanted), near)
        self.gradient = gradient

    def add_point(self, w: Floats) -> None:
        """Takes lines at a point about which nothing else is known."""
        problem, predictions = self.evaluator.problem, self.evaluator.predictions(w)
        loss = problem.loss
        if loss.function is None:
            self.add_least_loss()
        for share in (() if loss.is_smooth else _KINK_TAUS) + (() if loss.has_kink else _SMOOTH_TAUS):
            self.add(
                self.lines_near(
                    self.evaluator.probe(predictions, power_of_two(share * problem.scale)), math.inf
                ),
                w,
            )

    def _find_lines(self, probe: Probe, tau: float, wanted: Floats | None) -> Lines | None:
        problem = self.evaluator.problem
        return find_lines(self.evaluator.loss, probe, tau, problem.scale, problem.has_free_intercept, wanted)


def bound_at(objective: Objective, region: Region, w: Floats) -> float:
    """The lower bound that the loss's values near w prove, for a method that keeps none of its own."""
    proof = ProofByLines(MemoryEvaluator(objective), region)
    with np.errstate(all="ignore"):
        if proof.is_possible:
            proof.add_point(w)
    return proof.bound
