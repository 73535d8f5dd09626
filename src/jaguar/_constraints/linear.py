"""Linear constraints as users give them, and the polyhedron that they make together."""

import reprlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import LinearConstraint

from jaguar._base import checks
from jaguar._base.typing import Floats, Integers
from jaguar._constraints.polyhedron import Polyhedron

# An order or a matrix A with more rows is a slip, whose arrays alone would take gigabytes.
_MOST_ROWS = 10_000_000


@dataclass(frozen=True)
class Monotone:
    """The points whose chosen entries are in order: ``x[i[0]] <= x[i[1]] <= ...`` for ``i = indices``.

    Parameters
    ----------
    indices : sequence of int, or str
        Zero-based positions, such as ``range(23)``, and at most ten million. The order is that of the
        sequence, and need not be that of the columns. In a fit on a table, the name of a categorical
        column stands for the coefficients of its levels, in the order of the levels.
    increasing : bool, default True
        If False, each entry is at most the one before it.

    Examples
    --------
    >>> import jaguar
    >>> f = lambda x: (x[0] - 3) ** 2 + (x[1] - 1) ** 2
    >>> jaguar.minimize(f, [0, 0], constraint=jaguar.Monotone([0, 1]), seed=0).x.round(4)
    array([2., 2.])
    """

    indices: ArrayLike | str
    increasing: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "indices", _checked_indices(self.indices))
        if not isinstance(self.increasing, bool | np.bool_):
            raise TypeError(f"increasing must be True or False, not {self.increasing!r}")


def _checked_indices(given: Any) -> str | range | tuple[int, ...]:
    if isinstance(given, str):
        return str(given)
    indices: Any = given if isinstance(given, range) else np.asarray(given)
    shown, is_range = reprlib.repr(given), isinstance(given, range)
    if not is_range and (indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu")):
        raise TypeError(f"indices must be a sequence of whole numbers, or one column's name, not {shown}")
    if len(indices[: _MOST_ROWS + 1]) > _MOST_ROWS:
        raise ValueError(f"a Monotone must have at most {_MOST_ROWS:,} indices, and {shown} has more")
    if isinstance(given, range):
        return given
    if np.unique(indices).size < indices.size:
        raise ValueError(f"indices must not repeat, as they do in {shown}")
    return tuple(indices.tolist())


def make_polyhedron(parts: Sequence[LinearConstraint | Monotone], size: int, note: str) -> Polyhedron | None:
    """None if the parts limit nothing. `note` ends the message about a wrong number of columns."""
    blocks = [_rows_of(part, size, note) for part in parts if isinstance(part, LinearConstraint)]
    given_rows = sum(block[1].size for block in blocks)
    orders = [(_indices_of(part, size), part.increasing) for part in parts if isinstance(part, Monotone)]
    chains = [indices if increasing else indices[::-1] for indices, increasing in orders if indices.size > 1]
    blocks += [_differences(chain, size) for chain in chains]
    if not blocks:
        return None
    matrix = sparse.vstack([block[0] for block in blocks], "csr")
    lower, upper = (np.concatenate([block[side] for block in blocks]) for side in (1, 2))
    _check_limits(matrix, lower, upper)
    if not (np.diff(matrix.indptr) * (np.isfinite(lower) | np.isfinite(upper))).any():
        return None
    keep_feasible = any(np.any(getattr(part, "keep_feasible", False)) for part in parts)
    return Polyhedron(matrix, lower, upper, given_rows, chains, keep_feasible)


def public_form(polyhedron: Polyhedron) -> list[LinearConstraint | Monotone]:
    """Constraints that make this polyhedron again, for a pickle that names nothing private."""
    given = slice(polyhedron.given_rows)
    rows = LinearConstraint(polyhedron.matrix[given], polyhedron.lower[given], polyhedron.upper[given])
    return [rows, *map(Monotone, polyhedron.chains)]


def _rows_of(constraint: LinearConstraint, size: int, note: str) -> tuple[Any, Floats, Floats]:
    count, width = (1, *constraint.A.shape)[-2:]
    if width != size:
        raise ValueError(f"a LinearConstraint's A has {width} columns, but must have {size}{note}")
    if count > _MOST_ROWS:
        raise ValueError(f"a LinearConstraint's A must have at most {_MOST_ROWS:,} rows, not {count:,}")
    if sparse.issparse(constraint.A):
        matrix = sparse.csr_matrix(constraint.A.reshape(count, width), copy=True)
        matrix.data = checks.finite_array("A", matrix.data)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    else:
        matrix = sparse.csr_matrix(checks.finite_array("A", constraint.A))
    lower, upper = (np.full(matrix.shape[0], limit, np.float64) for limit in (constraint.lb, constraint.ub))
    if np.isnan(lower).any() or np.isnan(upper).any():
        raise ValueError("a LinearConstraint's lb or ub contains NaN or None; use infinity for no limit")
    return matrix, lower, upper


def _indices_of(order: Monotone, size: int) -> Integers:
    given: Any = order.indices
    if isinstance(given, str):
        raise ValueError(
            f"Monotone({given!r}) names a column, but these variables have no names. Fit a table that has "
            "this column, or give positions, as in Monotone(range(5))"
        )
    if (outside := next((index for index in given if not -size <= index < size), None)) is not None:
        raise ValueError(f"Monotone has the index {outside}, but the last there is, from 0, is {size - 1}")
    indices = np.asarray(given, dtype=np.int64)
    if np.unique(indices % size).size < indices.size:
        raise ValueError(f"Monotone names one of {size} entries twice, in {reprlib.repr(given)}")
    return indices % size


def _differences(chain: Integers, size: int) -> tuple[Any, Floats, Floats]:
    count = chain.size - 1
    places = np.tile(np.arange(count), 2), np.concatenate([chain[1:], chain[:-1]])
    matrix = sparse.csr_matrix((np.repeat([1.0, -1.0], count), places), shape=(count, size))
    return matrix, np.zeros(count), np.full(count, np.inf)


def _check_limits(matrix: Any, lower: Floats, upper: Floats) -> None:
    is_empty = np.diff(matrix.indptr) == 0
    unmet = (lower > upper) | (lower == np.inf) | (upper == -np.inf) | is_empty & ((lower > 0) | (upper < 0))
    if unmet.any():
        row = int(unmet.argmax())
        cause = ", whose entries are all 0," if is_empty[row] else ""
        raise ValueError(f"no point puts row {row} of A{cause} between {lower[row]:g} and {upper[row]:g}")
