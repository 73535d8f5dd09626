"""Loops over a sparse matrix that serve all classes at each visit of an entry.

An array has a row for each row or each feature of the matrix, and a column for each class. With the row's
probabilities p and its weight, a row's curvature is the matrix weight * (diag(p) - p p').
"""

import numpy as np

cimport cython
from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from jaguar_c.kernels cimport Column, Kernels, active_kernels
from jaguar_c.matrix.columns cimport ColumnTable, column_at


cdef class _Compressed:
    """A sound SciPy matrix, by its `count` rows or columns, each of the length `span`."""

    cdef ColumnTable table
    cdef Py_ssize_t count, span
    cdef object arrays

    cdef hold(self, matrix, Py_ssize_t count, Py_ssize_t span):
        cdef const int64_t[::1] starts = np.ascontiguousarray(matrix.indptr, np.int64)
        cdef const int32_t[::1] places = np.ascontiguousarray(matrix.indices if matrix.nnz else [0], np.int32)
        cdef const double[::1] values = np.ascontiguousarray(matrix.data if matrix.nnz else [0], np.float64)
        self.arrays, self.count, self.span = (starts, places, values), count, span
        self.table = ColumnTable(&starts[0], &places[0], &values[0])

    cdef gather(self, const double[:, ::1] values):
        cdef Py_ssize_t at, classes = values.shape[1]
        _check(values, self.span, classes)
        product = np.zeros((self.count, classes))
        cdef double[:, ::1] out = product
        cdef const Kernels *kernels = active_kernels()
        cdef Column line
        with nogil:
            for at in range(self.count):
                line = column_at(&self.table, at)
                kernels.add_rows(&out[at, 0], classes, &values[0, 0], classes, &line)
        return product

    cdef scatter(self, const double[:, ::1] values):
        cdef Py_ssize_t at, classes = values.shape[1]
        _check(values, self.count, classes)
        product = np.zeros((self.span, classes))
        cdef double[:, ::1] out = product
        cdef const Kernels *kernels = active_kernels()
        cdef Column line
        with nogil:
            for at in range(self.count):
                line = column_at(&self.table, at)
                kernels.add_to_rows(&values[at, 0], classes, &out[0, 0], classes, &line)
        return product


@cython.final
cdef class ByRows(_Compressed):
    def __init__(self, matrix):
        self.hold(matrix.tocsr(), matrix.shape[0], matrix.shape[1])

    def times(self, w):
        return self.gather(w)

    def transposed_times(self, values):
        return self.scatter(values)

    def hessian_times(
        self,
        const double[:, ::1] p,
        const double[::1] weights,
        const double[::1] ridge,
        const double[:, ::1] w,
        double[:, ::1] out,
    ):
        """Writes w times the rows' curvature plus each feature's `ridge`. Returns w times that."""
        cdef Py_ssize_t i, j, classes = w.shape[1]
        _check(p, self.count, classes, weights.shape[0])
        _check(w, self.span, classes, ridge.shape[0])
        _check(out, self.span, classes)
        cdef double[::1] z = np.empty(classes)
        cdef const Kernels *kernels = active_kernels()
        cdef Column row
        cdef double total = 0
        with nogil:
            for j in range(self.span):
                total += _scale(ridge[j], &w[j, 0], &out[j, 0], classes)
            for i in range(self.count):
                if weights[i] != 0:
                    row = column_at(&self.table, i)
                    memset(&z[0], 0, classes * sizeof(double))
                    kernels.add_rows(&z[0], classes, &w[0, 0], classes, &row)
                    total += _bend(&p[i, 0], weights[i], &z[0], classes)
                    kernels.add_to_rows(&z[0], classes, &out[0, 0], classes, &row)
        return total


