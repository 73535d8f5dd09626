"""Finds a direction along which the objective falls for ever, so that no optimum is finite."""

import math
from collections.abc import Iterable

import numpy as np

from jaguar._base.typing import Floats
from jaguar._linear.convergence.proof import Proof

# The loss has its tail this many scales from 0.
_FAR = 16.0
# The parts of a direction below this share of its largest are the solver's errors.
_NEGLIGIBLE = 1e-2
# Going forward may cost this share of what going back does, which allows for the errors that are left.
_ONE_SIDED = 1e-3
# Columns with a large mean may cancel, so a trial grows fourfold up to this often until the loss shows it.
_MOST_TRIALS = 12
_NAMES_SHOWN = 5


def find_recession(proof: Proof, w: Floats, directions: Iterable[Floats]) -> Floats | None:
    """One of the `directions` from the converged w, among the weights that nothing holds, or None."""
    evaluator, region = proof.evaluator, proof.region
    if not _has_asymptote(proof):
        return None
    sizes = np.ones(w.size)
    sizes[: region.coupled] = evaluator.typical_entries[0] * ~proof.penalty.covered
    far, here = _FAR * evaluator.problem.scale, evaluator.predictions(w)
    value = evaluator.totals(here)[0]
    # Classes that separate in part may do so in one row alone.
    one_row = (evaluator.problem.scale if evaluator.problem.loss.is_scalar else 1.0) / evaluator.count.rows
    for direction in (*directions, w * (np.abs(w) * sizes > far / 4)):
        reaches = np.abs(direction) * sizes * np.isinf(np.where(direction > 0, region.upper, region.lower))
        if not reaches[: region.coupled].any():
            continue
        step = np.where(reaches > _NEGLIGIBLE * reaches.max(), direction * (far / reaches.max()), 0.0)
        if not step[: region.coupled].any() or not region.contains(w + 4**_MOST_TRIALS * step):
            continue
        shift = evaluator.predictions(w + step) - here
        for trial in range(_MOST_TRIALS):
            ahead = evaluator.totals(here + 4**trial * shift)[0] - value
            if not ahead <= one_row:
                break
            if not (behind := evaluator.totals(here - 4**trial * shift)[0] - value) <= one_row:
                if ahead > _ONE_SIDED * behind:
                    break
                return step
    return None


def describe_recession(proof: Proof, direction: Floats) -> str:
    problem, region = proof.evaluator.problem, proof.region
    reaches = np.abs(direction[: region.coupled]) * proof.evaluator.typical_entries[0]
    reaches = reaches.reshape(-1, problem.loss.predictors).max(axis=1)
    features = np.argsort(-reaches, kind="stable")[: np.count_nonzero(reaches)]
    names = ", ".join(map(problem.data.name_of, features[:_NAMES_SHOWN].tolist()))
    others = f" and {features.size - _NAMES_SHOWN:,} more" if features.size > _NAMES_SHOWN else ""
    cause = (
        "the classes are separable, at least in part"
        if problem.data.classes is not None
        else ("some rows are fitted best by a prediction of infinity, as counts of 0 are")
    )
    return (
        f"There is no finite optimum: {cause}. The loss keeps falling with the growth of the "
        f"weight{'s' * (features.size > 1)} of {names}{others}. Set alpha above 0, or give a constraint."
    )


def _has_asymptote(proof: Proof) -> bool:
    """Whether the loss of the least or the greatest target nears a limit that it never reaches."""
    evaluator, problem = proof.evaluator, proof.evaluator.problem
    if not problem.loss.is_scalar or problem.loss.targets > 1:
        return True
    y, sides = np.repeat(problem.data.target_range, 2), np.tile([-1.0, 1.0], 2)
    near, middle, end = (evaluator.values(y, k * _FAR * problem.scale * sides) for k in (0.5, 1, 1.5))
    return bool(((near - middle > 2 * (middle - end)) & (middle > end) & (near < math.inf)).any())
