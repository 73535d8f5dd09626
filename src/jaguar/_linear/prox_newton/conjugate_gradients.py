"""A Newton step by preconditioned conjugate gradients, where the model's minimum solves a linear system.

The iterations stop by the test in Nash, "A survey of truncated-Newton methods" (2000).
"""

import math
from dataclasses import replace

import numpy as np

from jaguar._base.typing import Floats, Poll, State
from jaguar._linear.prox_newton.krylov import Krylov
from jaguar._linear.prox_newton.model import Model, Move, Point, Proposal, Setting, Step
from jaguar._linear.prox_newton.preconditioner import Block, Preconditioners
from jaguar._problem.matrix import Moments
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
        self._setting, self._ridge = setting, setting.penalty.ridges
        self._preconditioners = Preconditioners(setting, self._ridge)
        self._block: Block | None = None
        self._iterations = 0  # in all rounds, less each round's first, which any preconditioner needs
        self._proposed: tuple[Floats, Block, int] | None = (
            None  # those two after a proposal at these curvatures
        )

    def propose(self, model: Model, poll: Poll) -> Proposal:
        matrix, has_intercept = self._setting.space.matrix, self._setting.objective.has_intercept
        moments = matrix.moments(model.slopes, model.curvatures, has_intercept)
        step, gain, left = self._iterate(model, moments, poll)
        if has_intercept:
            own_step = -moments.total_slope / moments.total_curvature
            step = np.append(step, own_step - inner(moments.means, step))
            gain -= moments.total_slope * own_step / 2
        longest = math.inf if gain > model.noise_gain else 1.0
        return Proposal(model.w + step, matrix.times(step), gain, left, longest=longest)

    def accept(self, start: Point | None, proposal: Proposal, move: Move | None) -> float:
        assert self._proposed is not None
        (_, self._block, self._iterations), self._proposed = self._proposed, None
        return super().accept(start, proposal, move)

    def refresh(self) -> None:
        self._block = None

    def _iterate(self, model: Model, moments: Moments, poll: Poll) -> tuple[Floats, float, float]:
        """The features' step, its gain, and an estimate of the gain that is left."""
        matrix, ridge, means = self._setting.space.matrix, self._ridge, moments.means
        whole, diagonal = np.empty(means.size + 1), moments.curvatures + ridge + 1e-300

        def times(direction: Floats, out: Floats) -> float:
            whole[:-1], whole[-1] = direction, -inner(means, direction)
            product, curvature = matrix.gram_product(model.curvatures, whole)
            curvature += inner(direction, np.multiply(ridge, direction, out=out))
            out += product[:-1]
            if self._setting.objective.has_intercept:
                out -= np.multiply(means, product[-1], out=product[:-1])
            return curvature

        krylov, noise = Krylov(-moments.slopes - ridge * model.w[: means.size]), model.noise_gain
        block, before = self._block, self._iterations
        if self._proposed is not None and self._proposed[0] is model.curvatures:  # a corrector's model
            _, block, before = self._proposed
        while True:
            if block is None or krylov.count % _RENEW_EVERY == 0:
                earlier = block
                block = self._preconditioners.renewed(
                    block, model.curvatures, moments, before + krylov.count, poll
                )
                if earlier is None or earlier.factors is not block.factors:
                    krylov.restart()
            scaled = block.solve(krylov.residual, diagonal)
            norm = inner(krylov.residual, scaled)
            left = (krylov.count + 1) * max(krylov.length, 1.0) * norm / 2 if norm > 0 else 0.0
            if (
                not left
                or krylov.count == _MOST_ITERATIONS
                or (
                    krylov.count
                    and (norm < noise or self._is_enough(model, krylov.residual, krylov.gain, left))
                )
            ):
                break
            poll()
            krylov.advance(scaled, norm, times, math.inf if norm >= noise else _LONGEST_IN_NOISE)
        self._proposed = model.curvatures, block, before + max(krylov.count - 1, 0)
        return krylov.step, krylov.gain, left

    def _is_enough(self, model: Model, residual: Floats, gain: float, left: float) -> bool:
        share = gain / (gain + model.gained) if model.gained and gain else 0.0
        if left <= max(_FORCING * math.sqrt(share), _LEAST_FORCING) * gain:
            return True
        if self._setting.penalty.is_strongly_convex:  # twice the gap that the bound will find
            return inner(residual, residual / self._ridge) <= model.accuracy
        return left <= _CAUTION * model.accuracy

    def state(self) -> State:
        block = self._block
        return {
            "block": block and [block.curvatures, block.features.size, block.made_at, block.checked_at],
            "iterations": self._iterations,
        }

    def restore(self, state: State) -> None:
        self._iterations = state["iterations"]
        if state["block"] is not None:
            curvatures, size, made_at, *checked_at = state["block"]
            matrix, centre = self._setting.space.matrix, self._setting.objective.has_intercept
            moments = matrix.moments(curvatures, curvatures, centre)
            block = self._preconditioners.make(curvatures, moments, size, made_at, lambda: None)
            self._block = replace(block, checked_at=max([made_at, *checked_at]))
