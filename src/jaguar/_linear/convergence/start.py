"""Where a run starts, its first τ, and the cold start's value, against which its tolerance is measured."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from jaguar._base.linalg import newton_step
from jaguar._base.typing import Floats
from jaguar._linear.convergence.evaluator import Evaluator
from jaguar._linear.convergence.line_search import LineSearch
from jaguar._linear.convergence.plateau import is_on_plateau
from jaguar._linear.convergence.scalar_search import minimise_shift
from jaguar._linear.convergence.verdict import Candidate, Verdict
from jaguar._problem.probe import Probe, power_of_two, weighted_mean
from jaguar._problem.problem import Problem

# Fourfold cuts of the first τ span 19 digits in this many.
_MOST_CUTS = 32
_MOST_NEWTON_STEPS = 50
# The cold start only sets the scale of the tolerance, so its value need be right to no more than this share.
_COLD_TOLERANCE = 1e-3
_NEARER = np.array([8.0, 4.0, 2.0])  # distances from a first guess
_NOT_FINITE = (
    "the loss function is not finite at the start, where the coefficients are 0, and so are the intercepts "
    "and shared parameters that `start` does not name; give jaguar.Loss a `start` at which it is finite, and "
    "write a parameter that must be positive as its logarithm"
)


def choose_start(verdict: Verdict, w: Floats, given: Candidate | None = None) -> Candidate:
    """A convex problem starts from the lower of w and the cold start. `given` is w, if that was evaluated."""
    centre, problem = verdict.region.centre(), verdict.evaluator.problem
    has_intercept = bool(problem.free_places.size)
    is_cold = np.array_equal(w, centre)
    cold = given if given and is_cold and not has_intercept else with_best_intercept(verdict, centre)
    if has_intercept and is_on_plateau(verdict.proof, cold.w):  # which no step could leave
        cold = verdict.evaluate(centre)
    start = cold if is_cold else given or verdict.evaluate(w)
    if not start.value <= cold.value and (not math.isfinite(start.value) or verdict.proof.is_convex):
        start = cold
    if not math.isfinite(start.value) and centre.any():
        start = with_best_intercept(verdict, _with_small_predictions(verdict))
    if problem.loss.is_declared and not math.isfinite(start.value):
        raise ValueError(_NOT_FINITE)
    if is_cold and problem.loss.is_declared and problem.loss.predictors > 1:
        start = _off_the_saddle(verdict, start)
    if not (is_cold or problem.loss.is_scalar or problem.loss.couples_classes):
        start = _off_the_asymptote(verdict, start)
    verdict.stop.cold_value = cold.value if math.isfinite(cold.value) else start.value
    return start


def with_best_intercept(verdict: Verdict, w: Floats) -> Candidate:
    evaluator, problem = verdict.evaluator, verdict.evaluator.problem
    if (quadratic := verdict.penalty.quadratic) is not None and quadratic.centre[problem.free_places].any():
        return verdict.evaluate(
            np.append(w[: verdict.region.coupled], quadratic.centre[verdict.region.coupled :])
        )
    predictions = evaluator.predictions(w)
    if not problem.free_places.size:
        return verdict.evaluate(w, predictions)
    are_alike = not (w.any() or problem.data.has_offset)
    search = _best_intercept if problem.loss.is_scalar else _best_intercepts
    shift, value = search(verdict, predictions, are_alike)
    penalty = verdict.penalty(w := problem.shifted(w, shift))
    return Candidate(w, value + penalty, abs(value) + penalty)


def _off_the_saddle(verdict: Verdict, start: Candidate) -> Candidate:
    """Predictors that a loss treats alike, as a mixture does its parts, never part from equal starts."""
    evaluator, problem = verdict.evaluator, verdict.evaluator.problem
    probe = evaluator.probe(evaluator.predictions(start.w), first_tau(evaluator, start.w))
    curvatures = np.abs(probe.intercept_equations()[0].diagonal())
    are_twins = np.isclose(curvatures, curvatures[:, np.newaxis], 1e-3, 0).sum(axis=0) > 1
    shift = are_twins * np.sin(np.arange(curvatures.size)) / np.sqrt(np.where(curvatures, curvatures, 1)) / 4
    moved = verdict.evaluate(problem.shifted(start.w, shift)) if shift.any() else start
    return moved if math.isfinite(moved.value) else start


def _off_the_asymptote(verdict: Verdict, start: Candidate) -> Candidate:
    """A warm start may have a parameter where the loss is flat, such as Poisson counts' log dispersion."""
    problem = verdict.evaluator.problem
    guess = problem.loss.first_guess(problem.data, 0.0)[problem.free_arguments]
    for place, first in zip(problem.free_places.tolist(), guess.tolist(), strict=True):
        if place != verdict.region.coupled or not problem.has_intercept:  # the first intercept follows y
            away = start.w[place] - first
            for distance in _NEARER[abs(away) / 2 > _NEARER]:
                w = start.w.copy()
                w[place] = first + math.copysign(distance, away)
                if (trial := verdict.evaluate(w)).value < start.value:
                    start = trial
    return start


