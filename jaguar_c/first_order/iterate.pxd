from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t

from jaguar_c.matrix.columns cimport Columns
from jaguar_c.kernels cimport Column, Kernels, Margins


# All that a step needs to know of one coordinate, in one cache line.
cdef struct Coordinate:
    double base  # u
    double direction  # s
    double lag  # v
    double memory  # h
    double tau
    double penalty_weight
    int64_t start  # of its column
    int32_t length
    int32_t is_near  # whether the loss's near difference answers its probe


# x = a u + b s + e v, where (a, b, e) is margins.scale, and the method's estimate is g = h + decay * v.
cdef struct Lazy:
    Coordinate *coordinates
    Py_ssize_t n_features  # an intercept comes after these, and its value is margins.intercept
    Margins margins
    double decay
    double largest_term  # a term of x above this would cost digits
    const int32_t *rows  # NULL for a callable, which has no margins to keep
    const double *values
    const Kernels *kernels
    bint keeps_products
    double products[3][3]  # the inner products of u, s and v, by penalty weight


cdef class Iterate:
    cdef Lazy lazy
    cdef Columns columns
    cdef readonly Py_ssize_t size, n_rows
    cdef readonly object table, cache
    cdef readonly int64_t folds

    cdef void fold(self) noexcept nogil
    cdef void fold_decay(self) noexcept nogil
    cdef void rebuild(self) noexcept nogil
    cdef void measure_products(self) noexcept nogil
    cdef void write_point(self, double *x) noexcept nogil


cdef inline double value_at(const Lazy *lazy, const Coordinate *c) noexcept nogil:
    """A feature's entry of x."""
    cdef const double *scale = &lazy.margins.scale[0]
    return scale[0] * c.base + scale[1] * c.direction + scale[2] * c.lag


cdef inline double estimate_at(const Lazy *lazy, const Coordinate *c) noexcept nogil:
    """An entry of g."""
    return c.memory + lazy.decay * c.lag


cdef inline Column column_of(const Lazy *lazy, const Coordinate *c) noexcept nogil:
    cdef Column column
    column.rows = lazy.rows + c.start
    column.values = lazy.values + c.start
    column.length = c.length
    return column


cdef inline void count_products(Lazy *lazy, const Coordinate *c, double sign) noexcept nogil:
    cdef double parts[3]
    cdef int p, q
    parts[0], parts[1], parts[2] = c.base, c.direction, c.lag if lazy.margins.width > 2 else 0
    for p in range(3):
        for q in range(3):
            lazy.products[p][q] += sign * c.penalty_weight * parts[p] * parts[q]


cdef inline void redirect(Iterate iterate, Coordinate *c, double direction, double lag) noexcept nogil:
    """Changes one entry of s and of v while x stays put, at the cost of that column."""
    cdef Lazy *lazy = &iterate.lazy
    cdef const double *scale = lazy.margins.scale
    cdef double change[3]
    cdef Column column
    if fabs(scale[1] * direction) + fabs(scale[2] * lag) > lazy.largest_term:
        iterate.fold()
    change[1], change[2] = direction - c.direction, lag - c.lag
    change[0] = (scale[1] * change[1] + scale[2] * change[2]) * (-1 / scale[0])
    if lazy.keeps_products:
        count_products(lazy, c, -1)
    c.base, c.direction, c.lag = c.base + change[0], direction, lag
    if lazy.keeps_products:
        count_products(lazy, c, 1)
    if c.length:
        column = column_of(lazy, c)
        lazy.kernels.add_to_margins(&lazy.margins, &column, change)


cdef inline void approach(Iterate iterate, double gamma, double direction, double lag) noexcept nogil:
    """x += gamma * (direction * s + lag * v - x)"""
    cdef double *scale = iterate.lazy.margins.scale
    scale[0] *= 1 - gamma
    scale[1] = (1 - gamma) * scale[1] + gamma * direction
    scale[2] = (1 - gamma) * scale[2] + gamma * lag
    if scale[0] < 1e-60:  # u grows as 1 / a, and its square must stay in range
        iterate.fold()
