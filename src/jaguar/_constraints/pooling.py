"""Minimises a quadratic under a long order, whose ties pool the variables into far fewer.

A step on the Hessian's diagonal shows which ties to break, and a small program then moves the pools. Where
that step breaks no tie, the pools' minimum is that of all the variables.
"""

from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaguar._base.typing import Floats, Poll
from jaguar._constraints.quadratic_program import Limits, Solution, solve_quadratic_program

_MOST_ROUNDS, _MOST_POOLS = 50, 1000
# Entries that differ by this share of the largest are tied, and a gain of this share of them all is none.
_ROUNDING = 1e-13


class ImplicitHessian(Protocol):
    """One that is too large to hold."""

    def diagonal(self) -> Floats: ...

    def __matmul__(self, step: Floats) -> Floats: ...

    def pooled(self, members: Any) -> Floats:
        """members @ H @ members.T, for a sparse matrix."""


def solve_by_pooling(
    hessian: Floats | ImplicitHessian,
    slopes: Floats,
    start: Floats,
    rows: Any,
    limits: Limits,
    multipliers: Floats | None,
    poll: Poll,
    orders: Any,
) -> Solution:
    """As `solve_quadratic_program`, from a feasible start. `orders` are the differences among the `rows`.

    With an implicit Hessian it stops short where the pools are too many.
    """
    x, gradient, gained, splitting = start, slopes, 0.0, multipliers
    thresholds = limits.thresholds[-start.size :]
    for number in range(_MOST_ROUNDS):
        found = solve_quadratic_program(hessian.diagonal(), gradient, x, rows, limits, splitting, poll)
        ahead, splitting = found
        tolerance = _ROUNDING * max(np.abs(x).max(), np.abs(ahead).max())
        is_tied = np.abs(orders @ x) <= tolerance
        stays_tied = is_tied & (np.abs(orders @ ahead) <= tolerance)
        if number and (stays_tied == is_tied).all():
            return found._replace(x=x)
        ties = orders[stays_tied]
        count, pools = connected_components(ties.T @ ties)
        if count > min(x.size / 2, _MOST_POOLS):
            break
        new = _move_pools(hessian, gradient, x, rows, limits, pools, poll)
        change = hessian @ (new - x)
        gain = -float((gradient + change / 2) @ (new - x) + thresholds @ (np.abs(new) - np.abs(x)))
        x, gradient, gained = new, gradient + change, gained + gain
        if gain <= _ROUNDING * gained:
            return found._replace(x=x)
    if not isinstance(hessian, np.ndarray):
        return found._replace(x=x)
    return solve_quadratic_program(
        hessian, gradient, x, rows, limits, splitting if number else multipliers, poll
    )


def _move_pools(
    hessian: Floats | ImplicitHessian,
    gradient: Floats,
    x: Floats,
    rows: Any,
    limits: Limits,
    pools: Any,
    poll: Poll,
) -> Floats:
    """The minimum among the points whose entries are equal within each pool."""
    members, count = sparse.csr_matrix((np.ones(x.size), (pools, np.arange(x.size)))), rows.shape[0]
    pooled_rows = sparse.csr_matrix(rows @ members.T)
    kept = np.flatnonzero(pooled_rows.getnnz(axis=1))
    pooled = Limits(
        *(
            np.append(part[kept], merge.reduceat(part[count:][members.indices], members.indptr[:-1]))
            for part, merge in zip(limits, (np.maximum, np.minimum, np.add), strict=True)
        )
    )
    matrix = members @ (members @ hessian).T if isinstance(hessian, np.ndarray) else hessian.pooled(members)
    start = x[members.indices[members.indptr[:-1]]]
    found = solve_quadratic_program(
        matrix, members @ gradient, start, pooled_rows[kept].toarray(), pooled, None, poll
    )
    return np.asarray(found.x[pools])
