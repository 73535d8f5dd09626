"""Copies a checked CSC or dense matrix into `Columns`, with no other copy on the way.

`order` lists the rows to keep: row i of the result is row order[i] of the input.
"""

import numpy as np

from jaguar_c.matrix.columns import Columns, allocate

from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int32_t, int64_t

from jaguar_c.matrix.types cimport index_t, value_t

cdef enum:
    SLICE = 1 << 22  # entries to visit between two looks for Ctrl-C
    SHORT = 48  # up to this length, sorting by insertion beats sorting by digits


def from_csc(
    const int64_t[::1] offsets, const index_t[::1] indices, const value_t[::1] data,
    Py_ssize_t n_rows, const int64_t[::1] order,
):
    cdef Py_ssize_t j = 0, m = order.shape[0], n_features = offsets.shape[0] - 1
    new_rows = np.full(n_rows, -1, dtype=np.int32)
    new_rows[np.asarray(order)] = np.arange(m)
    starts, row_array, value_array = allocate(np.diff(offsets, prepend=offsets[0]), m)
    cdef const int32_t[::1] new_row = new_rows
    cdef int64_t[::1] start = starts
    cdef int32_t[::1] rows = row_array, scratch = np.empty(m, dtype=np.int32)
    cdef double[::1] values = value_array, sums = np.zeros(m)
    cdef int64_t[::1] seen_in = np.full(m, -1, dtype=np.int64)
    cdef int64_t k, pause, end = 0
    cdef int32_t i
    while j < n_features:
        pause = offsets[j] + SLICE
        with nogil:
            while j < n_features and offsets[j] < pause:
                for k in range(offsets[j], offsets[j + 1]):
                    i = new_row[indices[k]]
                    if i < 0:
                        continue
                    if seen_in[i] != j:
                        seen_in[i], sums[i], rows[end] = j, 0, i
                        end += 1
                    sums[i] += data[k]
                _sort(&rows[start[j]], end - start[j], &scratch[0], m)
                for k in range(start[j], end):
                    values[k] = sums[rows[k]]
                j += 1
                start[j] = end
        PyErr_CheckSignals()
    return Columns(m, starts, row_array, value_array)


def from_dense(const value_t[:, :] matrix, const int64_t[::1] order):
    cdef Py_ssize_t i, j, first, m = order.shape[0], n_features = matrix.shape[1]
    cdef Py_ssize_t slice_rows = 1 + SLICE // n_features
    counts = np.zeros(n_features + 1, dtype=np.int64)
    cdef int64_t[::1] cursor = counts
    with nogil:
        for i in range(m):
            for j in range(n_features):
                cursor[j + 1] += matrix[order[i], j] != 0
    starts, row_array, value_array = allocate(counts, m)
    cdef int32_t[::1] rows = row_array
    cdef double[::1] values = value_array
    for first in range(0, m, slice_rows):
        with nogil:
            for i in range(first, min(first + slice_rows, m)):
                for j in range(n_features):
                    if matrix[order[i], j] != 0:
                        rows[cursor[j]] = <int32_t>i
                        values[cursor[j]] = matrix[order[i], j]
                        cursor[j] += 1
        PyErr_CheckSignals()
    return Columns(m, starts, row_array, value_array)


cdef void _sort(int32_t *rows, Py_ssize_t length, int32_t *scratch, int64_t limit) noexcept nogil:
    """Sorts rows that lie below `limit`."""
    cdef Py_ssize_t k = 1, place
    cdef int32_t row
    cdef int shift = 0
    while k < length and rows[k - 1] < rows[k]:
        k += 1
    if k < length and length > SHORT:
        while limit >> shift:
            _sort_by_byte(rows, scratch, length, shift)
            _sort_by_byte(scratch, rows, length, shift + 8)
            shift += 16
        return
    for k in range(k, length):
        row, place = rows[k], k
        while place and rows[place - 1] > row:
            rows[place] = rows[place - 1]
            place -= 1
        rows[place] = row


cdef void _sort_by_byte(const int32_t *rows, int32_t *out, Py_ssize_t length, int shift) noexcept nogil:
    cdef int32_t place[257]
    cdef Py_ssize_t k
    for k in range(257):
        place[k] = 0
    for k in range(length):
        place[(rows[k] >> shift & 255) + 1] += 1
    for k in range(256):
        place[k + 1] += place[k]
    for k in range(length):
        out[place[rows[k] >> shift & 255]] = rows[k]
        place[rows[k] >> shift & 255] += 1
