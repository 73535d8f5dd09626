"""A checked CSR matrix, read where it lies.

Each product takes the rows from `first` up to `last`, so that threads can share it. A vector over the
features has a last entry for the intercept's column of ones.

The processor mispredicts the end of a row's loop, which costs more than a short row's entries. So a pass
takes each batch of rows in the order of their lengths, and `first` and `last` count in that order.
"""

import sys

import numpy as np

cimport cython
from libc.stdint cimport int32_t, int64_t

from jaguar_c.kernels cimport active_kernels
from jaguar_c.matrix.types cimport value_t

cdef enum:
    LONG = 64  # rows with this many entries keep their order
    BATCH = 256  # rows
    BATCH_ENTRIES = 4096  # which stay in a core's own cache until they are read again


@cython.final
cdef class Rows:
    """Row i has the entries from starts[i] up to ends[i], in any order, and may name a column twice.

    With no `indices` the rows are dense. The `values` are a contiguous vector of floats or doubles.
    """

    def __init__(self, const int64_t[::1] starts, const int64_t[::1] ends, indices, values, n_features):
        cdef bint is_dense = indices is None
        if len(starts) != len(ends) or not (is_dense or len(indices) == len(values)) or n_features >= 2**31:
            raise ValueError("the arrays differ in length, or there are too many features")
        if is_dense:
            indices = np.arange(n_features, dtype=np.int32)
        elif not len(values):
            indices, values = np.zeros(1, np.int32), np.zeros(1)
        lengths = np.subtract(ends, starts)
        self.n_rows, self.n_features = len(starts), n_features
        self.entries, self.longest = lengths.sum(), lengths.max(initial=0)
        # Of a 64-bit index, only the lower half is read.
        cdef Py_ssize_t stride = indices.itemsize // 4
        cdef const int32_t[::1] columns = indices.view(np.int32)[(stride - 1) * (sys.byteorder == "big"):]
        cdef bint is_single = values.dtype == np.float32
        cdef bint is_uniform = _are_equal[float](values) if is_single else _are_equal[double](values)
        self.arrays = starts, ends, columns, values
        self.table = RowTable(
            NULL, NULL, &columns[0], <const char *><size_t>values.ctypes.data, stride,
            0 if is_dense else stride, 0 if is_uniform else values.itemsize, is_single, NULL,
        )
        if is_dense:
            self.table.dense = active_kernels()
        if self.n_rows:
            self.table.starts, self.table.ends = &starts[0], &ends[0]
        self.turns = _turns_by_length(lengths)

    def times(self, const double[::1] w, double[::1] out, Py_ssize_t first, Py_ssize_t last):
        """out = X @ w, for a w with or without an intercept."""
        cdef bint has_intercept = w.shape[0] > self.n_features
        check_sizes(self, first, last, (out.shape[0],), (w.shape[0] + (not has_intercept),))
        cdef double intercept = w[self.n_features] if has_intercept else 0
        cdef Py_ssize_t i, turn
        cdef RowTable table = self.table
        cdef const unsigned char *turns = &self.turns[0]
        with nogil:
            for turn in range(first, last):
                i = _row_in_turn(&table, turns, turn, last)
                out[i] = row_times(row_at(&table, i), &w[0]) + intercept

    def add_transposed(self, const double[::1] values, double[::1] out, Py_ssize_t first, Py_ssize_t last):
        """out += X.T @ values"""
        check_sizes(self, first, last, (values.shape[0],), (out.shape[0],))
        cdef double total = 0
        cdef Py_ssize_t i, turn
        cdef RowTable table = self.table
        cdef const unsigned char *turns = &self.turns[0]
        with nogil:
            for turn in range(first, last):
                i = _row_in_turn(&table, turns, turn, last)
                if values[i] != 0:
                    add_row(row_at(&table, i), values[i], &out[0])
                    total += values[i]
            out[self.n_features] += total

    def add_gram_product(
        self, const double[::1] weights, const double[::1] w, double[::1] out,
        Py_ssize_t first, Py_ssize_t last,
    ):
        """For z = X @ w, adds X.T @ (weights * z) to `out`, and weights @ z^2 to one more entry."""
        check_sizes(self, first, last, (weights.shape[0],), (w.shape[0], out.shape[0] - 1))
        cdef double z, total = 0, squares = 0, intercept = w[self.n_features]
        cdef double amounts[BATCH]
        cdef Py_ssize_t batch[BATCH]
        cdef Py_ssize_t i, k, count, turn = first
        cdef Py_ssize_t most = min(BATCH, 1 + BATCH_ENTRIES * self.n_rows // (self.entries + 1))
        cdef RowTable table = self.table
        cdef const unsigned char *turns = &self.turns[0]
        with nogil:
            # Row by row, each sum would wait for its product. In batches the processor overlaps them.
            while turn < last:
                count = 0
                while turn < last and count < most:
                    batch[count] = i = _row_in_turn(&table, turns, turn, last)
                    count, turn = count + (weights[i] != 0), turn + 1
                for k in range(count):
                    z = row_times(row_at(&table, batch[k]), &w[0]) + intercept
                    amounts[k] = weights[batch[k]] * z
                    total, squares = total + amounts[k], squares + amounts[k] * z
                for k in range(count):
                    add_row(row_at(&table, batch[k]), amounts[k], &out[0])
            out[self.n_features] += total
            out[self.n_features + 1] += squares

    def add_moments(
        self, const double[::1] slopes, const double[::1] weights, double[:, ::1] out,
        Py_ssize_t first, Py_ssize_t last,
    ):
        """Adds the sums of slopes * x, weights * x^2 and weights * x over each column x, to its cells."""
        cdef Py_ssize_t columns = out.shape[0] * (out.shape[1] == 3)
        check_sizes(self, first, last, (slopes.shape[0], weights.shape[0]), (columns,))
        cdef double x, slope, weight, total_slope = 0, total_weight = 0
        cdef double *cells
        cdef Py_ssize_t i, turn, k
        cdef Row row
        cdef RowTable table = self.table
        cdef const unsigned char *turns = &self.turns[0]
        with nogil:
            for turn in range(first, last):
                i = _row_in_turn(&table, turns, turn, last)
                row, slope, weight = row_at(&table, i), slopes[i], weights[i]
                for k in range(row.length if slope != 0 or weight != 0 else 0):
                    x, cells = value_at(row, k), &out[0, 0] + 3 * <Py_ssize_t>row.columns[k * row.stride]
                    cells[0] += slope * x
                    cells[1] += weight * x * x
                    cells[2] += weight * x
                total_slope, total_weight = total_slope + slope, total_weight + weight
            cells = &out[self.n_features, 0]
            cells[0] += total_slope
            cells[1] += total_weight
            cells[2] += total_weight

    def add_gram(
        self, const double[::1] weights, const int32_t[::1] places, double[:, ::1] out,
        Py_ssize_t first, Py_ssize_t last,
    ):
        """Adds to `out` a matrix A for which A + A.T = X.T @ diag(weights) @ X, among some of the columns.

        Column j has the row places[j] of it, or none if that is negative. The last place is not read.
        One more row gets the columns' weighted sums.
        """
        check_sizes(self, first, last, (weights.shape[0],), (places.shape[0],))
        if not np.max(places) < out.shape[0] - 1 == out.shape[1]:
            raise ValueError("a place is out of range")
        cdef double[::1] kept_values = np.empty(self.longest + 1)
        cdef int32_t[::1] kept_places = np.empty(self.longest + 1, dtype=np.int32)
        cdef Row row
        cdef Py_ssize_t i, turn, k, count
        cdef RowTable table = self.table
        cdef const unsigned char *turns = &self.turns[0]
        with nogil:
            for turn in range(first, last):
                i = _row_in_turn(&table, turns, turn, last)
                row, count = row_at(&table, i), 0
                for k in range(row.length if weights[i] != 0 else 0):
                    kept_places[count] = places[row.columns[k * row.stride]]
                    kept_values[count] = value_at(row, k)
                    count += kept_places[count] >= 0
                _add_pairs(&kept_places[0], &kept_values[0], count, weights[i], &out[0, 0], out.shape[1])

    def squared_norms(self, const double[::1] scales, double[::1] out, Py_ssize_t first, Py_ssize_t last):
        """Each row's sum of squares, with a factor on each feature unless `scales` is None."""
        cdef bint is_scaled = scales is not None, is_sorted
        check_sizes(self, first, last, (out.shape[0],), (scales.shape[0] + 1,) if is_scaled else ())
        cdef double[::1] dense = np.zeros(self.n_features)
        cdef double x, even, odd
        cdef Py_ssize_t i, turn, j, k, previous
        cdef Row row
        cdef RowTable table = self.table
        cdef const unsigned char *turns = &self.turns[0]
        with nogil:
            for turn in range(first, last):
                i = _row_in_turn(&table, turns, turn, last)
                row, is_sorted, previous, even, odd = row_at(&table, i), True, -1, 0, 0
                for k in range(row.length):
                    x, j = value_at(row, k), row.columns[k * row.stride]
                    is_sorted, previous = is_sorted & (previous < j), j
                    even, odd = odd + x * x * (scales[j] if is_scaled else 1), even
                out[i] = even + odd
                if not is_sorted:  # so a column may come twice
                    add_row(row, 1, &dense[0])
                    out[i] = 0
                    for k in range(row.length):
                        j = row.columns[k * row.stride]
                        out[i] += dense[j] * dense[j] * (scales[j] if is_scaled else 1)
                        dense[j] = 0

    def column_lengths(self, Py_ssize_t every):
        """Each feature's number of entries, in every so many rows."""
        lengths = np.zeros(self.n_features, dtype=np.int64)
        cdef int64_t[::1] out = lengths
        cdef Py_ssize_t i = 0, k
        cdef Row row
        cdef RowTable table = self.table
        with nogil:
            while i < self.n_rows:
                row, i = row_at(&table, i), i + max(every, 1)
                for k in range(row.length):
                    out[row.columns[k * row.stride]] += 1
        return lengths


cdef inline Py_ssize_t _row_in_turn(
    const RowTable *table, const unsigned char *turns, Py_ssize_t turn, Py_ssize_t last
) noexcept nogil:
    """It also fetches a row of the next batch, since the processor cannot foresee this order."""
    if turns[turn] != turn % BATCH and turn + BATCH < last:
        prefetch_row(row_at(table, turn + BATCH))
    return turn - turn % BATCH + turns[turn]


cdef _turns_by_length(const int64_t[::1] lengths):
    cdef unsigned char[::1] turns = np.empty(lengths.shape[0] + 1, np.uint8)
    cdef int places[LONG + 2]
    cdef Py_ssize_t i, k, first = 0, end
    while first < lengths.shape[0]:
        end = min(first + BATCH, lengths.shape[0])
        for k in range(LONG + 2):
            places[k] = 0
        for i in range(first, end):
            places[min(lengths[i], LONG) + 1] += 1
        for k in range(LONG):
            places[k + 1] += places[k]
        for i in range(first, end):
            k = min(lengths[i], LONG)
            turns[first + places[k]] = <unsigned char>(i - first)
            places[k] += 1
        first = end
    return turns


cdef check_sizes(matrix, Py_ssize_t first, Py_ssize_t last, tuple of_rows, tuple of_features):
    if not 0 <= first <= last <= matrix.n_rows:
        raise ValueError("the rows are out of range")
    for length in of_rows:
        if length != matrix.n_rows:
            raise ValueError("there must be an entry for each row")
    for length in of_features:
        if length != matrix.n_features + 1:
            raise ValueError("there must be an entry for each feature and the intercept")


cdef inline void _add_pairs(
    const int32_t *places, const double *values, Py_ssize_t count, double weight, double *out, Py_ssize_t size
) noexcept nogil:
    """One row's part of `add_gram`. Four entries at a time share the reading of those before them."""
    cdef double *lines[4]
    cdef double amounts[4]
    cdef double x
    cdef Py_ssize_t j, k, place, first = 0, last = count % 4
    while first < count:
        for j in range(last - first):
            place, x = places[first + j], values[first + j]
            lines[j], amounts[j] = out + place * size, weight * x
            lines[j][place] += amounts[j] * x / 2
            out[size * size + place] += amounts[j]
            for k in range(first, first + j):
                lines[j][places[k]] += amounts[j] * values[k]
        for k in range(first):
            place, x = places[k], values[k]
            lines[0][place] += amounts[0] * x
            lines[1][place] += amounts[1] * x
            lines[2][place] += amounts[2] * x
            lines[3][place] += amounts[3] * x
        first, last = last, last + 4


cdef bint _are_equal(const value_t[::1] values) noexcept:
    """As in one-hot data, where the values would be two thirds of all that a pass reads."""
    cdef Py_ssize_t k
    for k in range(values.shape[0]):
        if values[k] != values[0]:
            return False
    return True
