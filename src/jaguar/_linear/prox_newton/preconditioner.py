"""Preconditions conjugate gradients by the exact matrix among the fullest columns, and else the diagonal.

It is kept until its iterations have cost as much as a new one would, and it grows with the work spent.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from jaguar._base.typing import Floats, Integers, Poll
from jaguar._linear.prox_newton import joint
from jaguar._linear.prox_newton.fullest import fullest_columns
from jaguar._linear.prox_newton.model import Setting
from jaguar._problem import work
from jaguar_c.prox_newton.cholesky import Cholesky

# The first block may cost this many iterations, and a later one this share of all that were taken.
# A block of all the features ends the iterations at once, and may cost this many times more.
_FIRST_BLOCK, _LATER_BLOCK, _WHOLE_BLOCK = 4, 0.1, 12
# Curvatures that have changed by less than this share would give the same block.
_SAME = 0.1
# Those that differ from row to row by less than this share differ by the rounding of their differences.
_ALIKE = 1e-4


@dataclass(frozen=True, eq=False)
class Block:
    """The factors of the matrix among `features`, at the `curvatures` of some round."""

    curvatures: Floats
    features: Integers
    factors: Cholesky
    is_flat: NDArray[np.bool_]
    made_at: int  # the number of iterations before it

    def solve(self, residual: Floats, diagonal: Floats) -> Floats:
        scaled, part = residual / diagonal, residual[self.features]
        part[self.is_flat] = 0
        self.factors.solve_in_place(part)
        scaled[self.features] = part
        return scaled


class Preconditioners:
    def __init__(self, setting: Setting, ridge: Floats) -> None:
        self._setting, self._ridge, matrix = setting, ridge, setting.space.matrix
        self._iteration_work = work.of_pass(matrix.entries, features=matrix.n_features, rounds=0.5)
        self._fullest = fullest_columns(matrix)
        grams = setting.space.matrix.gram_work(matrix.lengths[self._fullest])
        # In iterations, for each size.
        self._costs = (grams + work.of_factoring(np.arange(1.0, grams.size + 1))) / self._iteration_work

    def renewed(self, block: Block | None, curvatures: Floats, iterations: int, poll: Poll) -> Block:
        """The block itself, or a new one if that is due after this many `iterations` in all."""
        size = self._size(iterations)
        if block is not None:
            size = max(size, block.features.size)
            cost = self._costs[size - 1] * (1 if size == self._setting.region.coupled else _WHOLE_BLOCK)
            if iterations - block.made_at < cost:
                return block
            has_grown = size > block.features.size and size >= min(
                2 * block.features.size, self._fullest.size
            )
            if not has_grown and (
                block.curvatures is curvatures or np.allclose(block.curvatures, curvatures, _SAME, 0)
            ):
                return replace(block, made_at=iterations)
        return self.make(curvatures, size, iterations, poll)

    def make(self, curvatures: Floats, size: int, iterations: int, poll: Poll) -> Block:
        features = self._fullest[:size]
        ridge = self._ridge[features]
        matrix, means = self._gram(curvatures, features, ridge, poll)
        jitter, is_flat = joint.add_jitter(matrix, means, float(curvatures.sum()))
        np.fill_diagonal(matrix, matrix.diagonal() + ridge)
        factors = Cholesky(matrix)
        factors.factorise(jitter, poll)
        return Block(curvatures, features, factors, is_flat & (ridge == 0), iterations)

    def _gram(
        self, curvatures: Floats, features: Integers, ridge: Floats, poll: Poll
    ) -> tuple[Floats, Floats]:
        """At a cold start the curvatures are alike, so one pass over the rows serves all the classes."""
        space, centre, least = self._setting.space, self._setting.objective.has_intercept, curvatures.min()
        if features.size < space.region.coupled or not np.ptp(curvatures) < _ALIKE * least:
            return space.matrix.gram(curvatures, features, centre, poll, ridge)
        # The ridge only excuses rounding errors. Rounded down, it is the same for similar classes.
        excuse = 16.0 ** np.floor(np.log2(ridge.min() / least) / 4) if ridge.all() else 0.0
        matrix, means = space.matrix.shared(
            f"gram {centre} {excuse} {space.threads.count}",
            lambda: space.matrix.gram(np.ones(curvatures.size), features, centre, poll, excuse),
        )
        return matrix * curvatures.mean(), means

    def _size(self, iterations: int) -> int:
        allowance = max(_FIRST_BLOCK, _LATER_BLOCK * iterations)
        is_whole = self._fullest.size == self._setting.region.coupled
        if is_whole and self._costs[-1] <= max(_WHOLE_BLOCK * allowance, work.CHEAP / self._iteration_work):
            return self._fullest.size
        # Each iteration solves with the factors, which must cost less than its pass over the entries.
        return max(
            min(int(np.searchsorted(self._costs, allowance)), math.isqrt(int(self._iteration_work))), 1
        )
