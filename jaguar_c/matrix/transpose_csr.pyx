"""Copies a checked CSR matrix into `Columns`, with no other copy on the way.

Writing each entry straight to its column would miss the cache nearly every time. So the entries are first
dealt to buckets of neighbouring columns, and then each bucket is sorted while it sits in the cache. In
between, an entry's column within its bucket is kept in the upper bits of its row number.
"""

import numpy as np

from jaguar_c.matrix.columns import Columns, allocate

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int32_t, int64_t, uint32_t
from libc.string cimport memcpy

from jaguar_c.kernels cimport PADDING, prefetch
from jaguar_c.matrix.types cimport index_t, value_t

cdef enum:
    SLICE = 1 << 22  # entries to visit between two looks for Ctrl-C
    AHEAD = 24  # entries by which a column's count or bucket is fetched early
    ROWS_AHEAD = 4
    SHARES = 256  # a bucket holds up to one of these; more would write to more pages than the TLB holds
    LEAST_CAPACITY = 1 << 14  # entries
    FEW_COLUMNS = 1024  # up to this many, each is a bucket of its own, which needs no sorting

cdef struct Bucket:
    int64_t first_column, cursor


def from_csr(
    const int64_t[::1] offsets, const index_t[::1] indices, const value_t[::1] data,
    Py_ssize_t n_features, const int64_t[::1] order,
):
    """Row i of the result is row order[i] of the input. No row may be listed twice."""
    counts = np.zeros(n_features + 1, dtype=np.int64)
    cdef int64_t[::1] count_view = counts
    cdef bint may_repeat = _count(offsets, indices, order, count_view)
    starts, rows, values = allocate(counts, order.shape[0])
    cdef _Buckets buckets = _Buckets(counts, rows, values, order.shape[0])
    _deal(buckets, offsets, indices, data, order)
    buckets.sort()
    if may_repeat:
        _merge_repeats(starts, rows, values)
    return Columns(order.shape[0], starts, rows, values)


cdef bint _count(
    const int64_t[::1] offsets, const index_t[::1] indices, const int64_t[::1] order, int64_t[::1] counts
) noexcept:
    """Counts column j's entries in counts[j + 1]. Returns whether a row may name a column twice."""
    cdef Py_ssize_t i, row, m = order.shape[0]
    cdef int64_t k, last = indices.shape[0] - 1
    cdef index_t previous
    cdef bint may_repeat = False, keeps_all = m == offsets.shape[0] - 1
    with nogil:
        for i in range(m):
            previous, row = -1, i if keeps_all else order[i]
            for k in range(offsets[row], offsets[row + 1]):
                prefetch(&counts[indices[min(k + AHEAD, last)] + 1])
                counts[indices[k] + 1] += 1
                may_repeat |= indices[k] <= previous
                previous = indices[k]
    return may_repeat


