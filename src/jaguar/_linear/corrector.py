"""Newton steps that keep one Hessian from penalty to penalty along a path.

From a good forecast, a step or two with an earlier Hessian reach the next optimum, and the Lasso's Hessian
never changes at all. This is the corrector of Park and Hastie, "L1-regularization path algorithm for
generalized linear models" (2007). It has no line search, and gives up where a step does not gain.
"""

import math
from typing import NamedTuple

import numpy as np

from jaguar._base.typing import Floats
from jaguar._constraints.region import Region
from jaguar._linear.prox_newton.joint import add_jitter, factoring_work
from jaguar._linear.stop import StoppingRule
from jaguar._linear.workspace import NARROW
from jaguar._problem.bound import SUM_ROUNDING, Lines, Minorant, find_lines, lower_bound
from jaguar._problem.matrix import Matrix
from jaguar._problem.objective import Objective
from jaguar._problem.probe import CountedLoss, Probe
from jaguar._problem.products import ColumnProducts
from jaguar_c.differences import inner
from jaguar_c.prox_newton.active_set import ActiveSet

# In units of the loss's scale: the lines then lie under 1e-10 below it, and their slopes have ten digits.
FINE_TAU = 2.0**-17
_MOST_STEPS = 10
# A Hessian is made anew once a step promises more than this share of what the one before did.
_STALE = 0.05
# Over the few penalties that it serves, a Hessian saves this work for each entry, and this besides.
_ENTRY_WORK, _FIXED_WORK = 15, 5e6
# With no `tol`, a problem of up to this many entries goes this far beyond the default, as a single fit does.
_FEW_ENTRIES, _POLISH = 1e5, 1e-8


class Correction(NamedTuple):
    w: Floats
    value: float
    steps: int
    nfev: int
    lines: Lines | None = None  # None unless the stopping rule was met
    lower_bound: float = -math.inf


def lines_at(objective: Objective, predictions: Floats) -> Lines | None:
    """Lines below the rows' losses that touch them near these predictions, or None if none are found."""
    loss, tau = (
        CountedLoss(objective.loss, objective.data.targets, objective.data.weights),
        FINE_TAU * objective.scale,
    )
    with np.errstate(all="ignore"):
        return find_lines(loss, loss.probe(predictions, tau), tau, objective.scale, objective.has_intercept)


def is_affordable(matrix: Matrix, free: int) -> bool:
    """Whether a Hessian of these columns, the longest first, costs less than the runs that it saves."""
    work = ColumnProducts(matrix).gram_work(matrix.lengths)[-1] + factoring_work(free)
    return bool(matrix.n_features <= NARROW and work <= _ENTRY_WORK * matrix.entries + _FIXED_WORK)


class _Hessian:
    """Of the mean loss, among the features as an intercept centres them."""

    def __init__(self, objective: Objective, region: Region, w: Floats, curvatures: Floats) -> None:
        n, products = region.coupled, ColumnProducts(objective.data.matrix)
        self._matrix, self._means = products.gram(
            curvatures, np.arange(n), objective.has_intercept, lambda: None
        )
        self._origin = w[:n].copy()
        jitter, self._is_flat = add_jitter(self._matrix, self._means, float(curvatures.sum()))
        limits = region.lower[:n].copy(), region.upper[:n].copy()
        self._solver = ActiveSet(self._matrix, jitter, self._origin, *limits, lambda: None)

    def step(self, objective: Objective, w: Floats, gradient: Floats, probe: Probe) -> tuple[Floats, float]:
        """The minimum of the model at w, and by how much it falls. `gradient` is at the best intercept."""
        n, new = self._origin.size, w.copy()
        factors, slopes = objective.penalty_weight[:n], gradient[:n].copy()
        slopes[self._is_flat] = 0
        at_origin = slopes - self._matrix @ (w[:n] - self._origin)
        new[:n] = self._solver.solve(at_origin, objective.l2 * factors, objective.l1 * factors)
        step = new[:n] - w[:n]
        slopes += self._matrix @ step / 2 + objective.l2 * factors * (w[:n] + step / 2)
        gain = -inner(step, slopes) - objective.l1 * inner(factors, np.abs(new[:n]) - np.abs(w[:n]))
        if objective.has_intercept:
            slope, curvature = float(probe.slopes.sum()), float(probe.curvatures.sum())
            new[n] -= inner(self._means, step) + slope / curvature
            gain += slope * slope / curvature / 2
        return new, gain


class Corrector:
    """For objectives that differ only in a penalty that covers all the features, and have a smooth loss."""

    def __init__(self, region: Region, tol: float | None, cold_value: float, least_loss: float) -> None:
        self._region, self._tol, self._cold_value, self._least_loss = region, tol, cold_value, least_loss
        self._hessian: _Hessian | None = None

    def correct(self, objective: Objective, w: Floats) -> Correction:
        data, rule = objective.data, StoppingRule(objective, self._tol, self._cold_value, has_kinks=False)
        loss, best = CountedLoss(objective.loss, data.targets, data.weights), Correction(w, math.inf, 0, 0)
        # The model of an earlier Hessian may promise too little.
        caution = _POLISH if self._tol is None and data.matrix.entries <= _FEW_ENTRIES else 0.5
        earlier_gain = math.inf
        for steps in range(_MOST_STEPS):
            probe, penalty = loss.probe(data.predictions(w), FINE_TAU * objective.scale), objective.penalty(w)
            value, size = probe.value + penalty, probe.size + penalty
            if not (probe.is_finite and probe.bend > 0 and value <= best.value + SUM_ROUNDING * size):
                break
            best = Correction(w, value, steps, 0)
            # One product with the matrix serves both the step and the proof.
            lines = find_lines(loss, probe, probe.tau, objective.scale, objective.has_intercept)
            if lines is None:
                break
            minorant = lines.minorant(data.matrix.transposed_times, data.offset)
            self._hessian = self._hessian or _Hessian(objective, self._region, w, probe.curvatures)
            new, gain = self._hessian.step(objective, w, minorant.gradient, probe)
            if gain <= max(caution * rule.target(value, size), _POLISH * rule.finest(size)):
                bound, rounding = self._bound(objective, minorant, w), lines.rounding
                if rule.is_proven(value, size, value - bound) or (
                    (not objective.l2 or rule.target(value, size) < 4 * (rounding + abs(probe.bend)))
                    and rule.is_confirmed(value, size, value - bound, gain, rounding)
                ):
                    return Correction(w, value, steps, loss.evaluations, lines, bound)
            elif gain > _STALE * earlier_gain:
                self._hessian = _Hessian(objective, self._region, w, probe.curvatures)
                new, gain = self._hessian.step(objective, w, minorant.gradient, probe)
            w, earlier_gain = new, gain
        self._hessian = None
        return best._replace(nfev=loss.evaluations)

    def bound(self, objective: Objective, lines: Lines | None, w: Floats) -> float:
        """The lower bound that these lines prove, for a w near the optimum."""
        if lines is None:
            return -math.inf
        minorant = lines.minorant(objective.data.matrix.transposed_times, objective.data.offset)
        return self._bound(objective, minorant, w)

    def _bound(self, objective: Objective, minorant: Minorant, w: Floats) -> float:
        return lower_bound(minorant, objective.penalty, self._region, w, lambda: self._least_loss)
