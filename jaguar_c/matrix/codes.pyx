"""A matrix of zeros and ones, stored as the columns of each row's ones.

Each product takes the rows from `first` up to `last`, so that threads can share it. A vector over the
columns has one more entry, for the code that stands for no column.
"""

import numpy as np

from libc.stdint cimport int32_t, uint16_t, uint32_t

ctypedef fused code_t:
    uint16_t
    uint32_t


def add_times(
    const code_t[:, ::1] codes, const double[::1] w, double[::1] out, Py_ssize_t first, Py_ssize_t last
):
    """out += X @ w"""
    _check(codes, first, last, out.shape[0])
    cdef Py_ssize_t i, k, count = codes.shape[1]
    cdef const code_t *row
    cdef double even, odd
    with nogil:
        for i in range(first, last):
            row = &codes[i, 0]
            even, odd = out[i], w[row[count - 1]] if count & 1 else 0
            for k in range(0, count - 1, 2):
                even += w[row[k]]
                odd += w[row[k + 1]]
            out[i] = even + odd


def add_transposed(
    const code_t[:, ::1] codes, const double[::1] values, double[::1] out, Py_ssize_t first, Py_ssize_t last
):
    """out += X.T @ values"""
    _check(codes, first, last, values.shape[0])
    cdef Py_ssize_t i, k, count = codes.shape[1]
    cdef const code_t *row
    cdef double value
    with nogil:
        for i in range(first, last):
            row, value = &codes[i, 0], values[i]
            for k in range(count if value != 0 else 0):
                out[row[k]] += value


def add_gram(
    const code_t[:, ::1] codes, const double[::1] weights, const int32_t[::1] places, double[:, ::1] out,
    Py_ssize_t first, Py_ssize_t last,
):
    """Adds an A for which A + A.T is X.T @ diag(weights) @ X, but for a diagonal that is twice as large.

    Column j has the row places[j] of it, or none if that is negative.
    """
    _check(codes, first, last, weights.shape[0])
    if not np.max(places) < min(out.shape[0], out.shape[1]):
        raise ValueError("a place is out of range")
    cdef int32_t[::1] buffer = np.empty(codes.shape[1], dtype=np.int32)
    cdef int32_t *kept = &buffer[0]
    cdef Py_ssize_t i, j, k, count
    cdef double weight
    cdef double *line
    cdef double *other
    with nogil:
        for i in range(first, last):
            weight, count = weights[i], 0
            for k in range(codes.shape[1] if weight != 0 else 0):
                kept[count] = places[codes[i, k]]
                count += kept[count] >= 0
            # Two lines at a time share the reading of the places.
            for j in range(count & 1, count, 2):
                line, other = &out[kept[j], 0], &out[kept[j + 1], 0]
                for k in range(j + 1):
                    line[kept[k]] += weight
                    other[kept[k]] += weight
                other[kept[j + 1]] += weight
            if count & 1:
                out[kept[0], kept[0]] += weight


cdef int _check(const code_t[:, ::1] codes, Py_ssize_t first, Py_ssize_t last, Py_ssize_t rows) except -1:
    """The codes themselves are the caller's to check, once."""
    if not (0 <= first <= last <= codes.shape[0] == rows and codes.shape[1]):
        raise ValueError("the rows are out of range, or the arrays differ in length")
    return 0
