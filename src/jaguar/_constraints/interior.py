"""The interior of each kind of region: its centre, and the room that it leaves for probes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

from jaguar._base.typing import Floats
from jaguar._constraints.polyhedron import Interval, Polyhedron, linear_program
from jaguar._constraints.probing import MARGIN, Basis, Interior
from jaguar._constraints.region import Region
from jaguar._constraints.sets import Simplex

# A set that is this thin, relative to its variables' sizes, is flat there.
_FLAT = 1e-9
# A constraint at a smaller angle than this to those before it would make their edges nearly parallel.
_INDEPENDENT = 1e-2
# A direction aims at this share of a chord, so that rounding cannot turn it out of the set.
_AIM = 0.95
# Two probes on one side must reach this many times as far as one on each side, for as good a slope.
_ONE_SIDED = 7.0
# A direction that leans toward the centre says less about its own axis, so it must have this much more room.
_LEANING = 2.0
# The room in a ball is found to a per cent, among lengths from its diameter down to rounding.
_OCTAVES, _BISECTIONS = 60.0, 12
# The directions fill several square matrices, of 800 MB each at this many variables.
_MOST_VARIABLES = 10_000


def make_interior(region: Region, x0: Floats, sizes: Floats) -> Interior:
    """For a region with a shape and no intercept. `sizes` are those of the variables."""
    if region.size > _MOST_VARIABLES:
        raise ValueError(
            f"keep_feasible takes at most {_MOST_VARIABLES:,} variables, not {region.size:,}; "
            "bounds alone are kept at any size"
        )
    if region.is_users:
        return _InscribedSimplex(region)
    if region.polyhedron is not None:
        return _Inequalities(region, *_centre_of_polyhedron(region.polyhedron, region.box, x0, sizes))
    floor, upper, no_rows = region.floor, region.upper, (np.empty((0, x0.size)), np.empty(0))
    if isinstance(region.shape, Simplex):
        spare = region.shape.total - floor.sum()
        widths = np.minimum(upper - floor, max(spare, 0.0))
        is_point = not widths.sum() > spare * (1 + _FLAT)
        normals = np.diag(floor < upper)[floor < upper] if is_point else (floor < upper)[np.newaxis]
        centre = x0 if is_point else floor + widths * (spare / widths.sum())
        return _Inequalities(region, centre, normals / np.sqrt(normals.sum(axis=1, keepdims=True)), *no_rows)
    radius, nearest = getattr(region.shape, "radius", 1.0), np.clip(0.0, floor, upper)
    outward = (np.maximum(floor, -radius) + np.minimum(upper, radius)) / 2 - nearest
    share = -region.excess(nearest) / 2 / (region.excess(outward) + 1 or 1.0)
    return _Inequalities(region, nearest + min(share, 1.0) * outward, no_rows[0], *no_rows)


class _Inequalities(Interior):
    """A set that can tell what it holds: the box, `rows @ x <= limits`, and a ball if the region has one."""

    def __init__(self, region: Region, centre: Floats, normals: Floats, rows: Any, limits: Floats) -> None:
        super().__init__(region.floor == region.upper, centre, normals)
        self._region, self._rows, self._limits = region, rows, limits
        self._is_ball = region.polyhedron is None and not isinstance(region.shape, Simplex)
        # The difference of two entries is never rounded to the wrong sign, so an order needs no margin.
        is_order = (limits == 0) & ((rows != 0).sum(axis=1) == 2) & (rows.sum(axis=1) == 0)
        self._margins = MARGIN * np.abs(rows) * ~is_order[:, None]
        self._depths = -self._excesses(centre[np.newaxis])[0]

    def room(self, x: Floats, directions: Floats) -> Floats:
        region = self._region
        slacks = np.maximum(
            np.concatenate([region.upper - x, x - region.floor, self._limits - self._rows @ x]), 0
        )
        rates = np.hstack([directions, -directions, directions @ self._rows.T])
        with np.errstate(all="ignore"):
            reaches = slacks / np.abs(rates)
        room = np.column_stack(
            [np.where(side, reaches, np.inf).min(axis=1) for side in (rates < 0, rates > 0)]
        )
        if self._is_ball:
            np.minimum(
                room, self._room_in_ball(x, np.vstack([-directions, directions])).reshape(2, -1).T, out=room
            )
        return room

    def basis(self, x: Floats, tau: Floats) -> Basis:
        (rows, probed), homeward = self._edges(x, tau), self._centre - x
        # Turned toward the centre, the directions stay independent however far they lean toward it.
        signs = np.where(np.linalg.solve(rows.T, homeward)[probed] < 0, -1.0, 1.0)
        axes, tau = signs[:, None] * rows[probed], tau[probed]
        room, chords = self.room(x, axes), _AIM * self._chords(axes)[:, 1]
        straight = np.maximum(room.min(axis=1), np.minimum(room.max(axis=1), 2 * tau) / _ONE_SIDED)
        leans = np.minimum(chords, 2 * tau) / _ONE_SIDED > _LEANING * straight
        rows[probed[leans]] = axes[leans] + homeward / chords[leans, None]
        return Basis(rows, probed)

    def pull_in(self, points: Floats) -> Floats:
        region = self._region
        points = np.minimum(np.maximum(points, region.floor), region.upper)
        excesses = np.maximum(self._excesses(points), 0.0)
        if excesses.any():
            shares = np.divide(excesses, excesses + self._depths, out=0 * excesses, where=self._depths > 0)
            points += np.minimum(2 * shares.max(axis=1, keepdims=True), 1.0) * (self._centre - points)
        for row in np.flatnonzero(~region.contains_rows(points)):
            polyhedron = region.polyhedron
            points[row] = (
                polyhedron.repair(points[row], region.box) if polyhedron else region.project(points[row])
            )
        return points

    def _holds(self, points: Floats) -> NDArray[np.bool_]:
        return self._region.contains_rows(points)

    def _chords(self, directions: Floats) -> Floats:
        return self.room(self._centre, directions)

    def _edges(self, x: Floats, tau: Floats) -> Basis:
        """The axes, bent so that each leaves one of the nearest constraints and keeps to the others."""
        room = np.maximum(np.minimum(x - self._region.floor, self._region.upper - x) / tau, 0.0)
        near, is_held = self._nearest_constraints(x, tau, room)
        kept, count = np.vstack([self._normals, near]), len(self._normals)
        # For each row one axis is left out. Those with the most room can best make up for the others.
        preference = ~is_held * (2 - 1 / (1 + np.log1p(room)))
        left_out = linalg.qr(kept * preference, mode="r", pivoting=True)[1][: len(kept)] if kept.size else []
        rows, is_probed = np.eye(x.size), ~self._fixed
        if near.size:
            rows[left_out] = kept
            rows = np.linalg.solve(rows.T, np.eye(x.size)).astype(np.float64)
            rows /= np.abs(rows).max(axis=1, keepdims=True)
        rows = self._flatten(rows)
        rows[self._fixed] = np.eye(x.size)[self._fixed]
        rows[left_out[:count]], is_probed[left_out[:count]] = self._normals, False
        return Basis(rows, np.flatnonzero(is_probed))

    def _nearest_constraints(self, x: Floats, tau: Floats, room: Floats) -> tuple[Floats, NDArray[np.bool_]]:
        """Independent ones within τ of x: the rows, and which axes are held by a bound."""
        distances = (self._limits - self._rows @ x) / np.abs(self._rows * tau).max(axis=1)
        near, is_held = [], self._fixed.copy()
        if (distances < 1).any():
            normals = np.vstack([np.eye(x.size), self._rows]) * ~self._fixed
            distances, spanned = np.concatenate([room, distances]), self._normals
            for index in np.argsort(distances, kind="stable")[: np.count_nonzero(distances < 1)]:
                normal = normals[index] / (np.linalg.norm(normals[index]) or 1.0)
                rest = normal - spanned @ normal @ spanned
                if (length := np.linalg.norm(rest)) > _INDEPENDENT:
                    spanned = np.vstack([spanned, rest / length])
                    if index < x.size:
                        is_held[index] = True
                    else:
                        near.append(normal)
        return np.reshape(near, (-1, x.size)), is_held

    def _excesses(self, points: Floats) -> Floats:
        """For each point, convex functions that are at most 0 inside the margin."""
        if self._is_ball:
            return self._region.excesses(points)[:, None] + MARGIN
        return np.asarray(points @ self._rows.T - self._limits + np.abs(points) @ self._margins.T)

    def _room_in_ball(self, x: Floats, directions: Floats) -> Floats:
        excesses = self._region.excesses
        largest = np.abs(directions).max(axis=1)
        units = (
            directions
            * (getattr(self._region.shape, "radius", 1.0) / np.where(largest, largest, 1.0))[:, None]
        )
        scales = np.divide(
            np.abs(units).max(axis=1), largest, out=np.full(largest.size, np.inf), where=largest > 0
        )
        if not x.any():
            return np.asarray(scales / np.maximum(excesses(units) + 1, 1.0))
        inside = np.full(largest.size, 1 - _OCTAVES)
        for width in _OCTAVES / 2.0 ** np.arange(1, _BISECTIONS + 1):
            inside += width * (excesses(x + np.exp2(inside + width)[:, None] * units) <= 0)
        return np.asarray(scales * np.exp2(inside))


class _InscribedSimplex(Interior):
    """A user's set shows only its vertices. Some of them span it, and all probes are mixtures with those."""

    def __init__(self, region: Region) -> None:
        vertices, normals, known = [region.lmo(np.ones(region.size))], [], np.empty((0, region.size))
        unexplored = np.eye(region.size)
        for _ in range(region.size):
            direction = unexplored[np.square(unexplored).sum(axis=1).argmax()]
            direction = direction / np.linalg.norm(direction)
            ends = np.array([region.lmo(direction), region.lmo(-direction)])
            heights = np.abs((ends - vertices[0]) @ direction)
            if heights.max() > _FLAT * np.abs(ends).max():
                vertices.append(ends[heights.argmax()])
                direction = vertices[-1] - vertices[0]
                for _ in range(2):  # The second pass restores the digits that the first one cancels.
                    direction = direction - known.T @ (known @ direction)
                direction /= np.linalg.norm(direction)
            else:
                normals.append(direction)
            known = np.vstack([known, direction])
            unexplored -= np.outer(unexplored @ direction, direction)
        self._vertices = np.array(vertices)
        fixed = region.floor == region.upper
        super().__init__(fixed, self._vertices.mean(axis=0), np.reshape(normals, (-1, region.size)))
        # Takes a step to the change in the vertices' weights.
        self._to_weights = np.linalg.pinv(self._vertices - self._centre, _FLAT / region.size)

    def room(self, x: Floats, directions: Floats) -> Floats:
        misses = cdist(x + directions, self._vertices, "chebyshev").min(axis=1)
        ends_at_vertex = misses <= MARGIN * max(np.abs(self._vertices).max(), np.abs(x).max())
        return np.column_stack([np.zeros(misses.size), ends_at_vertex])

    def basis(self, x: Floats, tau: Floats) -> Basis:
        weights = 1 / len(self._vertices) + (x - self._centre) @ self._to_weights
        chords = np.delete(self._vertices, np.abs(weights).argmax(), axis=0) - x
        return Basis(np.vstack([chords, self._normals]), np.arange(len(chords)))

    def pull_in(self, points: Floats) -> Floats:
        return points

    def _holds(self, points: Floats) -> NDArray[np.bool_]:
        return np.zeros(len(points), np.bool_)

    def _chords(self, directions: Floats) -> Floats:
        rates = len(self._vertices) * directions @ self._to_weights
        with np.errstate(divide="ignore"):
            return np.asarray(_AIM / np.abs(np.column_stack([rates.max(axis=1), rates.min(axis=1)])))


