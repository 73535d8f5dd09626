"""The quadratic model's curvature among a few features: the matrix X' diag(c) X."""

import numpy as np

cimport cython
from libc.stdint cimport int32_t, int64_t

from jaguar_c.matrix.columns cimport Columns, ColumnTable
from jaguar_c.kernels cimport PADDING, Column, Kernels, active_kernels

cdef enum:
    BLOCK = 1 << 15  # numbers in a dense block of rows, which must stay in the cache
    FEWEST_ROWS = 96  # in a block, or reading the result again for each would take longer than the sums
    SLICE = 1 << 27  # operations between two calls of `poll`


def gram(Columns columns, const int64_t[::1] features, const double[::1] curvatures, bint centre, poll):
    """The matrix, with the columns centred by the weights c if `centre`; and their means, or zeros.

    It is cheapest when the longest columns come first.
    """
    if curvatures.shape[0] != columns.n_rows or not len(features):
        raise ValueError("there must be a curvature for each row, and a feature")
    if not 0 <= np.min(features) <= np.max(features) < columns.n_features:
        raise ValueError("a feature is out of range")
    cdef _Builder builder = _Builder(columns, features, curvatures)
    cdef double total = np.sum(curvatures)
    cdef Py_ssize_t first = 0, n = features.shape[0]
    cdef int64_t work
    if centre:
        builder.shift_full_columns(total)
    while first < columns.n_rows:
        work = 0
        with nogil:
            while first < columns.n_rows and work < SLICE:
                work += n * builder.add_block(first)
                first += builder.block.shape[0]
        poll()
    sums = np.asarray(builder.sums) if centre else np.zeros(n)
    matrix = np.empty((n, n))
    cdef double[:, ::1] out = matrix
    cdef const double[::1] sum_view = sums
    cdef Py_ssize_t j, k
    with nogil:
        for j in range(n):
            for k in range(j + 1):
                out[j, k] = out[k, j] = builder.triangle[j, k] - sum_view[j] / total * sum_view[k]
    return matrix, np.asarray(builder.shifts) + sums / total


@cython.final
cdef class _Builder:
    """Spreads a block of rows into a dense array. Each entry then adds one of its rows to the result."""

    cdef ColumnTable table
    cdef const Kernels *kernels
    cdef const int64_t[::1] features
    cdef const double[::1] curvatures
    cdef double[:, ::1] triangle, block
    cdef double[::1] shifts, sums, values
    cdef int32_t[::1] rows
    cdef int64_t[::1] cursors, ends

    def __init__(self, Columns columns, const int64_t[::1] features, const double[::1] curvatures):
        cdef Py_ssize_t n = features.shape[0], stride = _padded(n)
        height = min(max(FEWEST_ROWS, BLOCK // stride), columns.n_rows)
        self.table, self.kernels = columns.table, active_kernels()
        self.features, self.curvatures = features, curvatures
        self.triangle, self.block = _aligned_zeros(n, stride), _aligned_zeros(height, stride)
        self.shifts, self.sums = np.zeros(n), np.zeros(n)
        self.values, self.rows = np.empty(height * n), np.empty(height * n, dtype=np.int32)
        self.cursors, self.ends = columns.starts[np.asarray(features)], np.empty(n, dtype=np.int64)

    cdef void shift_full_columns(self, double total) noexcept nogil:
        """Centring afterwards would cancel most digits of a column whose mean is far from 0."""
        cdef Py_ssize_t i, j, m = self.curvatures.shape[0]
        cdef const double *values
        cdef double mean
        for j in range(self.features.shape[0]):
            if self.table.starts[self.features[j] + 1] - self.cursors[j] == m:
                values, mean = self.table.values + self.cursors[j], 0
                for i in range(m):
                    mean += self.curvatures[i] * (values[i] - values[0])
                self.shifts[j] = values[0] + mean / total

    cdef int64_t add_block(self, Py_ssize_t first) noexcept nogil:
        """Returns the number of entries in the block."""
        cdef Py_ssize_t j, row, height = self.block.shape[0], stride = self.block.shape[1]
        cdef int64_t k, end, count = 0
        cdef double *block = &self.block[0, 0]
        cdef double *values = &self.values[0]
        cdef int32_t *rows = &self.rows[0]
        cdef double total, shift, weighted
        cdef Column part
        for j in range(self.features.shape[0]):
            k, end, total, shift = self.cursors[j], self.table.starts[self.features[j] + 1], 0, self.shifts[j]
            while k < end and self.table.rows[k] < first + height:
                row = self.table.rows[k] - first
                rows[count], values[count] = <int32_t>row, self.table.values[k] - shift
                block[row * stride + j] = weighted = self.curvatures[first + row] * values[count]
                total, k, count = total + weighted, k + 1, count + 1
            self.cursors[j], self.ends[j] = k, count
            self.sums[j] += total
        k = 0
        for j in range(self.features.shape[0]):
            part.rows, part.values, part.length = rows + k, values + k, self.ends[j] - k
            if part.length:
                self.kernels.add_rows(&self.triangle[j, 0], _padded(j + 1), block, stride, &part)
            k = self.ends[j]
        end = 0
        for j in range(self.features.shape[0]):
            for k in range(end, self.ends[j]):
                block[rows[k] * stride + j] = 0
            end = self.ends[j]
        return count


cdef inline Py_ssize_t _padded(Py_ssize_t count) noexcept nogil:
    return (count + PADDING - 1) // PADDING * PADDING


def _aligned_zeros(rows, stride):
    buffer = np.zeros(rows * stride + PADDING)
    offset = -buffer.ctypes.data % 64 // 8
    return buffer[offset:offset + rows * stride].reshape(rows, stride)
