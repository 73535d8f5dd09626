"""A Newton step by preconditioned conjugate gradients, where the model's minimum solves a linear system.

The preconditioner is the exact matrix among the fullest columns, and the diagonal for the rest. It is kept for
later rounds until it has cost as much in iterations as a new one would, and it grows with the work spent.
The iterations stop by the test of Nash, "A survey of truncated-Newton methods" (2000).
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from jaguar._base.typing import Floats, Integers, Poll, State
from jaguar._linear.prox_newton import joint
from jaguar._linear.prox_newton.model import Model, Move, Point, Proposal, Setting, Step
from jaguar._linear.workspace import CHEAP_WORK, FEATURE_WORK, ROUND_WORK
from jaguar._problem.products import Moments
from jaguar_c.differences import inner
from jaguar_c.prox_newton.cholesky import Cholesky

_MOST_ITERATIONS = 250
# The share of its gain that a step may leave, at first. It falls as the root of the step's share in all gains.
_FORCING, _LEAST_FORCING = 0.1, 1e-12
# The first block may cost this many iterations, or this many more if it then holds every feature.
_FIRST_BLOCK, _WHOLE_BLOCK = 2, 8
# Along rounding errors, the step is at most this many times the preconditioner's own.
_LONGEST_IN_NOISE = 2.0


@dataclass(frozen=True, eq=False)
class _Block:
    """The factors of the matrix among `features`, at the `curvatures` of some round."""

    curvatures: Floats
    features: Integers
    factors: Cholesky
    is_flat: Floats
    cost: float
    spent: float = 0.0  # on iterations since it was made
    spent_in_all: float = 0.0


class ConjugateGradients(Step):
    name = "conjugate gradients"

    def __init__(self, setting: Setting) -> None:
        self._setting, matrix, objective = setting, setting.space.matrix, setting.objective
        self._ridge = objective.l2 * (1.0 if objective.feature_weights is None else objective.feature_weights)
        self._iteration_work = matrix.entries + FEATURE_WORK * matrix.n_features + ROUND_WORK / 2
        self._fullest = matrix.shared("fullest columns", lambda: _fullest(matrix.lengths))
        sizes = np.arange(1.0, self._fullest.size + 1)
        self._block_costs = setting.space.products.gram_work(
            matrix.lengths[self._fullest]
        ) + joint.factoring_work(sizes)
        self._block: _Block | None = None
        self._proposed_block: _Block | None = None

    def propose(self, model: Model, poll: Poll) -> Proposal:
        setting, has_intercept = self._setting, self._setting.objective.has_intercept
        moments = setting.space.products.moments(model.slopes, model.curvatures, has_intercept)
        block = self._proposed_block if self._is_fresh(self._proposed_block, model) else self._block
        if block is None or (block.spent >= block.cost and self._would_differ(block, model)):
            block = self._make_block(model, block, poll)
        step, shift, gain, left, self._proposed_block = self._iterate(model, moments, block, poll)
        if has_intercept:
            own_step = -moments.total_slope / moments.total_curvature
            step = np.append(step, own_step - inner(moments.means, step))
            shift += own_step
            gain -= moments.total_slope * own_step / 2
        work = self._proposed_block.spent_in_all - block.spent_in_all + 2 * self._iteration_work
        return Proposal(
            model.w + step, shift, gain, left, work, longest=math.inf if gain > joint.noise_gain(model) else 1
        )

    def accept(self, start: Point | None, proposal: Proposal, move: Move | None) -> float:
        self._block = self._proposed_block
        return super().accept(start, proposal, move)

    def _iterate(
        self, model: Model, moments: Moments, block: _Block, poll: Poll
    ) -> tuple[Floats, Floats, float, float, _Block]:
        """The features' step, its shift of the predictions, its gain, the gain that is left, and the block."""
        products, ridge, means, size = (
            self._setting.space.products,
            self._ridge,
            moments.means,
            moments.means.size,
        )
        residual, diagonal = -moments.slopes - ridge * model.w[:size], moments.curvatures + ridge + 1e-300
        step, direction = np.zeros(size), np.zeros(size + 1)
        shift, predictions = np.zeros(model.slopes.size), np.empty(model.slopes.size)
        gain, length, last, count, noise = 0.0, 1.0, math.inf, 0, joint.noise_gain(model)
        for count in range(_MOST_ITERATIONS + 1):
            if block.spent >= 2 * block.cost and count and self._would_differ(block, model):
                block, last = self._make_block(model, block, poll), math.inf
            scaled = self._precondition(block, residual, diagonal)
            norm = inner(residual, scaled)
            left = (count + 1) * max(length, 1.0) * norm / 2
            if (
                not norm > 0
                or count == _MOST_ITERATIONS
                or (count and (norm < noise or self._is_enough(model, residual, gain, left)))
            ):
                break
            poll()
            direction *= norm / last
            direction[:size] += scaled
            direction[size] = -inner(means, direction[:size])
            product = products.gram_product(model.curvatures, direction, predictions)
            product = product[:size] - product[size] * means + ridge * direction[:size]
            curvature = inner(predictions, model.curvatures * predictions) + inner(
                direction[:size], ridge * direction[:size]
            )
            length = min(
                norm / curvature if curvature > 0 else 0.0, math.inf if norm >= noise else _LONGEST_IN_NOISE
            )
            step += length * direction[:size]
            shift += np.multiply(predictions, length, out=predictions)
            residual -= np.multiply(product, length, out=product)
            gain, last = gain + length * norm / 2, norm
            spent = self._iteration_work * (count > 0)  # the first is needed with any preconditioner
            block = replace(block, spent=block.spent + spent, spent_in_all=block.spent_in_all + spent)
        return step, shift, gain, left if left >= 0 else 0.0, block

    def _is_enough(self, model: Model, residual: Floats, gain: float, left: float) -> bool:
        share = gain / (gain + model.gained) if model.gained and gain else 0.0
        if left <= max(_FORCING * math.sqrt(share), _LEAST_FORCING) * gain:
            return True
        if self._setting.objective.penalty.is_strongly_convex:  # the gap that the bound will find
            return inner(residual, residual / self._ridge) <= model.accuracy
        return left <= _FORCING * model.accuracy

    def _precondition(self, block: _Block, residual: Floats, diagonal: Floats) -> Floats:
        scaled, part = residual / diagonal, residual[block.features]
        part[block.is_flat] = 0
        block.factors.solve_in_place(part)
        scaled[block.features] = part
        return scaled

    def _block_size(self, block: _Block | None) -> int:
        allowance = max(_FIRST_BLOCK * self._iteration_work, 0.0 if block is None else block.spent_in_all)
        is_whole = self._fullest.size == self._setting.region.coupled
        if is_whole and self._block_costs[-1] <= max(
            allowance + _WHOLE_BLOCK * self._iteration_work, CHEAP_WORK
        ):
            return self._fullest.size
        # Each iteration solves with the factors, which must not cost more than its pass over the entries.
        most = math.isqrt(int(self._iteration_work))
        return max(min(int(np.searchsorted(self._block_costs, allowance)), most), 1)

    def _would_differ(self, block: _Block, model: Model) -> bool:
        is_stale = not self._is_fresh(block, model) and not np.allclose(
            block.curvatures, model.curvatures, 0.1, 0
        )
        return is_stale or self._block_size(block) >= min(
            2 * block.features.size, self._fullest.size + (block.features.size == self._fullest.size)
        )

    @staticmethod
    def _is_fresh(block: _Block | None, model: Model) -> bool:
        return block is not None and block.curvatures is model.curvatures

    def _make_block(self, model: Model, earlier: _Block | None, poll: Poll) -> _Block:
        block = self._factorise(model.curvatures, self._block_size(earlier), poll)
        return block if earlier is None else replace(block, spent_in_all=earlier.spent_in_all)

    def _factorise(self, curvatures: Floats, size: int, poll: Poll) -> _Block:
        setting, features = self._setting, self._fullest[:size]
        matrix, means = setting.space.products.gram(
            curvatures, features, setting.objective.has_intercept, poll
        )
        jitter, is_flat = joint.add_jitter(matrix, means, float(curvatures.sum()))
        ridge = np.broadcast_to(self._ridge, setting.region.coupled)[features]
        np.fill_diagonal(matrix, matrix.diagonal() + ridge)
        factors = Cholesky(matrix)
        factors.factorise(jitter, poll)
        return _Block(
            curvatures, features, factors, is_flat & (ridge == 0), float(self._block_costs[size - 1])
        )

    def state(self) -> State:
        block = self._block
        return {"block": block and [block.curvatures, block.features.size, block.spent, block.spent_in_all]}

    def restore(self, state: State) -> None:
        if state["block"] is not None:
            curvatures, size, spent, spent_in_all = state["block"]
            self._block = replace(
                self._factorise(curvatures, size, lambda: None), spent=spent, spent_in_all=spent_in_all
            )


def _fullest(lengths: Integers) -> Integers:
    """As many columns as a block can hold, the longest first."""
    count = min(lengths.size, joint.MOST_FEATURES)
    chosen = np.flatnonzero(lengths >= max(np.partition(lengths, -count)[-count], lengths.size > count))
    chosen = chosen if chosen.size else np.arange(1)
    return chosen[np.argsort(-lengths[chosen], kind="stable")[:count]].astype(np.int64)
