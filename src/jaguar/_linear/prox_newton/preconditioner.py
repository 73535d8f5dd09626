"""Preconditions conjugate gradients by the Hessian among the fullest columns, and else the diagonal.

It is kept until its iterations have cost as much as a new one would, and it grows with the work spent.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from jaguar._base.typing import Floats, Integers, Poll
from jaguar._linear.prox_newton.fullest import fullest_columns
from jaguar._linear.prox_newton.hessian import add_jitter, row_share, sampled_gram
from jaguar._linear.prox_newton.model import Setting
from jaguar._problem import work
from jaguar._problem.matrix import Moments
from jaguar_c.prox_newton.cholesky import Cholesky

# The first block may cost this many iterations, and a later one this share of all that were taken.
# A block of all the features ends the iterations at once, and may cost this many times more.
_FIRST_BLOCK, _LATER_BLOCK, _WHOLE_BLOCK = 4, 0.1, 12
# A sample of the rows has at least this many for each feature, and its Gram matrix may cost two iterations.
# It doubles with each this many iterations.
_ROWS_PER_FEATURE, _DOUBLING = 8, 16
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
    checked_at: int  # and before it was last found to be up to date

    def solve(self, residual: Floats, diagonal: Floats) -> Floats:
        scaled, part = residual / diagonal, residual[self.features]
        part[self.is_flat] = 0
        self.factors.solve_in_place(part)
        scaled[self.features] = part
        return scaled


class Preconditioners:
    def __init__(self, setting: Setting, ridge: Floats) -> None:
        self._setting, self._ridge, matrix = setting, ridge, setting.space.matrix
        self._iteration_work = work.of_pass(
            1.5 * matrix.pass_work, matrix.n_rows / 4, matrix.n_features, rounds=0.2
        )
        self._fullest = fullest_columns(matrix)
        self._sizes = np.arange(1.0, self._fullest.size + 1)
        self._grams = matrix.gram_work(matrix.lengths[self._fullest])

    def renewed(
        self, block: Block | None, curvatures: Floats, moments: Moments, iterations: int, poll: Poll
    ) -> Block:
        """The block itself, or a new one if that is due after this many `iterations` in all."""
        if block is not None and iterations == block.checked_at:
            return block
        shares = self._shares(iterations)
        costs = (shares * self._grams + work.of_factoring(self._sizes)) / self._iteration_work
        size = self._size(costs, iterations)
        if block is not None:
            size = max(size, last := block.features.size)
            cost = costs[size - 1] * (1 if size == self._setting.region.coupled else _WHOLE_BLOCK)
            if iterations - block.checked_at < cost:
                return block
            has_grown = size > last and size >= min(2 * last, self._fullest.size)
            has_grown |= shares[last - 1] > self._shares(block.made_at)[last - 1]
            if not has_grown and (
                block.curvatures is curvatures or np.allclose(block.curvatures, curvatures, _SAME, 0)
            ):
                return replace(block, checked_at=iterations)
        return self.make(curvatures, moments, size, iterations, poll)

    def make(self, curvatures: Floats, moments: Moments, size: int, iterations: int, poll: Poll) -> Block:
        X, centre = self._setting.space.matrix, self._setting.objective.has_intercept
        features, share = self._fullest[:size], self._shares(iterations)[size - 1]
        ridge, diagonal = self._ridge[features], moments.curvatures[features]
        if share < 1:
            matrix = sampled_gram(X, curvatures, features, centre, diagonal, share, iterations, poll)
        else:
            matrix, _ = self._gram(curvatures, features, ridge, poll)
        jitter, is_flat = add_jitter(matrix, moments.means[features], moments.total_curvature)
        np.fill_diagonal(matrix, matrix.diagonal() + ridge)
        factors = Cholesky(matrix)
        factors.factorise(jitter, poll)
        return Block(curvatures, features, factors, is_flat & (ridge == 0), iterations, iterations)

    def _shares(self, iterations: int) -> Floats:
        """Of the rows, for a block of each size."""
        growth = 2.0 ** min(iterations // _DOUBLING, 30)
        least = growth * _ROWS_PER_FEATURE / self._setting.space.matrix.n_rows * self._sizes
        return row_share(least, self._grams, growth * max(2 * self._iteration_work, work.CHEAP / 4))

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

    def _size(self, costs: Floats, iterations: int) -> int:
        """From the `costs` of each size, in iterations."""
        allowance = max(_FIRST_BLOCK, _LATER_BLOCK * iterations)
        if self._fullest.size == self._setting.region.coupled and costs[-1] <= _WHOLE_BLOCK * allowance / 2:
            return self._fullest.size
        # Each iteration solves with the factors, which must cost less than its pass over the entries.
        return max(min(int(np.count_nonzero(costs <= allowance)), math.isqrt(int(self._iteration_work))), 1)
