"""The quadratic model of the mean loss and the ridge: L-BFGS, on a first matrix that is nearly the Hessian.

That matrix is the exact Gram block of the fullest columns and the intercept, and the diagonal for the rest.
A vector has a row for each output.
"""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from jaguar._base.typing import Floats, Integers
from jaguar_c.differences import inner
from jaguar_c.sharded import products

PAIRS = 10
# Just above the rounding errors of a Gram block, so that dependent columns still have a step.
_JITTER = 1e-13
# A column with no curvature gets this share of the mean, which keeps its step finite.
_FLATTEST = 1e-10


def dot(a: Floats, b: Floats) -> float:
    return inner(a.ravel(), b.ravel())


def add_scaled(total: Floats, factor: float, part: Floats) -> None:
    products.add_scaled(total.ravel(), factor, part.ravel())


@dataclass(frozen=True, eq=False)
class FirstMatrix:
    """One for each output, side by side."""

    diagonal: Floats
    members: Integers  # the coordinates of the blocks, rising
    blocks: Floats
    jitter: Floats  # what their diagonals have gained

    @classmethod
    def of(cls, diagonal: Floats, members: Integers, grams: Floats, ridge: Floats) -> "FirstMatrix":
        """From the loss's curvatures, which it takes over."""
        diagonal += ridge
        diagonal[diagonal == 0] = _FLATTEST * (diagonal.mean() or 1.0)
        lower = np.tril(grams[:, : members.size, : members.size], -1)
        blocks, own = lower + lower.transpose(0, 2, 1), diagonal[:, members]
        np.einsum("kii->ki", blocks)[:] = own * (1 + _JITTER)
        return cls(diagonal, members, blocks, own * _JITTER)

    def times(self, vector: Floats) -> Floats:
        product = self.diagonal * vector
        product[:, self.members] = np.einsum("kij,kj->ki", self.blocks, vector[:, self.members])
        return product

    def solve_in_place(self, vector: Floats) -> None:
        solved = self.solve_blocks(vector[:, self.members])
        vector /= self.diagonal
        vector[:, self.members] = solved

    def solve_blocks(self, vector: Floats) -> Floats:
        pairs = zip(self._factors, vector, strict=True)
        return np.array([linalg.cho_solve(factor, row, check_finite=False) for factor, row in pairs])

    def restricted(self, coordinates: Integers) -> "FirstMatrix":
        _, kept, members = np.intersect1d(self.members, coordinates, assume_unique=True, return_indices=True)
        blocks = np.ascontiguousarray(self.blocks[:, kept[:, np.newaxis], kept])
        return FirstMatrix(
            self.diagonal.take(coordinates, axis=1), members, blocks, self.jitter.take(kept, axis=1)
        )

    @cached_property
    def _factors(self) -> list[Any]:
        return [_cholesky(block, jitter) for block, jitter in zip(self.blocks, self.jitter, strict=True)]


def _cholesky(block: Floats, jitter: Floats) -> Any:
    while True:
        with suppress(linalg.LinAlgError):
            return linalg.cho_factor(block, check_finite=False)
        jitter *= 10
        block[np.diag_indices_from(block)] += jitter


class Pair(NamedTuple):
    step: Floats
    change: Floats  # of the gradient
    product: float


class Model:
    """`keep` may move a vector that will not change out of memory."""

    first: FirstMatrix  # from the first round on

    def __init__(self, keep: Callable[[Floats], Floats]) -> None:
        self.keep = keep
        self.pairs: deque[Pair] = deque(maxlen=PAIRS)

    def learn(self, step: Floats, change: Floats) -> None:
        if 0 < (product := dot(step, change)) < np.inf:
            self.pairs.append(Pair(self.keep(step), self.keep(change), product))

    def solve_in_place(self, vector: Floats, is_centred: bool) -> None:
        """By the two-loop recursion. If `is_centred`, among vectors whose rows add up to 0."""
        shares = []
        for pair in reversed(self.pairs):
            shares.append(dot(pair.step, vector) / pair.product)
            add_scaled(vector, -shares[-1], pair.change)
        self.first.solve_in_place(vector)
        if is_centred:
            vector -= vector.mean(axis=0)
        vector /= self.scaling()
        for pair, share in zip(self.pairs, reversed(shares), strict=True):
            add_scaled(vector, share - dot(pair.change, vector) / pair.product, pair.step)

    def scaling(self) -> float:
        """The factor on the first matrix that makes it agree with the newest pair."""
        if not self.pairs:
            return 1.0
        pair = self.pairs[-1]
        solved = np.array(pair.change)
        self.first.solve_in_place(solved)
        return dot(pair.change, solved) / pair.product

    def corrections(
        self, first: FirstMatrix, coordinates: Integers, scaling: float
    ) -> list[tuple[float, Floats]]:
        """The terms c v v' that the pairs add to `scaling * first`. `coordinates` hold all their steps."""
        terms: list[tuple[float, Floats]] = []
        for pair in self.pairs:
            step = pair.step.take(coordinates, axis=1)
            bent = corrected(scaling * first.times(step), terms, step)
            if (curvature := dot(step, bent)) > 0:
                change = pair.change.take(coordinates, axis=1)
                terms += [(-1 / curvature, self.keep(bent)), (1 / pair.product, self.keep(change))]
        return terms


def corrected(product: Floats, terms: list[tuple[float, Floats]], vector: Floats) -> Floats:
    """Adds the terms' product with `vector` to `product`."""
    for factor, term in terms:
        add_scaled(product, factor * dot(term, vector), term)
    return product
