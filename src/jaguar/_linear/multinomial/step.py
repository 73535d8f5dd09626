"""Minimises the quadratic model.

With an L1 term or bounds, coordinate descent finds which weights are free, and conjugate gradients move those
together. That follows Moré and Toraldo, "On the solution of large quadratic programming problems with bound
constraints" (1991), with sweeps in place of their projected gradients.
"""

from typing import NamedTuple

import numpy as np

from jaguar._base.typing import Floats, Poll
from jaguar._linear.multinomial.conjugate_gradients import StoredHessian, solve
from jaguar._linear.multinomial.model import Model

# The model is only that, so its slopes need shrink by no more than this.
_ACCURACY = 0.15
_SWEEPS, _MOST_CYCLES, _MOST_FACES, _PROJECTIONS = 2, 8, 4, 5


class Step(NamedTuple):
    w: Floats
    gain: float  # that the model promises


def minimise(model: Model, stored: StoredHessian, rng: np.random.Generator, poll: Poll) -> Step:
    start, first_slopes = model.w, model.slopes(model.w)
    if model.terms.is_smooth:
        step = solve(model, np.ones(start.shape, bool), -first_slopes, _ACCURACY, stored, poll)
        # Conjugate gradients end at the least of the model along their step.
        return Step(start + step, -float(np.vdot(step, first_slopes)) / 2)
    w, shifts, slopes, goal = start.copy(), np.zeros_like(model.p), first_slopes, None
    for _ in range(_MOST_CYCLES):
        least = model.terms.least_slopes(w, slopes)
        size = float((least**2 / (model.diagonal + model.ridge)).sum())
        goal = _ACCURACY**2 * size if goal is None else goal
        if size <= goal:
            break
        _sweep(model, least, w, shifts, rng, poll)
        w = model.terms.centred(w)
        for _ in range(_MOST_FACES):
            slopes = model.slopes(w, shifts)
            if _move_free_weights(model, slopes, w, shifts, stored, poll):
                break
        slopes = model.slopes(w, shifts)
    return Step(w, -model.change(start, first_slopes, w, shifts))


def _sweep(
    model: Model, least: Floats, w: Floats, shifts: Floats, rng: np.random.Generator, poll: Poll
) -> None:
    terms = np.hstack([model.terms.l1, model.ridge, model.terms.lower, model.terms.upper])
    for _ in range(_SWEEPS):
        poll()
        order = rng.permutation(np.flatnonzero(least))
        model.design.columns.sweep(order, model.p, model.weights, terms, model.linear, w, shifts)


def _move_free_weights(
    model: Model, slopes: Floats, w: Floats, shifts: Floats, stored: StoredHessian, poll: Poll
) -> bool:
    """Updates w and `shifts` by a Newton step. Returns whether no weight was stopped at 0 or a bound."""
    terms = model.terms
    free = terms.is_free(w)
    step = solve(model, free, np.where(free, -slopes - terms.l1 * np.sign(w), 0), _ACCURACY, stored, poll)
    lower = np.where((w > 0) & (terms.l1 > 0), np.maximum(terms.lower, 0), terms.lower)
    upper = np.where((w < 0) & (terms.l1 > 0), np.minimum(terms.upper, 0), terms.upper)
    moving = step != 0
    reach = float(((np.where(step > 0, upper, lower) - w)[moving] / step[moving]).min(initial=1.0))
    # Up to the first stop the model surely falls. The margin lets that weight arrive despite rounding.
    for length in [1.0] if reach == 1 else np.geomspace(1, max(reach, 1e-300) * (1 + 1e-12), _PROJECTIONS):
        end = np.clip(w + length * step, lower, upper)
        further = model.design.products.times(end - w)
        if model.change(w, slopes, end, further) < 0:
            w[:] = end
            shifts += further
            return reach == 1
    return True
