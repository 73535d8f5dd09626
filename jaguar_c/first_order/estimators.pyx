"""Estimators of the gradient: which probes a step takes, and how their slopes change h.

A slope is (f(x + tau e) - f(x - tau e)) / (2 tau). A slope that is not finite changes nothing.
"""

import numpy as np

cimport cython
from libc.math cimport copysign, fabs, isfinite, log, sqrt

from jaguar_c.first_order.iterate cimport Coordinate
from jaguar_c.rng cimport below, normal, open_stream, uniform


cdef class Estimator:
    def __init__(self, Py_ssize_t size, Py_ssize_t batch, uint64_t seed, Py_ssize_t most_probes):
        if not 0 < batch <= most_probes:
            raise ValueError("the batch is out of range")
        self.size, self.batch, self.count, self.leverage, self.is_warm = size, batch, batch, 1, True
        self.probe_array, self.slope_array = np.arange(most_probes, dtype=np.int64), np.zeros(most_probes)
        cdef int64_t[::1] probes = self.probe_array
        cdef double[::1] slopes = self.slope_array
        self.probes, self.slopes, self.stream = &probes[0], &slopes[0], open_stream(seed, 0)
        self.rewind(0)

    cdef void choose_probes(self) noexcept nogil:
        pass

    cdef void absorb(self, Set set, double lag_gain) noexcept nogil:
        """Writes the step's slopes into h, and adds `lag_gain` times each change to v."""
        if self.count == 1:
            _write(set, self.probes[0], self.slopes[0], lag_gain)
        else:
            self.absorb_many(set, lag_gain)

    cdef void absorb_many(self, Set set, double lag_gain) noexcept nogil:
        cdef Py_ssize_t p
        for p in range(self.count):
            _write(set, self.probes[p], self.slopes[p], lag_gain)

    cdef void rewind(self, uint64_t drawn) noexcept:
        self.stream.drawn = drawn

    def state(self):
        slopes = self.slope_array[:self.count].copy()
        return {"drawn": self.drawn_before_plan, "is_warm": self.is_warm, "slopes": slopes}

    def restore(self, state):
        self.is_warm = state["is_warm"]
        self.rewind(state["drawn"])
        plan(self)
        self.slope_array[:self.count] = state["slopes"]


cdef class Full(Estimator):
    """Every coordinate, at every step."""

    def __init__(self, Py_ssize_t size):
        super().__init__(size, size, 0, size)


cdef class _RandomCoordinates(Estimator):
    """`batch` different coordinates, drawn uniformly and afresh for each step."""

    cdef unsigned char[::1] is_taken

    def __init__(self, Py_ssize_t size, Py_ssize_t batch, uint64_t seed):
        super().__init__(size, batch, seed, size)
        self.is_taken = np.zeros(size, dtype=np.uint8)

    cdef void rewind(self, uint64_t drawn) noexcept:
        self.stream.drawn = drawn
        for _ in range(FORESIGHT):
            self.draw()

    cdef inline int64_t draw(self) noexcept nogil:
        cdef int64_t *slot = &self.upcoming[self.stream.drawn % FORESIGHT]
        cdef int64_t j = slot[0]
        slot[0] = below(&self.stream, self.size)
        return j

    cdef void choose_probes(self) noexcept nogil:
        self.drawn_before_plan -= FORESIGHT
        if self.is_warm and self.batch == 1:
            self.count, self.probes[0] = 1, self.draw()
        else:
            self.choose_many()

    cdef void choose_many(self) noexcept nogil:
        cdef Py_ssize_t p
        cdef int64_t j
        self.count = self.batch if self.is_warm else self.size
        if not self.is_warm:
            for p in range(self.size):
                self.probes[p] = p
        else:
            for p in range(self.batch):
                j = self.draw()
                while self.is_taken[j]:
                    j = self.draw()
                self.probes[p], self.is_taken[j] = j, True
            for p in range(self.batch):
                self.is_taken[self.probes[p]] = False


