cimport cython
from libc.stdint cimport int32_t, int64_t

from jaguar_c.kernels cimport Kernels, Lines, prefetch
from jaguar_c.matrix.types cimport value_t


cdef struct Row:
    const int32_t *columns  # every `stride`-th one counts
    const char *values  # floats if `is_single`, or else doubles
    Py_ssize_t length, stride
    bint is_single
    bint is_uniform  # whether all its values are equal
    const Kernels *dense  # not NULL if it has every column in turn


cdef struct RowTable:
    const int64_t *starts
    const int64_t *ends
    const int32_t *columns
    const char *values
    Py_ssize_t stride
    # The steps from one entry to the next. One is 0 if each row reads the same columns, or the same values.
    Py_ssize_t column_step, value_step
    bint is_single
    const Kernels *dense


@cython.final
cdef class Rows:
    cdef readonly Py_ssize_t n_rows, n_features, longest
    cdef readonly int64_t entries
    cdef RowTable table  # a loop takes a copy, which the compiler can keep in registers
    cdef tuple arrays
    cdef unsigned char[::1] turns


cdef check_sizes(matrix, Py_ssize_t first, Py_ssize_t last, tuple of_rows, tuple of_features)


cdef inline Row row_at(const RowTable *table, Py_ssize_t i) noexcept nogil:
    cdef int64_t start = table.starts[i]
    return Row(
        table.columns + start * table.column_step, table.values + start * table.value_step,
        table.ends[i] - start, table.stride, table.is_single, table.value_step == 0, table.dense,
    )


cdef inline double value_at(Row row, Py_ssize_t k) noexcept nogil:
    return (<const float *>row.values)[k] if row.is_single else (<const double *>row.values)[k]


cdef inline void prefetch_row(Row row) noexcept nogil:
    """Its beginning, after which the processor's own prefetcher takes over."""
    cdef Py_ssize_t k = 0, length = min(row.length, 64), size = 4 if row.is_single else 8
    while k < length:
        prefetch(row.values + k * size)
        prefetch(row.columns + k * row.stride)
        prefetch(row.values + (k + 8) * size)
        k += 16


cdef inline void prefetch_weights(Row row, const double *w) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(row.length):
        prefetch(w + row.columns[k * row.stride])


cdef inline double row_times(Row row, const double *w) noexcept nogil:
    cdef double a = 0, b = 0
    cdef const int32_t *column = row.columns
    cdef Py_ssize_t k = 0, stride = row.stride
    if row.dense != NULL:
        return _dense_times(row, w)
    if row.is_uniform:
        while k + 2 <= row.length:
            a, b, k, column = a + w[column[0]], b + w[column[stride]], k + 2, column + 2 * stride
        return (a + b + (w[column[0]] if k < row.length else 0)) * value_at(row, 0)
    if row.is_single:
        return _times(row, <const float *>row.values, w)
    return _times(row, <const double *>row.values, w)


cdef inline void add_row(Row row, double amount, double *out) noexcept nogil:
    cdef Py_ssize_t k
    if row.dense != NULL:
        _add_dense(row, amount, out)
    elif row.is_uniform:
        amount *= value_at(row, 0)
        for k in range(row.length):
            out[row.columns[k * row.stride]] += amount
    elif row.is_single:
        _add(row, <const float *>row.values, amount, out)
    else:
        _add(row, <const double *>row.values, amount, out)


cdef inline double _dense_times(Row row, const double *w) noexcept nogil:
    cdef Lines line = Lines(row.values, 0, 1, row.length, row.is_single)
    cdef double product = 0
    row.dense.add_dots(&line, w, False, &product)
    return product


cdef inline void _add_dense(Row row, double amount, double *out) noexcept nogil:
    cdef Lines line = Lines(row.values, 0, 1, row.length, row.is_single)
    row.dense.add_lines(&line, &amount, False, out)


cdef inline double _times(Row row, const value_t *values, const double *w) noexcept nogil:
    cdef double a = 0, b = 0, c = 0, d = 0
    cdef const int32_t *column = row.columns
    cdef Py_ssize_t k = 0, stride = row.stride
    while k + 4 <= row.length:
        a += values[k] * w[column[0]]
        b += values[k + 1] * w[column[stride]]
        c += values[k + 2] * w[column[2 * stride]]
        d += values[k + 3] * w[column[3 * stride]]
        k, column = k + 4, column + 4 * stride
    while k < row.length:
        a += values[k] * w[column[0]]
        k, column = k + 1, column + stride
    return (a + b) + (c + d)


cdef inline void _add(Row row, const value_t *values, double amount, double *out) noexcept nogil:
    cdef const int32_t *column = row.columns
    cdef Py_ssize_t k = 0, stride = row.stride
    while k + 4 <= row.length:
        out[column[0]] += amount * values[k]
        out[column[stride]] += amount * values[k + 1]
        out[column[2 * stride]] += amount * values[k + 2]
        out[column[3 * stride]] += amount * values[k + 3]
        k, column = k + 4, column + 4 * stride
    while k < row.length:
        out[column[0]] += amount * values[k]
        k, column = k + 1, column + stride
