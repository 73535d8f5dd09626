"""Minimises the quadratic model.

With an L1 term or bounds, coordinate descent finds which weights are free, and conjugate gradients move those
together. That follows Moré and Toraldo, "On the solution of large quadratic programming problems with bound
constraints" (1991), with sweeps in place of their projected gradients.
"""

import dataclasses
import math

import numpy as np

from jaguar._base.typing import Floats, Integers, Poll, State
from jaguar._constraints.region import Region
from jaguar._linear.prox_newton.coupled.equations import StoredHessian, solve
from jaguar._linear.prox_newton.coupled.model import CoupledModel
from jaguar._linear.prox_newton.model import Model, Move, Point, Proposal, Setting, Step
from jaguar._problem.products import PredictorProducts
from jaguar._problem.softmax import SoftmaxHessians

# The model is only that, so its slopes need shrink by no more than this.
_ACCURACY = 0.15
_SWEEPS, _MOST_CYCLES, _MOST_FACES, _PROJECTIONS = 2, 8, 4, 5


class CoupledStep(Step):
    name = "coupled"

    def __init__(self, setting: Setting) -> None:
        space, predictors = setting.space, setting.objective.loss.predictors
        assert isinstance(space.products, PredictorProducts)
        self._space, self._all, self._part = space, space.products, space.products
        self._moving = np.arange(setting.objective.size)
        self._lower, self._upper = space.region.lower[::predictors], space.region.upper[::predictors]
        self._stored = StoredHessian()
        self._proposed = self._moving, self._part, self._stored

    def propose(self, model: Model, poll: Poll) -> Proposal:
        space, w = self._space, model.w.reshape(self._space.objective.size, -1)
        gradient = self._all.transposed_times(model.slopes).reshape(w.shape)
        moving = self._working_set(model.w, gradient)
        if not moving.size:
            return Proposal(model.w, np.zeros(model.slopes.size), 0.0, 0.0)
        is_same = np.array_equal(moving, self._moving)
        part = self._part if is_same else self._all.take(moving)
        stored = dataclasses.replace(self._stored) if is_same else StoredHessian()
        self._proposed, chosen = (moving, part, stored), slice(None) if moving.size == len(w) else moving
        region = Region(self._lower[chosen], self._upper[chosen], None, moving.size)
        assert isinstance(model.hessians, SoftmaxHessians)
        penalty = space.objective.penalty.take(moving)
        coupled = CoupledModel(part, penalty, region, w[chosen], gradient[chosen], model.hessians)
        new = w.copy()
        if space.is_smooth:
            slopes = coupled.slopes(w)
            step = solve(coupled, np.ones(w.shape, bool), -slopes, _ACCURACY, stored, poll)
            # Conjugate gradients end at the least of the model along their step.
            new, shifts, gain = (
                np.add(new, step, out=new),
                part.times(step),
                -float(np.vdot(step, slopes)) / 2,
            )
        else:
            rng = np.random.default_rng([space.options.seed, model.number])
            new[chosen], shifts, gain = _minimise(coupled, stored, rng, poll)
        gain, longest = max(gain, 0.0), math.inf if space.is_smooth and gain > model.noise_gain else 1.0
        return Proposal(new.ravel(), shifts.ravel(), gain, _ACCURACY**2 * gain, longest=longest)

    def accept(self, start: Point | None, proposal: Proposal, move: Move | None) -> float:
        self._moving, self._part, self._stored = self._proposed
        return super().accept(start, proposal, move)

    def state(self) -> State:
        return {"moving": self._moving, "hessian": dataclasses.astuple(self._stored)}

    def restore(self, state: State) -> None:
        self._moving, self._stored = state["moving"], StoredHessian(*state["hessian"])
        self._part = self._all.take(self._moving)
        self._proposed = self._moving, self._part, self._stored

    def _working_set(self, w: Floats, gradient: Floats) -> Integers:
        """The coordinates that have a free weight, or one that would move."""
        space = self._space
        if space.is_smooth:
            return self._moving
        moves, penalty = np.ones(w.size, bool), space.penalty
        moves[: penalty.n_features] = penalty.least_subgradient(gradient.ravel(), w, space.region) != 0
        moves[: penalty.n_features] |= penalty.is_free(w, space.region)
        return np.flatnonzero(moves.reshape(gradient.shape).any(axis=1))


def _minimise(
    model: CoupledModel, stored: StoredHessian, rng: np.random.Generator, poll: Poll
) -> tuple[Floats, Floats, float]:
    """A point near the model's minimum, the change of the predictions, and the gain."""
    start, first_slopes = model.w, model.slopes(model.w)
    w, shifts, slopes, goal = start.copy(), np.zeros_like(model.hessians.p), first_slopes, None
    terms = np.column_stack([model.penalty.thresholds, model.ridge, model.region.lower, model.region.upper])
    for _ in range(_MOST_CYCLES):
        least = model.least_subgradient(w, slopes)
        size = float((least**2 / (model.diagonal + model.ridge)).sum())
        goal = _ACCURACY**2 * size if goal is None else goal
        if size <= goal:
            break
        for _ in range(_SWEEPS):
            poll()
            order = rng.permutation(np.flatnonzero(least))
            model.products.columns.sweep(
                order, model.hessians.p, model.hessians.shares, terms, model.linear, w, shifts
            )
        # A shift of all classes alike changes no loss, and may lower the penalty.
        w = np.ascontiguousarray(model.penalty.centred(w.T, model.region).T)
        for _ in range(_MOST_FACES):
            slopes = model.slopes(w, shifts)
            if _move_free_weights(model, slopes, w, shifts, stored, poll):
                break
        slopes = model.slopes(w, shifts)
    return w, shifts, -model.change(start, first_slopes, w, shifts)


def _move_free_weights(
    model: CoupledModel, slopes: Floats, w: Floats, shifts: Floats, stored: StoredHessian, poll: Poll
) -> bool:
    """Updates w and `shifts` by a Newton step. Returns whether no weight was stopped at 0 or a bound."""
    region, free = model.region, np.ascontiguousarray(model.penalty.is_free(w.T, model.region).T)
    thresholds, lower, upper = (
        each[:, np.newaxis] for each in (model.penalty.thresholds, region.lower, region.upper)
    )
    step = solve(model, free, np.where(free, -slopes - thresholds * np.sign(w), 0), _ACCURACY, stored, poll)
    lower = np.where((w > 0) & (thresholds > 0), np.maximum(lower, 0), lower)
    upper = np.where((w < 0) & (thresholds > 0), np.minimum(upper, 0), upper)
    moving = step != 0
    reach = float(((np.where(step > 0, upper, lower) - w)[moving] / step[moving]).min(initial=1.0))
    # Up to the first stop the model surely falls. The margin lets that weight arrive despite rounding.
    for length in [1.0] if reach == 1 else np.geomspace(1, max(reach, 1e-300) * (1 + 1e-12), _PROJECTIONS):
        end = np.clip(w + length * step, lower, upper)
        further = model.products.times(end - w)
        if model.change(w, slopes, end, further) < 0:
            w[:] = end
            shifts += further
            return reach == 1
    return True
