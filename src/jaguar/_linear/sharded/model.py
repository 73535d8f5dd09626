"""The quadratic model of the mean loss and the ridge: L-BFGS, on a first matrix that is nearly the Hessian.

That matrix is the exact Gram block of the fullest columns and the intercept, and the diagonal for the rest.
A vector has a row for each output.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaguar._base.typing import Floats, Integers
from jaguar._linear.metric import Metric, add_scaled, dot

PAIRS = 10


class Pair(NamedTuple):
    step: Floats
    change: Floats  # of the gradient
    product: float


class Model:
    """`keep` may move a vector that will not change out of memory."""

    first: Metric  # from the first round on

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

    def corrections(self, first: Metric, coordinates: Integers, scaling: float) -> list[tuple[float, Floats]]:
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
