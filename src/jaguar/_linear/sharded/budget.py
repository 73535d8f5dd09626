"""Fits the solver's vectors, each as long as the model, into the memory that it has."""

import mmap
import os
import warnings
from dataclasses import dataclass

import numpy as np

from jaguar._base.memory import format_size
from jaguar._base.typing import Floats
from jaguar._libsvm.cache import TemporaryStore, explaining_full_disk, write_all
from jaguar._linear.sharded.model import PAIRS

# The vectors that a descent works with at its peak, measured; and those that its model keeps.
_WORKING, _KEPT = 8, 2 * PAIRS
# More outputs in one pass save nothing, since their weights no longer fit the processor's cache.
_MOST_AT_ONCE = 32
# Less than this is not worth a file or a warning, whatever the budget: Python itself takes more.
_NEGLIGIBLE = 2**25


@dataclass(frozen=True)
class Budget:
    at_once: int  # descents that share a pass
    is_short: bool  # whether the model's vectors go to mapped files
    folder: str | os.PathLike[str] | None

    @classmethod
    def of(cls, memory: int, weights: int, descents: int, folder: str | os.PathLike[str] | None) -> "Budget":
        """For descents of so many `weights` each."""
        vector, memory = 8 * weights, max(memory, _NEGLIGIBLE)
        results = (descents - 1) * vector
        if (least := _WORKING * vector + results) > memory:
            warnings.warn(
                f"a model of {descents * weights:,} weights takes about {format_size(least)} to fit, and "
                f"`memory` leaves {format_size(memory)} for it; raise that, or hash the features into fewer",
                stacklevel=1,
            )
        at_once = (memory - results) // ((_WORKING + _KEPT) * vector)
        return cls(max(min(at_once, _MOST_AT_ONCE), 1), at_once < 1, folder)

    def keep(self, vector: Floats) -> Floats:
        """The vector or, if memory is short, a read-only map of it. The file goes when the map does."""
        if not self.is_short:
            return vector
        store = TemporaryStore(self.folder)
        with explaining_full_disk(store.folder):
            write_all(store.file, vector.ravel())
        return np.frombuffer(mmap.mmap(store.file.fileno(), 0, access=mmap.ACCESS_READ)).reshape(vector.shape)
