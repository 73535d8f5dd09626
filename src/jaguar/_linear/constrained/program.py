"""The minimum of a dense quadratic plus an L1 term, under linear constraints and bounds."""

from typing import Self

import numpy as np
from numpy.typing import NDArray

from jaguar._base.typing import Floats, Integers, Poll
from jaguar._constraints.quadratic_program import cholesky_solver
from jaguar._constraints.region import Region
from jaguar._linear.prox_newton.hessian import JITTER


class Program:
    """Over these `coordinates` of a region, which include all that its linear constraints touch.

    The program factors its matrix dozens of times. So the variables that nothing limits, which follow the
    others linearly, are eliminated.
    """

    def __init__(self, region: Region, coordinates: Integers, has_corner: NDArray[np.bool_]) -> None:
        assert region.polyhedron is not None
        is_limited = has_corner | np.isin(coordinates, region.polyhedron.columns)
        is_limited |= np.isfinite(region.lower[coordinates]) | np.isfinite(region.upper[coordinates])
        self.limited, self._free = np.flatnonzero(is_limited), np.flatnonzero(~is_limited)
        self._polyhedron, self._box = region.polyhedron, region.box.at(coordinates[self.limited])
        self._rows = region.polyhedron.rows_on(coordinates[self.limited])
        self.multipliers: Floats | None = None  # the last solution's, and the next one's warm start

    def of(self, hessian: Floats, start: Floats, poll: Poll = lambda: None) -> Self:
        """Takes the quadratic's matrix, and the point at which `solve` gets its slopes."""
        limited, free, self._start, self._poll = self.limited, self._free, start, poll
        self._reduced, self._responses = hessian[np.ix_(limited, limited)], hessian[np.ix_(free, limited)]
        if free.size:
            self._solve_free, least = (
                cholesky_solver(hessian[np.ix_(free, free)]),
                JITTER * self._reduced.diagonal(),
            )
            coupling, self._responses = self._responses.T, self._solve_free(self._responses)
            self._reduced -= coupling @ self._responses
            np.fill_diagonal(self._reduced, np.maximum(self._reduced.diagonal(), least))
        return self

    def solve(self, slopes: Floats, ridge: Floats, thresholds: Floats) -> Floats:
        """As `ActiveSet.solve`, for a `ridge` of 0."""
        limited, free, w = self.limited, self._free, self._start.copy()
        w[limited], self.multipliers = self._polyhedron.solve(
            self._reduced,
            slopes[limited] - self._responses.T @ slopes[free],
            w[limited],
            self._box,
            rows=self._rows,
            thresholds=thresholds[limited],
            multipliers=self.multipliers,
            poll=self._poll,
        )
        if free.size:
            w[free] -= self._responses @ (w - self._start)[limited] + self._solve_free(slopes[free])
        return w
