"""Tells a plateau of a loss that is not convex, where a gradient of 0 says nothing about the optimum."""

import numpy as np

from jaguar._base.typing import Floats
from jaguar._linear.convergence.proof import Proof
from jaguar._problem.probe import power_of_two

PLATEAU = (
    "The fit ended on a plateau of the loss, where no row's value changes with its prediction. "
    "Give a warm_start nearer to the optimum, widen the loss, or raise alpha."
)
# On a plateau the rows' slopes and curvatures explain less than this share of the loss's variation.
_FLAT = 1e-5


def is_on_plateau(proof: Proof, w: Floats) -> bool:
    evaluator, problem = proof.evaluator, proof.evaluator.problem
    if proof.is_convex or not problem.loss.is_scalar:
        return False
    probe = evaluator.probe(evaluator.predictions(w), power_of_two(problem.scale / 16))
    reach = max(problem.scale, problem.data.target_spread)
    local = reach * (probe.steepness + reach * float(probe.curvatures.sum()))
    at_zero = evaluator.totals(evaluator.predictions(np.zeros(w.size)))[0]
    return local < _FLAT * max(probe.size, abs(at_zero - probe.value) if np.isfinite(at_zero) else 0.0)
