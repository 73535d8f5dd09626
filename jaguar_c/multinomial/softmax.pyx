"""Values of the multinomial loss, logsumexp(z) - z[code], and their differences in each class."""

import numpy as np

from libc.math cimport exp, expm1, log1p
from libc.stdint cimport int64_t

# The shift of one class's prediction. The differences subtract no two values, so it can be this small.
cdef double TAU = 2.0 ** -20
# A class this far behind adds under 1e-130, and cutting it off there keeps products from going subnormal.
cdef double REACH = 300


def values(const int64_t[::1] codes, const double[:, ::1] z):
    """Each row's loss."""
    _check(codes, z)
    losses = np.empty(z.shape[0])
    cdef double[::1] out = losses, terms = np.empty(z.shape[1])
    cdef Py_ssize_t i
    cdef double total
    with nogil:
        for i in range(z.shape[0]):
            out[i] = _value(&z[i, 0], z.shape[1], codes[i], &terms[0], &total)
    return losses


def differences(const int64_t[::1] codes, const double[:, ::1] z):
    """Each row's loss, and the central differences of its logsumexp in each class, scaled to a sum of 1.

    Shifting one prediction by t changes one term of the sum, so the value moves by exactly
    log(1 + term / sum * (exp(t) - 1)). All of a row's shifted values then cost as much as one.
    """
    _check(codes, z)
    cdef Py_ssize_t i, k, m = z.shape[0], classes = z.shape[1]
    losses, firsts = np.empty(m), np.empty((m, classes))
    cdef double[::1] out = losses
    cdef double[:, ::1] first = firsts
    cdef double total, rise, fall, growth = expm1(TAU), decay = expm1(-TAU)
    with nogil:
        for i in range(m):
            out[i] = _value(&z[i, 0], classes, codes[i], &first[i, 0], &total)
            rise, fall, total = growth / total, decay / total, 0
            for k in range(classes):
                first[i, k] = _small_log1p(first[i, k] * rise) - _small_log1p(first[i, k] * fall)
                total += first[i, k]
            total = 1 / total
            for k in range(classes):
                first[i, k] *= total
    return losses, firsts


cdef inline double _value(
    const double *z, Py_ssize_t classes, int64_t code, double *terms, double *total
) noexcept nogil:
    """Also writes the terms of the sum, relative to the largest, and their total."""
    cdef Py_ssize_t k, top = 0
    cdef double others = 0
    for k in range(1, classes):
        if z[k] > z[top]:
            top = k
    for k in range(classes):
        terms[k] = exp(-REACH if z[k] - z[top] < -REACH else z[k] - z[top])
        others += 0 if k == top else terms[k]
    total[0] = 1 + others
    return (z[top] - z[code]) + log1p(others)


cdef inline double _small_log1p(double x) noexcept nogil:
    """Exact to rounding for |x| up to 4 TAU."""
    return x * (1 + x * (x * (1.0 / 3) - 0.5))


cdef _check(const int64_t[::1] codes, const double[:, ::1] z):
    if codes.shape[0] != z.shape[0] or not z.shape[1]:
        raise ValueError("there must be a code for each row, and a class")
    if codes.shape[0] and not 0 <= np.min(codes) <= np.max(codes) < z.shape[1]:
        raise ValueError("a code is out of range")