@cython.final
cdef class _Buckets:
    """Each is one column, or several that hold `capacity` entries at most. Sorting uses up `starts`."""

    cdef int64_t[::1] starts
    cdef uint32_t[::1] rows, bucket_of
    cdef double[::1] values
    cdef Bucket[::1] table
    cdef Py_ssize_t count
    cdef int64_t capacity
    cdef int row_bits

    def __init__(self, int64_t[::1] starts, rows, double[::1] values, n_rows):
        cdef Py_ssize_t j, first = 0, number = 0, d = starts.shape[0] - 1
        self.starts, self.rows, self.values = starts, rows.view(np.uint32), values
        self.row_bits, self.capacity = n_rows.bit_length(), max(starts[d] // SHARES, LEAST_CAPACITY)
        cdef int64_t widest = 1 if d <= FEW_COLUMNS else <int64_t>1 << (32 - self.row_bits)
        # A bucket ends when it is widest, or when it and the next together would pass the capacity.
        most = d // widest + 2 * starts[d] // self.capacity + 2
        self.table = np.empty(most + 1, dtype=[("first_column", np.int64), ("cursor", np.int64)])
        self.bucket_of = np.empty(d, dtype=np.uint32)
        with nogil:
            self.table[0] = Bucket(0, 0)
            for j in range(1, d):
                self.bucket_of[j - 1] = <uint32_t>number
                if j - first == widest or starts[j + 1] - starts[first] > self.capacity:
                    first, number = j, number + 1
                    self.table[number] = Bucket(j, starts[j])
            self.bucket_of[d - 1], self.count = <uint32_t>number, number + 1
            self.table[self.count] = Bucket(d, starts[d])

    cdef sort(self):
        cdef uint32_t[::1] old_rows = np.empty(self.capacity, dtype=np.uint32)
        cdef double[::1] old_values = np.empty(self.capacity)
        cdef Py_ssize_t number = 0
        cdef int64_t pause
        while number < self.count:
            pause = self.table[number].cursor + SLICE
            with nogil:
                while number < self.count and self.table[number].cursor < pause:
                    self.sort_bucket(number, &old_rows[0], &old_values[0])
                    number += 1
            PyErr_CheckSignals()

    cdef void sort_bucket(self, Py_ssize_t number, uint32_t *old_rows, double *old_values) noexcept nogil:
        cdef int64_t first = self.table[number].first_column, end = self.table[number + 1].first_column
        if end - first == 1:
            return
        cdef int64_t k, place, start = self.starts[first], size = self.starts[end] - start
        cdef int64_t *cursors = &self.starts[first]
        cdef uint32_t *rows = &self.rows[0]
        cdef double *values = &self.values[0]
        cdef int bits = self.row_bits
        cdef uint32_t mask = (<uint32_t>1 << bits) - 1
        memcpy(old_rows, rows + start, size * sizeof(uint32_t))
        memcpy(old_values, values + start, size * sizeof(double))
        for k in range(size):
            place = cursors[old_rows[k] >> bits]
            cursors[old_rows[k] >> bits] = place + 1
            prefetch(rows + place + PADDING)
            prefetch(values + place + PADDING)
            rows[place], values[place] = old_rows[k] & mask, old_values[k]


cdef _deal(
    _Buckets buckets, const int64_t[::1] offsets, const index_t[::1] indices, const value_t[::1] data,
    const int64_t[::1] order,
):
    cdef Py_ssize_t i = 0, m = order.shape[0]
    cdef int64_t k, end, place, visited, column, coming, last = indices.shape[0] - 1
    cdef const uint32_t *bucket_of = &buckets.bucket_of[0]
    cdef Bucket *table = &buckets.table[0]
    cdef Bucket *bucket
    cdef uint32_t *rows = &buckets.rows[0]
    cdef double *values = &buckets.values[0]
    cdef int bits = buckets.row_bits
    while i < m:
        visited = 0
        with nogil:
            while i < m and visited < SLICE:
                # The order skips about, which the processor's own prefetcher cannot follow.
                prefetch(&offsets[order[min(i + 2 * ROWS_AHEAD, m - 1)]])
                coming = order[min(i + ROWS_AHEAD, m - 1)]
                for k in range(offsets[coming], min(offsets[coming + 1], offsets[coming] + 32), 8):
                    prefetch(&indices[k])
                    prefetch(&data[k])
                end = offsets[order[i] + 1]
                visited += end - offsets[order[i]]
                for k in range(offsets[order[i]], end):
                    prefetch(&bucket_of[indices[min(k + AHEAD, last)]])
                    column = indices[k]
                    bucket = table + bucket_of[column]
                    place = bucket.cursor
                    bucket.cursor = place + 1
                    prefetch(rows + place + PADDING)
                    prefetch(values + place + PADDING)
                    rows[place] = <uint32_t>(i | (column - bucket.first_column) << bits)
                    values[place] = data[k]
                i += 1
        PyErr_CheckSignals()


cdef void _merge_repeats(int64_t[::1] starts, int32_t[::1] rows, double[::1] values) noexcept:
    """Adds up the entries that share a row and a column, as SciPy reads them."""
    cdef Py_ssize_t j
    cdef int64_t k, first = 0, end = 0
    with nogil:
        for j in range(starts.shape[0] - 1):
            for k in range(first, starts[j + 1]):
                if k > first and rows[k] == rows[end - 1]:
                    values[end - 1] += values[k]
                else:
                    rows[end], values[end] = rows[k], values[k]
                    end += 1
            first, starts[j + 1] = starts[j + 1], end
