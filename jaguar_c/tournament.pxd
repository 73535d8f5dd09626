from libc.stdint cimport int64_t

from jaguar_c.iterate cimport Iterate, Lazy

cdef enum:
    BUCKET = 32  # coordinates in a leaf, so that most updates end there


# The winner among some coordinates: the line height + decay * slope.
cdef struct Winner:
    double height
    double slope
    double expiry  # once the decay is below this, another may have overtaken it
    int64_t index


cdef class Tournament:
    cdef Iterate iterate
    cdef const Lazy *lazy
    cdef bint by_magnitude
    cdef Py_ssize_t first_leaf
    cdef Winner *nodes
    cdef object storage

    cdef void restart(self) noexcept nogil
    cdef void update(self, Py_ssize_t j) noexcept nogil
    cdef void replay(self, Py_ssize_t j) noexcept nogil
    cdef Py_ssize_t winner(self) noexcept nogil
    cdef void repair(self, Py_ssize_t node) noexcept nogil
    cdef void scan_leaf(self, Py_ssize_t node) noexcept nogil
    cdef bint play(self, Py_ssize_t node) noexcept nogil
