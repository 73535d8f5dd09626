"""Coordinate Newton on a quadratic model of the rows' losses.

An intercept is always at its best for the other coordinates, which centres each column at no cost.
"""

import numpy as np

cimport cython
from libc.math cimport copysign, fabs
from libc.stdint cimport int64_t, uint64_t

from jaguar_c.agenda cimport Agenda
from jaguar_c.columns cimport Columns, ColumnTable, column_at
from jaguar_c.kernels cimport Column, prefetch
from jaguar_c.parabolas cimport Parabolas, moments_ahead, move, read
from jaguar_c.terms cimport ABSOLUTE, NONE, SQUARES, SUM, Terms, coupled_part

cdef enum:
    SLICE = 1 << 23  # entries between two calls of `poll`
    VISIT_WORK = 6  # what a visit costs beyond its entries

# Centring cancels, and what is left of a constant column's curvature is rounding error.
cdef double LEAST_SPREAD = 1e-12
# A feature at rest stays on the agenda if its slope is this share of what would move it.
cdef double NEARLY = 0.9


@cython.final
cdef class Sweeper:
    """Its `memory` has each feature's slope of the mean loss at the last visit, and `curvatures` likewise."""

    cdef Columns columns
    cdef Terms terms
    cdef ColumnTable table
    cdef Parabolas rows
    cdef bint has_intercept, may_rest
    cdef readonly object memory, curvatures, restless
    cdef double[::1] memory_view, curvature_view
    cdef unsigned char[::1] restless_view

    cdef double *w
    cdef double total_slope, per_curvature  # the intercept's, and 1 / its curvature or 0 if there is none
    cdef double stiffness
    cdef readonly double multiplier
    cdef readonly double gain  # by which the model fell, at least
    cdef readonly double doubt  # what the steps would have gained with the least curvature that may hide

    def __init__(self, Columns columns, Terms terms, Parabolas rows, bint has_intercept):
        if terms.n_features != columns.n_features or rows.n_rows != columns.n_rows:
            raise ValueError("the terms or the rows do not fit the columns")
        self.columns, self.terms, self.table, self.rows = columns, terms, columns.table, rows
        self.has_intercept = has_intercept
        self.may_rest = terms.l1 > 0 or terms.lower != NULL or terms.coupling == ABSOLUTE
        self.memory_view = self.memory = np.zeros(columns.n_features + has_intercept)
        self.curvature_view = self.curvatures = np.zeros(columns.n_features + has_intercept)
        self.restless_view = self.restless = np.zeros(columns.n_features, dtype=np.uint8)

    def measure(self, poll):
        """Refreshes the memory and the curvatures of all the features, and moves none."""
        self.begin()
        cdef Py_ssize_t j = 0
        cdef int64_t pause
        cdef Column column
        cdef double sums[3]
        while j < self.columns.n_features:
            pause = self.table.starts[j] + SLICE
            with nogil:
                while j < self.columns.n_features and self.table.starts[j] < pause:
                    column = column_at(&self.table, j)
                    read(self.rows, &column, sums)
                    self.memory_view[j], self.curvature_view[j] = self.slope(sums), self.curvature(sums)
                    j += 1
            poll()

    def sweep(
        self, Agenda agenda, double[::1] w, uint64_t seed, uint64_t number,
        double multiplier, double stiffness, poll,
    ):
        """Steps each feature of the agenda once, and returns the step that the intercept then takes.

        A coupling enters as an augmented Lagrangian, whose `multiplier` grows by `stiffness` times any rise
        of the coupled sum. `restless` marks the features that the next sweep should visit.
        """
        if not agenda.n_features == self.columns.n_features <= w.shape[0]:
            raise ValueError("there must be an entry for each feature")
        self.begin()
        self.w, self.multiplier, self.stiffness, self.gain, self.doubt = &w[0], multiplier, stiffness, 0, 0
        cdef Py_ssize_t place, turn = 0, blocks = agenda.turns.shape[0]
        cdef int64_t work, block
        agenda.shuffle(seed, number)
        while turn < blocks:
            work = 0
            with nogil:
                while turn < blocks and work < SLICE:
                    self.fetch_ahead(agenda, turn)
                    block = agenda.turns[turn]
                    for place in range(agenda.block_starts[block], agenda.block_starts[block + 1]):
                        work += self.visit(agenda.order[place]) + VISIT_WORK
                    turn += 1
            poll()
        return -self.total_slope * self.per_curvature

    cdef void begin(self) noexcept:
        cdef double sums[3]
        cdef Column ones = column_at(&self.table, self.columns.n_features)
        self.total_slope, self.per_curvature = 0, 0
        if self.has_intercept:
            moments_ahead(self.rows, &ones, 0, sums)  # no column follows it
            self.total_slope, self.per_curvature = sums[0], 1 / sums[1]
            self.memory_view[self.columns.n_features] = sums[0]
            self.curvature_view[self.columns.n_features] = sums[1]

    cdef inline void fetch_ahead(self, Agenda agenda, Py_ssize_t turn) noexcept nogil:
        """Each address here depends on the one that an earlier turn fetched."""
        cdef Py_ssize_t last = agenda.turns.shape[0] - 1
        cdef int64_t k, j = agenda.order[agenda.block_starts[agenda.turns[min(turn + 2, last)]]]
        prefetch(&agenda.order[agenda.block_starts[agenda.turns[min(turn + 3, last)]]])
        prefetch(&self.table.starts[j])
        prefetch(&self.w[j])
        j = agenda.order[agenda.block_starts[agenda.turns[min(turn + 1, last)]]]
        for k in range(self.table.starts[j], min(self.table.starts[j] + 64, self.table.starts[j + 1]), 8):
            prefetch(self.table.values + k)
            prefetch(self.table.rows + k)

    cdef inline double slope(self, const double *sums) noexcept nogil:
        return sums[0] - sums[2] * self.per_curvature * self.total_slope if self.has_intercept else sums[0]

    cdef inline double curvature(self, const double *sums) noexcept nogil:
        return max(sums[1] - sums[2] * sums[2] * self.per_curvature, LEAST_SPREAD * sums[1])

    cdef inline Py_ssize_t visit(self, Py_ssize_t j) noexcept nogil:
        """One Newton step. Returns the column's length."""
        cdef Column column = column_at(&self.table, j)
        cdef double sums[3]
        read(self.rows, &column, sums)
        cdef double slope = self.slope(sums), curvature = self.curvature(sums), old = self.w[j]
        cdef double weight = 1 if self.terms.weights == NULL else self.terms.weights[j]
        cdef double ridge = weight * self.terms.l2, threshold = weight * self.terms.l1
        self.memory_view[j] = slope
        # With the constant terms left out, the model is curvature * w^2 / 2 - pull * w + threshold * |w|.
        cdef double pull = curvature * old - slope
        curvature += ridge + 1e-300
        if self.terms.coupling != NONE:
            self.curvature_view[j] = curvature - ridge
            self.add_coupling(old, &pull, &curvature, &threshold)
        # The division need not wait for the slope, which may wait for the step before.
        cdef double new = copysign(max(fabs(pull) - threshold, 0.0), pull) * (1 / curvature) + 0.0
        if self.may_rest:
            new = self.limit(j, new, pull, threshold)
        cdef double step = new - old
        if step == 0:
            return column.length
        self.w[j] = new
        move(self.rows, &column, step)
        if self.has_intercept:
            self.total_slope += step * sums[2]
        if self.terms.coupling != NONE:
            self.multiplier += self.stiffness * (
                coupled_part(self.terms.coupling, new) - coupled_part(self.terms.coupling, old)
            )
        cdef double gain = curvature * step * step / 2
        self.gain += gain
        self.doubt += gain * (curvature / ridge) if ridge > 0 else gain
        return column.length

    cdef inline void add_coupling(
        self, double old, double *pull, double *curvature, double *threshold
    ) noexcept nogil:
        cdef double at_zero
        if self.terms.coupling == SUM:
            pull[0] -= self.multiplier - self.stiffness * old
            curvature[0] += self.stiffness
        elif self.terms.coupling == ABSOLUTE:
            at_zero = self.multiplier - self.stiffness * fabs(old)
            # The ball pushes back only if the free step would leave the multiplier positive.
            if at_zero * curvature[0] + self.stiffness * max(fabs(pull[0]) - threshold[0], 0.0) > 0:
                threshold[0] += at_zero
                curvature[0] += self.stiffness
        elif self.terms.coupling == SQUARES:
            self.add_sphere(old, pull, curvature, max(fabs(pull[0]) - threshold[0], 0.0))

    cdef inline void add_sphere(
        self, double old, double *pull, double *curvature, double force
    ) noexcept nogil:
        """The new |w| solves (curvature + at_zero + stiffness * w^2 / 2) |w| = force, by Newton's method."""
        cdef double k = self.stiffness, at_zero = self.multiplier - k * old * old / 2
        cdef double size = force / curvature[0], near, total
        cdef int _
        if at_zero + k * size * size / 2 <= 0:
            return
        near = fabs(old) if self.multiplier > 0 else size
        for _ in range(100):
            total = curvature[0] + at_zero + 1.5 * k * near * near
            size = (force + k * near * near * near) / total
            if k * fabs(size - near) * (size + near) <= total / 100:
                break
            near = size
        pull[0] += copysign(k * near * near * near, pull[0]) if force else 0
        curvature[0] = total

    cdef inline double limit(self, Py_ssize_t j, double new, double pull, double threshold) noexcept nogil:
        """Keeps a step within the limits, and notes whether the feature has come to rest."""
        cdef double free = new
        if self.terms.lower != NULL:
            new = min(max(new, self.terms.lower[j]), self.terms.upper[j])
        self.restless_view[j] = new != self.w[j] or (new == free and fabs(pull) > NEARLY * threshold)
        return new
