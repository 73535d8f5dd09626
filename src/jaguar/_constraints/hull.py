"""Minimises a convex quadratic over a set that is known by its `lmo`. It never sees a function's values.

This is fully corrective Frank-Wolfe: ask for the vertex that the gradient points to, minimise over all the
mixtures of the vertices so far, and repeat. The mixtures are found as in Wolfe, "Finding the nearest point in
a polytope". With an L1 term, and no ball, it is Bertsekas and Yu's generalised simplicial decomposition.
"""

import copy
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from jaguar._base.typing import Floats, Poll, State
from jaguar._constraints.quadratic_program import Limits, cholesky_solver, solve_quadratic_program

Operator: TypeAlias = Callable[[Floats], Floats]
# From a point and the vertex that its gradient points to, a point of the set that may be near the minimum.
Guess: TypeAlias = Callable[[Floats, Floats], Floats]

# The store holds this many numbers, within these counts of vertices. When it is full, two are merged.
_ENTRIES, _FEWEST_VERTICES, _MOST_VERTICES = 2**23, 8, 400
# A quadratic is only a model, and the next one goes on from the same vertices. So a gap of this share of its
# fall is small enough, and this many calls of the lmo are all that it is worth.
_ENOUGH, _MOST_CALLS = 1e-2, 300
# A guess factors the Hessian, which past this many variables costs as much as several vertices.
_CHEAP_GUESS = 64
# A sum is trusted to this share of its terms.
_ROUNDING = 1e-15
# A point that lies this far from the set, relative to its own length, is outside for more than rounding.
_OUTSIDE = 1e-9


