from libc.stdint cimport int64_t, uint64_t

from jaguar_c.rng cimport Stream
from jaguar_c.first_order.sets cimport Set

cdef enum:
    FORESIGHT = 32  # coordinates drawn before their turn


cdef class Estimator:
    cdef readonly Py_ssize_t size, batch
    cdef readonly bint is_warm
    cdef readonly object probe_array, direction_array, slope_array

    # The step's probes: `count` coordinates, or as many rows of `directions` if that is not NULL.
    cdef readonly Py_ssize_t count
    cdef int64_t *probes
    cdef double *directions
    cdef double *slopes

    # The coordinate of the probe k places ahead is upcoming[(stream.drawn + k) % FORESIGHT].
    cdef int64_t upcoming[FORESIGHT]
    cdef Stream stream
    cdef uint64_t drawn_before_plan

    # How much of a change in h enters the unbiased estimate rho.
    cdef double leverage

    cdef void choose_probes(self) noexcept nogil
    cdef void absorb(self, Set set, double lag_gain) noexcept nogil
    cdef void absorb_many(self, Set set, double lag_gain) noexcept nogil
    cdef void rewind(self, uint64_t drawn) noexcept


cdef inline void plan(Estimator estimator) noexcept nogil:
    """Chooses the next step's probes."""
    estimator.drawn_before_plan = estimator.stream.drawn
    estimator.choose_probes()
