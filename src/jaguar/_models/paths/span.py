"""Forecasts a ridge path's next weights: the best combination of its last few.

They change smoothly with the penalty, so their span holds the next optimum almost exactly. The search
reads the loss at cached predictions, and never the matrix.
"""

import numpy as np

from jaguar._base.linalg import newton_step
from jaguar._base.typing import Floats
from jaguar._linear.convergence.evaluator import FINE_TAU
from jaguar._linear.convergence.line_search import LineSearch
from jaguar._models.outcome import constant_outcome
from jaguar._models.training import Training
from jaguar._problem.objective import Objective
from jaguar._problem.probe import CountedLoss
from jaguar_c.differences import inner

_KEPT, _MOST_STEPS = 4, 8
# Newton steps end once one promises this share of what the first did.
_ENOUGH = 1e-5
# Directions with less than this share of the curvature repeat the others, up to the fits' own errors.
_DEPENDENT = 1e-12


def can_span(objective: Objective, training: Training) -> bool:
    """It takes an objective that is smooth everywhere, and a method that reads exact values."""
    region, loss = training.region, objective.loss
    is_smooth = (
        loss.is_smooth
        and objective.is_plain
        and not loss.couples_classes
        and objective.penalty.is_smooth_on(region)
    )
    is_exact = not training.options.is_papers and objective.noise is None
    return is_smooth and is_exact and not constant_outcome(objective, region)


class Span:
    """For one output."""

    def __init__(self) -> None:
        self._weights: list[Floats] = []
        self._products: list[Floats] = []

    def best_with(self, last: Floats, objective: Objective) -> Floats:
        """Adds the `last` weights, and goes on from them by Newton steps that each lower the objective."""
        self._weights = [*self._weights[1 - _KEPT :], last]
        self._products = [*self._products[1 - _KEPT :], objective.data.matrix.times(last)]
        data, ridge = (
            objective.data,
            np.append(objective.penalty.ridges, np.zeros(int(objective.has_intercept))),
        )
        # Differences are further from parallel than the weights themselves.
        basis, shifts = (np.diff(each, axis=0, prepend=0) for each in (self._weights, self._products))
        if objective.has_intercept:
            basis = np.vstack([basis, np.arange(objective.size) == objective.size - 1])
            shifts = np.vstack([shifts, np.ones(shifts.shape[1])])
        penalty = np.einsum("aj,bj->ab", basis * ridge, basis)
        loss, tau = CountedLoss(objective.loss, data.targets, data.weights), FINE_TAU * objective.scale
        offset = 0.0 if data.offset is None else data.offset
        point = (np.arange(len(basis)) < len(self._weights)).astype(np.float64)
        probe, first_gain = loss.probe(self._products[-1] + offset, tau), 0.0
        for _ in range(_MOST_STEPS):
            gradient = np.einsum("ai,i->a", shifts, probe.slopes) + penalty @ point
            step = newton_step(
                np.einsum("ai,bi->ab", shifts * probe.curvatures, shifts) + penalty, gradient, _DEPENDENT
            )
            gain = -float(gradient @ step) / 2
            if not gain > _ENOUGH * (first_gain := first_gain or gain):
                break
            search, shift = LineSearch(probe, -2 * gain, patience=1), np.einsum("a,ai->i", step, shifts)
            predictions = probe.predictions
            for t in search:
                trial, pull = loss.probe(predictions + t * shift, tau), penalty @ step
                rise, slope = (
                    t * pull @ (point + t * step / 2),
                    inner(trial.slopes, shift) + pull @ (point + t * step),
                )
                probe = trial if search.tell(trial, float(rise), float(slope)) else probe
            if not search.length:
                break
            point = point + search.length * step
        return np.asarray(np.einsum("a,aj->j", point, basis))
