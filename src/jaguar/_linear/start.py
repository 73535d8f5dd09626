"""Where a run starts, and the cold start's value, against which its tolerance is measured."""

import math

import numpy as np

from jaguar._base.typing import Floats
from jaguar._linear.workspace import Candidate, Workspace
from jaguar._problem.cold_start import best_intercept


def choose_start(space: Workspace, given: Candidate) -> tuple[Candidate, Candidate]:
    """The start and the cold start. A convex problem starts from the lower of that and the `given`."""
    centre = space.region.centre()
    is_cold = np.array_equal(given.w, centre)
    cold = given if is_cold and not space.objective.has_intercept else _with_best_intercept(space, centre)
    start = cold if is_cold else given
    if not (is_cold or start.value <= cold.value) and (
        space.shape.is_convex or not math.isfinite(start.value)
    ):
        start = cold
    if not math.isfinite(start.value) and centre.any():
        start = _with_best_intercept(space, _with_small_predictions(space))
    return start, cold


def _with_best_intercept(space: Workspace, w: Floats) -> Candidate:
    predictions = space.predictions(w)
    if space.objective.has_intercept:
        shift, _ = best_intercept(space.loss, space.shape, predictions, space.objective.scale)
        w, predictions = np.append(w[:-1], w[-1] + shift), predictions + shift
    return space.evaluate(w, predictions)


def _with_small_predictions(space: Workspace) -> Floats:
    """exp overflows at the centre of a simplex if one column is large, but not where that has no weight."""
    size = space.objective.size
    squares = space.matrix.columns.power_sums(np.ones(space.matrix.n_rows), 2)[:size]
    return space.region.project(np.zeros(size), np.maximum(squares, 1e-30 * (squares.max() or 1.0)))