class Hull:
    """The vertices of the last minimiser, one in each row, and their weights in it."""

    def __init__(self, lmo: Operator, size: int, is_ball: bool = False) -> None:
        self._lmo, self._with_l1 = lmo, _MixtureInBall if is_ball else _MixtureWithL1
        self._vertices, self._weights = np.empty((0, size)), np.empty(0)
        self.l1_slopes = np.zeros(size)  # the L1 term's subgradient there
        self._capacity = min(max(_ENTRIES // size, _FEWEST_VERTICES), _MOST_VERTICES)

    def minimise(
        self,
        x: Floats,
        gradient: Floats,
        times: Operator,
        *,
        thresholds: Floats | None = None,
        least_gap: float = 0.0,
        guess: Guess | None = None,
        poll: Poll = lambda: None,
    ) -> tuple[Floats, float]:
        """The minimiser and its Frank-Wolfe gap, from x in the set. `times` multiplies by the Hessian."""
        mixture = (_Mixture if thresholds is None else self._with_l1)(
            x, gradient, times, self._capacity, thresholds
        )
        for vertex, weight in zip(self._vertices, self._weights, strict=True):
            poll()
            mixture.add(vertex, weight)
        if mixture.count:
            mixture.correct()
        if not mixture.count or not mixture.fall() > 0:
            mixture.add(x, 0.0 if mixture.count else 1.0)
            mixture.correct()
        gap = self._add_vertices(
            mixture, lambda gap: gap <= max(_ENOUGH * mixture.fall(), least_gap), poll, guess
        )
        return mixture.point() if mixture.fall() > 0 else x.copy(), gap

    def project(self, x: Floats, metric: Floats) -> Floats:
        """A mixture of vertices as near x as they come. The store is left as it is."""
        return copy.copy(self)._approach(x, metric)[0]

    def enter(self, x: Floats) -> Floats:
        """x, or the nearest point of the set if a plane is found that separates the two."""
        nearest, gap = self._approach(x, np.ones(x.size))
        square = float(np.square(nearest - x).sum())
        return nearest if gap < square / 2 and square > _OUTSIDE**2 * float(x @ x) else x

    def _approach(self, x: Floats, metric: Floats) -> tuple[Floats, float]:
        mixture = _Mixture(x, np.zeros(x.size), lambda step: metric * step, self._capacity)
        if not self._weights.size:
            mixture.add(self._lmo(-x if x.any() else metric), 1.0)
        for vertex, weight in zip(self._vertices, self._weights, strict=True):
            mixture.add(vertex, weight)
        mixture.correct()
        reached = _ROUNDING**2 * float(metric @ np.square(x))

        def is_near(gap: float) -> bool:
            square = float(metric @ np.square(mixture.point() - x))
            return square <= reached or gap <= _OUTSIDE * square

        gap = self._add_vertices(mixture, is_near, lambda: None)
        return mixture.point(), gap

    def _add_vertices(
        self, mixture: "_Mixture", is_enough: Callable[[float], bool], poll: Poll, guess: Guess | None = None
    ) -> float:
        """Stores the mixture that it ends with, and returns the last Frank-Wolfe gap."""
        gap, period = np.inf, 1 + (self.l1_slopes.size // _CHEAP_GUESS) ** 2
        for number in range(1, _MOST_CALLS + 1):
            poll()
            point, slopes = mixture.point(), mixture.slopes()
            if not np.isfinite(slopes).all():
                break
            earlier, (vertex, gap) = gap, mixture.best_vertex(self._lmo, point, slopes)
            if is_enough(gap) or gap <= _ROUNDING * float(np.abs(slopes) @ (np.abs(point) + np.abs(vertex))):
                break
            if gap > earlier / 2 and not mixture.is_new(vertex):
                break  # only rounding errors bring a vertex back
            if guess is not None and number % period == 0 and mixture.take(guess(point, vertex)):
                mixture.take(vertex)
            elif not mixture.take(vertex):
                break
        (self._vertices, self._weights), self.l1_slopes = mixture.kept(), mixture.l1_slopes
        return gap

    def state(self) -> State:
        return {"vertices": self._vertices, "weights": self._weights, "l1_slopes": self.l1_slopes}

    def restore(self, state: State) -> None:
        self._vertices, self._weights, self.l1_slopes = (np.array(state[name]) for name in self.state())


class _Mixture:
    """The quadratic as a function of the weights. Written around x, a short step keeps its digits."""

    def __init__(
        self, x: Floats, gradient: Floats, times: Operator, capacity: int, thresholds: Floats | None = None
    ) -> None:
        self._x, self._gradient, self._times = x, gradient, times
        self._thresholds = np.zeros(x.size) if thresholds is None else thresholds
        self._vertices, self._bent = np.empty((capacity, x.size)), np.empty((capacity, x.size))
        self._matrix, self._costs = np.empty((capacity, capacity)), np.empty(capacity)
        self._weights, self.count = np.empty(capacity), 0
        self.l1_slopes = np.zeros(x.size)

    def add(self, vertex: Floats, weight: float) -> None:
        if self.count == self._weights.size:
            self._merge_lightest()
        k, step = self.count, vertex - self._x
        self._vertices[k], self._bent[k], self.count = vertex, self._times(step), k + 1
        self._matrix[k, : k + 1] = self._matrix[: k + 1, k] = self._bent[: k + 1] @ step
        self._costs[k], self._weights[k] = self._gradient @ step, weight

    def point(self) -> Floats:
        # Unlike BLAS this sums each coordinate in the same order, so what is equal in all vertices stays so.
        point: Floats = np.einsum("i,ij", self._weights[: self.count], self._vertices[: self.count])
        return point

    def slopes(self) -> Floats:
        return self._gradient + self._weights[: self.count] @ self._bent[: self.count] + self.l1_slopes

    def fall(self) -> float:
        k, weights = self.count, self._weights[: self.count]
        return -float(weights @ (self._costs[:k] + self._matrix[:k, :k] @ weights / 2))

    def kept(self) -> tuple[Floats, Floats]:
        kept = np.flatnonzero(self._weights[: self.count])
        return self._vertices[kept], self._weights[kept]

    def best_vertex(self, lmo: Operator, point: Floats, slopes: Floats) -> tuple[Floats, float]:
        """The vertex to add next, and the Frank-Wolfe gap that it shows."""
        vertex = lmo(slopes)
        return vertex, max(float(slopes @ (point - vertex)), 0.0)

    def is_new(self, vertex: Floats) -> bool:
        return not (self._vertices[: self.count] == vertex).all(axis=1).any()

    def take(self, vertex: Floats) -> bool:
        """Adds a vertex and corrects the weights. Says whether that was any use."""
        self.add(vertex, 0.0)
        return self.correct()

    def correct(self) -> bool:
        """Goes to the best mixture of the vertices that keep a weight. Says whether the weights moved."""
        has_moved = False
        while (k := self.count) > 1:
            weights, matrix = self._weights[:k], self._matrix[:k, :k]
            # The heaviest vertex makes up for the changes in the others.
            pivot, slopes = int(weights.argmax()), self._costs[:k] + matrix @ weights
            reduced = matrix - matrix[pivot]
            reduced -= reduced[:, pivot, None].copy()
            shift = _ROUNDING * (np.abs(matrix.diagonal() + matrix[pivot, pivot]) + np.abs(slopes).max())
            direction = cholesky_solver(reduced, shift + 1e-300)(slopes[pivot] - slopes)
            direction[pivot] = -direction.sum()
            shares = np.divide(weights, -direction, out=np.full(k, np.inf), where=direction < 0)
            blocking = int(shares.argmin())
            share = min(float(shares[blocking]), 1.0)
            has_moved |= share > 0 and bool(direction.any())
            np.maximum(weights + share * direction, 0.0, out=weights)
            weights /= weights.sum()
            if shares[blocking] > 1:
                break
            self._remove(blocking)
        return has_moved

    def _merge_lightest(self) -> None:
        first, second = np.argsort(self._weights, kind="stable")[:2]
        total = self._weights[first] + self._weights[second]
        share = self._weights[first] / total if total else 0.0
        for array in (self._vertices, self._bent, self._costs, self._matrix, self._matrix.T):
            array[second] = (1 - share) * array[second] + share * array[first]
        self._weights[second] = total
        self._remove(int(first))

    def _remove(self, place: int) -> None:
        matrix = self._matrix[: self.count, : self.count]
        self.count -= 1
        for array in (self._vertices, self._bent, self._costs, self._weights, matrix, matrix.T):
            array[place] = array[self.count]


class _MixtureInBall(_Mixture):
    """A ball's lmo can take in the L1 term, so each vertex pays its own. Their mixture pays no more."""

    def add(self, vertex: Floats, weight: float) -> None:
        super().add(vertex, weight)
        self._costs[self.count - 1] += self._thresholds @ (np.abs(vertex) - np.abs(self._x))

    def best_vertex(self, lmo: Operator, point: Floats, slopes: Floats) -> tuple[Floats, float]:
        vertex = lmo(slopes - np.clip(slopes, -self._thresholds, self._thresholds))
        paid = self._weights[: self.count] @ self._costs[: self.count] - self._gradient @ (point - self._x)
        saved = paid - self._thresholds @ (np.abs(vertex) - np.abs(self._x))
        return vertex, max(float(slopes @ (point - vertex) + saved), 0.0)


class _MixtureWithL1(_Mixture):
    """Vertices without weight stay, since they may be what settles the subgradient at a kink."""

    def point(self) -> Floats:
        point, sizes = super().point(), np.abs(self._vertices[: self.count]).max(axis=0)
        return np.where(np.abs(point) <= 10 * _ROUNDING * sizes, 0.0, point)

    def fall(self) -> float:
        return super().fall() - float(self._thresholds @ (np.abs(self.point()) - np.abs(self._x)))

    def best_vertex(self, lmo: Operator, point: Floats, slopes: Floats) -> tuple[Floats, float]:
        """The program's subgradient ensures progress, but the least is often far better: both are tried."""
        smooth, reach = slopes - self.l1_slopes, self._thresholds
        least = np.where(point == 0, -np.clip(smooth, -reach, reach), self.l1_slopes)
        vertex, gap = super().best_vertex(lmo, point, slopes)
        other, other_gap = super().best_vertex(lmo, point, smooth + least)
        if other_gap < gap:
            self.l1_slopes, gap = least, other_gap
        if self.is_new(other) and not np.array_equal(other, vertex):
            self.add(other, 0.0)
        return vertex, gap

    def take(self, vertex: Floats) -> bool:
        return self.is_new(vertex) and super().take(vertex)

    def correct(self) -> bool:
        k, vertices, weights = self.count, self._vertices[: self.count], self._weights[: self.count]
        # A coordinate that has one sign in all the vertices adds a linear term.
        signs = np.sign(vertices.min(axis=0)) + np.sign(vertices.max(axis=0))
        kinked = np.flatnonzero((np.abs(signs) < 2) & vertices.any(axis=0) & (self._thresholds > 0))
        l1_slopes = self._thresholds * np.sign(signs)
        l1_slopes[kinked] = 0.0
        matrix, endless = self._matrix[:k, :k], np.full(kinked.size, np.inf)
        slopes = self._costs[:k] + matrix @ weights + (vertices - self._x) @ l1_slopes
        limits = Limits(
            np.concatenate([-endless, [1.0], np.zeros(k)]),
            np.concatenate([endless, [1.0], np.full(k, np.inf)]),
            np.concatenate([self._thresholds[kinked], np.zeros(k + 1)]),
        )
        # This term is constant where the weights add up to 1, and gives each of them some curvature.
        level = float(matrix.diagonal().max() + np.abs(slopes).max()) or 1.0
        rows = np.vstack([vertices[:, kinked].T, np.ones(k)])
        found = solve_quadratic_program(matrix + level, slopes, weights, rows, limits)
        l1_slopes[kinked] = found.multipliers[: kinked.size]
        idle = ~vertices.any(axis=0)
        self._weights[:k], self.l1_slopes = found.x / found.x.sum(), 0 * l1_slopes
        l1_slopes[idle] = -self.slopes()[idle]
        self.l1_slopes = np.clip(l1_slopes, -self._thresholds, self._thresholds)
        return True
