"""The part of a linear problem that does not depend on the data: penalties, limits and the coupling."""

import numpy as np

cimport cython
from libc.stdint cimport int64_t

from jaguar_c.matrix.columns cimport Columns, column_at
from jaguar_c.kernels cimport Column, Kernels, active_kernels


@cython.final
cdef class Penalty:
    """The penalty is the sum of weights * (l1 * |w| + l2 * w^2 / 2), over the features."""

    def __init__(self, Py_ssize_t n_features, double l1, double l2, weights, lower, upper, Coupling coupling):
        if any(len(array) < n_features for array in (weights, lower, upper) if array is not None):
            raise ValueError("there must be an entry for each feature")
        self.n_features, self.l1, self.l2, self.coupling = n_features, l1, l2, coupling
        if weights is not None:
            self.weight_view = weights
            self.weights = &self.weight_view[0]
        if lower is not None:
            self.lower_view, self.upper_view = lower, upper
            self.lower, self.upper = &self.lower_view[0], &self.upper_view[0]

    def along(self, const double[::1] start, const double[::1] end, const int64_t[::1] support=None):
        """The penalty and the coupled sum at start + t (end - start), each as the a, b, c of a + b t + c t^2.

        Absolute values are replaced by their chords, so each is exact at both ends and too large between.
        Both points are 0 outside the `support`, if there is one.
        """
        if min(start.shape[0], end.shape[0]) < self.n_features:
            raise ValueError("there must be an entry for each feature")
        cdef double w, step, weight = 1, chord
        cdef double size = 0, growth = 0, square = 0, cross = 0, length = 0, total = 0, rise = 0, bend = 0
        cdef Py_ssize_t j, k, count = support_size(support, self.n_features)
        cdef bint is_whole = support is None
        with nogil:
            for k in range(count):
                j = k if is_whole else support[k]
                w, step, chord = start[j], end[j] - start[j], fabs(end[j]) - fabs(start[j])
                if self.weights != NULL:
                    weight = self.weights[j]
                size, growth = size + weight * fabs(w), growth + weight * chord
                square, cross = square + weight * w * w, cross + weight * w * step
                length += weight * step * step
                if self.coupling != NONE:
                    total += coupled_part(self.coupling, w)
                    rise += step if self.coupling == SUM else chord if self.coupling == ABSOLUTE else w * step
                    bend += step * step / 2 if self.coupling == SQUARES else 0
        l1, l2 = self.l1, self.l2
        return (l1 * size + l2 * square / 2, l1 * growth + l2 * cross, l2 * length / 2), (total, rise, bend)

    def extrapolate(
        self, Columns columns, const double[::1] w, const double[::1] previous,
        double factor, double[::1] shift, const int64_t[::1] support=None,
    ):
        """w + factor * (w - previous), stopped at the limits, and at 0 where that is a kink.

        `shift` comes as the change of the predictions without those stops, and is corrected.
        """
        if not self.n_features == columns.n_features <= w.shape[0] == previous.shape[0]:
            raise ValueError("there must be an entry for each feature")
        if shift.shape[0] != columns.n_rows:
            raise ValueError("there must be a shift for each row")
        point = np.zeros(w.shape[0])
        cdef double[::1] out = point
        cdef const Kernels *kernels = active_kernels()
        cdef bint has_kink = self.l1 > 0 or self.coupling == ABSOLUTE
        cdef Column column
        cdef double free
        cdef Py_ssize_t j, k, count = support_size(support, self.n_features)
        cdef bint is_whole = support is None
        with nogil:
            for j in range(self.n_features, w.shape[0]):
                out[j] = w[j] + factor * (w[j] - previous[j])
            for k in range(count):
                j = k if is_whole else support[k]
                out[j] = free = w[j] + factor * (w[j] - previous[j])
                if has_kink and free * w[j] <= 0:
                    out[j] = 0
                if self.lower != NULL:
                    out[j] = min(max(out[j], self.lower[j]), self.upper[j])
                if out[j] != free:
                    column = column_at(&columns.table, j)
                    kernels.add_column(&shift[0], 1, &column, out[j] - free)
        return point


cdef Py_ssize_t support_size(const int64_t[::1] support, Py_ssize_t n_features) except -1:
    cdef Py_ssize_t k
    if support is None:
        return n_features
    for k in range(support.shape[0]):
        if not 0 <= support[k] < n_features:
            raise ValueError("the support is out of range")
    return support.shape[0]
