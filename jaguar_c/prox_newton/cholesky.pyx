"""The Cholesky factor L of a matrix's rows and columns `members`, which join and leave at a cost of n^2."""

import numpy as np

cimport cython
from libc.math cimport sqrt

from jaguar_c.kernels cimport Lines, active_kernels

cdef enum:
    GROUP = 16  # rows that join together, and share their reading of the factor
    SLICE = 256  # rows between two calls of `poll`


@cython.final
cdef class Cholesky:
    def __init__(self, const double[:, ::1] matrix):
        cdef Py_ssize_t n = matrix.shape[0]
        if not 0 < n == matrix.shape[1]:
            raise ValueError("the matrix must be square")
        self.kernels, self.matrix, self.factor = active_kernels(), matrix, np.empty((n, n))
        self.cosines, self.sines, self.members = np.empty(n), np.empty(n), np.empty(n, dtype=np.int64)

    def factorise(self, const double[::1] least_pivots, poll):
        """Takes all the rows, in their order."""
        cdef Py_ssize_t n = self.matrix.shape[0]
        if least_pivots.shape[0] != n:
            raise ValueError("there must be a pivot for each row")
        cdef const double[::1] ridges = np.zeros(n)
        self.members, self.size = np.arange(n, dtype=np.int64), 0
        with nogil:
            self.extend(n, &ridges[0], &least_pivots[0], poll)

    def solve_in_place(self, double[::1] x):
        if x.shape[0] != self.size:
            raise ValueError("there must be an entry for each member")
        with nogil:
            self.solve(&x[0])

    cdef int extend(
        self, Py_ssize_t size, const double *ridges, const double *least_pivots, poll
    ) except -1 nogil:
        """Adds the rows that wait in `members`, up to `size`, with their ridges on the diagonal.

        Rounding may leave a dependent row a negative pivot.
        """
        cdef Py_ssize_t i, j, k, first, end
        cdef Lines rows = Lines(NULL, self.factor.strides[0], 0, 0, False)
        cdef double sums[GROUP]
        cdef double pivot
        while self.size < size:
            end = min(self.size + GROUP, size)
            for k in range(end):
                first, j = max(k, self.size), self.members[k]
                rows.first, rows.count, rows.length = <const char *>&self.factor[first, 0], end - first, k
                for i in range(GROUP):
                    sums[i] = 0
                self.kernels.add_dots(&rows, &self.factor[k, 0], False, sums)
                if first == k:
                    pivot = self.matrix[j, j] + ridges[j] - sums[0]
                    self.factor[k, k] = sqrt(max(max(pivot, -pivot), least_pivots[j]))
                pivot = 1 / self.factor[k, k]
                for i in range(first + (first == k), end):
                    self.factor[i, k] = (self.matrix[self.members[i], j] - sums[i - first]) * pivot
            self.size = end
            if end % SLICE < GROUP < end:
                with gil:
                    poll()
        return 0

    cdef void remove(self, Py_ssize_t place) noexcept nogil:
        """The later rows move up, and Givens rotations clear what then stands above the diagonal."""
        cdef Py_ssize_t i, k
        cdef double *row
        cdef const double *old
        cdef double carried, length
        self.size -= 1
        for i in range(place, self.size):
            row, old = &self.factor[i, 0], &self.factor[i + 1, 0]
            for k in range(place):
                row[k] = old[k]
            carried = old[place]
            for k in range(place, i):
                row[k] = self.cosines[k] * carried + self.sines[k] * old[k + 1]
                carried = self.cosines[k] * old[k + 1] - self.sines[k] * carried
            row[i] = length = sqrt(carried * carried + old[i + 1] * old[i + 1])
            self.cosines[i], self.sines[i] = carried / length, old[i + 1] / length
            self.members[i] = self.members[i + 1]

    cdef void solve(self, double *x) noexcept nogil:
        """x = (L L')^-1 x"""
        cdef Py_ssize_t i
        cdef Lines row = Lines(NULL, 0, 1, 0, False)
        cdef double amount
        for i in range(self.size):
            x[i] = (x[i] - self.kernels.dot(x, &self.factor[i, 0], i)) / self.factor[i, i]
        for i in range(self.size - 1, -1, -1):
            x[i] /= self.factor[i, i]
            row.first, row.length, amount = <const char *>&self.factor[i, 0], i, -x[i]
            self.kernels.add_lines(&row, &amount, False, x)
