"""The oracle of a linear problem, which answers a probe from one column of the cached margins."""

import numpy as np

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport fabs, rint, sqrt
from libc.stdint cimport int32_t, int64_t, uint64_t

from jaguar_c.matrix.columns cimport column_at
from jaguar_c.first_order.estimators cimport FORESIGHT, Estimator
from jaguar_c.first_order.iterate cimport Coordinate, Iterate, Lazy, column_of, value_at
from jaguar_c.kernels cimport (
    PADDING, Column, LossKernels, Margins, NearDifference, Targets, find_loss, prefetch
)
from jaguar_c.first_order.methods cimport Method
from jaguar_c.rng cimport Stream, normal, open_stream
from jaguar_c.first_order.sets cimport Set

cdef enum:
    SLICE = 1 << 22  # work, in entries, between two looks for Ctrl-C: some tens of milliseconds
    PROBE_WORK = 32  # what a probe costs beyond its entries
    COORDINATE_AHEAD = 16  # probes by which a coordinate is fetched early
    COLUMN_AHEAD = 6  # and then its column
    FETCHED_ENTRIES = 64  # the kernels fetch the rest of a long column as they go


cdef class RowLoss:
    """A built-in loss with its targets. Labels are +1 in the rows `positive`, if that is a range."""

    cdef Targets targets
    cdef const LossKernels *loss
    cdef const double[::1] y, weights, offsets

    def __init__(self, str name, double parameter, y, weights, positive, offsets=None):
        self.loss, self.y, self.weights, self.offsets = find_loss(name), y, weights, offsets
        self.targets.parameter = parameter
        if weights is not None:
            self.targets.weights = &self.weights[0]
        if offsets is not None:
            self.targets.offsets = &self.offsets[0]
        if positive is None:
            self.targets.targets = &self.y[0]
        else:
            self.targets.first_positive, self.targets.positives = positive.start, len(positive)

    cdef double difference(
        self, const Margins *margins, const Column *column, double centre, double tau
    ) except? -1 nogil:
        return self.loss.difference(&self.targets, margins, column, centre, tau)

    cdef double total(self, const Margins *margins, const Column *column) except? -1 nogil:
        return self.loss.total(&self.targets, margins, column)


@cython.final
cdef class PythonRowLoss(RowLoss):
    """`function(y, z)` on NumPy arrays, called for the rows of each column."""

    cdef object function

    def __init__(self, function, y, weights, offsets=None):
        self.function, self.y, self.weights, self.offsets = function, y, weights, offsets

    cdef double difference(
        self, const Margins *margins, const Column *column, double centre, double tau
    ) except? -1 nogil:
        with gil:
            ahead = self.losses(margins, column, centre + tau)
            return np.sum(ahead - self.losses(margins, column, centre - tau))

    cdef double total(self, const Margins *margins, const Column *column) except? -1 nogil:
        with gil:
            return np.sum(self.losses(margins, column, 0))

    cdef object losses(self, const Margins *margins, const Column *column, double shift):
        if column.length == 0:
            return 0.0
        arrays = np.ones((3, column.length))
        cdef double[:, ::1] view = arrays
        cdef Py_ssize_t k, part
        cdef int32_t i
        for k in range(column.length):
            i = column.rows[k]
            view[0, k] = self.y[i]
            view[1, k] = margins.intercept + shift * column.values[k]
            for part in range(min(margins.width, 3)):
                view[1, k] += margins.scale[part] * margins.cache[i * margins.width + part]
            if self.offsets is not None:
                view[1, k] += self.offsets[i]
            if self.weights is not None:
                view[2, k] = self.weights[i]
        return arrays[2] * self.function(arrays[0], arrays[1])


