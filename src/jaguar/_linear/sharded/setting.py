"""What the descents of a fit share: the limits on their steps, and the choice of their Gram block."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaguar._base.typing import Floats, Integers
from jaguar._constraints.region import Region
from jaguar._constraints.sets import L2Ball
from jaguar._linear.forcing import forced
from jaguar._problem import work
from jaguar._problem.problem import Problem

# Up to this many features the Gram block holds them all, and the model is Newton's.
_WHOLE_BLOCK, _BLOCK = 1024, 512
# The block is factored anew for each multiplier of an L2 ball.
_BLOCK_IN_L2_BALL = 128
_FORCED_BLOCK = 6
_ROWS_PER_COLUMN = 200


@dataclass(frozen=True, eq=False)
class Setting:
    problem: Problem  # of any one output
    region: Region
    counts: Floats  # of each feature's entries
    keep: Callable[[Floats], Floats]  # may move a vector that will not change out of memory

    @cached_property
    def is_smooth(self) -> bool:
        return self.problem.penalty.is_smooth_on(self.region)

    @cached_property
    def block_size(self) -> int:
        if forced() == "streamed L-BFGS":
            return min(_FORCED_BLOCK, self.counts.size)
        most = _WHOLE_BLOCK if self.counts.size <= _WHOLE_BLOCK else _BLOCK
        return min(_BLOCK_IN_L2_BALL if isinstance(self.region.shape, L2Ball) else most, self.counts.size)

    @property
    def centres_columns(self) -> bool:
        """Whether any are outside the block. Only a free weight can make up for their means."""
        return self.block_size < self.counts.size and (self.problem.has_intercept or self.is_smooth)

    @cached_property
    def row_share(self) -> float:
        """A Gram block that leaves features out need not be exact."""
        may_sample = self.is_smooth and self.problem.is_plain and self.block_size < self.counts.size
        return min(_ROWS_PER_COLUMN * _BLOCK / self.problem.data.shape[0], 1.0) if may_sample else 1.0

    def block_among(self, moving: Integers | None) -> Integers:
        """With all the columns of any linear constraints, if they fit, and else with none of them."""
        block, polyhedron = self._fullest_among(moving), self.region.polyhedron
        if polyhedron is None:
            return block
        return (np.union1d if polyhedron.columns.size <= _WHOLE_BLOCK else np.setdiff1d)(
            block, polyhedron.columns
        )

    def _fullest_among(self, moving: Integers | None) -> Integers:
        """The fullest of the features that are `moving`, and then of the others."""
        if moving is None:
            return self._fullest
        moving = moving[moving < self.counts.size]
        chosen = moving[_largest(self.counts[moving], self.block_size)]
        spare = np.setdiff1d(self._fullest, chosen)
        return np.union1d(chosen, spare[_largest(self.counts[spare], self.block_size - chosen.size)])

    def block_cost(self, block: Integers) -> float:
        """The work of a Gram block, in rounds."""
        rows = self.problem.data.shape[0]
        return work.of_pairs(float(self.counts[block].sum(dtype=np.float64)), rows) / work.of_pass(
            self._entries, 2 * rows
        )

    @cached_property
    def _fullest(self) -> Integers:
        return _largest(self.counts, self.block_size)

    @cached_property
    def _entries(self) -> float:
        return float(self.counts.sum(dtype=np.float64))


def _largest(values: Floats, count: int) -> Integers:
    """Their places, rising."""
    count = min(count, values.size)
    places = np.argpartition(values, -count)[-count:] if count else np.empty(0)
    return np.sort(places).astype(np.int64)
