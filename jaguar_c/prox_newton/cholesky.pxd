from libc.stdint cimport int64_t

from jaguar_c.kernels cimport Kernels


cdef class Cholesky:
    cdef const Kernels *kernels
    cdef const double[:, ::1] matrix
    cdef double[:, ::1] factor
    cdef double[::1] cosines, sines
    cdef int64_t[::1] members
    cdef Py_ssize_t size

    cdef int extend(
        self, Py_ssize_t size, const double *ridges, const double *least_pivots, poll
    ) except -1 nogil
    cdef void remove(self, Py_ssize_t place) noexcept nogil
    cdef void solve(self, double *x) noexcept nogil
