"""The memory of curvature: a positive definite matrix B, and the directions along which it is probed."""

from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from jaguar._base.typing import Floats, Integers, State

Mask: TypeAlias = NDArray[np.bool_]

# Up to here a full matrix costs less than about 30 µs a call, and 320 kB in a checkpoint.
DENSE_LIMIT = 200
_PAIRS = 12
# The smallest eigenvalue that double precision resolves in a matrix whose diagonal is 1.
_RESOLVED = 1e-14


@dataclass(frozen=True)
class Frame:
    """The directions of a sweep, and B's curvature along each. Without `rows` they are the axes."""

    curvatures: Floats
    rows: Floats | None = None
    inverse: Floats | None = None
    # A set's edges may be nearly parallel, and taking their curvatures at once then magnifies B's errors.
    in_turn: bool = False  # Whether to take them one by one, which noise would upset.

    def directions(self, indices: Integers) -> Floats:
        if self.rows is not None:
            return self.rows[indices]
        axes = np.zeros((indices.size, self.curvatures.size))
        axes[np.arange(indices.size), indices] = 1.0
        return axes

    def gradient(self, slopes: Floats) -> Floats:
        return slopes.copy() if self.inverse is None else self.inverse @ slopes

    def reach(self, limits: Floats) -> Floats:
        """How far each direction goes before some coordinate has moved by its limit."""
        return limits if self.rows is None else 1 / (np.abs(self.rows) / limits).max(axis=1)


class Curvature(ABC):
    """B. Probes set its curvature along their directions, and pairs of sweeps fill in the rest."""

    @property
    @abstractmethod
    def diagonal(self) -> Floats: ...

    @property
    @abstractmethod
    def is_diagonal(self) -> bool: ...

    @abstractmethod
    def times(self, v: Floats) -> Floats: ...

    def along(self, rows: Floats) -> Floats:
        """The curvature along each row."""
        return np.maximum(
            [row @ self.times(row) for row in rows], _RESOLVED * np.square(rows) @ self.diagonal
        )

    @abstractmethod
    def solve(self, right: Floats, free: Mask, shift: Floats) -> Floats:
        """The solution, for each column of `right`, of the `free` block of B + diag(shift)."""

    @abstractmethod
    def frame(self, turnable: Mask) -> Frame:
        """Directions to probe. Only `turnable` coordinates are mixed."""

    @abstractmethod
    def rescale(self, frame: Frame, curvatures: Floats) -> None:
        """Take these positive curvatures along the frame's directions."""

    @abstractmethod
    def learn(self, step: Floats, change: Floats) -> None:
        """The BFGS update for a gradient that changed by `change` over `step`, at an acute angle."""

    @abstractmethod
    def reset(self, diagonal: Floats) -> None: ...

    @abstractmethod
    def state(self) -> State: ...

    @abstractmethod
    def restore(self, state: State) -> None: ...


class FullCurvature(Curvature):
    """The whole matrix. It is probed along its own conjugate directions, where it is diagonal."""

    def __init__(self, diagonal: Floats) -> None:
        self.reset(diagonal)

    @property
    def diagonal(self) -> Floats:
        return self._matrix.diagonal()

    @property
    def is_diagonal(self) -> bool:
        return bool(np.count_nonzero(self._matrix) == len(self._matrix))

    def times(self, v: Floats) -> Floats:
        return self._matrix @ v

    def solve(self, right: Floats, free: Mask, shift: Floats) -> Floats:
        block, scale = _unit_diagonal(self._matrix[np.ix_(free, free)] + np.diag(shift[free]))
        block += _RESOLVED * np.eye(scale.size)
        right = right / scale[:, None]
        # Round-off can leave B singular. Its diagonal then gives the step, and the next sweep mends it.
        with suppress(np.linalg.LinAlgError):
            right = np.asarray(np.linalg.solve(block, right), dtype=np.float64)
        solution: Floats = right / scale[:, None]
        return solution

    def frame(self, turnable: Mask) -> Frame:
        curvatures, mixed = self.diagonal.copy(), np.ix_(turnable, turnable)
        block, scale = _unit_diagonal(self._matrix[mixed])
        is_diagonal = np.count_nonzero(block) == scale.size
        if is_diagonal or not np.isfinite(block).all():
            return Frame(curvatures)
        values, vectors = np.linalg.eigh(block)
        rows, inverse = np.eye(turnable.size), np.eye(turnable.size)
        rows[mixed], inverse[mixed] = vectors.T / scale, vectors * scale[:, None]
        curvatures[turnable] = np.maximum(values, _RESOLVED)
        return Frame(curvatures, rows, inverse)

    def rescale(self, frame: Frame, curvatures: Floats) -> None:
        if frame.in_turn:
            changed = np.flatnonzero(curvatures != frame.curvatures)
            if changed.size and self.is_diagonal:
                # A first guess is mostly off by one factor, and mending that edge by edge would distort it.
                self._keep(self._matrix * np.median(curvatures[changed] / frame.curvatures[changed]))
            # Each update is the least change, in the sense of BFGS, that gives one direction its curvature.
            for row, curvature in zip(frame.directions(changed), curvatures[changed], strict=True):
                bent = self.times(row)
                if (believed := float(row @ bent)) > 0:
                    excess = max(curvature / believed, _RESOLVED**0.5) - 1
                    self._keep(self._matrix + np.outer(bent, bent * (excess / believed)))
            return
        seen = self._matrix if frame.rows is None else frame.rows @ self._matrix @ frame.rows.T
        factor = np.sqrt(curvatures / np.maximum(seen.diagonal(), _RESOLVED * frame.curvatures))
        seen = seen * np.outer(factor, factor)
        np.fill_diagonal(seen, curvatures)
        self._keep(seen if frame.inverse is None else frame.inverse @ seen @ frame.inverse.T)

    def learn(self, step: Floats, change: Floats) -> None:
        added, removed = _bfgs_terms(step, change, self.times(step))
        self._keep(self._matrix + np.outer(added, added) - np.outer(removed, removed))

    def reset(self, diagonal: Floats) -> None:
        self._matrix: Floats = np.diag(diagonal)

    def state(self) -> State:
        return {"matrix": self._matrix.copy()}

    def restore(self, state: State) -> None:
        self._matrix = np.array(state["matrix"], dtype=np.float64, order="C")

    def _keep(self, matrix: Floats) -> None:
        if np.isfinite(matrix).all() and (matrix.diagonal() > 0).all():
            self._matrix = np.ascontiguousarray(matrix / 2 + matrix.T / 2)


