"""The order in which a sweep visits the features."""

import numpy as np

from jaguar_c.matrix.columns cimport Columns
from jaguar_c.rng cimport Stream, below, open_stream

cdef enum:
    FEWEST_BLOCKS = 4096  # with fewer, the order is too nearly cyclic, which is slow to converge
    LARGEST_BLOCK = 1024  # entries; by then a block is read at the speed of a stream
    LENGTHS = 16  # columns shorter than this are grouped by length


cdef class WorkingSet:
    """The features marked in `wanted`, or all, in blocks of neighbours that are shuffled for each sweep.

    A long column is a block of its own. Within a block, columns of one length follow each other, so that
    the processor can predict their loops.
    """

    def __init__(self, Columns columns, const unsigned char[::1] wanted=None):
        cdef const int64_t *starts = columns.table.starts
        cdef Py_ssize_t j, size = 0, blocks = 0, first = 0, d = columns.n_features
        cdef int64_t entries = 0, filled = 0
        cdef bint takes_all = wanted is None
        if not takes_all and wanted.shape[0] < d:
            raise ValueError("there must be a mark for each feature")
        cdef int64_t[::1] order = np.empty(d + 1, dtype=np.int64)
        with nogil:
            for j in range(d):
                order[size] = j
                entries += (starts[j + 1] - starts[j]) * (takes_all or wanted[j] != 0)
                size += takes_all or wanted[j] != 0
        cdef int64_t capacity = max(1, min((entries + size) // FEWEST_BLOCKS, LARGEST_BLOCK))
        cdef int64_t[::1] block_starts = np.zeros(min(size, (entries + size) // capacity) + 2, dtype=np.int64)
        with nogil:
            for j in range(size):
                filled += starts[order[j] + 1] - starts[order[j]] + 1
                if filled >= capacity or j + 1 == size:
                    _group_by_length(&order[first], j + 1 - first, starts)
                    blocks, first, filled = blocks + 1, j + 1, 0
                    block_starts[blocks] = first
        self.order, self.block_starts, self.turns = order, block_starts, np.empty(blocks, dtype=np.int64)
        self.size, self.entries, self.n_features = size, entries, d

    cdef void shuffle(self, uint64_t seed, uint64_t purpose) noexcept nogil:
        """Fills `turns` with the blocks, in an order that depends on the two numbers alone."""
        cdef Stream stream = open_stream(seed, purpose)
        cdef Py_ssize_t block, other
        for block in range(self.turns.shape[0]):
            other = below(&stream, block + 1)
            self.turns[block] = self.turns[other]
            self.turns[other] = block


cdef void _group_by_length(int64_t *features, Py_ssize_t count, const int64_t *starts) noexcept nogil:
    cdef int64_t unsorted[LARGEST_BLOCK]
    cdef int group[LARGEST_BLOCK]
    cdef int place[LENGTHS + 2]
    cdef Py_ssize_t k
    if count < LENGTHS:
        return
    for k in range(LENGTHS + 2):
        place[k] = 0
    for k in range(count):
        unsorted[k] = features[k]
        group[k] = <int>min(starts[features[k] + 1] - starts[features[k]], LENGTHS)
        place[group[k] + 1] += 1
    for k in range(LENGTHS):
        place[k + 1] += place[k]
    for k in range(count):
        features[place[group[k]]] = unsorted[k]
        place[group[k]] += 1
