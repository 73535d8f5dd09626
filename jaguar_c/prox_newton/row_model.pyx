"""The quadratic model of the rows' losses, laid out for a sweep.

The model is the sum over the rows of c q^2 / 2, where c is the row's curvature and q is its slope / c plus
the change of its prediction. A row's q and c lie side by side, so a step reads and changes one column.
Many rows do not fit in the processor's cache, and packing each pair into one double halves what they need.
"""

import numpy as np

from jaguar_c.aligned import aligned_empty

cimport cython
from libc.math cimport sqrt

from jaguar_c.kernels cimport active_kernels


cdef extern from "kernels/packed.h" nogil:
    double packed_q "jg_packed_q" (double cell)
    double packed_c "jg_packed_c" (double cell)
    double pack_c "jg_pack_c" (double c)
    double repack "jg_repack" (double cell, double q)

cdef Py_ssize_t LEAD = 64  # entries by which one of many rows is fetched early
cdef double PACKING_ERROR = 2.0**-37


@cython.final
cdef class RowModel:
    def __init__(self, Py_ssize_t n_rows, bint are_many):
        self.n_rows, self.kernels = n_rows, active_kernels()
        # Past the last feature, the lead reads into the intercept's column.
        self.lead = min(LEAD, n_rows) if are_many else 0
        self.storage, self.offsets = aligned_empty(2 * n_rows, np.float64), np.empty(n_rows)
        self.cells = &self.storage[0]

    def load(
        self, const double[::1] slopes, const double[::1] curvatures,
        const double[::1] shift=None, bint may_pack=False,
    ):
        """Sets the model, with the predictions moved by `shift`. Packing raises each c by up to 3%."""
        cdef bint is_shifted = shift is not None
        cdef Py_ssize_t i, m = self.n_rows
        if not m == slopes.shape[0] == curvatures.shape[0] or (is_shifted and shift.shape[0] != m):
            raise ValueError("there must be an entry for each row")
        cdef double q, c
        self.is_packed = may_pack and self.lead > 0
        with nogil:
            for i in range(m):
                c = packed_c(pack_c(curvatures[i])) if self.is_packed else curvatures[i]
                self.offsets[i] = slopes[i] / c
                q = self.offsets[i] + shift[i] if is_shifted else self.offsets[i]
                if self.is_packed:
                    self.cells[i] = repack(pack_c(c), q)
                else:
                    self.cells[2 * i], self.cells[2 * i + 1] = q, c

    def read_shift(self, double[::1] out):
        """Writes how far the predictions have moved. Returns about what packing each q once does to f."""
        if out.shape[0] != self.n_rows:
            raise ValueError("there must be an entry for each row")
        cdef double q, offset, slope, squares = 0
        cdef Py_ssize_t i
        with nogil:
            for i in range(self.n_rows):
                offset = self.offsets[i]
                q = packed_q(self.cells[i]) if self.is_packed else self.cells[2 * i]
                out[i] = q - offset
                if self.is_packed:
                    slope = packed_c(self.cells[i]) * offset
                    squares += slope * slope * (q * q + offset * offset)
        return PACKING_ERROR * sqrt(squares)
