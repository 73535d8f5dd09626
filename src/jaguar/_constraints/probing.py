"""Finds probes that stay inside a set, from a point well within it.

The chord through that centre along any direction of the set has room on both sides. A mixture of x and a
point of that chord is feasible by convexity, however many constraints meet at x.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaguar._base.typing import Floats, Integers

# Points keep this share of a constraint's terms away from it, so that any way to sum them finds them inside.
MARGIN = 1e-15
# Probes move x at most this share of the way to a chord.
_MOST_SHIFT = 0.5


class Basis(NamedTuple):
    """As many independent directions as there are coordinates. Those not `probed` lead out of a flat set."""

    rows: Floats
    probed: Integers


class Interior(ABC):
    """The rows of `normals` are orthonormal, and with the `fixed` axes they span what leaves a flat set."""

    def __init__(self, fixed: NDArray[np.bool_], centre: Floats, normals: Floats) -> None:
        self._fixed, self._centre, self._normals = fixed, centre, normals

    @abstractmethod
    def room(self, x: Floats, directions: Floats) -> Floats:
        """For each direction, how far x is sure to stay inside when it moves back and when it moves ahead."""

    @abstractmethod
    def basis(self, x: Floats, tau: Floats) -> Basis:
        """Directions with room at x, for probes that would like to be `tau` long on each axis."""

    @abstractmethod
    def pull_in(self, points: Floats) -> Floats:
        """The points, with those that rounding has put outside moved in."""

    @abstractmethod
    def _holds(self, points: Floats) -> NDArray[np.bool_]:
        """Which of the points are known to be inside."""

    @abstractmethod
    def _chords(self, directions: Floats) -> Floats:
        """The room at the centre."""

    def inward(self, x: Floats, step: Floats) -> Floats:
        """A step from x that stays inside. It is about as long as `step`, and as random."""
        flat = self._flatten(step[np.newaxis])
        if self.room(x, flat)[0, 1] >= 1:
            return np.asarray(flat[0])
        length, homeward = np.linalg.norm(step), self._centre - x
        longest = max(float(np.linalg.norm(homeward) / length), 1.0) if length else 0.0
        chord: Floats = homeward + min(self._chords(flat)[0, 1] / 2, longest) * flat[0]
        return chord * min(length / (np.linalg.norm(chord) or 1.0), 1.0)

    def move_lines(self, x: Floats, lines: Floats) -> tuple[Floats, Floats]:
        """Moves each run of points on a line near x into a bounded set, and says to what share it shrank."""
        count, group, size = lines.shape
        spans = lines[:, 0] - lines[:, -1]
        is_kept = ~spans.any(axis=1) | self._holds(lines.reshape(-1, size)).reshape(count, group).all(axis=1)
        moved, shares, spans = lines.copy(), np.ones(count), spans[~is_kept]
        if spans.size:
            flat = self._flatten(spans)
            back, ahead = np.minimum(self._chords(flat), 1 / MARGIN).T
            lengths = np.maximum(back + ahead, MARGIN)
            # The move biases a slope and shrinking adds to its noise, so in a thin set they share the harm.
            distances = np.linalg.norm(self._centre - x) / np.linalg.norm(spans, axis=1)
            shifts = np.minimum(1 / np.sqrt(lengths * np.maximum(lengths, distances)), _MOST_SHIFT)
            places = np.einsum("ijk,ik->ij", lines[~is_kept] - lines[~is_kept, -1:], spans)
            along = np.clip(places / places[:, :1], 0, 1) * lengths[:, None] - back[:, None]
            on_chords = self._centre + along[:, :, None] * flat[:, None]
            moved[~is_kept] = x + shifts[:, None, None] * (on_chords - x)
            shares[~is_kept] = shifts * lengths
        return moved, shares

    def _flatten(self, directions: Floats) -> Floats:
        """Their parts along the set."""
        flat = np.where(self._fixed, 0.0, directions)
        flat -= flat @ self._normals.T @ self._normals
        flat[np.abs(flat) <= 10 * MARGIN * np.abs(directions).max(axis=1, keepdims=True)] = 0.0
        return flat
