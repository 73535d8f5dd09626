"""Each set's linear minimiser, kept up to date as the estimate g changes one entry at a time.

A set keeps the iterate's direction s, so that a move toward the minimiser changes scalars alone.
"""

import numpy as np

cimport cython
from libc.math cimport copysign, fabs, pow, sqrt

from jaguar_c.first_order.iterate cimport Coordinate, approach, estimate_at, redirect
from jaguar_c.first_order.tournament cimport BUCKET, Tournament, Winner, note_change, winner_of

# A running sum is recomputed when it has fallen this far below its peak, having lost four digits.
cdef double FALL = 1e-4
# A term of x may be this many radii before the scalars are folded in, at a loss of three digits.
cdef double TERM_LIMIT = 1e3


cdef class Set:
    """A set whose minimiser does not follow single entries of g."""

    cdef void attach(self, Iterate iterate) noexcept:
        self.iterate, self.lazy = iterate, &iterate.lazy

    cdef void restart(self) noexcept nogil:
        """Catches up after every entry of h was written directly."""
        self.recount()

    cdef void recount(self) noexcept nogil:
        """Recomputes whatever is kept as a running result."""

    cdef void update(self, Py_ssize_t j, double memory, double lag) noexcept nogil:
        """Writes a feature's entries of h and v."""
        self.lazy.coordinates[j].memory = memory
        self.lazy.coordinates[j].lag = lag

    cdef int move(self, double gamma) except -1 nogil:
        """s = argmin <s, g> over the set; x += gamma * (s - x)"""
        with gil:
            raise NotImplementedError

    def state(self):
        return {}

    def restore(self, state):
        pass


cdef class WholeSpace(Set):
    """No constraint: s is h, and a move is x -= gamma * h."""

    def __init__(self, Iterate iterate):
        self.attach(iterate)

    cdef void restart(self) noexcept nogil:
        cdef Py_ssize_t j
        self.iterate.fold()
        for j in range(self.lazy.n_features):
            self.lazy.coordinates[j].direction = self.lazy.coordinates[j].memory
        self.iterate.rebuild()
        self.recount()

    cdef void update(self, Py_ssize_t j, double memory, double lag) noexcept nogil:
        self.lazy.coordinates[j].memory = memory
        redirect(self.iterate, &self.lazy.coordinates[j], memory, lag)

    cdef int move(self, double gamma) except -1 nogil:
        self.lazy.margins.scale[1] -= gamma
        return 0


@cython.final
cdef class L2Ball(WholeSpace):
    """The minimiser is -radius * g / |g|. s is h, and three running sums give |g|."""

    cdef double radius, hh, hv, vv, peak

    def __init__(self, Iterate iterate, double radius):
        self.attach(iterate)
        self.radius, self.lazy.largest_term = radius, TERM_LIMIT * radius

    cdef void recount(self) noexcept nogil:
        cdef const Coordinate *c
        cdef double hh = 0, hv = 0, vv = 0
        cdef Py_ssize_t j
        for j in range(self.lazy.n_features):
            c = &self.lazy.coordinates[j]
            hh += c.memory * c.memory
            hv += c.memory * c.lag
            vv += c.lag * c.lag
        self.hh, self.hv, self.vv, self.peak = hh, hv, vv, 0

    cdef void update(self, Py_ssize_t j, double memory, double lag) noexcept nogil:
        cdef Coordinate *c = &self.lazy.coordinates[j]
        self.hh = self.hh - c.memory * c.memory + memory * memory
        self.hv += memory * lag - c.memory * c.lag
        self.vv += lag * lag - c.lag * c.lag
        self.peak = max(self.peak, c.memory * c.memory)
        c.memory = memory
        redirect(self.iterate, c, memory, lag)

    cdef int move(self, double gamma) except -1 nogil:
        cdef double decay = self.lazy.decay, terms = self.hh + decay * decay * self.vv
        if terms < FALL * self.peak:
            self.recount()
            terms = self.hh + decay * decay * self.vv
        self.peak = max(self.peak, terms)
        cdef double square = terms + 2 * decay * self.hv
        # Below this, g is the rounding error of h + decay * v.
        cdef double reach = -self.radius / sqrt(square) if square > 1e-12 * terms else 0
        approach(self.iterate, gamma, reach, reach * decay if self.lazy.margins.width > 2 else 0)
        return 0

    def state(self):
        return {"hh": self.hh, "hv": self.hv, "vv": self.vv, "peak": self.peak}

    def restore(self, state):
        self.hh, self.hv, self.vv, self.peak = state["hh"], state["hv"], state["vv"], state["peak"]


