"""The oracle of a callable: it turns a method's probes into points, and their values into slopes."""

import numpy as np

cimport cython
from cpython.buffer cimport PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport NAN, isfinite, pow
from libc.string cimport memcpy

from jaguar_c.first_order.estimators cimport Estimator
from jaguar_c.first_order.methods cimport Method

cdef enum:
    CHUNK = 32  # probes in one request of a sweep, unless the batch is larger


@cython.final
cdef class PointOracle:
    """Probes stay within the bounds, and a coordinate whose bounds meet is never probed.

    After a value that is not finite, the iterate goes back to where all values last were, with
    shorter steps.
    """

    cdef Method method
    cdef Estimator estimator
    cdef const double[::1] lower, upper
    cdef double[::1] tau, x, safe_x, widths
    cdef double direction_tau
    cdef Py_ssize_t chunk, asked
    cdef bint all_finite
    cdef readonly double value  # the mean of the last finite pair
    cdef readonly long long failures  # probes in a row that had no finite value

    def __init__(self, Method method, lower, upper, tau, double direction_tau, Py_ssize_t batch):
        self.method, self.estimator = method, method.estimator
        if not len(lower) == len(upper) == len(tau) == self.estimator.size:
            raise ValueError("the bounds and tau do not fit the method")
        self.lower, self.upper, self.tau, self.direction_tau = lower, upper, tau.copy(), direction_tau
        self.x, self.safe_x = method.iterate.point(), method.iterate.point()
        self.chunk, self.value, self.all_finite = max(CHUNK, batch), NAN, True
        self.widths = np.zeros(self.chunk)

    def ask(self):
        """Pairs of rows, x + tau e then x - tau e. There are none if each probe's coordinate is fixed."""
        cdef Py_ssize_t p, pairs = 0, size = self.estimator.size, first = self.method.answered
        self.asked = min(self.chunk, self.estimator.count - first)
        self.method.iterate.write_point(&self.x[0])
        for p in range(size):
            self.x[p] = self.clipped(p, self.x[p])
        for p in range(first, first + self.asked):
            pairs += not self.is_fixed(p)
        points = np.empty((2 * pairs, size))
        cdef Py_buffer view  # a typed view would cost as much as all the rest
        PyObject_GetBuffer(points, &view, PyBUF_WRITABLE)
        cdef double *row = <double *>view.buf
        for p in range(first, first + self.asked):
            self.widths[p - first] = 0
            if not self.is_fixed(p):
                self.widths[p - first] = self.write_pair(p, row, row + size)
                row += 2 * size
        PyBuffer_Release(&view)
        return points

    def tell(self, list values):
        """Takes the values of the points last asked."""
        cdef Py_ssize_t p, row = 0, first = self.method.answered
        cdef double ahead, behind, slope
        for p in range(first, first + self.asked):
            slope = 0
            if not self.is_fixed(p):
                if row + 1 >= len(values):
                    raise ValueError("there are too few values")
                ahead, behind, row = values[row], values[row + 1], row + 2
                slope = (ahead - behind) / self.widths[p - first] if self.widths[p - first] else 0
                self.note(p, ahead, behind)
            if p + 1 == self.estimator.count:
                self.finish_step()
            self.method.answer(slope)
        self.asked = 0

    cdef inline double clipped(self, Py_ssize_t j, double value) noexcept:
        return min(max(value, self.lower[j]), self.upper[j])

    cdef inline bint is_fixed(self, Py_ssize_t p) noexcept:
        if self.estimator.directions != NULL:
            return False
        return self.lower[self.estimator.probes[p]] == self.upper[self.estimator.probes[p]]

    cdef double write_pair(self, Py_ssize_t p, double *ahead, double *behind) noexcept:
        """Returns the distance that the difference of the pair's values is divided by."""
        cdef Py_ssize_t j, size = self.estimator.size
        cdef double shift
        if self.estimator.directions != NULL:
            for j in range(size):
                shift = self.direction_tau * self.estimator.directions[p * size + j]
                ahead[j], behind[j] = self.clipped(j, self.x[j] + shift), self.clipped(j, self.x[j] - shift)
            return 2 * self.direction_tau
        memcpy(ahead, &self.x[0], size * sizeof(double))
        memcpy(behind, &self.x[0], size * sizeof(double))
        j = self.estimator.probes[p]
        ahead[j] = self.clipped(j, self.x[j] + self.tau[j])
        behind[j] = self.clipped(j, self.x[j] - self.tau[j])
        return ahead[j] - behind[j]

    cdef void note(self, Py_ssize_t p, double ahead, double behind) noexcept:
        if isfinite(ahead) and isfinite(behind):
            self.value = ahead / 2 + behind / 2
        else:
            self.all_finite = False
        self.failures = 0 if isfinite(ahead) or isfinite(behind) else self.failures + 1

    cdef int finish_step(self) except -1:
        if self.all_finite:
            memcpy(&self.safe_x[0], &self.x[0], self.x.shape[0] * sizeof(double))
            # Each probe counts, or calls that fail at random would bring a large batch to a halt.
            self.method.damping = min(1.0, pow(1.1, min(self.estimator.count, 32)) * self.method.damping)
        elif self.estimator.is_warm:
            self.method.iterate.jump(self.safe_x)
            self.method.damping /= 2
        self.all_finite = True
        return 0

    def safe_point(self):
        """The last point at which a whole step's values were finite."""
        return np.array(self.safe_x)

    def state(self):
        return {
            "safe_x": self.safe_point(),
            "all_finite": self.all_finite,
            "value": self.value,
            "failures": self.failures,
        }

    def restore(self, state):
        np.asarray(self.safe_x)[:] = state["safe_x"]
        self.all_finite, self.value, self.failures = state["all_finite"], state["value"], state["failures"]
