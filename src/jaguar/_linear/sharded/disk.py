"""The rows of files on one machine, streamed from their cache."""

import copy
import itertools
from contextlib import closing
from functools import partial
from typing import Any

from jaguar._base.typing import Floats
from jaguar._libsvm.compact import Layout
from jaguar._libsvm.lazy import LibsvmFiles
from jaguar._libsvm.threads import results_in_order
from jaguar._linear.sharded.blocks import rows_of, settled
from jaguar._linear.sharded.shards import Answer, Question, Shards, add_up, for_each_row

# Python with NumPy and SciPy takes about this much, and what the reader leaves in the allocator.
_PROGRAM_BYTES = 10**8
# A thread holds a few numbers for each column of its block, and about this many bytes in all.
_BYTES_PER_COLUMN = 64


class DiskShards(Shards):
    """Each block is mapped for as long as it takes to answer. The number of threads changes no digit."""

    layout: Layout

    def __init__(self, files: LibsvmFiles, weights: Any, offset: Any, threads: int, progress: bool) -> None:
        self._blocks = files.stored(progress)
        self.layout = Layout.of((block.extent for block in self._blocks), files.options)
        self.features, self.folder = self.layout.features, files.cache
        self._weights = for_each_row("sample_weight", weights, self.layout.rows)
        self._offset = for_each_row("offset", offset, self.layout.rows)
        self._starts = [0, *itertools.accumulate(block.extent.rows for block in self._blocks)]
        room = max(files.memory - _PROGRAM_BYTES, files.memory // 2)
        per_thread = _BYTES_PER_COLUMN * max((block.extent.columns for block in self._blocks), default=0)
        # The threads may have a quarter of the memory.
        self._threads = max(min(threads, len(self._blocks), room // 4 // max(per_thread, 1)), 1)
        self._memory = room - room // 4

    def ask(self, question: Question[Answer]) -> Answer:
        tasks = (partial(self._answer, question, number) for number in range(len(self._blocks)))
        with closing(results_in_order(tasks, self._threads, self._threads + 1)) as answers:
            return add_up(question.zero(), answers)

    def with_weights(self, weights: Floats) -> Shards:
        twin = copy.copy(self)
        twin._weights = weights
        return twin

    def memory(self) -> int:
        return self._memory

    def _answer(self, question: Question[Answer], number: int) -> Answer:
        rows = slice(*self._starts[number : number + 2])
        parsed = self._blocks[number].load()
        return question(
            settled(
                parsed, self.layout, rows_of(self._weights, rows), rows_of(self._offset, rows), rows.start
            )
        )