@cython.final
cdef class ColumnOracle:
    """The mean loss plus the penalty, around an iterate whose table holds each tau and penalty weight.

    Each value is rounded to multiples of 1 / `grid` if that is not 0, and gains noise of size `sigma`.
    """

    cdef Iterate iterate
    cdef Lazy *lazy
    cdef RowLoss loss
    cdef NearDifference near_difference
    cdef double row_share, l1, l2, grid, sigma, direction_tau
    cdef Stream noise
    cdef Column all_rows
    cdef double[::1] product  # X @ direction
    cdef double value  # f(x), which only rounding needs
    cdef bint knows_value
    cdef int64_t work
    cdef readonly int64_t probes

    def __init__(
        self, Iterate iterate, RowLoss loss, *, double l1, double l2,
        double grid=0, double sigma=0, uint64_t seed=0, double direction_tau=0,
    ):
        if iterate.columns is None or loss.y.shape[0] != iterate.n_rows:
            raise ValueError("the targets do not fit the iterate")
        self.iterate, self.lazy, self.loss = iterate, &iterate.lazy, loss
        self.row_share, self.l1, self.l2 = 1.0 / iterate.n_rows, l1, l2
        self.grid, self.sigma, self.noise = grid, sigma, open_stream(seed, 1)
        self.direction_tau = direction_tau
        self.all_rows = column_at(&iterate.columns.table, self.lazy.n_features)
        self.product = np.zeros(iterate.n_rows + PADDING if direction_tau else 1)
        self.lazy.keeps_products = grid != 0
        iterate.measure_products()
        cdef double nearness
        if loss.loss != NULL and not (grid or sigma):
            self.near_difference = loss.loss.choose_near(&loss.targets, &self.lazy.margins, &nearness)
            largest = iterate.columns.largest_entries()[:iterate.size]
            with np.errstate(over="ignore"):
                iterate.table["is_near"] = iterate.table["tau"] * largest <= nearness

    def run(self, Method method, int64_t last_step, int64_t work):
        """Answers the method until it has a memory and has taken `last_step` steps, or `work` is spent.

        Says whether it got there. The caller keeps `work` small enough to answer Ctrl-C.
        """
        cdef Estimator estimator = method.estimator
        cdef Set set = method.set
        if method.iterate is not self.iterate or (estimator.directions != NULL and not self.direction_tau):
            raise ValueError("the method does not fit the oracle")
        cdef int64_t pause = self.work + work
        cdef double slope
        self.knows_value = False
        with nogil:
            while (method.k < last_step or not estimator.is_warm) and self.work < pause:
                if method.answered == 0:
                    self.knows_value = False
                if estimator.directions == NULL:
                    self.fetch_ahead(estimator, set)
                    slope = self.coordinate_slope(estimator.probes[method.answered])
                else:
                    slope = self.direction_slope(estimator.directions + method.answered * estimator.size)
                self.probes += 1
                method.answer(slope)
        return estimator.is_warm and method.k >= last_step

    def sweep(self):
        """Every coordinate's slope at the current point."""
        slopes = np.empty(self.iterate.size)
        cdef double[::1] out = slopes
        cdef Py_ssize_t j = 0
        cdef int64_t pause
        self.knows_value = False
        while j < out.shape[0]:
            pause = self.work + SLICE
            with nogil:
                while j < out.shape[0] and self.work < pause:
                    out[j] = self.coordinate_slope(j)
                    j += 1
            PyErr_CheckSignals()
        self.probes += j
        return slopes

    def objective(self):
        """f(x) without noise, from the caches."""
        cdef double value
        with nogil:
            value = self.mean_loss() + self.penalty()
        return value

    cdef inline void fetch_ahead(self, Estimator estimator, Set set) noexcept nogil:
        cdef int64_t j = estimator.upcoming[(estimator.stream.drawn + COORDINATE_AHEAD) % FORESIGHT]
        prefetch(&self.lazy.coordinates[j])
        if set.hints != NULL:
            prefetch(set.hints + (j >> set.hint_shift) * set.hint_size)
        j = estimator.upcoming[(estimator.stream.drawn + COLUMN_AHEAD) % FORESIGHT]
        cdef Column column = column_of(self.lazy, &self.lazy.coordinates[j])
        cdef Py_ssize_t k
        prefetch(column.values)
        prefetch(column.values + 7)
        prefetch(column.rows)
        prefetch(column.rows + 7)
        for k in range(8, min(column.length, FETCHED_ENTRIES), 8):
            prefetch(column.values + k + 7)
            prefetch(column.rows + k + 7)

    cdef inline double coordinate_slope(self, Py_ssize_t j) except? -1 nogil:
        cdef const Coordinate *c = &self.lazy.coordinates[j]
        cdef Column column = column_of(self.lazy, c)
        cdef double across = c.penalty_weight * self.penalty_change(value_at(self.lazy, c), c.tau)
        if not c.is_near:
            return self.far_slope(c, &column, across)
        self.work += column.length + PROBE_WORK
        cdef double change = self.near_difference(&self.loss.targets, &self.lazy.margins, &column, c.tau)
        return (across + self.row_share * change) * (0.5 / c.tau)

    cdef double far_slope(self, const Coordinate *c, const Column *column, double across) except? -1 nogil:
        cdef double ahead = self.penalty_change(value_at(self.lazy, c) + c.tau / 2, c.tau / 2)
        return self.slope_along(column, c.tau, across, c.penalty_weight * ahead)

    cdef double direction_slope(self, const double *e) except? -1 nogil:
        cdef const Coordinate *c
        cdef Column column
        cdef double x, shift, across = 0, ahead = 0
        cdef Py_ssize_t i, j
        for i in range(self.all_rows.length):
            self.product[i] = 0
        for j in range(self.iterate.size):
            c = &self.lazy.coordinates[j]
            column = column_of(self.lazy, c)
            self.lazy.kernels.add_column(&self.product[0], 1, &column, e[j])
            x, shift = value_at(self.lazy, c), self.direction_tau * e[j]
            across += c.penalty_weight * self.penalty_change(x, shift)
            ahead += c.penalty_weight * self.penalty_change(x + shift / 2, shift / 2)
            self.work += 2 * column.length + PROBE_WORK
        column = self.all_rows
        column.values = &self.product[0]
        return self.slope_along(&column, self.direction_tau, across, ahead)

    cdef double slope_along(
        self, const Column *column, double tau, double across, double ahead
    ) except? -1 nogil:
        """Given the penalty's change from -tau to tau (`across`) and from 0 to tau (`ahead`)."""
        self.work += column.length + PROBE_WORK
        across += self.row_share * self.loss.difference(&self.lazy.margins, column, 0, tau)
        if self.grid:
            ahead += self.row_share * self.loss.difference(&self.lazy.margins, column, tau / 2, tau / 2)
            ahead += self.current_value()
            across = rint(ahead * self.grid) / self.grid - rint((ahead - across) * self.grid) / self.grid
        if self.sigma:
            across += sqrt(2) * self.sigma * normal(&self.noise)  # the difference of two independent errors
        return across * (0.5 / tau)

    cdef inline double penalty_change(self, double x, double shift) noexcept nogil:
        """One coordinate's penalty at x + shift, less that at x - shift."""
        cdef double above = x + shift, below = x - shift
        cdef double change = self.l2 * shift * (above + below)
        return change + self.l1 * (fabs(above) - fabs(below)) if self.l1 else change

    cdef double current_value(self) except? -1 nogil:
        cdef const double *scale = self.lazy.margins.scale
        cdef int p, q
        if not self.knows_value:
            self.value, self.knows_value = self.mean_loss(), True
            self.work += self.all_rows.length
            if self.l1:
                self.value += self.penalty()
                self.work += self.lazy.n_features
            else:
                for p in range(3):
                    for q in range(3):
                        self.value += self.l2 / 2 * scale[p] * scale[q] * self.lazy.products[p][q]
        return self.value

    cdef inline double mean_loss(self) except? -1 nogil:
        return self.row_share * self.loss.total(&self.lazy.margins, &self.all_rows)

    cdef double penalty(self) noexcept nogil:
        cdef double x, total = 0
        cdef Py_ssize_t j
        for j in range(self.lazy.n_features):
            x = value_at(self.lazy, &self.lazy.coordinates[j])
            total += self.lazy.coordinates[j].penalty_weight * (self.l1 * fabs(x) + self.l2 / 2 * x * x)
        return total

    def state(self):
        return {"probes": self.probes, "noise_drawn": self.noise.drawn}

    def restore(self, state):
        self.probes, self.noise.drawn = state["probes"], state["noise_drawn"]
