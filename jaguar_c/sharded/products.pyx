"""Products with some rows of a CSR block, for several outputs side by side.

The block has one more column than its indices name: a last one of ones, for the intercept. Arrays over the
columns or the rows have an output in each of their own columns, so one visit of an entry serves them all.
`values` are contiguous, or have a stride of 0.
The caller answers for the offsets and the indices.
"""

import numpy as np

from libc.stdint cimport int32_t, int64_t

from jaguar_c.matrix.rows cimport Row, add_row, row_times
from jaguar_c.matrix.types cimport value_t


def times(
    const int32_t[::1] starts, const int32_t[::1] indices, const value_t[:] values,
    const double[:, ::1] weights,
):
    """X @ weights"""
    cdef Py_ssize_t i, e, k, outputs = weights.shape[1], ones = weights.shape[0] - 1
    cdef const double *w = &weights[0, 0]
    cdef const int32_t *columns = &indices[0] if indices.shape[0] else NULL
    cdef const value_t *data = &values[0] if values.shape[0] else NULL
    cdef Py_ssize_t step = values.strides[0] if values.shape[0] else sizeof(value_t)
    result = np.empty((starts.shape[0] - 1, outputs))
    cdef double[:, ::1] out = result
    with nogil:
        for i in range(out.shape[0]):
            if outputs == 1:
                out[i, 0] = w[ones] + row_times(_row(&starts[i], columns, data, step), w)
                continue
            for k in range(outputs):
                out[i, k] = weights[ones, k]
            for e in range(starts[i], starts[i + 1]):
                add_multiple(&out[i, 0], values[e], &weights[indices[e], 0], outputs)
    return result


def add_transposed(
    const int32_t[::1] starts, const int32_t[::1] indices, const value_t[:] values,
    const double[:, ::1] factors, double[:, ::1] out, bint squared,
):
    """out += X.T @ factors, with each entry of X squared if asked."""
    cdef Py_ssize_t i, e, outputs = out.shape[1], ones = out.shape[0] - 1
    if factors.shape[0] != starts.shape[0] - 1 or factors.shape[1] != outputs:
        raise ValueError("the arrays differ in shape")
    cdef double *sums = &out[0, 0]
    cdef const int32_t *columns = &indices[0] if indices.shape[0] else NULL
    cdef const value_t *data = &values[0] if values.shape[0] else NULL
    cdef Py_ssize_t step = values.strides[0] if values.shape[0] else sizeof(value_t)
    cdef double value
    with nogil:
        for i in range(factors.shape[0]):
            add_multiple(&out[ones, 0], 1, &factors[i, 0], outputs)
            if outputs == 1 and not (squared and step):
                value = factors[i, 0] * (values[0] if squared else 1)
                add_row(_row(&starts[i], columns, data, step), value, sums)
                continue
            for e in range(starts[i], starts[i + 1]):
                value = values[e]
                value *= value if squared else 1
                add_multiple(&out[indices[e], 0], value, &factors[i, 0], outputs)


def add_gram(
    const int32_t[::1] starts, const int32_t[::1] indices, const value_t[:] values,
    const int32_t[::1] places, const double[::1] factors, double[:, ::1] out,
):
    """Adds the lower triangle of X.T @ diag(factors) @ X, for the columns whose place in `out` is not -1.

    Places rise with the columns, as the indices of a row do. The ones have the last place.
    """
    cdef Py_ssize_t i, e, a, b, count, size = out.shape[0]
    if factors.shape[0] != starts.shape[0] - 1 or out.shape[1] != size:
        raise ValueError("the arrays differ in shape")
    cdef int32_t[::1] found = np.empty(size, dtype=np.int32)
    cdef double[::1] entries = np.empty(size)
    cdef double *row
    cdef double scaled
    with nogil:
        for i in range(factors.shape[0]):
            if factors[i] == 0:
                continue
            count = 0
            for e in range(starts[i], starts[i + 1]):
                # Without a branch, which would be a guess at every entry.
                found[count], entries[count] = places[indices[e]], values[e]
                count += (found[count] >= 0) & (count < size - 1)
            found[count], entries[count] = <int32_t>(size - 1), 1
            for a in range(count + 1):
                row, scaled = &out[found[a], 0], factors[i] * entries[a]
                for b in range(a + 1):
                    row[found[b]] += scaled * entries[b]


def add_at(double[:, ::1] total, const int64_t[::1] columns, const double[:, :] part):
    """total[:, columns] += part, leaving out the columns that `total` lacks."""
    cdef Py_ssize_t k, j
    if part.shape[0] != total.shape[0] or part.shape[1] != columns.shape[0]:
        raise ValueError("the arrays differ in shape")
    with nogil:
        for k in range(total.shape[0]):
            for j in range(columns.shape[0]):
                if 0 <= columns[j] < total.shape[1]:
                    total[k, columns[j]] += part[k, j]


def take(const double[:, ::1] points, const int64_t[::1] columns):
    """points[:, columns].T, with 0 for the columns that `points` lacks."""
    cdef Py_ssize_t k, j
    result = np.zeros((columns.shape[0], points.shape[0]))
    cdef double[:, ::1] out = result
    with nogil:
        for j in range(columns.shape[0]):
            if 0 <= columns[j] < points.shape[1]:
                for k in range(points.shape[0]):
                    out[j, k] = points[k, columns[j]]
    return result


def add_scaled(double[::1] total, double factor, const double[::1] part):
    """total += factor * part, with no temporary and no BLAS, whose idle threads would spin."""
    if total.shape[0] != part.shape[0]:
        raise ValueError("the arrays differ in shape")
    with nogil:
        add_multiple(&total[0], factor, &part[0], total.shape[0])


cdef inline Row _row(
    const int32_t *ends, const int32_t *indices, const value_t *values, Py_ssize_t step
) noexcept nogil:
    cdef const char *first = <const char *>values + ends[0] * step
    return Row(indices + ends[0], first, ends[1] - ends[0], 1, sizeof(value_t) == 4, step == 0, NULL)


cdef inline void add_multiple(double *out, double factor, const double *row, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(n):
        out[k] += factor * row[k]
