"""A matrix stored by columns, which every solver of a linear problem reads and none changes."""

import numpy as np

from jaguar_c.aligned import aligned_empty

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport fabs
from libc.string cimport memcpy

from jaguar_c.kernels cimport PADDING, Kernels, active_kernels, prefetch
from jaguar_c.matrix.rows cimport Row, row_times

# Entries to visit between two looks for Ctrl-C.
cdef int64_t SLICE = 1 << 24
# A product adds to this many rows at a time, which stay in the processor's cache.
cdef Py_ssize_t BAND = 1 << 19
# Each band visits every column, which pays if it finds this many entries in the average one.
cdef int64_t LEAST_SEGMENT = 8


cdef class Columns:
    """The features' columns, each with rising rows, then a column of ones for the intercept.

    `rows` and `values` hold the features up to `starts[-1]`, and come from `allocate`.
    """

    def __init__(self, Py_ssize_t n_rows, starts, rows, values):
        end = starts[len(starts) - 1]
        if min(len(rows), len(values)) < _room(end, n_rows):
            raise ValueError("there is no room for the intercept's column")
        rows[end:end + n_rows], values[end:end + n_rows] = np.arange(n_rows), 1.0
        rows[end + n_rows:], values[end + n_rows:] = 0, 0.0
        self.n_rows, self.n_features = n_rows, len(starts) - 1
        self.starts, self.rows, self.values = np.append(starts, end + n_rows), rows, values
        cdef const int64_t[::1] start_view = self.starts
        cdef const int32_t[::1] row_view = rows
        cdef const double[::1] value_view = values
        self.table = ColumnTable(&start_view[0], &row_view[0], &value_view[0])

    def times(self, const double[::1] w):
        """X @ w, for a w with or without an intercept."""
        if w.shape[0] > self.n_features + 1:
            raise ValueError("w is too long")
        product = np.zeros(self.n_rows)
        cdef double[::1] out = product
        cdef int64_t mean_length = self.table.starts[self.n_features] // self.n_features
        cdef Py_ssize_t bands = min(1 + (self.n_rows - 1) // BAND, mean_length // LEAST_SEGMENT)
        if bands > 1:
            self.add_in_bands(w, out, 1 + (self.n_rows - 1) // bands)
            return product
        cdef const Kernels *kernels = active_kernels()
        cdef Column column
        cdef Py_ssize_t j = 0
        cdef int64_t pause
        while j < w.shape[0]:
            pause = self.table.starts[j] + SLICE
            with nogil:
                while j < w.shape[0] and self.table.starts[j] < pause:
                    if w[j] != 0:
                        column = column_at(&self.table, j)
                        kernels.add_column(&out[0], 1, &column, w[j])
                    j += 1
            PyErr_CheckSignals()
        return product

    cdef add_in_bands(self, const double[::1] w, double[::1] out, Py_ssize_t band):
        """out += X @ w, for `band` rows at a time. Each row's terms are still added from the left."""
        cdef int64_t[::1] cursors = self.starts.copy()
        cdef const int32_t *rows = self.table.rows
        cdef const double *values = self.table.values
        cdef Py_ssize_t j, limit = 0, size = w.shape[0]
        cdef int64_t k, end
        cdef double amount
        while limit < self.n_rows:
            limit += band
            with nogil:
                for j in range(size):
                    amount = w[j]
                    if amount == 0:
                        continue
                    k = cursors[min(j + 8, size)]
                    prefetch(rows + k)
                    prefetch(values + k)
                    k, end = cursors[j], self.table.starts[j + 1]
                    while k < end and rows[k] < limit:
                        out[rows[k]] += amount * values[k]
                        k += 1
                    cursors[j] = k
            PyErr_CheckSignals()

    def transposed_times(self, const double[::1] values):
        """X.T @ values, and then their sum."""
        if values.shape[0] != self.n_rows:
            raise ValueError("there must be a value for each row")
        sums = np.empty(self.n_features + 1)
        cdef double[::1] out = sums
        cdef Py_ssize_t j
        cdef Column column
        with nogil:
            for j in range(self.n_features + 1):
                column = column_at(&self.table, j)
                out[j] = _times(column, &values[0])
        return sums

    def some_transposed_times(self, const double[::1] values, const int64_t[::1] features):
        """X[:, features].T @ values"""
        if values.shape[0] != self.n_rows:
            raise ValueError("there must be a value for each row")
        _check_features(features, self.n_features)
        sums = np.empty(features.shape[0])
        cdef double[::1] out = sums
        cdef Py_ssize_t at
        cdef Column column
        with nogil:
            for at in range(features.shape[0]):
                column = column_at(&self.table, features[at])
                out[at] = _times(column, &values[0])
        return sums

    def squared_norms(self, const double[::1] scales):
        """X**2 @ scales"""
        if scales.shape[0] != self.n_features:
            raise ValueError("there must be a scale for each feature")
        norms = np.zeros(self.n_rows)
        cdef double[::1] out = norms
        cdef Py_ssize_t j, k
        cdef Column column
        with nogil:
            for j in range(self.n_features):
                column = column_at(&self.table, j)
                for k in range(column.length):
                    out[column.rows[k]] += scales[j] * column.values[k] * column.values[k]
        return norms

    def take(self, const int64_t[::1] features):
        """A copy of X[:, features]."""
        _check_features(features, self.n_features)
        chosen = np.asarray(features)
        arrays = allocate(np.append(0, self.starts[chosen + 1] - self.starts[chosen]), self.n_rows)
        cdef const int64_t[::1] starts = arrays[0]
        cdef int32_t[::1] rows = arrays[1]
        cdef double[::1] values = arrays[2]
        cdef Py_ssize_t at
        cdef Column column
        with nogil:
            for at in range(features.shape[0]):
                column = column_at(&self.table, features[at])
                memcpy(&rows[starts[at]], column.rows, column.length * sizeof(int32_t))
                memcpy(&values[starts[at]], column.values, column.length * sizeof(double))
        return Columns(self.n_rows, *arrays)

    def moments(self, slopes, curvatures):
        """The sums of slopes * x, curvatures * x^2 and curvatures * x, for each column x and the ones."""
        if not len(slopes) == len(curvatures) == self.n_rows:
            raise ValueError("there must be an entry for each row")
        sums, positive = np.empty((self.n_features + 1, 3)), np.maximum(curvatures, 1e-200)
        cdef const double[:, ::1] pairs = np.stack([slopes / positive, positive], axis=1)
        cdef double[:, ::1] out = sums
        cdef const Kernels *kernels = active_kernels()
        cdef Py_ssize_t j
        cdef Column column
        with nogil:
            for j in range(self.n_features + 1):
                column = column_at(&self.table, j)
                kernels.moments(&pairs[0, 0], &column, 0, &out[j, 0])
        return sums

    def power_sums(self, const double[::1] weights, int power):
        """For each column and the intercept's, the sum of weights * x, or of weights * |x|^power."""
        if weights.shape[0] != self.n_rows or not 1 <= power <= 3:
            raise ValueError("there must be a weight for each row, and a power of 1, 2 or 3")
        sums = np.empty(self.n_features + 1)
        cdef double[::1] out = sums
        cdef Py_ssize_t j = 0
        cdef int64_t pause
        while j <= self.n_features:
            pause = self.table.starts[j] + SLICE
            with nogil:
                while j <= self.n_features and self.table.starts[j] < pause:
                    out[j] = _power_sum(column_at(&self.table, j), &weights[0], power)
                    j += 1
            PyErr_CheckSignals()
        return sums

    def largest_entries(self):
        """For each column and the intercept's, the largest absolute value."""
        maxima = np.empty(self.n_features + 1)
        cdef double[::1] out = maxima
        cdef Py_ssize_t j
        cdef int64_t k
        cdef double largest
        with nogil:
            for j in range(self.n_features + 1):
                largest = 0
                for k in range(self.table.starts[j], self.table.starts[j + 1]):
                    largest = max(largest, fabs(self.table.values[k]))
                out[j] = largest
        return maxima


def allocate(counts, Py_ssize_t n_rows):
    """Turns `counts`, which begin with a 0, into starts. Returns a copy, and room for the entries."""
    np.cumsum(counts, out=counts)
    size = _room(counts[len(counts) - 1], n_rows)
    return counts.copy(), aligned_empty(size, np.int32), aligned_empty(size, np.float64)


cdef _check_features(const int64_t[::1] features, Py_ssize_t count):
    cdef Py_ssize_t at
    for at in range(features.shape[0]):
        if not 0 <= features[at] < count:
            raise ValueError("a feature is out of range")


cdef inline double _times(Column column, const double *values) noexcept nogil:
    cdef Row row = Row(column.rows, <const char *>column.values, column.length, 1, False, False, NULL)
    return row_times(row, values)


cdef inline int64_t _room(int64_t entries, Py_ssize_t n_rows) noexcept:
    """For the features' entries, the intercept's column and what a kernel may read past it."""
    return entries + n_rows + PADDING


cdef inline double _power_sum(Column column, const double *weights, int power) noexcept nogil:
    cdef double total = 0, x
    cdef Py_ssize_t k
    for k in range(column.length):
        x = column.values[k]
        if power > 1:
            x = x * x if power == 2 else x * x * fabs(x)
        total += weights[column.rows[k]] * x
    return total