@cython.final
cdef class ByColumns(_Compressed):
    def __init__(self, matrix):
        self.hold(matrix.tocsc(), matrix.shape[1], matrix.shape[0])

    def times(self, w):
        return self.scatter(w)

    def transposed_times(self, values):
        return self.gather(values)

    def hessian_times(
        self,
        const double[:, ::1] p,
        const double[::1] weights,
        const double[::1] ridge,
        const double[:, ::1] w,
        double[:, ::1] out,
    ):
        cdef Py_ssize_t i, j, classes = w.shape[1]
        _check(p, self.span, classes, weights.shape[0])
        _check(out, self.count, classes, ridge.shape[0])
        cdef double[:, ::1] z = self.scatter(w)
        cdef const Kernels *kernels = active_kernels()
        cdef Column column
        cdef double total = 0
        with nogil:
            for i in range(self.span):
                total += _bend(&p[i, 0], weights[i], &z[i, 0], classes)
            for j in range(self.count):
                column = column_at(&self.table, j)
                total += _scale(ridge[j], &w[j, 0], &out[j, 0], classes)
                kernels.add_rows(&out[j, 0], classes, &z[0, 0], classes, &column)
        return total

    def moments(self, const double[:, ::1] curvatures, bint is_centred):
        """Under these weights: each column's mean or 0, its squares about that, and its plain squares.

        Only the second has an entry for each class. With centring, the last column is the intercept's.
        """
        cdef Py_ssize_t e, j, k, classes = curvatures.shape[1]
        _check(curvatures, self.span, classes)
        results = np.zeros(self.count), np.zeros((self.count, classes)), np.zeros(self.count)
        cdef double[::1] means = results[0], sizes = results[2], sums = np.empty(classes)
        cdef double[:, ::1] squares = results[1]
        cdef double[::1] totals = np.sum(curvatures, axis=0), squared = np.empty(self.span)
        cdef double total = np.sum(totals), mean
        cdef const Kernels *kernels = active_kernels()
        cdef Column column
        with nogil:
            for j in range(self.count):
                column = column_at(&self.table, j)
                memset(&sums[0], 0, classes * sizeof(double))
                kernels.add_rows(&sums[0], classes, &curvatures[0, 0], classes, &column)
                for e in range(column.length):
                    squared[e] = column.values[e] * column.values[e]
                column.values = &squared[0]
                kernels.add_rows(&squares[j, 0], classes, &curvatures[0, 0], classes, &column)
                mean = 0
                for k in range(classes):
                    sizes[j] += squares[j, k]
                    mean += sums[k]
                if is_centred and j + 1 < self.count and total > 0:
                    means[j] = mean = mean / total
                    for k in range(classes):
                        squares[j, k] = max(squares[j, k] + mean * (mean * totals[k] - 2 * sums[k]), 0)
        return results

    def sweep(
        self,
        const int64_t[::1] order,
        const double[:, ::1] p,
        const double[::1] weights,
        const double[:, ::1] terms,
        const double[:, ::1] slopes,
        double[:, ::1] w,
        double[:, ::1] shifts,
    ):
        """Minimises a quadratic model in each weight of `order`, which counts them row by row.

        `terms` has each feature's L1 threshold, ridge and two bounds. The model's slopes are `slopes`,
        plus the ridge times w, plus the curvature times `shifts`, the changes in the predictions.
        """
        cdef Py_ssize_t e, i, j, k, at, classes = w.shape[1]
        _check(p, self.span, classes, weights.shape[0])
        _check(shifts, self.span, classes)
        _check(w, self.count, classes)
        _check(slopes, self.count, classes)
        _check(terms, self.count, 4)
        if order.shape[0] and not 0 <= np.min(order) <= np.max(order) < self.count * classes:
            raise ValueError("a weight is out of range")
        cdef double[::1] means = np.einsum("ik,ik->i", p, shifts)
        cdef double slope, curvature, term, pull, new, change
        cdef Column column
        with nogil:
            for at in range(order.shape[0]):
                j, k = order[at] // classes, order[at] % classes
                column = column_at(&self.table, j)
                slope, curvature = slopes[j, k], 0
                for e in range(column.length):
                    i = column.rows[e]
                    term = weights[i] * p[i, k] * column.values[e]
                    slope += term * (shifts[i, k] - means[i])
                    curvature += term * (1 - p[i, k]) * column.values[e]
                pull = curvature * w[j, k] - slope
                new = max(fabs(pull) - terms[j, 0], 0) / (curvature + terms[j, 1])
                new = min(max(new if pull > 0 else -new, terms[j, 2]), terms[j, 3])
                change, w[j, k] = new - w[j, k], new
                if change != 0:
                    for e in range(column.length):
                        i = column.rows[e]
                        shifts[i, k] += change * column.values[e]
                        means[i] += change * column.values[e] * p[i, k]


