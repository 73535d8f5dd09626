from libc.math cimport fabs
from libc.stdint cimport int64_t

# What couples the features: a limit on the sum of w, of |w| or of w^2 / 2.
cpdef enum Coupling:
    NONE
    SUM
    ABSOLUTE
    SQUARES


cdef class Penalty:
    cdef readonly Py_ssize_t n_features
    cdef readonly double l1, l2
    cdef readonly Coupling coupling
    cdef const double[::1] weight_view, lower_view, upper_view
    cdef const double *weights  # NULL if each is 1
    cdef const double *lower  # NULL if there are no limits
    cdef const double *upper


cdef inline double coupled_part(Coupling coupling, double w) noexcept nogil:
    """What a feature adds to the limited sum."""
    return w if coupling == SUM else fabs(w) if coupling == ABSOLUTE else w * w / 2


cdef Py_ssize_t support_size(const int64_t[::1] support, Py_ssize_t n_features) except -1
