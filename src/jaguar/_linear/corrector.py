"""Newton steps that keep one Hessian from penalty to penalty along a path.

From a good forecast, a step or two with an earlier Hessian reach the next optimum, and the Lasso's Hessian
never changes at all. This is the corrector of Park and Hastie, "L1-regularization path algorithm for
generalized linear models" (2007). It has no line search, and gives up where a step does not gain.
"""

import math

import numpy as np

from jaguar._base.typing import Floats
from jaguar._constraints.region import Region
from jaguar._linear.convergence.evaluator import FINE_TAU
from jaguar._linear.convergence.verdict import Candidate
from jaguar._linear.prox_newton.hessian import add_jitter
from jaguar._linear.workspace import Workspace
from jaguar._problem.bound import SUM_ROUNDING, Lines, find_lines
from jaguar._problem.matrix import Matrix
from jaguar._problem.objective import Objective
from jaguar._problem.probe import Probe
from jaguar._problem.work import NARROW, of_factoring
from jaguar_c.differences import inner
from jaguar_c.prox_newton.active_set import ActiveSet

_MOST_STEPS = 10
# A Hessian is made anew once a step promises more than this share of what the one before did.
_STALE = 0.05
# Over the few penalties that it serves, a Hessian saves this work for each entry, and this besides.
_ENTRY_WORK, _FIXED_WORK = 15, 5e6
# With no `tol`, a problem of up to this many entries goes this far beyond the default, as a single fit does.
_FEW_ENTRIES, _POLISH = 1e5, 1e-8


def is_affordable(matrix: Matrix, free: int) -> bool:
    """Whether a Hessian of these columns, the longest first, costs less than the runs that it saves."""
    work = matrix.gram_work(matrix.lengths)[-1] + of_factoring(free)
    return bool(matrix.n_features <= NARROW and work <= _ENTRY_WORK * matrix.entries + _FIXED_WORK)


class _Hessian:
    """Of the mean loss, among the features as an intercept centres them."""

    def __init__(self, objective: Objective, region: Region, w: Floats, curvatures: Floats) -> None:
        n = region.coupled
        self._matrix, self._means = objective.data.matrix.gram(
            curvatures, np.arange(n), objective.has_intercept, lambda: None
        )
        self._origin = w[:n].copy()
        jitter, self._is_flat = add_jitter(self._matrix, self._means, float(curvatures.sum()))
        limits = region.lower[:n].copy(), region.upper[:n].copy()
        self._solver = ActiveSet(self._matrix, jitter, self._origin, *limits, lambda: None)

    def step(self, objective: Objective, w: Floats, gradient: Floats, probe: Probe) -> tuple[Floats, float]:
        """The minimum of the model at w, and by how much it falls. `gradient` is at the best intercept."""
        n, new = self._origin.size, w.copy()
        penalty, slopes = objective.penalty, gradient[:n].copy()
        slopes[self._is_flat] = 0
        at_origin = slopes - self._matrix @ (w[:n] - self._origin)
        new[:n] = self._solver.solve(at_origin, np.array(penalty.ridges), np.array(penalty.thresholds))
        step = new[:n] - w[:n]
        gain = -inner(step, slopes + self._matrix @ step / 2) - penalty.change(w[:n], new[:n])
        if objective.has_intercept:
            slope, curvature = float(probe.slopes.sum()), float(probe.curvatures.sum())
            new[n] -= inner(self._means, step) + slope / curvature
            gain += slope * slope / curvature / 2
        return new, gain


class Corrector:
    """For objectives that differ only in a penalty that covers all the features, and have a smooth loss."""

    def __init__(self) -> None:
        self._hessian: _Hessian | None = None

    def correct(self, space: Workspace, w: Floats) -> tuple[int, Lines | None]:
        """Returns the count of steps and, if they have solved the problem, the lines of the proof."""
        objective, evaluator, earlier_gain = space.objective, space.evaluator, math.inf
        # The model of an earlier Hessian may promise too little.
        caution = _POLISH if space.options.tol is None and space.matrix.entries <= _FEW_ENTRIES else 0.5
        for steps in range(_MOST_STEPS):
            probe, penalty = (
                evaluator.probe(space.predictions(w), FINE_TAU * objective.scale),
                space.penalty(w),
            )
            value, size = probe.value + penalty, probe.size + penalty
            if not (probe.is_finite and probe.bend > 0 and value <= space.best.value + SUM_ROUNDING * size):
                break
            space.best = Candidate(w, value, size)
            # One product with the matrix serves both the step and the proof.
            lines = find_lines(space.loss, probe, probe.tau, objective.scale, objective.has_intercept)
            if lines is None:
                break
            minorant = lines.minorant(space.products.transposed_times, evaluator.offset)
            self._hessian = self._hessian or _Hessian(objective, space.region, w, probe.curvatures)
            new, gain = self._hessian.step(objective, w, minorant.gradient, probe)
            if gain <= max(caution * space.target, _POLISH * space.stop.finest(size)):
                space.proof.bound = (
                    -math.inf
                )  # The caller checks its other features against these lines alone.
                space.proof.add_minorant(minorant, w, probe.steepness)
                if space.is_solved(gain, space.target < 4 * (lines.rounding + abs(probe.bend))):
                    return steps, lines
            elif gain > _STALE * earlier_gain:
                self._hessian = _Hessian(objective, space.region, w, probe.curvatures)
                new, gain = self._hessian.step(objective, w, minorant.gradient, probe)
            w, earlier_gain = new, gain
        self._hessian = None
        return steps, None