class LimitedCurvature(Curvature):
    """A diagonal, probed along the axes, and the last few BFGS updates: O(d) numbers."""

    def __init__(self, diagonal: Floats) -> None:
        self.reset(diagonal)

    @property
    def diagonal(self) -> Floats:
        return self._diagonal

    @property
    def is_diagonal(self) -> bool:
        return not self._terms.size

    def times(self, v: Floats) -> Floats:
        return self._diagonal * v + (self._signs * (self._terms @ v)) @ self._terms

    def solve(self, right: Floats, free: Mask, shift: Floats) -> Floats:
        # Woodbury's identity.
        diagonal, terms = (self._diagonal + shift)[free, None], self._terms[:, free]
        plain, spread = right / diagonal, terms.T / diagonal
        if not terms.size:
            return plain
        capacitance, right = np.diag(self._signs) + terms @ spread, terms @ plain
        if not (np.isfinite(capacitance).all() and np.isfinite(right).all()):
            return plain
        weights = np.linalg.lstsq(capacitance, right, rcond=None)[0]
        solution: Floats = plain - spread @ weights
        return solution

    def frame(self, turnable: Mask) -> Frame:
        return Frame(self._diagonal.copy())

    def rescale(self, frame: Frame, curvatures: Floats) -> None:
        if frame.rows is not None:
            curvatures = self._diagonal * curvatures / (np.square(frame.rows) @ self._diagonal)
        self._rebuild(curvatures, self._pairs)

    def learn(self, step: Floats, change: Floats) -> None:
        self._rebuild(self._diagonal, np.concatenate([self._pairs[1 - _PAIRS :], [[step, change]]]))

    def reset(self, diagonal: Floats) -> None:
        self._rebuild(diagonal, np.empty((0, 2, diagonal.size)))

    def state(self) -> State:
        return {"diagonal": self._diagonal.copy(), "pairs": self._pairs.copy()}

    def restore(self, state: State) -> None:
        self._rebuild(np.asarray(state["diagonal"]), np.asarray(state["pairs"]))

    def _rebuild(self, diagonal: Floats, pairs: Floats) -> None:
        """Writes B as the diagonal plus a signed sum of outer products."""
        self._diagonal: Floats = diagonal.copy()
        self._pairs: Floats = pairs.copy()
        self._terms: Floats = np.empty((0, diagonal.size))
        self._signs: Floats = np.empty(0)
        for step, change in self._pairs:
            terms = np.array(_bfgs_terms(step, change, self.times(step)))
            if np.isfinite(terms).all():
                self._terms, self._signs = np.vstack([self._terms, terms]), np.append(self._signs, [1, -1])


def make_curvature(diagonal: Floats) -> Curvature:
    return FullCurvature(diagonal) if diagonal.size <= DENSE_LIMIT else LimitedCurvature(diagonal)


def _bfgs_terms(step: Floats, change: Floats, expected: Floats) -> tuple[Floats, Floats]:
    """The vectors whose outer products BFGS adds to B and removes from it."""
    return change / np.sqrt(step @ change), expected / np.sqrt(step @ expected)


def _unit_diagonal(matrix: Floats) -> tuple[Floats, Floats]:
    scale = np.sqrt(matrix.diagonal())
    return matrix / scale / scale[:, None], scale
