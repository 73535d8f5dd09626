"""A dense array of floats or doubles, read where it lies, with the products of `Rows`.

The sums are in doubles, whatever the entries are. Each pass takes the rows in blocks that stay in the cache,
so it reads memory once however many products it makes.
"""

import numpy as np

from jaguar_c.aligned import aligned_empty

cimport cython
from libc.math cimport sqrt
from libc.stdint cimport int64_t

from jaguar_c.kernels cimport PANEL, Kernels, Lines, active_kernels, prefetch
from jaguar_c.matrix.rows cimport check_sizes
from jaguar_c.matrix.types cimport value_t

cdef enum:
    MOST_ROWS = 1024  # in a block
    BLOCK_BYTES = 1 << 14
    GRAM_ROWS = 128  # so many rows of a panel stay in the nearest cache


@cython.final
cdef class Dense:
    """The array's rows or its columns must be contiguous."""

    cdef readonly Py_ssize_t n_rows, n_features
    cdef Py_ssize_t row_stride, column_stride, block
    cdef const char *data
    cdef bint is_single, is_by_rows
    cdef object array

    def __init__(self, array):
        if array.dtype not in (np.float32, np.float64) or array.itemsize not in array.strides:
            raise ValueError("the array must hold floats or doubles, in contiguous rows or columns")
        self.array, self.data = array, <const char *><size_t>array.ctypes.data
        (self.n_rows, self.n_features), (self.row_stride, self.column_stride) = array.shape, array.strides
        self.is_single, self.is_by_rows = array.itemsize == 4, self.column_stride == array.itemsize
        self.block = MOST_ROWS
        if self.is_by_rows:
            self.block = min(4 + BLOCK_BYTES // (self.n_features * array.itemsize) // 4 * 4, MOST_ROWS)

    cdef void multiply(
        self, Py_ssize_t first, Py_ssize_t last, bint transposes, const double *v, bint squares, double *out
    ) noexcept nogil:
        """out += B @ v, or B.T @ v, for the block B that begins at `first`, or its squares."""
        cdef Py_ssize_t rows = min(self.block, last - first)
        cdef const char *start = self.data + first * self.row_stride
        cdef const Kernels *kernels = active_kernels()
        cdef Lines lines = Lines(start, self.column_stride, self.n_features, rows, self.is_single)
        if self.is_by_rows:
            lines = Lines(start, self.row_stride, rows, self.n_features, self.is_single)
        if transposes == self.is_by_rows:
            kernels.add_lines(&lines, v, squares, out)
        else:
            kernels.add_dots(&lines, v, squares, out)

    cdef void fill(
        self, const double *w, double intercept, bint squares, Py_ssize_t first, Py_ssize_t last, double *out
    ) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(min(self.block, last - first)):
            out[i] = intercept
        self.multiply(first, last, False, w, squares, out)

    def times(self, const double[::1] w, double[::1] out, Py_ssize_t first, Py_ssize_t last):
        cdef bint has_intercept = w.shape[0] > self.n_features
        check_sizes(self, first, last, (out.shape[0],), (w.shape[0] + (not has_intercept),))
        cdef double intercept = w[self.n_features] if has_intercept else 0
        with nogil:
            while first < last:
                self.fill(&w[0], intercept, False, first, last, &out[first])
                first += self.block

    def times_each(
        self, const double[:, ::1] weights, double[:, ::1] out, Py_ssize_t first, Py_ssize_t last
    ):
        """out = X @ weights.T, where each row of the weights ends with an intercept."""
        cdef Py_ssize_t i, k, count = weights.shape[0]
        check_sizes(self, first, last, (out.shape[0] * (out.shape[1] == count),), (weights.shape[1],))
        cdef double z[MOST_ROWS]
        with nogil:
            while first < last:
                for k in range(count):
                    self.fill(&weights[k, 0], weights[k, self.n_features], False, first, last, z)
                    for i in range(min(self.block, last - first)):
                        out[first + i, k] = z[i]
                first += self.block

    def add_transposed_each(
        self, const double[:, ::1] values, bint squares, double[:, ::1] out, Py_ssize_t first, Py_ssize_t last
    ):
        """out += values.T @ X, or the same with the squares of X."""
        cdef Py_ssize_t i, k, count = out.shape[0]
        check_sizes(self, first, last, (values.shape[0] * (values.shape[1] == count),), (out.shape[1],))
        cdef double amounts[MOST_ROWS]
        cdef double total
        with nogil:
            while first < last:
                for k in range(count):
                    total = 0
                    for i in range(min(self.block, last - first)):
                        amounts[i] = values[first + i, k]
                        total += amounts[i]
                    self.multiply(first, last, True, amounts, squares, &out[k, 0])
                    out[k, self.n_features] += total
                first += self.block

    def squared_norms(self, const double[::1] scales, double[::1] out, Py_ssize_t first, Py_ssize_t last):
        if scales is None:
            scales = np.ones(self.n_features)
        check_sizes(self, first, last, (out.shape[0],), (scales.shape[0] + 1,))
        with nogil:
            while first < last:
                self.fill(&scales[0], 0, True, first, last, &out[first])
                first += self.block

    def add_transposed(self, const double[::1] values, double[::1] out, Py_ssize_t first, Py_ssize_t last):
        check_sizes(self, first, last, (values.shape[0],), (out.shape[0],))
        out[self.n_features] += np.asarray(values[first:last]).sum()
        with nogil:
            while first < last:
                self.multiply(first, last, True, &values[first], False, &out[0])
                first += self.block

    def add_gram_product(
        self, const double[::1] weights, const double[::1] w, double[::1] out,
        Py_ssize_t first, Py_ssize_t last,
    ):
        check_sizes(self, first, last, (weights.shape[0],), (w.shape[0], out.shape[0] - 1))
        cdef double amounts[MOST_ROWS]
        cdef double z, total = 0, squares = 0
        cdef Py_ssize_t i
        with nogil:
            while first < last:
                self.fill(&w[0], w[self.n_features], False, first, last, amounts)
                for i in range(min(self.block, last - first)):
                    z = amounts[i]
                    amounts[i] = weights[first + i] * z
                    total, squares = total + amounts[i], squares + amounts[i] * z
                self.multiply(first, last, True, amounts, False, &out[0])
                first += self.block
            out[self.n_features] += total
            out[self.n_features + 1] += squares

    def add_moments(
        self, const double[::1] slopes, const double[::1] weights, out, Py_ssize_t first, Py_ssize_t last
    ):
        check_sizes(self, first, last, (slopes.shape[0], weights.shape[0]), (len(out),))
        moments = np.zeros((3, self.n_features + 1))
        moments[0, self.n_features] = np.asarray(slopes[first:last]).sum()
        moments[1:, self.n_features] = np.asarray(weights[first:last]).sum()
        cdef double[:, ::1] sums = moments
        with nogil:
            while first < last:
                self.multiply(first, last, True, &slopes[first], False, &sums[0, 0])
                self.multiply(first, last, True, &weights[first], True, &sums[1, 0])
                self.multiply(first, last, True, &weights[first], False, &sums[2, 0])
                first += self.block
        out += moments.T


def add_gram(
    const value_t[:, :] array, const double[::1] weights, const int64_t[::1] features,
    const double[::1] shifts, double[:, ::1] out, Py_ssize_t first, Py_ssize_t last,
):
    """For B = array[first:last, features] - shifts, adds B.T @ diag(weights) @ B.

    One more row of `out` gets weights @ B. The features must be in range.
    """
    cdef Py_ssize_t i, j, k, panel, count, n = features.shape[0], side = (n + PANEL) // PANEL * PANEL
    if not 0 <= first <= last <= array.shape[0] == weights.shape[0] or not (
        shifts.shape[0] == n == out.shape[0] - 1 == out.shape[1]
    ):
        raise ValueError("the arrays differ in length")
    total, memory = np.zeros((side, side)), aligned_empty(GRAM_ROWS * side, np.float64)
    memory.fill(0)
    cdef double[:, ::1] sums = total
    cdef double[::1] panels = memory
    cdef Py_ssize_t rows[GRAM_ROWS]
    cdef double roots[GRAM_ROWS]
    cdef double *to
    cdef const value_t *line
    cdef const value_t *coming
    with nogil:
        while first < last:
            count = 0
            while first < last and count < GRAM_ROWS:
                rows[count], count, first = first, count + (weights[first] != 0), first + 1
            to = &panels[(n - n % PANEL) * count + n % PANEL]
            for i in range(count):
                to[i * PANEL] = roots[i] = sqrt(weights[rows[i]])
            if array.strides[1] == sizeof(value_t):
                for i in range(count):
                    line, coming = &array[rows[i], 0], &array[rows[min(i + 4, count - 1)], 0]
                    for panel in range(side // PANEL):
                        k = panel * PANEL
                        to = &panels[k * count + i * PANEL]
                        for j in range(k, min(k + PANEL, n), 8):
                            prefetch(coming + features[j])
                        for j in range(k, min(k + PANEL, n)):
                            to[j - k] = (line[features[j]] - shifts[j]) * roots[i]
            else:
                for j in range(n):
                    line, to = &array[0, features[j]], &panels[(j - j % PANEL) * count + j % PANEL]
                    for i in range(count):
                        to[i * PANEL] = (line[rows[i]] - shifts[j]) * roots[i]
            active_kernels().add_gram(&panels[0], count, n + 1, &sums[0, 0])
        for j in range(n):
            out[n, j] += sums[j, n]
            out[j, j] += sums[j, j]
            for k in range(j + 1, n):
                out[j, k] += sums[j, k]
                out[k, j] += sums[j, k]
