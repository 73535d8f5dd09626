cimport cython
from libc.stdint cimport int64_t

from jaguar_c.first_order.estimators cimport Estimator
from jaguar_c.first_order.iterate cimport Iterate, Lazy
from jaguar_c.first_order.sets cimport Set


@cython.final
cdef class Schedule:
    cdef double scale, offset, power
    cdef object function

    cdef double called_at(self, int64_t k) except -1 with gil
    cdef inline double at(self, int64_t k) except -1 nogil


cdef class Method:
    cdef readonly Iterate iterate
    cdef readonly Estimator estimator
    cdef Set set
    cdef Lazy *lazy
    cdef Schedule gamma, eta
    cdef double intercept_step
    cdef public double damping
    cdef readonly int64_t k
    cdef readonly Py_ssize_t answered
    cdef int64_t tidy_period, until_tidy

    cdef int step(self) except -1 nogil
    cdef int answer(self, double slope) except -1 nogil
    cdef void start(self) noexcept nogil
    cdef void tidy(self) noexcept nogil
