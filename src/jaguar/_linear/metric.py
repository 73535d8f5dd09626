"""A matrix that is near a Hessian and quick to solve with: exact among some columns, and else diagonal.

The columns outside that block may be centred first, since a diagonal would miss how far they move all the
predictions together. A vector has a row for each output.
"""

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
class Metric:
    """One for each output, side by side. With a `centring`, `diagonal` and `blocks` are in its variables."""

    diagonal: Floats
    members: Integers  # the coordinates of the blocks, rising
    blocks: Floats
    jitter: Floats  # what their diagonals have gained
    centring: Centring | None = None

    @classmethod
    def of(cls, diagonal: Floats, members: Integers, grams: Floats, ridges: Floats) -> "Metric":
        """From the loss's curvatures, which it takes over."""
        diagonal[:, : ridges.size] += ridges
        diagonal[diagonal == 0] = _FLATTEST * (diagonal.mean() or 1.0)
        lower = np.tril(grams[:, : members.size, : members.size], -1)
        blocks, own = lower + lower.transpose(0, 2, 1), diagonal[:, members]
        np.einsum("kii->ki", blocks)[:] = own * (1 + _JITTER)
        return cls(diagonal, members, blocks, own * _JITTER)

    def centred(
        self, sums: Floats, totals: Floats, intercept: int | None, keep: Callable[[Floats], Floats]
    ) -> "Metric":
        """From X.T @ curvatures, which it takes over, and their sum. `intercept` is a place in the block."""
        ones = np.zeros(self.jitter.shape)
        if intercept is not None:
            ones[:, intercept] = 1.0
        else:
            ones = self.solve_blocks(sums[:, self.members])
        explained = (ones * sums[:, self.members]).sum(axis=1, keepdims=True)
        sums[:, self.members] = 0.0
        means = keep(np.divide(sums, np.where(totals > 0, totals, 1.0)[:, np.newaxis], out=sums))
        for span in _spans(means):
            part = self.diagonal[:, span]
            np.maximum(part - explained * np.square(means[:, span]), _LEAST_CENTRED * part, out=part)
        return replace(self, diagonal=keep(self.diagonal), centring=Centring(means, ones))

    def plus(self, diagonal: Floats, blocks: Floats) -> "Metric":
        return replace(self, diagonal=self.diagonal + diagonal, blocks=self.blocks + blocks)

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
        if not self.members.size:
            return vector
        pairs = zip(self._factors, vector, strict=True)
        return np.array([linalg.cho_solve(factor, row, check_finite=False) for factor, row in pairs])

    def restricted(self, coordinates: Integers) -> "Metric":
        _, kept, members = np.intersect1d(self.members, coordinates, assume_unique=True, return_indices=True)
        blocks = np.ascontiguousarray(self.blocks[:, kept[:, np.newaxis], kept])
        diagonal, jitter = self.diagonal.take(coordinates, axis=1), self.jitter.take(kept, axis=1)
        if self.centring is None:
            return Metric(diagonal, members, blocks, jitter)
        centring = Centring(self.centring.means.take(coordinates, axis=1), self.centring.ones[:, kept])
        return Metric(diagonal, members, blocks, jitter, centring)

    @cached_property
    def _factors(self) -> list[Any]:
        return [cholesky(block, jitter) for block, jitter in zip(self.blocks, self.jitter, strict=True)]


def _spans(vector: Floats) -> Iterator[slice]:
    return (slice(first, first + _COLUMNS_AT_ONCE) for first in range(0, vector.shape[1], _COLUMNS_AT_ONCE))
