"""The quadratic model of the mean loss and the ridge: L-BFGS, on a first matrix that is nearly the Hessian.

That matrix is the exact Gram block of the fullest columns and the intercept, and the diagonal for the rest,
which are centred first: a diagonal would miss how far they move all the predictions together.
A vector has a row for each output.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from jaguar._base.linalg import cholesky
from jaguar._base.typing import Floats, Integers
from jaguar_c.differences import inner
from jaguar_c.sharded import products

PAIRS = 10
# Just above the rounding errors of a Gram block, so that dependent columns still have a step.
_JITTER = 1e-13
# A column with no curvature gets this share of the mean, which keeps its step finite.
_FLATTEST = 1e-10
# Centring leaves a column at least this share of its curvature. Less would be rounding.
_LEAST_CENTRED = 1e-10
# Keeps temporary arrays small beside the model's vectors.
_COLUMNS_AT_ONCE = 2**16


def dot(a: Floats, b: Floats) -> float:
    return inner(a.ravel(), b.ravel())


def add_scaled(total: Floats, factor: float, part: Floats) -> None:
    products.add_scaled(total.ravel(), factor, part.ravel())


class Centring(NamedTuple):
    """A change of variables, in which the block makes up for the mean of each column outside it."""

    means: Floats  # 0 in the block
    ones: Floats  # the block's weights that best predict 1: the intercept alone, if there is one


@dataclass(frozen=True, eq=False)
class FirstMatrix:
    """One for each output, side by side. With a `centring`, `diagonal` and `blocks` are in its variables."""

    diagonal: Floats
    members: Integers  # the coordinates of the blocks, rising
    blocks: Floats
    jitter: Floats  # what their diagonals have gained
    centring: Centring | None = None

    @classmethod
    def of(cls, diagonal: Floats, members: Integers, grams: Floats, ridges: Floats) -> "FirstMatrix":
        """From the loss's curvatures, which it takes over."""
        diagonal[:, : ridges.size] += ridges
        diagonal[diagonal == 0] = _FLATTEST * (diagonal.mean() or 1.0)
        lower = np.tril(grams[:, : members.size, : members.size], -1)
        blocks, own = lower + lower.transpose(0, 2, 1), diagonal[:, members]
        np.einsum("kii->ki", blocks)[:] = own * (1 + _JITTER)
        return cls(diagonal, members, blocks, own * _JITTER)

    def centred(
        self, sums: Floats, totals: Floats, has_intercept: bool, keep: Callable[[Floats], Floats]
    ) -> "FirstMatrix":
        """From X.T @ curvatures, which it takes over, and the sum of the curvatures."""
        ones = np.zeros(self.jitter.shape)
        if has_intercept:
            ones[:, -1] = 1.0
        else:
            ones = self.solve_blocks(sums[:, self.members])
        explained = (ones * sums[:, self.members]).sum(axis=1, keepdims=True)
        sums[:, self.members] = 0.0
        means = keep(np.divide(sums, np.where(totals > 0, totals, 1.0)[:, np.newaxis], out=sums))
        for span in _spans(means):
            part = self.diagonal[:, span]
            np.maximum(part - explained * np.square(means[:, span]), _LEAST_CENTRED * part, out=part)
        return replace(self, diagonal=keep(self.diagonal), centring=Centring(means, ones))

    def centre_slopes(self, slopes: Floats, sign: float = 1.0) -> None:
        """Takes slopes into the centring's variables, in place; or back, with a `sign` of -1."""
        for row, means, ones in zip(slopes, *self.centring, strict=True) if self.centring else ():
            add_scaled(row, -sign * float(ones @ row[self.members]), means)

    def centre_step(self, step: Floats, sign: float = 1.0) -> None:
        """The same for a step."""
        for row, means, ones in zip(step, *self.centring, strict=True) if self.centring else ():
            row[self.members] += sign * dot(means, row) * ones

    def times(self, vector: Floats) -> Floats:
        product = vector.copy()
        self.centre_step(product)
        in_blocks = np.einsum("kij,kj->ki", self.blocks, product[:, self.members])
        product *= self.diagonal
        product[:, self.members] = in_blocks
        self.centre_slopes(product, -1.0)
        return product

    def solve_in_place(self, vector: Floats) -> None:
        self.centre_slopes(vector)
        solved = self.solve_blocks(vector[:, self.members])
        vector /= self.diagonal
        vector[:, self.members] = solved
        self.centre_step(vector, -1.0)

    def solve_blocks(self, vector: Floats) -> Floats:
        pairs = zip(self._factors, vector, strict=True)
        return np.array([linalg.cho_solve(factor, row, check_finite=False) for factor, row in pairs])

    def restricted(self, coordinates: Integers) -> "FirstMatrix":
        _, kept, members = np.intersect1d(self.members, coordinates, assume_unique=True, return_indices=True)
        blocks = np.ascontiguousarray(self.blocks[:, kept[:, np.newaxis], kept])
        diagonal, jitter = self.diagonal.take(coordinates, axis=1), self.jitter.take(kept, axis=1)
        if self.centring is None:
            return FirstMatrix(diagonal, members, blocks, jitter)
        centring = Centring(self.centring.means.take(coordinates, axis=1), self.centring.ones[:, kept])
        return FirstMatrix(diagonal, members, blocks, jitter, centring)

    @cached_property
    def _factors(self) -> list[Any]:
        return [cholesky(block, jitter) for block, jitter in zip(self.blocks, self.jitter, strict=True)]


def _spans(vector: Floats) -> Iterator[slice]:
    return (slice(first, first + _COLUMNS_AT_ONCE) for first in range(0, vector.shape[1], _COLUMNS_AT_ONCE))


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