def _centre_of_polyhedron(
    polyhedron: Polyhedron, box: Interval, x0: Floats, sizes: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """The centre of the largest ball in it near x0, its normals, and its inequalities' rows and limits.

    Inequalities can force an equality. Then the ball has no room, and the multipliers name those that do.
    """
    is_free, matrix = box.lower < box.upper, polyhedron.matrix.toarray()
    is_equality = polyhedron.lower == polyhedron.upper
    flats, matrix = matrix[is_equality] * is_free, matrix[~is_equality]
    rows = np.vstack([matrix, -matrix, np.eye(x0.size), -np.eye(x0.size)])
    limits = np.concatenate(
        [polyhedron.upper[~is_equality], -polyhedron.lower[~is_equality], box.upper, -box.lower]
    )
    is_row, sizes = np.arange(limits.size) < 2 * len(matrix), np.where(is_free, sizes, 0.0)
    rows, limits, is_row = (array[np.isfinite(limits)] for array in (rows, limits, is_row))
    while True:
        lengths = np.linalg.norm(flats, axis=1, keepdims=True)
        flats = flats / np.where(lengths, lengths, 1.0)
        normals = linalg.orth(flats.T, _FLAT).T if flats.any() else flats[:0]
        # The ball is round in units of the sizes, and its centre is x0 + steps @ u.
        steps = np.diag(sizes)[:, is_free]
        if normals.size:
            steps = steps @ linalg.qr((normals @ steps).T)[0][:, len(normals) :]
        rates = rows @ steps
        lengths = np.linalg.norm(rates, axis=1)
        varies = lengths > _FLAT * np.linalg.norm(rows * sizes, axis=1)
        rows, limits, is_row, rates, lengths = (
            array[varies] for array in (rows, limits, is_row, rates, lengths)
        )
        if not limits.size:
            return x0, normals, rows, limits
        count = steps.shape[1]
        found = linear_program(
            np.append(np.zeros(count), -1.0),
            sparse.csr_matrix(np.column_stack([rates / lengths[:, None], np.ones(limits.size)])),
            np.maximum(limits - rows @ x0, 0.0) / lengths,
            Interval(np.append(-np.ones(count), -np.inf), np.ones(count + 1)),
        )
        if found.x is None:
            raise ValueError(f"no point was found inside the linear constraints: {found.message}")
        if found.x[-1] > _FLAT:
            return x0 + steps @ found.x[:-1], normals, rows[is_row], limits[is_row]
        forcing = found.ineqlin.marginals < _FLAT * found.ineqlin.marginals.min()
        flats = np.vstack([normals, rows[forcing] * is_free])
