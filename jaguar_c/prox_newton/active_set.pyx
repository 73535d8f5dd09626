"""The joint Newton step of a few features, by an active-set method.

With s = w - start, it minimises s'Hs / 2 + slopes's + the sum of ridge * w^2 / 2 + threshold * |w|, within
limits. A free feature keeps to its side of 0. The others rest at 0 or at a limit. Each change of the free
set costs a solve, so coordinate descent, whose whole sweep costs less, first finds most of that set.
"""

import numpy as np

cimport cython
from libc.math cimport copysign, fabs
from libc.stdint cimport int64_t

from jaguar_c.kernels cimport Lines
from jaguar_c.prox_newton.cholesky cimport Cholesky

cdef enum:
    SLICE = 1 << 26  # operations between two calls of `poll`
    CALM_SWEEPS = 3  # that free no feature and bring none to rest, after which the free set is tried


@cython.final
cdef class ActiveSet:
    """Each solution starts from the last. H's diagonal includes a positive `jitter`, the least pivot."""

    cdef Cholesky face
    cdef const double[:, ::1] matrix
    cdef const double[::1] jitter, start, lower, upper, slopes, ridge, threshold
    cdef double[::1] w, step, direction
    cdef signed char[::1] sides  # 1 or -1 for a free feature, else 0
    cdef object poll
    cdef int64_t work
    cdef Py_ssize_t freed  # the members of the face, with those that wait to join it

    def __init__(self, matrix, jitter, start, lower, upper, poll):
        if any(len(array) != len(matrix) for array in (jitter, start, lower, upper)):
            raise ValueError("the arrays differ in length")
        self.face, self.matrix, self.jitter, self.poll = Cholesky(matrix), matrix, jitter, poll
        self.start, self.lower, self.upper, self.w = start, lower, upper, start.copy()
        self.step, self.direction = np.zeros(len(start)), np.zeros(len(start))
        self.sides, self.ridge = np.zeros(len(start), dtype=np.int8), np.zeros(len(start))

    def solve(self, slopes, ridge, threshold):
        cdef Py_ssize_t j, n = self.w.shape[0]
        if any(len(array) != n for array in (slopes, ridge, threshold)):
            raise ValueError("the arrays differ in length")
        if not np.array_equal(ridge, self.ridge):
            self.face.size, self.freed, self.sides[:] = 0, 0, 0
        self.slopes, self.ridge, self.threshold = slopes, ridge, threshold
        with nogil:
            if not self.face.size:
                self.sweep()
            for j in range(n):
                if self.w[j] != 0 and self.sides[j]:
                    self.sides[j] = 1 if self.w[j] > 0 else -1
                elif self.w[j] != 0 and self.lower[j] < self.w[j] < self.upper[j]:
                    self.free(j, 1 if self.w[j] > 0 else -1)
            self.descend()
            # Each round lowers the model, so only rounding errors could make the rounds cycle.
            for _ in range(20 + n):
                if not (self.free_the_pulled() and self.descend()):
                    break
        return np.array(self.w)

    cdef int spend(self, int64_t work) except -1 nogil:
        self.work += work
        if self.work > SLICE:
            self.work = 0
            with gil:
                self.poll()
        return 0

    cdef double smooth_slope(self, Py_ssize_t j) noexcept nogil:
        cdef double bent = self.face.kernels.dot(&self.matrix[j, 0], &self.step[0], self.step.shape[0])
        return self.slopes[j] + bent + self.ridge[j] * self.w[j]

    cdef int sweep(self) except -1 nogil:
        cdef Py_ssize_t j, n = self.w.shape[0], calm = 0
        cdef Lines row = Lines(NULL, 0, 1, n, False)
        cdef double *slopes = &self.direction[0]
        cdef double old, new, pull, change
        for j in range(n):
            slopes[j] = self.smooth_slope(j) - self.ridge[j] * self.w[j]
        for _ in range(n // 2):
            calm += 1
            for j in range(n):
                old, pull = self.w[j], self.matrix[j, j] * self.w[j] - slopes[j]
                new = copysign(max(fabs(pull) - self.threshold[j], 0.0), pull)
                new = min(max(new / (self.matrix[j, j] + self.ridge[j]) + 0.0, self.lower[j]), self.upper[j])
                if new != old and slopes[j] != 0:
                    if self.is_at_rest(j, old) or self.is_at_rest(j, new):
                        calm = 0
                    row.first, change = <const char *>&self.matrix[j, 0], new - old
                    self.face.kernels.add_lines(&row, &change, False, slopes)
                    self.w[j], self.step[j] = new, new - self.start[j]
            if calm == CALM_SWEEPS:
                break
            self.spend(n * n)
        return 0

    cdef inline bint is_at_rest(self, Py_ssize_t j, double w) noexcept nogil:
        return w == 0 or w == self.lower[j] or w == self.upper[j]

    cdef void free(self, Py_ssize_t j, signed char side) noexcept nogil:
        self.face.members[self.freed], self.sides[j] = j, side
        self.freed += 1

    cdef bint free_the_pulled(self) except -1 nogil:
        """Frees each resting feature that could lower the model, and says whether there was one."""
        cdef Py_ssize_t j
        cdef double slope, w, rounding
        for j in range(self.w.shape[0]):
            if self.sides[j] == 0:
                slope, w, rounding = self.smooth_slope(j), self.w[j], 1e-13 * fabs(self.slopes[j])
                if w < self.upper[j] and slope + (1 if w >= 0 else -1) * self.threshold[j] < -rounding:
                    self.free(j, 1 if w >= 0 else -1)
                elif w > self.lower[j] and slope + (1 if w > 0 else -1) * self.threshold[j] > rounding:
                    self.free(j, 1 if w > 0 else -1)
        return self.freed > self.face.size

    cdef bint descend(self) except -1 nogil:
        """Goes to the minimum over the free features, less those that come to rest. Says whether w moved."""
        cdef Py_ssize_t j, place, blocking
        cdef double share, room, moved
        cdef bint has_moved = False
        self.face.extend(self.freed, &self.ridge[0], &self.jitter[0], self.poll)
        while self.face.size:
            for place in range(self.face.size):
                j = self.face.members[place]
                self.direction[place] = -self.smooth_slope(j) - self.sides[j] * self.threshold[j]
            self.face.solve(&self.direction[0])
            share, blocking = 1, -1
            for place in range(self.face.size):
                room = fabs(self.wall(place) - self.w[self.face.members[place]])
                if room < share * fabs(self.direction[place]):
                    share, blocking = room / fabs(self.direction[place]), place
            for place in range(self.face.size):
                j = self.face.members[place]
                moved = self.w[j] + share * self.direction[place]
                if place == blocking or (moved - self.wall(place)) * self.direction[place] > 0:
                    moved = self.wall(place)
                has_moved |= moved != self.w[j]
                self.w[j], self.step[j] = moved, moved - self.start[j]
            if blocking < 0:
                break
            self.sides[self.face.members[blocking]] = 0
            self.face.remove(blocking)
            self.freed -= 1
            self.spend(4 * self.face.size * self.w.shape[0])
        return has_moved

    cdef inline double wall(self, Py_ssize_t place) noexcept nogil:
        """Where a free feature must stop, in the direction that it is going."""
        cdef Py_ssize_t j = self.face.members[place]
        cdef bint meets_kink = self.threshold[j] > 0 and self.sides[j] * self.direction[place] < 0
        if self.direction[place] > 0:
            return min(self.upper[j], 0.0) if meets_kink else self.upper[j]
        return max(self.lower[j], 0.0) if meets_kink else self.lower[j]