def solve_blocks(
    const double[:, ::1] inverses, const double[:, ::1] terms, const double[:, ::1] r, double[:, ::1] out
):
    """Writes r times the inverse of a diagonal plus a term of rank one, for each centred feature.

    `inverses` is that of the diagonal, and 0 for a weight that is held. `terms` has each feature's mean,
    its ridge, and the factor of the Sherman-Morrison formula. The means move the last row, the intercept.
    """
    cdef Py_ssize_t j, k, classes = r.shape[1], last = r.shape[0] - 1
    _check(inverses, last + 1, classes)
    _check(out, last + 1, classes)
    _check(terms, last + 1, 3)
    cdef double[::1] shared = np.empty(classes), moved = np.zeros(classes)
    cdef double along, centred, mean
    with nogil:
        for j in range(last + 1):
            along, mean = 0, terms[j, 0]
            for k in range(classes):
                centred = r[j, k] - mean * r[last, k]
                shared[k] = (inverses[j, k] > 0) - terms[j, 1] * inverses[j, k]
                along += shared[k] * centred
                out[j, k] = inverses[j, k] * centred
            along *= terms[j, 2]
            for k in range(classes):
                out[j, k] += along * shared[k]
                moved[k] += mean * out[j, k]
        for k in range(classes):
            out[last, k] -= moved[k]


def bend_rows(const double[:, ::1] p, const double[::1] weights, double[:, ::1] z):
    """Replaces each row of z by its product with that row's curvature. Returns z times that."""
    cdef Py_ssize_t i, classes = z.shape[1]
    _check(p, z.shape[0], classes, weights.shape[0])
    cdef double total = 0
    with nogil:
        for i in range(z.shape[0]):
            total += _bend(&p[i, 0], weights[i], &z[i, 0], classes)
    return total


def add_scaled(double[:, ::1] out, double keep, double amount, const double[:, ::1] term):
    """out = keep * out + amount * term, in one pass."""
    cdef Py_ssize_t at, size = out.shape[0] * out.shape[1]
    _check(term, out.shape[0], out.shape[1])
    cdef double *to = &out[0, 0]
    cdef const double *source = &term[0, 0]
    with nogil:
        for at in range(size):
            to[at] = keep * to[at] + amount * source[at]


cdef inline double _bend(const double *p, double weight, double *z, Py_ssize_t classes) noexcept nogil:
    """Replaces z by its product with a row's curvature. Returns z times that."""
    cdef Py_ssize_t k
    cdef double mean = 0, rest = 0, total = 0, centred
    for k in range(classes):
        mean += p[k] * z[k]
    for k in range(classes):  # where one probability is near 1, the mean's rounding outweighs the curvature
        rest += p[k] * (z[k] - mean)
    for k in range(classes):
        centred = (z[k] - mean) - rest
        z[k] = weight * p[k] * centred
        total += z[k] * centred
    return total


cdef inline double _scale(double ridge, const double *w, double *out, Py_ssize_t classes) noexcept nogil:
    """Writes ridge * w. Returns w times that."""
    cdef Py_ssize_t k
    cdef double total = 0
    for k in range(classes):
        out[k] = ridge * w[k]
        total += out[k] * w[k]
    return total


cdef _check(const double[:, ::1] array, Py_ssize_t rows, Py_ssize_t columns, Py_ssize_t also_rows=-1):
    fits = array.shape[0] == rows and array.shape[1] == columns and also_rows in (-1, rows)
    if not fits or not rows * columns:
        raise ValueError("the arrays' shapes do not fit each other")
