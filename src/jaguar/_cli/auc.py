"""The area under the ROC curve of any number of rows, in bounded memory."""

import math

import numpy as np
from numpy.typing import NDArray

from jaguar._base.typing import Floats, Integers

# Up to this many distinct scores the area is exact. Beyond, scores that share their leading bits are tied.
_MOST_LEVELS = 1 << 20


class Auc:
    """Counts the positive and the negative rows at each level of the score."""

    def __init__(self) -> None:
        self._levels: Integers = np.empty(0, np.int64)
        self._counts: Floats = np.empty((2, 0))
        self._dropped_bits = 0
        self._waiting: list[tuple[Integers, NDArray[np.bool_]]] = []
        self._waiting_rows = 0

    def add(self, is_positive: NDArray[np.bool_], scores: Floats) -> None:
        # The bits of a positive float, read as an integer, rise with it.
        magnitudes = np.abs(scores).view(np.int64)
        self._waiting.append((np.where(scores < 0, -magnitudes, magnitudes), is_positive))
        self._waiting_rows += scores.size
        if self._waiting_rows >= _MOST_LEVELS:
            self._merge()

    def value(self) -> float:
        """NaN unless both classes have been seen."""
        self._merge()
        negatives, positives = self._counts
        pairs = float(negatives.sum() * positives.sum())
        return float(positives @ (np.cumsum(negatives) - negatives / 2)) / pairs if pairs else math.nan

    def _merge(self) -> None:
        levels = np.concatenate([self._levels, *(new >> self._dropped_bits for new, _ in self._waiting)])
        counts = np.hstack([self._counts, *([~is_positive, is_positive] for _, is_positive in self._waiting)])
        self._waiting, self._waiting_rows = [], 0
        if not levels.size:
            return
        order = np.argsort(levels)
        levels = levels[order]
        while (starts := np.flatnonzero(np.append(True, levels[1:] != levels[:-1]))).size > _MOST_LEVELS:
            levels >>= 1
            self._dropped_bits += 1
        self._levels, self._counts = levels[starts], np.add.reduceat(counts[:, order], starts, axis=1)