def _best_intercept(verdict: Verdict, predictions: Floats, are_alike: bool) -> tuple[Floats, float]:
    """Where the predictions `are_alike`, rows with the same label are read once."""
    evaluator = verdict.evaluator
    labels = evaluator.shape.labels if are_alike else None

    def by_labels(shift: float) -> float:
        assert labels is not None
        return weighted_mean(evaluator.values(labels[0], np.zeros(2), shift), 2 * labels[1])

    mean = partial(evaluator.mean, predictions) if labels is None else by_labels
    problem = evaluator.problem
    guess = problem.loss.first_guess(problem.data, evaluator.guess_intercept(predictions))
    shift, value = minimise_shift(mean, float(guess[0]), problem.scale)
    return np.array([shift]), value


def _best_intercepts(verdict: Verdict, predictions: Floats, are_alike: bool) -> tuple[Floats, float]:
    """With the shared parameters, by Newton's method. The classes' shares give the best if rows are alike."""
    evaluator = verdict.evaluator
    problem, loss, tau = evaluator.problem, evaluator.problem.loss, first_tau(evaluator, predictions)
    guess = evaluator.guess_intercept(predictions) if problem.has_intercept else 0.0
    shift = loss.first_guess(problem.data, guess)
    shift[: problem.free_arguments.start] = 0
    if are_alike and loss.couples_classes:
        shares, own = problem.data.class_shares, loss.predictors
        z = np.append(np.tile(shift[:own], shares.size), shift[own:])
        return shift, float(shares @ evaluator.values(np.arange(shares.size, dtype=np.float64), z))

    def probe(shift: Floats) -> Probe:
        return evaluator.probe(evaluator.shifted(predictions, shift), tau)

    here, rough = None, evaluator.sampled(predictions, tau)
    if (
        rough is not None
        and (there := probe(found := _descend(problem, rough, shift, rough(shift))[0])).is_finite
    ):
        shift, here = found, there
    shift, here = _descend(problem, probe, shift, here or probe(shift))
    if here.hessians is not None and not loss.couples_classes:
        totals = here.hessians.sums(here.curvatures)[: loss.predictors]
        verdict.cold_curvatures = np.where(totals > 0, totals, math.inf)
    return shift, here.value


def _descend(
    problem: Problem, probe: Callable[[Floats], Probe], shift: Floats, here: Probe
) -> tuple[Floats, Probe]:
    free = problem.free_arguments
    for _ in range(_MOST_NEWTON_STEPS if here.is_finite else 0):
        (hessian, gradient), step = here.intercept_equations(), np.zeros(shift.size)
        step[free] = newton_step(hessian[free, free], gradient[free])
        if not (fall := -float(step @ gradient)) > _COLD_TOLERANCE * here.size:
            break
        # Where the loss is nearly straight the step is far too long, and promises more than there is.
        step /= max(np.abs(step).max() if problem.loss.couples_classes else fall / max(here.size, 1), 1)
        search = LineSearch(here, float(step @ gradient), math.inf)
        for length in search:
            trial = probe(shift + length * step)
            if search.tell(trial, 0.0, float(step @ trial.intercept_equations()[1])):
                here = trial
        if not search.length:
            break
        shift = shift + search.length * step
    return shift, here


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
