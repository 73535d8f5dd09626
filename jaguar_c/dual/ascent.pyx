"""Dual coordinate ascent on the rows of a CSR matrix, for a ridge penalty alpha * |w|^2 / 2.

Each row has a slope s, its dual variable, and w = -X.T @ s / alpha. Its share of the mean loss is modelled
as a parabola that goes on straight where its slope leaves a range. So at the prediction z the model's
slope is (z - centre) / width, clipped to the range. A width of 0 makes it two lines.
"""

import numpy as np

from jaguar_c.aligned import aligned_empty

cimport cython
from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t, uint64_t

from jaguar_c.kernels cimport prefetch
from jaguar_c.matrix.rows cimport (
    Row, Rows, RowTable, add_row, prefetch_row, prefetch_weights, row_at, row_times
)
from jaguar_c.rng cimport Stream, below, open_stream

cdef enum:
    CACHED_FEATURES = 1 << 17  # more weights no longer fit in a core's own cache


cdef struct RowState:
    double slope, centre, width, low, high
    double response  # how far the prediction falls when the slope rises by 1
    double offset
    double prediction  # the last one seen


cdef struct Tally:
    double gap, squares, total_change
    int64_t moved, entries


@cython.final
cdef class DualTable:
    """The rows' state, one cache line for each. Threads may `ascend` at once over different blocks."""

    cdef Rows rows
    cdef RowState *states
    cdef readonly object cells  # a row for each row, with the fields of RowState
    cdef double per_alpha, intercept_response

    def __init__(self, Rows rows, double alpha, double intercept_size):
        # The intercept counts as one more feature, whose entries have the square `intercept_size`.
        self.cells = aligned_empty(8 * rows.n_rows, np.float64).reshape(-1, 8)
        cdef double[:, ::1] cells = self.cells
        self.rows, self.states = rows, <RowState *>&cells[0, 0]
        self.per_alpha, self.intercept_response = 1 / alpha, intercept_size / alpha

    def ascend(
        self, double[::1] w, const int32_t[::1] active, const int32_t[::1] turns, Py_ssize_t block,
        double copies, double margin, unsigned char[::1] stays,
    ):
        """Steps the `active` rows, in blocks that `turns` puts in order. w ends with an intercept.

        If several `copies` of w are stepped at once and then averaged, each takes that many times the move.
        `stays` gets a 0 for each row whose prediction holds it at an end of its range by over `margin`.
        Returns the sums of the model's gaps as each row was met, of the squared residuals of the rows that
        moved, and of the slopes' changes, and the numbers of those rows and of all entries.
        """
        if w.shape[0] != self.rows.n_features + 1 or stays.shape[0] != active.shape[0]:
            raise ValueError("there must be a weight for each column, and a mark for each row")
        cdef Py_ssize_t i, turn, place, first, end, following
        cdef Py_ssize_t last = turns.shape[0] - 1, count = active.shape[0]
        cdef Tally tally = Tally(0, 0, 0, 0, 0)
        cdef double intercept = w[self.rows.n_features]
        cdef RowTable table = self.rows.table
        cdef bint is_wide = w.shape[0] > CACHED_FEATURES and block > 1
        with nogil:
            for turn in range(last + 1):
                first, following = turns[turn] * block, turns[min(turn + 1, last)] * block
                end = min(first + block, count)
                self.fetch_ahead(&table, &active[0], &turns[0], turn, last, block)
                for place in range(first, end):
                    if block > 1:
                        self.fetch(&table, active[min(following + place - first, count - 1)])
                    if is_wide:
                        after = active[place + 1 if place + 1 < end else following]
                        prefetch_weights(row_at(&table, after), &w[0])
                    i = active[place]
                    stays[place] = self.step(
                        self.states + i, row_at(&table, i), &w[0], &intercept, copies, margin, &tally
                    )
            w[self.rows.n_features] = intercept
        return tally.gap, tally.squares, tally.total_change, tally.moved, tally.entries

    cdef inline void fetch_ahead(
        self, const RowTable *table, const int32_t *active, const int32_t *turns,
        Py_ssize_t turn, Py_ssize_t last, Py_ssize_t block,
    ) noexcept nogil:
        """Each address here depends on the one that an earlier turn fetched."""
        cdef Py_ssize_t i = active[turns[min(turn + 3, last)] * block]
        prefetch(active + turns[min(turn + 5, last)] * block)
        prefetch(table.starts + i)
        prefetch(table.ends + i + block - 1)
        if block == 1:
            self.fetch(table, active[turns[min(turn + 2, last)]])

    cdef inline void fetch(self, const RowTable *table, Py_ssize_t i) noexcept nogil:
        prefetch(self.states + i)
        prefetch_row(row_at(table, i))

    cdef inline bint step(
        self, RowState *state, Row row, double *w, double *intercept, double copies, double margin,
        Tally *tally,
    ) noexcept nogil:
        cdef double response = copies * (state.response + self.intercept_response)
        cdef double per_unit = 1 / (state.width + response + 1e-300)  # need not wait for the product
        cdef double z = row_times(row, w) + intercept[0] + state.offset
        cdef double residual = z - state.centre - state.width * state.slope
        cdef double slope = min(max(state.slope + residual * per_unit, state.low), state.high)
        cdef double change = slope - state.slope
        tally.entries += row.length
        state.prediction = z - response * change
        if change == 0:
            return fabs(residual) <= margin
        add_row(row, -copies * self.per_alpha * change, w)
        intercept[0] -= copies * self.intercept_response * change
        tally.gap += _gap(state, residual)
        tally.squares, tally.moved = tally.squares + residual * residual, tally.moved + 1
        tally.total_change, state.slope = tally.total_change + change, slope
        return True

    def survey(self, const double[::1] predictions, double margin):
        """The model's gap at these predictions, and the rows not held at an end by over `margin`."""
        if predictions.shape[0] != self.rows.n_rows:
            raise ValueError("there must be a prediction for each row")
        active = np.empty(self.rows.n_rows, dtype=np.int32)
        cdef int32_t[::1] out = active
        cdef Py_ssize_t i, count = 0
        cdef double residual, gap = 0
        cdef RowState *state
        cdef bint is_held
        with nogil:
            for i in range(self.rows.n_rows):
                state = self.states + i
                residual = predictions[i] - state.centre - state.width * state.slope
                is_held = state.slope == (state.high if residual > 0 else state.low)
                if is_held:
                    state.prediction = predictions[i]
                else:
                    gap += _gap(state, residual)
                out[count] = <int32_t>i
                count += state.low < state.high and not (is_held and fabs(residual) > margin)
        return gap, active[:count]

    def next_anchors(self, const double[::1] anchors, double reach):
        """Where to read the loss next: at each row's last prediction, or `reach` toward it."""
        if anchors.shape[0] != self.rows.n_rows:
            raise ValueError("there must be an anchor for each row")
        moved = np.empty(self.rows.n_rows)
        cdef double[::1] out = moved
        cdef Py_ssize_t i
        with nogil:
            for i in range(self.rows.n_rows):
                out[i] = min(max(self.states[i].prediction, anchors[i] - reach), anchors[i] + reach)
        return moved

    def fit_parabolas(
        self, const double[::1] anchors, const double[::1] slopes, const double[::1] curvatures
    ):
        """A row that is straight at its anchor keeps its parabola, which goes on straight by itself."""
        if not self.rows.n_rows == anchors.shape[0] == slopes.shape[0] == curvatures.shape[0]:
            raise ValueError("there must be an entry for each row")
        cdef Py_ssize_t i
        with nogil:
            for i in range(self.rows.n_rows):
                if curvatures[i] > 1e-200:
                    self.states[i].width = 1 / curvatures[i]
                    self.states[i].centre = anchors[i] - slopes[i] * self.states[i].width


cdef inline double _gap(const RowState *state, double residual) noexcept nogil:
    """How far the model lies above its line with the row's slope (the Fenchel-Young residual)."""
    cdef double change = (state.high if residual > 0 else state.low) - state.slope
    if fabs(change) * state.width > fabs(residual):
        change = residual / state.width
    return change * (residual - state.width * change / 2)


def shuffled(Py_ssize_t count, uint64_t seed, uint64_t purpose):
    """range(count), in an order that depends on the two numbers alone."""
    order = np.zeros(count, dtype=np.int32)
    cdef int32_t[::1] out = order
    cdef Stream stream = open_stream(seed, purpose)
    cdef Py_ssize_t k, other
    with nogil:
        for k in range(count):
            other = below(&stream, k + 1)
            out[k] = out[other]
            out[other] = <int32_t>k
    return order
