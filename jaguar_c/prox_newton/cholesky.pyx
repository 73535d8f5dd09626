"""The Cholesky factor L of a matrix's rows and columns `members`, which join and leave at a cost of n^2."""

import numpy as np

cimport cython
from libc.math cimport sqrt

from jaguar_c.kernels cimport active_kernels

cdef Py_ssize_t SLICE = 256  # rows between two calls of `poll`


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
        cdef Py_ssize_t n = self.matrix.shape[0], pause
        if least_pivots.shape[0] != n:
            raise ValueError("there must be a pivot for each row")
        while self.size < n:
            pause = min(self.size + SLICE, n)
            with nogil:
                while self.size < pause:
                    self.append(self.size, 0, least_pivots[self.size])
            poll()

    def solve_in_place(self, double[::1] x):
        if x.shape[0] != self.size:
            raise ValueError("there must be an entry for each member")
        with nogil:
            self.solve(&x[0])

    cdef void append(self, Py_ssize_t j, double ridge, double least_pivot) noexcept nogil:
        """Adds row j, with `ridge` on its diagonal. Rounding may leave a dependent row a negative pivot."""
        cdef Py_ssize_t k, n = self.size
        cdef double *row = &self.factor[n, 0]
        for k in range(n):
            row[k] = self.matrix[j, self.members[k]] - self.kernels.dot(row, &self.factor[k, 0], k)
            row[k] /= self.factor[k, k]
        cdef double pivot = self.matrix[j, j] + ridge - self.kernels.dot(row, row, n)
        row[n] = sqrt(max(max(pivot, -pivot), least_pivot))
        self.members[n], self.size = j, n + 1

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
        cdef Py_ssize_t i, k
        cdef const double *row
        cdef double entry
        for i in range(self.size):
            x[i] = (x[i] - self.kernels.dot(x, &self.factor[i, 0], i)) / self.factor[i, i]
        for i in range(self.size - 1, -1, -1):
            row = &self.factor[i, 0]
            x[i] = entry = x[i] / row[i]
            for k in range(i):
                x[k] -= entry * row[k]
