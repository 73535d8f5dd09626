"""Shuffled passes over the active rows, in threads."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaguar._base.threads import Threads
from jaguar._base.typing import Floats, Poll
from jaguar._linear.workspace import Workspace
from jaguar._problem.work import LARGE
from jaguar_c.dual.ascent import DualTable, shuffled

# The columns of a table's cells.
SLOPE, CENTRE, WIDTH, LOW, HIGH, RESPONSE, OFFSET, PREDICTION = range(8)

# The intercept's squared entry is between these shares of a row's mean squared norm. More would slow every
# row's step. Within them it gets this much feedback of its own, without which it would lag behind w.
_INTERCEPT_SIZES, _INTERCEPT_FEEDBACK = (0.1, 1.0), 0.03
# Neighbouring rows are taken together up to this many entries, which memory gives at the speed of a stream;
# but never more rows than this, since files are often sorted by label.
_BLOCK_ENTRIES, _MOST_IN_BLOCK = 256, 8
# Entries between two calls of `poll`. Few passes are longer, and so most are never interrupted.
_SLICE = 1 << 26


class Pass(NamedTuple):
    gap: float  # the model's, as each row was met
    residual: float  # the root mean square, among the rows that moved
    entries: int
    active: NDArray[np.int32]  # the rows that the next pass should visit


class Passes:
    """Holds the table and w, which ends with an intercept whether or not there is one."""

    def __init__(self, space: Workspace, feedback: float) -> None:
        self._space, matrix, alpha = space, space.matrix, space.penalty.uniform_ridge
        self.norms = matrix.shared("squared norms", matrix.squared_norms)
        share = float(np.clip(_INTERCEPT_FEEDBACK / (feedback + 1e-300), *_INTERCEPT_SIZES))
        size = share * float(self.norms.mean()) * space.objective.has_intercept
        self.table, self._intercept_response = DualTable(matrix.rows, alpha, size), size / alpha
        self.cells, self.w = self.table.cells, np.zeros(matrix.n_features + 1)
        self.count, self.total_slope, self._unpolled = 0, 0.0, 0
        self._row_length = matrix.entries / matrix.n_rows + 1
        self._block = int(min(max(_BLOCK_ENTRIES // self._row_length, 1), _MOST_IN_BLOCK))

    def take(self, active: NDArray[np.int32], margin: float, poll: Poll) -> Pass:
        # The intercept's penalty is centred on its last value, so that it is free in the limit.
        self.w[-1] -= self._intercept_response * self.total_slope
        turns = shuffled(-(-active.size // self._block), self._space.options.seed, self.count)
        stays, totals, entries = (
            np.ones(active.size, dtype=np.uint8),
            np.zeros(5),
            active.size * self._row_length,
        )
        threads = self._space.threads if entries >= max(LARGE / 4, 2 * self.w.size) else Threads()
        self.count += 1
        for part in Threads(1 + int(entries // _SLICE)).split(turns.size):
            if self._unpolled >= _SLICE:
                self._unpolled = 0
                poll()
            sums = self._ascend(threads, active, turns[part], margin, stays)
            totals += sums
            self.total_slope += sums[2]
            self._unpolled += int(sums[4])
        gap, squares, _, moved, visited = totals.tolist()
        return Pass(
            gap, math.sqrt(squares / moved) if moved else 0.0, int(visited), active[stays.view(np.bool_)]
        )

    def begin_round(self) -> None:
        self._unpolled = 0

    def _ascend(
        self,
        threads: Threads,
        active: NDArray[np.int32],
        turns: NDArray[np.int32],
        margin: float,
        stays: NDArray[np.uint8],
    ) -> Floats:
        copies = [self.w, *(self.w.copy() for _ in range(threads.count - 1))]
        tallies = threads.map(
            lambda job: self.table.ascend(
                job[0], active, turns[job[1]], self._block, threads.count, margin, stays
            ),
            list(zip(copies, threads.split(turns.size), strict=True)),
        )
        if threads.count > 1:
            for other in copies[1:]:
                self.w += other
            self.w /= threads.count
        return np.asarray(np.sum(tallies, axis=0))
