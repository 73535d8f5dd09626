from libc.stdint cimport int32_t, int64_t

from jaguar_c.kernels cimport Column


cdef struct ColumnTable:
    const int64_t *starts
    const int32_t *rows
    const double *values


cdef inline Column column_at(const ColumnTable *table, Py_ssize_t j) noexcept nogil:
    cdef Column column
    column.rows = table.rows + table.starts[j]
    column.values = table.values + table.starts[j]
    column.length = table.starts[j + 1] - table.starts[j]
    return column


cdef class Columns:
    cdef ColumnTable table
    cdef readonly Py_ssize_t n_rows, n_features
    cdef readonly object starts, rows, values

    cdef add_in_bands(self, const double[::1] w, double[::1] out, Py_ssize_t band)