@cython.final
cdef class Jaguar(_RandomCoordinates):
    """The paper's Algorithms 1 and 2: h starts as a full sweep, and each step refreshes a coordinate."""

    def __init__(self, Py_ssize_t size, Py_ssize_t batch, uint64_t seed):
        super().__init__(size, batch, seed)
        self.is_warm, self.leverage = False, <double>size / batch


@cython.final
cdef class Coordinates(_RandomCoordinates):
    """No memory: h is the step's slopes times d / batch, and 0 elsewhere."""

    cdef int64_t[::1] previous

    def __init__(self, Py_ssize_t size, Py_ssize_t batch, uint64_t seed):
        super().__init__(size, batch, seed)
        self.previous = np.zeros(batch, dtype=np.int64)

    cdef void absorb(self, Set set, double lag_gain) noexcept nogil:
        cdef Py_ssize_t p
        for p in range(self.batch):
            _write(set, self.previous[p], 0, lag_gain)
        for p in range(self.batch):
            _write(set, self.probes[p], self.slopes[p] * self.size / self.batch, lag_gain)
            self.previous[p] = self.probes[p]

    def state(self):
        return {**super().state(), "previous": np.array(self.previous)}

    def restore(self, state):
        super().restore(state)
        np.asarray(self.previous)[:] = np.clip(state["previous"], 0, self.size - 1)


cdef class GaussianDirections(Estimator):
    """h is the mean of slope * e, for e with standard normal entries."""

    def __init__(self, Py_ssize_t size, Py_ssize_t batch, uint64_t seed):
        super().__init__(size, batch, seed, batch)
        self.direction_array = np.zeros((batch, size))
        cdef double[:, ::1] directions = self.direction_array
        self.directions = &directions[0, 0]

    cdef void draw_direction(self, double *e) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.size):
            e[j] = normal(&self.stream)

    cdef double response(self, double entry) noexcept nogil:
        """What a unit slope adds to h where the direction has this entry."""
        return entry

    cdef void choose_probes(self) noexcept nogil:
        cdef Py_ssize_t p
        for p in range(self.batch):
            self.draw_direction(self.directions + p * self.size)

    cdef void absorb(self, Set set, double lag_gain) noexcept nogil:
        cdef Py_ssize_t j, p
        cdef double total
        for j in range(self.size):
            total = 0
            for p in range(self.batch):
                total += self.slopes[p] * self.response(self.directions[p * self.size + j])
            _write(set, j, total / self.batch, lag_gain)


@cython.final
cdef class L2Smoothing(GaussianDirections):
    """h is the mean of d * slope * e, for e uniform on the L2 sphere."""

    cdef void draw_direction(self, double *e) noexcept nogil:
        cdef double square = 0
        cdef Py_ssize_t j
        GaussianDirections.draw_direction(self, e)
        for j in range(self.size):
            square += e[j] * e[j]
        for j in range(self.size):
            e[j] /= sqrt(square)

    cdef double response(self, double entry) noexcept nogil:
        return self.size * entry


@cython.final
cdef class L1Smoothing(GaussianDirections):
    """h is the mean of d * slope * sign(e), for e uniform on the L1 sphere."""

    cdef void draw_direction(self, double *e) noexcept nogil:
        cdef double signed_uniform, total = 0
        cdef Py_ssize_t j
        for j in range(self.size):
            signed_uniform = 2 * uniform(&self.stream) - 1
            e[j] = copysign(log(fabs(signed_uniform)), signed_uniform)
            total += fabs(e[j])
        for j in range(self.size):
            e[j] /= total

    cdef double response(self, double entry) noexcept nogil:
        return copysign(self.size, entry)


cdef inline void _write(Set set, Py_ssize_t j, double memory, double lag_gain) noexcept nogil:
    cdef Coordinate *c = &set.lazy.coordinates[j]
    cdef double lag = c.lag + lag_gain * (memory - c.memory) if lag_gain != 0 else c.lag
    if not isfinite(memory):
        return
    if j < set.lazy.n_features:
        set.update(j, memory, lag)
    else:
        c.memory, c.lag = memory, lag
