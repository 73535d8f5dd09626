"""A linear problem whose rows are in shards."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaguar._base.typing import Floats, Integers
from jaguar._constraints.region import Region
from jaguar._constraints.sets import L2Ball
from jaguar._linear.sharded.evaluation import RowLoss
from jaguar._linear.sharded.shards import Shards
from jaguar._linear.sharded.survey import AskLogSizes
from jaguar._problem.objective import Objective

# Up to this many features the Gram block holds them all, and the model is Newton's.
_WHOLE_BLOCK, _BLOCK = 1024, 512
# The block is factored anew for each multiplier of an L2 ball.
_BLOCK_IN_L2_BALL = 128
# A row's loss values cost about as much as this many entries.
_ROW_WORK = 20


@dataclass(frozen=True, eq=False)
class Problem:
    """What all the outputs share. `objective` has stand-in rows, with the true rows' classes and scale."""

    shards: Shards
    row_loss: RowLoss
    objective: Objective
    region: Region
    counts: NDArray[np.float32]  # of each feature's entries
    rows: int
    keep: Callable[[Floats], Floats]  # may move a vector that will not change out of memory

    @cached_property
    def is_smooth(self) -> bool:
        """Whether the model's minimum solves a linear system."""
        return self.region.is_unconstrained and not self.objective.l1

    @cached_property
    def penalty_weights(self) -> NDArray[Any]:
        """For each coordinate, in a byte if they are all 1 or 0."""
        if self.objective.feature_weights is not None:
            return self.objective.penalty_weight
        weights = np.ones(self.region.size, np.bool_)
        weights[self.region.coupled :] = False
        return weights

    @cached_property
    def column_sizes(self) -> Floats:
        """Each column's root mean square, if all its entries had their geometric mean."""
        logs, counts = self.shards.ask(AskLogSizes(self.counts.size)).values
        counts = np.maximum(counts, 1)
        return np.asarray(np.exp(logs / counts) * np.sqrt(counts / self.rows))

    @cached_property
    def block_size(self) -> int:
        most = _WHOLE_BLOCK if self.counts.size <= _WHOLE_BLOCK else _BLOCK
        return min(_BLOCK_IN_L2_BALL if isinstance(self.region.shape, L2Ball) else most, self.counts.size)

    @property
    def centres_columns(self) -> bool:
        """Whether any are outside the block. Only a free weight can make up for their means."""
        return self.block_size < self.counts.size and (self.objective.has_intercept or self.is_smooth)

    def block_among(self, moving: Integers | None) -> Integers:
        """The fullest of the features that are `moving`, and then of the others."""
        if moving is None:
            return self._fullest
        moving = moving[moving < self.counts.size]
        chosen = moving[_largest(self.counts[moving], self.block_size)]
        spare = np.setdiff1d(self._fullest, chosen)
        return np.union1d(chosen, spare[_largest(self.counts[spare], self.block_size - chosen.size)])

    def block_cost(self, block: Integers) -> float:
        """The work of a Gram block, in rounds."""
        in_row = float(self.counts[block].sum(dtype=np.float64)) / self.rows
        return in_row**2 / 4 / (self._entries / self.rows + _ROW_WORK)

    @cached_property
    def _fullest(self) -> Integers:
        return _largest(self.counts, self.block_size)

    @cached_property
    def _entries(self) -> float:
        return float(self.counts.sum(dtype=np.float64))


def _largest(values: NDArray[np.float32], count: int) -> Integers:
    """Their places, rising."""
    count = min(count, values.size)
    places = np.argpartition(values, -count)[-count:] if count else np.empty(0)
    return np.sort(places).astype(np.int64)
