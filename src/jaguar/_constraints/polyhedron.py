"""The points with lower <= Ax <= upper. Bounds on x belong to the region, which passes them in."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import linprog

from jaguar._base.digest import digest
from jaguar._base.typing import Floats, Integers, Poll
from jaguar._constraints.pooling import ImplicitHessian, solve_by_pooling
from jaguar._constraints.quadratic_program import Limits, Solution, solve_quadratic_program

# A row holds if it is missed by this share of its terms, or of a tenth where they are smaller.
_SLACK, _LEAST_TERMS = 1e-13, 0.1
# Constraints that cannot be met within this many times that slack contradict each other.
_CONTRADICTION = 1e3
# Each repair starts nearer, and so gains digits.
_MOST_REPAIRS = 3
# In a repair an entry leaves 0 or a bound only if this many times as long a move of the others will not do.
_RELUCTANCE = 1e3
# Neighbours in an order that differ by this share differ by rounding, and are made equal.
_TIE = 2e-14
# Dense products are faster from this density on, and at any density up to this many entries.
_DENSE_SHARE, _FEW_ENTRIES = 0.1, 40_000
# The finest that HiGHS takes.
_LP_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
_MOST_ROWS_NAMED = 8
# From about this many differences on, pooling is faster than factors of the whole Hessian.
_LONG_ORDER = 400


class Interval(NamedTuple):
    """Bounds on each coordinate."""

    lower: Floats
    upper: Floats

    def at(self, indices: Integers | slice) -> "Interval":
        return Interval(self.lower[indices], self.upper[indices])


class Polyhedron:
    """The first `given_rows` of `matrix` are the user's. The others keep each of the `chains` increasing.

    `columns` are those that A touches, and all the work is done on them.
    """

    def __init__(
        self,
        matrix: Any,
        lower: Floats,
        upper: Floats,
        given_rows: int,
        chains: list[Integers],
        keep_feasible: bool = False,
    ) -> None:
        self.matrix, self.lower, self.upper = matrix, lower, upper
        self.given_rows, self.chains, self.keep_feasible = given_rows, chains, keep_feasible
        self.has_long_order = lower.size - given_rows >= _LONG_ORDER
        self.columns: Integers = np.unique(matrix.indices).astype(np.int64)
        self.rows = self.rows_on(self.columns)
        self._sizes = abs(self.rows)
        self._least_terms = _LEAST_TERMS * np.minimum(self._sizes @ np.ones(self.columns.size), 1.0)
        self._inside = np.zeros(self.columns.size)  # a point that holds, once `check` has passed

    def __repr__(self) -> str:
        return "linear constraints"

    def rows_on(self, columns: Integers) -> Any:
        """These columns of A, in the faster of the dense and the sparse form. An intercept's is empty."""
        matrix, (count, size) = self.matrix, self.matrix.shape
        shape = count, max(size, int(columns.max(initial=0)) + 1)
        rows = sparse.csr_matrix((matrix.data, matrix.indices, matrix.indptr), shape)[:, columns]
        entries = rows.shape[0] * rows.shape[1]
        return rows.toarray() if entries <= max(_FEW_ENTRIES, rows.nnz / _DENSE_SHARE) else rows

    def take(self, coordinates: Integers) -> "Polyhedron":
        """On these coordinates, which rise and include `columns`."""
        if coordinates.size == self.matrix.shape[1]:
            return self
        chains = [np.searchsorted(coordinates, chain) for chain in self.chains]
        part = Polyhedron(self.matrix[:, coordinates], self.lower, self.upper, self.given_rows, chains)
        part._inside = self._inside
        return part

    def identity(self) -> list[Any]:
        indices = (array.astype(np.int64) for array in (self.matrix.indptr, self.matrix.indices))
        return ["linear", digest(*indices, self.matrix.data, self.lower, self.upper)]

    def settings(self) -> dict[str, Any]:
        """A description in plain values, for a model's file. A decreasing order is listed backwards."""
        orders = [chain.tolist() for chain in self.chains]
        return {"constraint": "linear", "linear_rows": self.given_rows, "increasing": orders}

    def holds(self, points: Floats, leniency: float = 1.0) -> NDArray[np.bool_]:
        """For each row of `points`, whether the orders hold exactly and the other rows to rounding."""
        touched = points[:, self.columns].T
        images = (self.rows @ touched).T
        slack = leniency * _SLACK * np.maximum((self._sizes @ np.abs(touched)).T, self._least_terms)
        slack[:, self.given_rows :] = 0.0
        return np.asarray(((self.lower - slack <= images) & (images <= self.upper + slack)).all(axis=1))

    def solve(
        self,
        hessian: Floats | ImplicitHessian,
        slopes: Floats,
        start: Floats,
        bounds: Interval,
        *,
        rows: Any = None,
        thresholds: Floats | float = 0.0,
        multipliers: Floats | None = None,
        poll: Poll = lambda: None,
    ) -> Solution:
        """A quadratic's minimum here. Its variables are `columns`, or those that `rows` were taken on."""
        limits = Limits(
            np.concatenate([self.lower, bounds.lower]),
            np.concatenate([self.upper, bounds.upper]),
            np.concatenate([np.zeros(self.lower.size), np.zeros(start.size) + thresholds]),
        )
        rows = self.rows if rows is None else rows
        program = slopes, start, rows, limits, multipliers, poll
        if isinstance(hessian, np.ndarray) and (hessian.ndim == 1 or not self.has_long_order):
            return solve_quadratic_program(hessian, *program)
        return solve_by_pooling(hessian, *program, sparse.csr_matrix(rows[self.given_rows :]))

    def repair(self, x: Floats, bounds: Interval) -> Floats:
        """A point that holds. If x misses by rounding errors it is near x, with the same zeros if it can."""
        x, columns = self._put_in_order(x, bounds), self.columns
        for _ in range(_MOST_REPAIRS):
            if self.holds(x[np.newaxis])[0]:
                return x
            w, touched = x[columns], bounds.at(columns)
            if not np.isfinite(w).all():
                break
            images, ones = self.rows @ w, np.ones(columns.size)
            misses = np.maximum(self.lower - images, images - self.upper)
            hold = _RELUCTANCE * (misses / np.maximum(self._sizes @ ones, 1e-300)).max()
            slopes = hold * (1.0 * (w == touched.lower) - (w == touched.upper))
            x[columns] = self.solve(ones, slopes, w, touched, thresholds=hold * (w == 0)).x
            x = self._put_in_order(x, bounds)
        if not self.holds(x[np.newaxis], _CONTRADICTION)[0]:
            x[columns] = self._inside
        return x

    def enclosure(self, bounds: Interval) -> Interval:
        """The bounds, and those that one row implies with them, as a simplex's sum does."""
        (normals, limits), touched = self.half_spaces(), bounds.at(self.columns)
        entries, lower, upper = normals.tocoo(), bounds.lower.copy(), bounds.upper.copy()
        corners = np.where(entries.data > 0, touched.lower[entries.col], touched.upper[entries.col])
        terms = entries.data * corners
        room = limits - np.bincount(entries.row, terms, limits.size)
        # The margin is wide, since a bound that is far off serves as well, and rounding cannot cross it.
        room = np.abs(room) + np.abs(limits) + np.bincount(entries.row, np.abs(terms), limits.size)
        for limit, keep, side in (
            (upper, np.minimum, entries.data > 0),
            (lower, np.maximum, entries.data < 0),
        ):
            known = side & np.isfinite(room[entries.row])
            ends = corners[known] + room[entries.row[known]] / entries.data[known]
            keep.at(limit, self.columns[entries.col[known]], ends)
        return Interval(lower, upper)

    def lmo(self, g: Floats, bounds: Interval) -> Floats:
        """The point of a bounded polyhedron that minimises `s @ g`."""
        s = np.where(g > 0, bounds.lower, np.where(g < 0, bounds.upper, np.clip(0.0, *bounds)))
        costs, (normals, limits) = g[self.columns], self.half_spaces()
        found = linear_program(costs / (np.abs(costs).max() or 1.0), normals, limits, bounds.at(self.columns))
        if found.x is None:
            raise ValueError(f"no vertex of the linear constraints was found: {found.message}")
        s[self.columns] = found.x
        return self.repair(s, bounds)

    def is_bounded(self, bounds: Interval) -> bool:
        is_open = ~(np.isfinite(bounds.lower) & np.isfinite(bounds.upper))
        loose = is_open[self.columns]
        if is_open.sum() > loose.sum() or not loose.any():
            return not is_open.any()
        # No direction leaves it if the normals span the space, and cancel with weights that are all positive.
        normals = self.half_spaces(bounds)[0][:, loose]
        count, size = normals.shape
        if count <= size or linprog(np.zeros(count), None, None, normals.T, np.zeros(size), (1, None)).status:
            return False
        is_free = (np.isinf(bounds.lower) & np.isinf(bounds.upper))[self.columns][loose]
        return not is_free.any() or bool(
            np.linalg.matrix_rank(normals[:, is_free].toarray()) == is_free.sum()
        )

    def half_spaces(self, bounds: Interval | None = None) -> tuple[Any, Floats]:
        """The polyhedron, within any `bounds`, as normals @ x[columns] <= limits with normals of length 1."""
        rows, lower, upper = sparse.csr_matrix(self.rows), self.lower, self.upper
        if bounds is not None:
            rows, touched = sparse.vstack([rows, sparse.identity(rows.shape[1])]), bounds.at(self.columns)
            lower, upper = np.append(lower, touched.lower), np.append(upper, touched.upper)
        normals, limits = sparse.vstack([rows, -rows], "csr"), np.append(upper, -lower)
        lengths = np.sqrt(normals.power(2) @ np.ones(normals.shape[1]))
        kept = np.isfinite(limits) & (lengths > 0)
        return sparse.diags(1 / lengths[kept]) @ normals[kept], limits[kept] / lengths[kept]

    def check(self, nearest: Floats, bounds: Interval) -> None:
        """Refuses the constraints if they do not hold at a projection, and names those that conflict."""
        if self.holds(nearest[np.newaxis], _CONTRADICTION)[0] and (nearest >= bounds.lower).all():
            self._inside = nearest[self.columns]
            return
        # The multipliers of the least violation single out the rows that cannot hold together.
        (normals, limits), touched = self.half_spaces(), bounds.at(self.columns)
        elastic = sparse.hstack([normals, -np.ones((limits.size, 1))])
        widened = Interval(np.append(touched.lower, 0.0), np.append(touched.upper, np.inf))
        found = linear_program(np.append(np.zeros(self.columns.size), 1.0), elastic, limits, widened)
        message = "the constraints contradict each other"
        if found.x is not None and found.fun > 0:
            sides = np.isfinite([self.upper, self.lower]) & (np.diff(self.matrix.indptr) > 0)
            rows = np.unique(np.nonzero(sides)[1][found.ineqlin.marginals != 0])
            is_bound = found.lower.marginals[:-1].any() or found.upper.marginals[:-1].any()
            message += f": no point meets {self._name(rows)}{' within the bounds' if is_bound else ''}"
        raise ValueError(message)

    def _name(self, rows: Integers) -> str:
        given = [str(row) for row in rows[rows < self.given_rows]]
        shown = ", ".join(given[:_MOST_ROWS_NAMED] + ["..."] * (len(given) > _MOST_ROWS_NAMED))
        names = [f"{'rows' if len(given) > 1 else 'row'} {shown} of A"] if given else []
        return " and ".join(names + ["the order"] * (len(given) < rows.size))

    def _put_in_order(self, x: Floats, bounds: Interval) -> Floats:
        """Makes ties exact, raises entries to those before them, and lowers those that a bound holds down."""
        x = np.clip(x, *bounds)
        for chain in self.chains:
            x[chain] = _with_exact_ties(x[chain], bounds.at(chain))
        for keep, direction in ((np.maximum, 1), (np.minimum, -1)):
            # Chains may share entries, so one can undo another.
            while unordered := [chain for chain in self.chains if (np.diff(x[chain]) < 0).any()]:
                for chain in unordered:
                    x[chain[::direction]] = keep.accumulate(x[chain[::direction]])
            np.minimum(x, bounds.upper, out=x)
        return x


def _with_exact_ties(w: Floats, bounds: Interval) -> Floats:
    """Each run of entries that do not rise takes one value: that of an entry at a bound or at 0, if any."""
    is_first = np.append(True, np.diff(w) > _TIE * np.abs(w[1:]))
    runs, values = np.cumsum(is_first) - 1, w[is_first]
    for is_exact in (w == 0, (w == bounds.lower) | (w == bounds.upper)):
        values[runs[is_exact]] = w[is_exact]
    return np.asarray(np.clip(values[runs], *bounds))


def linear_program(costs: Floats, normals: Any, limits: Floats, bounds: Interval) -> Any:
    """SciPy's result for the least `costs @ x` with `normals @ x <= limits`."""
    return linprog(costs, normals, limits, bounds=np.column_stack(bounds), options=_LP_OPTIONS)
