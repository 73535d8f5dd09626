"""The columns with the most entries. They overlap, which slows any step that takes them one by one."""

import numpy as np

from jaguar._base.typing import Integers
from jaguar._problem.matrix import Matrix
from jaguar._problem.work import NARROW

# In a one-hot table, this many columns hold this share of the entries.
_FEW, _LARGE_SHARE = 256, 0.5


def fullest_columns(matrix: Matrix) -> Integers:
    """As many as a joint step can take, the longest first."""
    return matrix.shared("fullest columns", lambda: _fullest(matrix.lengths))


def dominant_columns(matrix: Matrix) -> Integers | None:
    """A few columns that hold most of the entries, if there are such."""
    few = fullest_columns(matrix)[:_FEW]
    return few if matrix.lengths[few].sum() >= _LARGE_SHARE * matrix.entries else None


def _fullest(lengths: Integers) -> Integers:
    if lengths.size <= NARROW:
        return np.argsort(-lengths, kind="stable").astype(np.int64)
    # At most 16 times as many columns as are wanted can be this long, so few are left to sort.
    chosen = np.flatnonzero(lengths >= min(lengths.sum() // (16 * NARROW + 1) + 1, lengths.max()))
    return chosen[np.argsort(-lengths[chosen], kind="stable")[:NARROW]].astype(np.int64)