@cython.final
cdef class LpBall(Set):
    """Without momentum. s is sign(h) |h / unit|^(q - 1), and `mass` is the running sum of |s|^p."""

    cdef double radius, p, unit, mass, peak

    def __init__(self, Iterate iterate, double p, double radius):
        self.attach(iterate)
        self.p, self.radius, self.unit, self.lazy.largest_term = p, radius, 1, TERM_LIMIT * radius

    cdef inline double direction_for(self, double memory) noexcept nogil:
        return copysign(pow(fabs(memory) / self.unit, 1 / (self.p - 1)), memory)

    cdef void restart(self) noexcept nogil:
        cdef Coordinate *c = self.lazy.coordinates
        cdef double largest = 0
        cdef Py_ssize_t j
        self.iterate.fold()
        for j in range(self.lazy.n_features):
            largest = max(largest, fabs(c[j].memory))
        self.unit = largest if largest > 0 else 1
        for j in range(self.lazy.n_features):
            c[j].direction = self.direction_for(c[j].memory)
        self.iterate.rebuild()
        self.recount()

    cdef void recount(self) noexcept nogil:
        cdef Py_ssize_t j
        self.mass = 0
        for j in range(self.lazy.n_features):
            self.mass += self.lazy.coordinates[j].direction * self.lazy.coordinates[j].memory / self.unit
        self.peak = self.mass

    cdef void update(self, Py_ssize_t j, double memory, double lag) noexcept nogil:
        cdef Coordinate *c = &self.lazy.coordinates[j]
        cdef double direction = self.direction_for(memory)
        self.mass += (direction * memory - c.direction * c.memory) / self.unit
        c.memory = memory
        if not self.mass < 1e100:  # for p near 1, the powers soon leave the range of a double
            self.restart()
            return
        self.peak = max(self.peak, self.mass)
        redirect(self.iterate, c, direction, 0)

    cdef int move(self, double gamma) except -1 nogil:
        if self.mass < FALL * self.peak:
            # The cached X s has lost as many digits as the mass.
            self.restart()
        approach(self.iterate, gamma, -self.radius / pow(self.mass, 1 / self.p) if self.mass > 0 else 0, 0)
        return 0

    def state(self):
        return {"unit": self.unit, "mass": self.mass, "peak": self.peak}

    def restore(self, state):
        self.unit, self.mass, self.peak = state["unit"], state["mass"], state["peak"]


@cython.final
cdef class Vertices(Set):
    """The simplex or, if `signed`, the L1 ball. s is the best vertex, so it seldom changes."""

    cdef Tournament tournament
    cdef double radius
    cdef Py_ssize_t vertex

    def __init__(self, Iterate iterate, double radius, bint signed, bint averages):
        self.attach(iterate)
        self.radius, self.tournament = radius, Tournament(iterate, signed, is_level=not averages)
        if averages:
            self.hints = <const char *>(self.tournament.nodes + self.tournament.first_leaf)
            self.hint_shift, self.hint_size = int(BUCKET).bit_length() - 1, sizeof(Winner)

    cdef void recount(self) noexcept nogil:
        self.tournament.restart()

    cdef void update(self, Py_ssize_t j, double memory, double lag) noexcept nogil:
        cdef double old = self.lazy.coordinates[j].memory
        Set.update(self, j, memory, lag)
        note_change(self.tournament, j, old, memory)

    cdef int move(self, double gamma) except -1 nogil:
        cdef Py_ssize_t best = winner_of(self.tournament)
        cdef Coordinate *old = &self.lazy.coordinates[self.vertex]
        cdef Coordinate *new = &self.lazy.coordinates[best]
        cdef double g = estimate_at(self.lazy, new), entry = self.radius
        if self.tournament.by_magnitude:
            entry = -copysign(self.radius, g) if g != 0 else 0
        if best != self.vertex:
            redirect(self.iterate, old, 0, old.lag)
            self.vertex = best
        if new.direction != entry:
            redirect(self.iterate, new, entry, new.lag)
        approach(self.iterate, gamma, 1, 0)
        return 0

    def state(self):
        return {"vertex": self.vertex}

    def restore(self, state):
        if not 0 <= state["vertex"] < self.lazy.n_features:
            raise ValueError("the vertex is out of range")
        self.vertex = state["vertex"]
        self.recount()


@cython.final
cdef class Box(Set):
    """Without momentum. s is the best corner, and changes when an entry of h changes sign."""

    cdef const double[::1] lower, upper

    def __init__(self, Iterate iterate, const double[::1] lower, const double[::1] upper):
        self.attach(iterate)
        if min(lower.shape[0], upper.shape[0]) < self.lazy.n_features:
            raise ValueError("the box is too short")
        self.lower, self.upper = lower, upper

    cdef void restart(self) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.lazy.n_features):
            self.update(j, self.lazy.coordinates[j].memory, 0)

    cdef void update(self, Py_ssize_t j, double memory, double lag) noexcept nogil:
        cdef Coordinate *c = &self.lazy.coordinates[j]
        cdef double entry = self.lower[j] if memory > 0 else self.upper[j]
        if memory == 0:
            entry = min(max(0.0, self.lower[j]), self.upper[j])
        c.memory = memory
        if c.direction != entry:
            redirect(self.iterate, c, entry, 0)

    cdef int move(self, double gamma) except -1 nogil:
        approach(self.iterate, gamma, 1, 0)
        return 0


@cython.final
cdef class AnySet(Set):
    """Any set, by its `lmo`. A move costs that call, O(d), and the columns where the minimiser changed."""

    cdef object lmo

    def __init__(self, Iterate iterate, lmo):
        self.attach(iterate)
        self.lmo = lmo

    cdef int move(self, double gamma) except -1 nogil:
        with gil:
            self.follow(self.lmo(self.iterate.estimate()[:self.lazy.n_features]))
        approach(self.iterate, gamma, 1, 0)
        return 0

    cdef int follow(self, minimiser) except -1:
        cdef const double[::1] s = np.ascontiguousarray(minimiser)
        cdef Coordinate *c = self.lazy.coordinates
        cdef Py_ssize_t j
        if s.shape[0] != self.lazy.n_features:
            raise ValueError("the minimiser has the wrong length")
        for j in range(self.lazy.n_features):
            if c[j].direction != s[j]:
                redirect(self.iterate, &c[j], s[j], c[j].lag)
        return 0
