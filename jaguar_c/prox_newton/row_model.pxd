cimport cython

from jaguar_c.kernels cimport Column, Kernels

cdef enum:
    SHORT = 6  # up to this length, a plain loop beats a call of a vector kernel


@cython.final
cdef class RowModel:
    cdef Py_ssize_t n_rows
    cdef bint is_packed
    cdef Py_ssize_t lead
    cdef const Kernels *kernels
    cdef double *cells
    cdef double[::1] storage, offsets


cdef inline void moments_ahead(
    RowModel rows, const Column *column, Py_ssize_t lead, double *sums
) noexcept nogil:
    if rows.is_packed:
        rows.kernels.packed_moments(rows.cells, column, lead, sums)
    else:
        rows.kernels.moments(rows.cells, column, lead, sums)


cdef inline void read(RowModel rows, const Column *column, double *sums) noexcept nogil:
    """The sums of c q x, c x x and c x over a feature's column x."""
    cdef double cx, cxq = 0, cxx = 0, total = 0
    cdef const double *pair
    cdef Py_ssize_t k
    if column.length > SHORT or rows.lead:
        moments_ahead(rows, column, rows.lead, sums)
        return
    for k in range(column.length):
        pair = rows.cells + 2 * <Py_ssize_t>column.rows[k]
        cx = pair[1] * column.values[k]
        cxq, cxx, total = cxq + cx * pair[0], cxx + cx * column.values[k], total + cx
    sums[0], sums[1], sums[2] = cxq, cxx, total


cdef inline void move(RowModel rows, const Column *column, double step) noexcept nogil:
    """q += step * column"""
    cdef Py_ssize_t k
    if rows.is_packed:
        rows.kernels.add_to_packed(rows.cells, column, step)
    elif column.length > SHORT:
        rows.kernels.add_column(rows.cells, 2, column, step)
    else:
        for k in range(column.length):
            rows.cells[2 * <Py_ssize_t>column.rows[k]] += step * column.values[k]
