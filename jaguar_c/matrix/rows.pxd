cimport cython
from libc.stdint cimport int32_t, int64_t

from jaguar_c.kernels cimport prefetch


cdef struct Row:
    const int32_t *columns  # every `stride`-th one counts
    const double *values
    Py_ssize_t length, stride
    bint is_uniform  # whether all its values are equal


cdef struct RowTable:
    const int64_t *starts
    const int64_t *ends
    const int32_t *columns
    const double *values
    Py_ssize_t stride
    int64_t value_mask  # 0 if all the entries are equal, and each row reads the same few values


@cython.final
cdef class Rows:
    cdef readonly Py_ssize_t n_rows, n_features, longest
    cdef readonly int64_t entries
    cdef RowTable table  # a loop takes a copy, which the compiler can keep in registers
    cdef tuple arrays

    cdef check(self, Py_ssize_t first, Py_ssize_t last, tuple of_rows, tuple of_features)


cdef inline Row row_at(const RowTable *table, Py_ssize_t i) noexcept nogil:
    cdef int64_t start = table.starts[i]
    cdef const double *values = table.values + (start & table.value_mask)
    cdef const int32_t *columns = table.columns + start * table.stride
    return Row(columns, values, table.ends[i] - start, table.stride, table.value_mask == 0)


cdef inline void prefetch_row(Row row) noexcept nogil:
    """Its beginning, after which the processor's own prefetcher takes over."""
    cdef Py_ssize_t k = 0, length = min(row.length, 64)
    while k < length:
        prefetch(row.values + k)
        prefetch(row.columns + k * row.stride)
        prefetch(row.values + k + 8)
        k += 16


cdef inline void prefetch_weights(Row row, const double *w) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(row.length):
        prefetch(w + row.columns[k * row.stride])


cdef inline double row_times(Row row, const double *w) noexcept nogil:
    cdef double a = 0, b = 0, c = 0, d = 0
    cdef const int32_t *column = row.columns
    cdef Py_ssize_t k = 0, stride = row.stride
    if row.is_uniform:
        while k + 2 <= row.length:
            a, b, k, column = a + w[column[0]], b + w[column[stride]], k + 2, column + 2 * stride
        return (a + b + (w[column[0]] if k < row.length else 0)) * row.values[0]
    while k + 4 <= row.length:
        a += row.values[k] * w[column[0]]
        b += row.values[k + 1] * w[column[stride]]
        c += row.values[k + 2] * w[column[2 * stride]]
        d += row.values[k + 3] * w[column[3 * stride]]
        k, column = k + 4, column + 4 * stride
    while k < row.length:
        a += row.values[k] * w[column[0]]
        k, column = k + 1, column + stride
    return (a + b) + (c + d)


cdef inline void add_row(Row row, double amount, double *out) noexcept nogil:
    cdef const int32_t *column = row.columns
    cdef Py_ssize_t k = 0, stride = row.stride
    while k + 4 <= row.length:
        out[column[0]] += amount * row.values[k]
        out[column[stride]] += amount * row.values[k + 1]
        out[column[2 * stride]] += amount * row.values[k + 2]
        out[column[3 * stride]] += amount * row.values[k + 3]
        k, column = k + 4, column + 4 * stride
    while k < row.length:
        out[column[0]] += amount * row.values[k]
        k, column = k + 1, column + stride
