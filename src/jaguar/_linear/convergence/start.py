"""Where a run starts, its first τ, and the cold start's value, against which its tolerance is measured."""

import math
from functools import partial

import numpy as np

from jaguar._base.linalg import newton_step
from jaguar._base.typing import Floats
from jaguar._linear.convergence.evaluator import Evaluator
from jaguar._linear.convergence.line_search import LineSearch
from jaguar._linear.convergence.plateau import is_on_plateau
from jaguar._linear.convergence.scalar_search import TOLERANCE, minimise_shift
from jaguar._linear.convergence.verdict import Candidate, Verdict
from jaguar._problem.probe import power_of_two, weighted_mean

# Fourfold cuts of the first τ span 19 digits in this many.
_MOST_CUTS = 32
_MOST_NEWTON_STEPS = 30


def choose_start(verdict: Verdict, w: Floats, given: Candidate | None = None) -> Candidate:
    """A convex problem starts from the lower of w and the cold start. `given` is w, if that was evaluated."""
    centre, has_intercept = verdict.region.centre(), verdict.evaluator.problem.has_intercept
    is_cold = np.array_equal(w, centre)
    cold = given if given and is_cold and not has_intercept else with_best_intercept(verdict, centre)
    if has_intercept and is_on_plateau(verdict.proof, cold.w):  # which no step could leave
        cold = verdict.evaluate(centre)
    start = cold if is_cold else given or verdict.evaluate(w)
    if not start.value <= cold.value and (not math.isfinite(start.value) or verdict.proof.is_convex):
        start = cold
    if not math.isfinite(start.value) and centre.any():
        start = with_best_intercept(verdict, _with_small_predictions(verdict))
    verdict.stop.cold_value = cold.value if math.isfinite(cold.value) else start.value
    return start


def with_best_intercept(verdict: Verdict, w: Floats) -> Candidate:
    evaluator, problem = verdict.evaluator, verdict.evaluator.problem
    predictions = evaluator.predictions(w)
    if not problem.has_intercept:
        return verdict.evaluate(w, predictions)
    are_alike = not (w.any() or problem.data.has_offset)
    search = _best_intercept if problem.loss.predictors == 1 else _best_intercepts
    shift, value = search(evaluator, predictions, are_alike)
    w, penalty = w.copy(), verdict.penalty(w)
    w[verdict.region.coupled :] += shift
    return Candidate(w, value + penalty, abs(value) + penalty)


def _best_intercept(evaluator: Evaluator, predictions: Floats, are_alike: bool) -> tuple[Floats, float]:
    """Where the predictions `are_alike`, rows with the same label are read once."""
    labels = evaluator.shape.labels if are_alike else None

    def by_labels(shift: float) -> float:
        assert labels is not None
        return weighted_mean(evaluator.values(labels[0], np.zeros(2), shift), 2 * labels[1])

    mean = partial(evaluator.mean, predictions) if labels is None else by_labels
    shift, value = minimise_shift(mean, evaluator.guess_intercept(predictions), evaluator.problem.scale)
    return np.array([shift]), value


def _best_intercepts(evaluator: Evaluator, predictions: Floats, are_alike: bool) -> tuple[Floats, float]:
    """Newton's method, from the logarithms of the classes' shares. Those are best if rows are alike."""
    shares, tau = evaluator.problem.data.class_shares, first_tau(evaluator, predictions)
    shift = np.log(shares)
    if are_alike:
        return shift, float(
            shares @ evaluator.values(np.arange(shares.size, dtype=np.float64), np.tile(shift, shares.size))
        )
    here = evaluator.probe(evaluator.shifted(predictions, shift), tau)
    for _ in range(_MOST_NEWTON_STEPS):
        hessian, gradient = here.intercept_equations()
        step = newton_step(hessian, gradient)
        if not -float(step @ gradient) > TOLERANCE * here.size:
            break
        step /= max(np.abs(step).max() / evaluator.problem.scale, 1)
        search, start = LineSearch(here, float(step @ gradient), math.inf), here
        for length in search:
            probe = evaluator.probe(evaluator.shifted(start.predictions, length * step), tau)
            if search.tell(probe, 0.0, float(step @ probe.intercept_equations()[1])):
                here = probe
        shift = shift + search.length * step
    return shift, here.value


def _with_small_predictions(verdict: Verdict) -> Floats:
    """exp overflows at the centre of a simplex if one column is large, but not where that has no weight."""
    region, evaluator = verdict.region, verdict.evaluator
    squares = np.full(region.size, float(evaluator.count.rows))
    squares[: region.coupled] = np.repeat(evaluator.column_sums(np.square), evaluator.problem.loss.predictors)
    return region.project(np.zeros(region.size), np.maximum(squares, 1e-30 * (squares.max() or 1.0)))


def first_tau(evaluator: Evaluator, predictions: Floats) -> float:
    """A power of two, which shifts a prediction exactly. Probes are wide unless the loss knows its own."""
    loss, tau = evaluator.problem.loss, evaluator.problem.scale
    if loss.shift is not None:
        return loss.shift
    if not loss.classifies:
        tau = max(tau, evaluator.mean_residual(predictions))
    tau = power_of_two(tau / 0.75)
    for _ in range(0 if loss.function is None else _MOST_CUTS):
        # A user's loss may grow exponentially or have a domain, and then a wide probe says nothing.
        probe = evaluator.probe(predictions, tau, True)
        if probe.is_finite and probe.curvatures.sum() * tau**2 <= max(
            2 * abs(probe.bend), probe.steepness * tau
        ):
            break
        tau /= 4
    return tau
