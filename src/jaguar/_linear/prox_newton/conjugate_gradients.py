"""A Newton step by preconditioned conjugate gradients, where the model's minimum solves a linear system.

The iterations stop by the test in Nash, "A survey of truncated-Newton methods" (2000).
"""

import math

import numpy as np

from jaguar._base.typing import Floats, Poll, State
from jaguar._linear.prox_newton import joint
from jaguar._linear.prox_newton.model import Model, Move, Point, Proposal, Setting, Step
from jaguar._linear.prox_newton.preconditioner import Block, Preconditioners
from jaguar._problem.products import Moments
from jaguar_c.differences import inner

_MOST_ITERATIONS = 250
# The share of its gain that a step may leave, at first. It falls as the root of its share in all gains.
_FORCING, _LEAST_FORCING = 0.3, 1e-12
# With no ridge to bound it, the estimate of what is left must be this share of the accuracy.
_CAUTION = 0.1
# A new preconditioner restarts the iterations, so it is considered only after each this many.
_RENEW_EVERY = 16
# Along rounding errors, the step is at most this many times the preconditioner's own.
_LONGEST_IN_NOISE = 2.0


class ConjugateGradients(Step):
    name = "conjugate gradients"

    def __init__(self, setting: Setting) -> None:
        self._setting, objective = setting, setting.objective
        self._ridge = objective.l2 * (1.0 if objective.feature_weights is None else objective.feature_weights)
        self._preconditioners = Preconditioners(setting, self._ridge)
        self._block: Block | None = None
        self._iterations = 0  # in all rounds, less each round's first, which any preconditioner needs
        self._proposed: tuple[Floats, Block, int] | None = (
            None  # those two after a proposal at these curvatures
        )

    def propose(self, model: Model, poll: Poll) -> Proposal:
        products, has_intercept = self._setting.space.products, self._setting.objective.has_intercept
        moments = products.moments(model.slopes, model.curvatures, has_intercept)
        step, gain, left = self._iterate(model, moments, poll)
        if has_intercept:
            own_step = -moments.total_slope / moments.total_curvature
            step = np.append(step, own_step - inner(moments.means, step))
            gain -= moments.total_slope * own_step / 2
        longest = math.inf if gain > joint.noise_gain(model) else 1.0
        return Proposal(model.w + step, products.times(step), gain, left, longest=longest)

    def accept(self, start: Point | None, proposal: Proposal, move: Move | None) -> float:
        assert self._proposed is not None
        (_, self._block, self._iterations), self._proposed = self._proposed, None
        return super().accept(start, proposal, move)

    def _iterate(self, model: Model, moments: Moments, poll: Poll) -> tuple[Floats, float, float]:
        """The features' step, its gain, and an estimate of the gain that is left."""
        products, ridge, means, size = (
            self._setting.space.products,
            self._ridge,
            moments.means,
            moments.means.size,
        )
        residual, diagonal = -moments.slopes - ridge * model.w[:size], moments.curvatures + ridge + 1e-300
        step, whole_direction = np.zeros(size), np.zeros(size + 1)
        direction, block, before = whole_direction[:size], self._block, self._iterations
        if self._proposed is not None and self._proposed[0] is model.curvatures:  # a corrector's model
            _, block, before = self._proposed
        gain, length, last, count, noise = 0.0, 1.0, math.inf, 0, joint.noise_gain(model)
        while True:
            if block is None or count % _RENEW_EVERY == 0:
                earlier, block = (
                    block,
                    self._preconditioners.renewed(block, model.curvatures, before + count, poll),
                )
                last = last if earlier is not None and earlier.factors is block.factors else math.inf
            scaled = block.solve(residual, diagonal)
            norm = inner(residual, scaled)
            left = (count + 1) * max(length, 1.0) * norm / 2 if norm > 0 else 0.0
            if (
                not left
                or count == _MOST_ITERATIONS
                or (count and (norm < noise or self._is_enough(model, residual, gain, left)))
            ):
                break
            poll()
            direction *= norm / last
            direction += scaled
            whole_direction[size] = -inner(means, direction)
            product, curvature = products.gram_product(model.curvatures, whole_direction)
            pulled = np.multiply(ridge, direction, out=scaled)
            curvature += inner(direction, pulled)
            pulled += product[:size]
            if self._setting.objective.has_intercept:
                pulled -= np.multiply(means, product[size], out=product[:size])
            length = min(
                norm / curvature if curvature > 0 else 0.0, math.inf if norm >= noise else _LONGEST_IN_NOISE
            )
            residual -= np.multiply(pulled, length, out=pulled)
            step += np.multiply(direction, length, out=pulled)
            gain, last, count = gain + length * norm / 2, norm, count + 1
        self._proposed = model.curvatures, block, before + max(count - 1, 0)
        return step, gain, left

    def _is_enough(self, model: Model, residual: Floats, gain: float, left: float) -> bool:
        share = gain / (gain + model.gained) if model.gained and gain else 0.0
        if left <= max(_FORCING * math.sqrt(share), _LEAST_FORCING) * gain:
            return True
        if self._setting.objective.penalty.is_strongly_convex:  # twice the gap that the bound will find
            return inner(residual, residual / self._ridge) <= model.accuracy
        return left <= _CAUTION * model.accuracy

    def state(self) -> State:
        block = self._block
        return {
            "block": block and [block.curvatures, block.features.size, block.made_at],
            "iterations": self._iterations,
        }

    def restore(self, state: State) -> None:
        self._iterations = state["iterations"]
        if state["block"] is not None:
            curvatures, size, made_at = state["block"]
            self._block = self._preconditioners.make(curvatures, size, made_at, lambda: None)
