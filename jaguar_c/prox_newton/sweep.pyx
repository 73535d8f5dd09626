"""Coordinate Newton on a quadratic model of the rows' losses.

An intercept is always at its best for the other coordinates, which centres each column at no cost.
"""

import numpy as np

cimport cython
from libc.math cimport copysign, fabs
from libc.stdint cimport int64_t, uint64_t

from jaguar_c.prox_newton.working_set cimport WorkingSet
from jaguar_c.matrix.columns cimport Columns, ColumnTable, column_at
from jaguar_c.kernels cimport Column, prefetch
from jaguar_c.prox_newton.row_model cimport RowModel, moments_ahead, move, read
from jaguar_c.prox_newton.penalty cimport ABSOLUTE, NONE, SQUARES, SUM, Penalty, coupled_part

cdef enum:
    SLICE = 1 << 23  # entries between two calls of `poll`
    VISIT_WORK = 6  # what a visit costs beyond its entries

# Centring cancels, and what is left of a constant column's curvature is rounding error.
cdef double LEAST_SPREAD = 1e-12
# A feature at rest stays on the working_set if its slope is this share of what would move it.
cdef double NEARLY = 0.9


@cython.final
cdef class Sweeper:
    """Its `memory` has each feature's slope of the mean loss at the last visit, and `curvatures` likewise."""

    cdef Columns columns
    cdef Penalty penalty
    cdef ColumnTable table
    cdef RowModel rows
    cdef bint has_intercept, may_rest
    cdef readonly object memory, curvatures, is_active
    cdef double[::1] memory_view, curvature_view
    cdef unsigned char[::1] is_active_view

    cdef double *w
    cdef double total_slope, per_curvature  # the intercept's, and 1 / its curvature or 0 if there is none
    cdef double rho
    cdef readonly double multiplier
    cdef readonly double gain  # by which the model fell, at least
    cdef readonly double hidden_gain  # what the steps would have gained with the ridge as their curvature

    def __init__(self, Columns columns, Penalty penalty, RowModel rows, bint has_intercept):
        if penalty.n_features != columns.n_features or rows.n_rows != columns.n_rows:
            raise ValueError("the penalty or the rows do not fit the columns")
        self.columns, self.penalty, self.table, self.rows = columns, penalty, columns.table, rows
        self.has_intercept = has_intercept
        self.may_rest = penalty.l1 > 0 or penalty.lower != NULL or penalty.coupling == ABSOLUTE
        self.memory_view = self.memory = np.zeros(columns.n_features + has_intercept)
        self.curvature_view = self.curvatures = np.zeros(columns.n_features + has_intercept)
        self.is_active_view = self.is_active = np.zeros(columns.n_features, dtype=np.uint8)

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
        self, WorkingSet working_set, double[::1] w, uint64_t seed, uint64_t number,
        double multiplier, double rho, poll,
    ):
        """Steps each feature of the working_set once, and returns the step that the intercept then takes.

        A coupling enters as an augmented Lagrangian, whose `multiplier` grows by `rho` times any rise
        of the coupled sum. `is_active` marks the features that the next sweep should visit.
        """
        if not working_set.n_features == self.columns.n_features <= w.shape[0]:
            raise ValueError("there must be an entry for each feature")
        self.begin()
        self.w, self.multiplier, self.rho, self.gain, self.hidden_gain = &w[0], multiplier, rho, 0, 0
        cdef Py_ssize_t place, turn = 0, blocks = working_set.turns.shape[0]
        cdef int64_t work, block
        working_set.shuffle(seed, number)
        while turn < blocks:
            work = 0
            with nogil:
                while turn < blocks and work < SLICE:
                    self.fetch_ahead(working_set, turn)
                    block = working_set.turns[turn]
                    for place in range(working_set.block_starts[block], working_set.block_starts[block + 1]):
                        work += self.visit(working_set.order[place]) + VISIT_WORK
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

    cdef inline void fetch_ahead(self, WorkingSet working, Py_ssize_t turn) noexcept nogil:
        """Each address here depends on the one that an earlier turn fetched."""
        cdef Py_ssize_t last = working.turns.shape[0] - 1
        cdef int64_t k, j = working.order[working.block_starts[working.turns[min(turn + 2, last)]]]
        prefetch(&working.order[working.block_starts[working.turns[min(turn + 3, last)]]])
        prefetch(&self.table.starts[j])
        prefetch(&self.w[j])
        j = working.order[working.block_starts[working.turns[min(turn + 1, last)]]]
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
        cdef double weight = 1 if self.penalty.weights == NULL else self.penalty.weights[j]
        cdef double ridge = weight * self.penalty.l2, threshold = weight * self.penalty.l1
        self.memory_view[j] = slope
        # With the constant terms left out, the model is curvature * w^2 / 2 - pull * w + threshold * |w|.
        cdef double pull = curvature * old - slope
        curvature += ridge + 1e-300
        if self.penalty.coupling != NONE:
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
        if self.penalty.coupling != NONE:
            self.multiplier += self.rho * (
                coupled_part(self.penalty.coupling, new) - coupled_part(self.penalty.coupling, old)
            )
        cdef double gain = curvature * step * step / 2
        self.gain += gain
        self.hidden_gain += gain * (curvature / ridge) if ridge > 0 else gain
        return column.length

    cdef inline void add_coupling(
        self, double old, double *pull, double *curvature, double *threshold
    ) noexcept nogil:
        cdef double at_zero
        if self.penalty.coupling == SUM:
            pull[0] -= self.multiplier - self.rho * old
            curvature[0] += self.rho
        elif self.penalty.coupling == ABSOLUTE:
            at_zero = self.multiplier - self.rho * fabs(old)
            # The ball pushes back only if the free step would leave the multiplier positive.
            if at_zero * curvature[0] + self.rho * max(fabs(pull[0]) - threshold[0], 0.0) > 0:
                threshold[0] += at_zero
                curvature[0] += self.rho
        elif self.penalty.coupling == SQUARES:
            self.add_sphere(old, pull, curvature, max(fabs(pull[0]) - threshold[0], 0.0))

    cdef inline void add_sphere(
        self, double old, double *pull, double *curvature, double force
    ) noexcept nogil:
        """The new |w| solves (curvature + at_zero + rho * w^2 / 2) |w| = force, by Newton's method."""
        cdef double k = self.rho, at_zero = self.multiplier - k * old * old / 2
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
        if self.penalty.lower != NULL:
            new = min(max(new, self.penalty.lower[j]), self.penalty.upper[j])
        self.is_active_view[j] = new != self.w[j] or (new == free and fabs(pull) > NEARLY * threshold)
        return new
