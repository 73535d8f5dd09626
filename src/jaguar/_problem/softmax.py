"""The multinomial loss logsumexp(z) - z[class], and what its differences give."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from jaguar._base.typing import Floats
from jaguar._problem.hessians import RowHessians
from jaguar_c.multinomial import softmax


@dataclass(frozen=True, eq=False)
class SoftmaxHessians(RowHessians):
    """`shares * (diag(p) - p p')`, where p are the central differences of a row's logsumexp.

    A mixed second difference is minus the product of two first ones, so a product costs O(K).
    """

    p: Floats
    shares: Floats

    @cached_property
    def diagonals(self) -> Floats:
        return self.shares[:, np.newaxis] * self.p * (1 - self.p)

    def total(self) -> Floats:
        weighted = self.p * self.shares[:, np.newaxis]
        return np.asarray(np.diag(weighted.sum(axis=0)) - weighted.T @ self.p)

    def entries(self, first: int, second: int) -> Floats:
        if first == second:
            return np.ascontiguousarray(self.diagonals[:, first])
        return -self.shares * self.p[:, first] * self.p[:, second]

    def times(self, shifts: Floats) -> Floats:
        shape, shifts = shifts.shape, shifts.reshape(self.p.shape)
        for _ in range(2):  # where one probability is near 1, the mean's rounding outweighs the curvature
            shifts = shifts - np.einsum("ik,ik->i", self.p, shifts)[:, np.newaxis]
        return np.asarray(shifts * self.p * self.shares[:, np.newaxis]).reshape(shape)

    def planes(self, slopes: Floats, shift: Floats) -> tuple[float, Floats]:
        """The c and g with which the mean loss is at least c + sum(g * z), from the loss's `slopes`.

        For any probabilities q, the plane q z + entropy(q) lies below logsumexp(z). So an error in the
        differences makes the bound looser, and never wrong. The q are taken to first order where all the
        predictions have moved by `shift`. If that is too far, c is -inf.
        """
        change = self.p * (shift - (self.p @ shift)[:, np.newaxis])
        constant = float(self.shares @ np.einsum("ik->i", special.entr(self.p + change)))
        change *= self.shares[:, np.newaxis]
        return constant, np.add(change, slopes, out=change)


def softmax_values(codes: NDArray[Any], z: Floats) -> Floats:
    return softmax.values(np.ascontiguousarray(codes, np.int64), np.ascontiguousarray(z))


def softmax_differences(codes: NDArray[Any], z: Floats, shares: Floats) -> tuple[Floats, Floats, RowHessians]:
    codes, rows = np.ascontiguousarray(codes, np.int64), np.arange(codes.size)
    values, p = softmax.differences(codes, np.ascontiguousarray(z))
    slopes = p * shares[:, np.newaxis]
    # The own class's slope, p - 1, has more digits as minus the sum of the others.
    slopes[rows, codes] = 0
    slopes[rows, codes] = -np.einsum("ik->i", slopes)
    return values, slopes, SoftmaxHessians(p, shares)
