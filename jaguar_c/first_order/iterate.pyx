"""The lazy iterate: a point that moves as a whole at no cost, with its margins X @ x.

x = a u + b s + e v. A move changes the scalars alone. When an entry of s or v changes, u makes up
for it, and the cached X u, X s and X v change on that one column.
"""

import numpy as np

from jaguar_c.aligned import aligned_empty

from libc.math cimport INFINITY

from jaguar_c.kernels cimport active_kernels

_FIELDS = np.dtype(
    [(name, np.float64) for name in ("base", "direction", "lag", "memory", "tau", "penalty_weight")]
    + [("start", np.int64), ("length", np.int32), ("is_near", np.int32)]
)
_MOVING_FIELDS = ("base", "direction", "lag", "memory")


cdef class Iterate:
    """A point of `size` coordinates. With `columns`, a coordinate past the features is the intercept."""

    def __init__(self, const double[::1] x, Columns columns=None, bint moves_along_lag=False):
        self.size, self.columns = x.shape[0], columns
        self.n_rows = 0 if columns is None else columns.n_rows
        cdef Lazy *lazy = &self.lazy
        lazy.n_features = self.size if columns is None else columns.n_features
        if not 0 < lazy.n_features <= self.size <= lazy.n_features + 1:
            raise ValueError("x does not fit the columns")
        lazy.margins.width = 4 if moves_along_lag else 2
        cdef unsigned char[::1] table = aligned_empty(self.size * sizeof(Coordinate), np.uint8)
        cdef double[::1] cache = aligned_empty(max(self.n_rows, 1) * lazy.margins.width, np.float64)
        np.asarray(table).fill(0)
        np.asarray(cache).fill(0)
        self.table = np.asarray(table).view(_FIELDS)
        self.cache = np.asarray(cache).reshape(-1, lazy.margins.width)
        lazy.coordinates, lazy.margins.cache = <Coordinate *>&table[0], &cache[0]
        lazy.decay, lazy.largest_term, lazy.kernels = 1, INFINITY, active_kernels()
        cdef Py_ssize_t j
        if columns is not None:
            lazy.rows, lazy.values = columns.table.rows, columns.table.values
            for j in range(self.size):
                lazy.coordinates[j].start = columns.table.starts[j]
                lazy.coordinates[j].length = <int32_t>(columns.table.starts[j + 1] - columns.table.starts[j])
        self.jump(x)

    def jump(self, const double[::1] x):
        """Puts the point at x, at the cost of a whole product."""
        if x.shape[0] != self.size:
            raise ValueError("x has the wrong length")
        cdef Lazy *lazy = &self.lazy
        cdef Py_ssize_t j
        with nogil:
            for j in range(lazy.n_features):
                lazy.coordinates[j].base = x[j]
            lazy.margins.scale[0], lazy.margins.scale[1], lazy.margins.scale[2] = 1, 0, 0
            lazy.margins.intercept = x[self.size - 1] if self.size > lazy.n_features else 0
            self.rebuild()

    cdef void fold(self) noexcept nogil:
        """Makes u equal x, at a cost of O(m + d)."""
        cdef Lazy *lazy = &self.lazy
        cdef double *scale = lazy.margins.scale
        cdef double *row
        cdef Py_ssize_t i, j, width = lazy.margins.width
        for j in range(lazy.n_features):
            lazy.coordinates[j].base = value_at(lazy, &lazy.coordinates[j])
        for i in range(self.n_rows):
            row = lazy.margins.cache + i * width
            row[0] = scale[0] * row[0] + scale[1] * row[1] + (scale[2] * row[2] if width > 2 else 0)
        scale[0], scale[1], scale[2] = 1, 0, 0
        self.measure_products()
        self.folds += 1

    cdef void fold_decay(self) noexcept nogil:
        """Makes the decay 1 while g stays put, at a cost of O(m + d)."""
        cdef Lazy *lazy = &self.lazy
        cdef Py_ssize_t i, j
        if lazy.margins.width > 2:
            self.fold()
            for i in range(self.n_rows):
                lazy.margins.cache[4 * i + 2] *= lazy.decay
        for j in range(self.size):
            lazy.coordinates[j].lag *= lazy.decay
        lazy.decay = 1
        self.measure_products()

    cdef void rebuild(self) noexcept nogil:
        """Computes the caches from X, which rids them of the rounding errors of many steps."""
        cdef Lazy *lazy = &self.lazy
        cdef Coordinate *c
        cdef Column column
        cdef double parts[3]
        cdef Py_ssize_t i, j
        for i in range(self.n_rows * lazy.margins.width):
            lazy.margins.cache[i] = 0
        for j in range(lazy.n_features if self.n_rows else 0):
            c = &lazy.coordinates[j]
            parts[0], parts[1], parts[2] = c.base, c.direction, c.lag
            if c.base != 0 or c.direction != 0 or (c.lag != 0 and lazy.margins.width > 2):
                column = column_of(lazy, c)
                lazy.kernels.add_to_margins(&lazy.margins, &column, parts)
        self.measure_products()

    cdef void measure_products(self) noexcept nogil:
        cdef Py_ssize_t j
        if self.lazy.keeps_products:
            for j in range(9):
                self.lazy.products[j // 3][j % 3] = 0
            for j in range(self.lazy.n_features):
                count_products(&self.lazy, &self.lazy.coordinates[j], 1)

    cdef void write_point(self, double *x) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.lazy.n_features):
            x[j] = value_at(&self.lazy, &self.lazy.coordinates[j])
        if self.size > self.lazy.n_features:
            x[self.size - 1] = self.lazy.margins.intercept

    def point(self):
        """x, as a new array."""
        point = np.empty(self.size)
        cdef double[::1] x = point
        with nogil:
            self.write_point(&x[0])
        return point

    def estimate(self):
        """g, as a new array. Without momentum it is the memory h."""
        estimate = np.empty(self.size)
        cdef double[::1] g = estimate
        cdef Py_ssize_t j
        with nogil:
            for j in range(self.size):
                g[j] = estimate_at(&self.lazy, &self.lazy.coordinates[j])
        return estimate

    def margins(self):
        """X @ x, from the caches."""
        cdef const double *scale = self.lazy.margins.scale
        margins = scale[0] * self.cache[:, 0] + scale[1] * self.cache[:, 1] + self.lazy.margins.intercept
        return margins + scale[2] * self.cache[:, 2] if self.lazy.margins.width > 2 else margins

    def state(self):
        return {
            **{name: self.table[name].copy() for name in _MOVING_FIELDS},
            "cache": self.cache.copy(),
            "scale": self.lazy.margins.scale,
            "intercept": self.lazy.margins.intercept,
            "decay": self.lazy.decay,
            "products": self.lazy.products,
        }

    def restore(self, state):
        for name in _MOVING_FIELDS:
            self.table[name] = state[name]
        self.cache[...] = state["cache"]
        self.lazy.margins.scale = state["scale"]
        self.lazy.margins.intercept = state["intercept"]
        self.lazy.decay = state["decay"]
        self.lazy.products = state["products"]
