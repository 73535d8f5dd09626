from libc.math cimport fabs
from libc.stdint cimport int64_t

from jaguar_c.first_order.iterate cimport Iterate, Lazy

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
    cdef bint is_level
    cdef double cutoff  # the tree is exact for the entries up to this height, and may be stale above it
    cdef Py_ssize_t first_leaf
    cdef Winner *nodes
    cdef object storage

    cdef void restart(self) noexcept nogil
    cdef void replay(self, Py_ssize_t j) noexcept nogil
    cdef void repair(self, Py_ssize_t node) noexcept nogil
    cdef void scan_leaf(self, Py_ssize_t node) noexcept nogil
    cdef bint play(self, Py_ssize_t node) noexcept nogil


cdef inline void note_change(Tournament tournament, Py_ssize_t j, double old, double new) noexcept nogil:
    """Entry j of h was `old` and is `new`; that of v may have changed too."""
    cdef double lowest = -max(fabs(old), fabs(new)) if tournament.by_magnitude else min(old, new)
    if lowest <= tournament.cutoff:
        tournament.replay(j)


cdef inline Py_ssize_t winner_of(Tournament tournament) noexcept nogil:
    cdef const Winner *root = &tournament.nodes[1]
    if root.height > tournament.cutoff:
        tournament.restart()
    elif root.expiry > tournament.lazy.decay:
        tournament.repair(1)
    return root.index
