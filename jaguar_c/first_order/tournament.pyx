"""A kinetic tournament (Basch, Guibas and Hershberger) for the lowest entry of g = h + decay * v.

Each entry is a line in the decay, which only falls. A node knows its winner, and the decay down to
which that holds.

Without momentum the lines are level and nothing expires. The tree then follows only the entries below a
cutoff, and starts afresh when none is left. Each must be drawn to leave, which takes some sweeps.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY

from jaguar_c.first_order.iterate cimport Coordinate

cdef enum:
    GROUPS = 64  # the cutoff lets in the winner of each of this many parts of the tree


@cython.final
cdef class Tournament:
    """Finds the lowest entry, or with `by_magnitude` the largest in size. Of ties, the first."""

    def __init__(self, Iterate iterate, bint by_magnitude, bint is_level):
        self.iterate, self.lazy, self.by_magnitude = iterate, &iterate.lazy, by_magnitude
        self.is_level, self.first_leaf = is_level, 1
        while self.first_leaf * BUCKET < self.lazy.n_features:
            self.first_leaf *= 2
        cdef unsigned char[::1] storage = np.zeros(2 * self.first_leaf * sizeof(Winner), dtype=np.uint8)
        self.storage, self.nodes = storage, <Winner *>&storage[0]
        self.restart()

    cdef void restart(self) noexcept nogil:
        cdef Py_ssize_t node
        for node in range(self.first_leaf, 2 * self.first_leaf):
            self.scan_leaf(node)
        for node in range(self.first_leaf - 1, 0, -1):
            self.play(node)
        cdef Py_ssize_t groups = min(self.first_leaf, GROUPS)
        self.cutoff = self.nodes[1].height if self.is_level else INFINITY
        for node in range(groups, 2 * groups):
            if self.nodes[node].height < INFINITY:  # the last parts may be empty
                self.cutoff = max(self.cutoff, self.nodes[node].height)

    cdef void replay(self, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t node = self.first_leaf + j // BUCKET
        cdef Winner *leaf = &self.nodes[node]
        cdef double decay = self.lazy.decay, expiry = leaf.expiry
        cdef Winner entry = _line(&self.lazy.coordinates[j], j, decay, self.by_magnitude)
        if leaf.index == j or _beats(&entry, leaf, decay):
            self.scan_leaf(node)
        else:
            _challenge_by_entry(leaf, &entry, decay, self.by_magnitude)
            if leaf.expiry == expiry:
                return
        while node > 1 and self.play(node // 2):
            node //= 2

    cdef void repair(self, Py_ssize_t node) noexcept nogil:
        cdef Py_ssize_t child
        if node >= self.first_leaf:
            self.scan_leaf(node)
            return
        for child in range(2 * node, 2 * node + 2):
            if self.nodes[child].expiry > self.lazy.decay:
                self.repair(child)
        self.play(node)

    cdef void scan_leaf(self, Py_ssize_t node) noexcept nogil:
        cdef Py_ssize_t j, first = (node - self.first_leaf) * BUCKET
        cdef Py_ssize_t end = min(first + BUCKET, self.lazy.n_features)
        cdef double decay = self.lazy.decay
        cdef Winner entry, best = Winner(INFINITY, 0, 0, min(first, self.lazy.n_features - 1))
        cdef bint is_moving = False
        for j in range(first, end):
            entry = _line(&self.lazy.coordinates[j], j, decay, self.by_magnitude)
            is_moving |= entry.slope != 0
            if _height_at(&entry, decay) < _height_at(&best, decay):
                best = entry
        for j in range(first, end if is_moving else first):
            entry = _line(&self.lazy.coordinates[j], j, decay, self.by_magnitude)
            _challenge_by_entry(&best, &entry, decay, self.by_magnitude)
        self.nodes[node] = best

    cdef bint play(self, Py_ssize_t node) noexcept nogil:
        """Decides a node from its children, and says whether it changed."""
        cdef Winner *won = &self.nodes[2 * node]
        cdef Winner *lost = won + 1
        if _beats(lost, won, self.lazy.decay):
            won, lost = lost, won
        cdef Winner old = self.nodes[node], new = won[0]
        new.expiry = max(won.expiry, lost.expiry)
        _challenge(&new, lost.height, lost.slope, self.lazy.decay)
        self.nodes[node] = new
        return (
            new.index != old.index or new.height != old.height
            or new.slope != old.slope or new.expiry != old.expiry
        )


cdef inline Winner _line(const Coordinate *c, Py_ssize_t j, double decay, bint by_magnitude) noexcept nogil:
    # The sign is a coin's toss, so it is taken without a branch.
    cdef double sign = 1 - 2 * (by_magnitude & (c.memory + decay * c.lag > 0))
    cdef Winner line
    line.height, line.slope, line.expiry, line.index = sign * c.memory, sign * c.lag, 0, j
    return line


cdef inline double _height_at(const Winner *line, double decay) noexcept nogil:
    return line.height + decay * line.slope


cdef inline bint _beats(const Winner *line, const Winner *other, double decay) noexcept nogil:
    cdef double own = _height_at(line, decay), others = _height_at(other, decay)
    return own < others or (own == others and line.index < other.index)


cdef inline void _challenge(Winner *winner, double height, double slope, double decay) noexcept nogil:
    """Brings the expiry forward to where a line overtakes the winner, if that is sooner."""
    cdef double lead = winner.height - height, closing = slope - winner.slope
    if lead > winner.expiry * closing and winner.expiry < decay:
        winner.expiry = lead / closing if lead < decay * closing else decay


cdef inline void _challenge_by_entry(
    Winner *winner, const Winner *entry, double decay, bint by_magnitude
) noexcept nogil:
    _challenge(winner, entry.height, entry.slope, decay)
    if by_magnitude:
        _challenge(winner, -entry.height, -entry.slope, decay)
