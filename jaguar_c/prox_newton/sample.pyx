"""Draws the rows for an estimate of a Gram matrix."""

import numpy as np

from libc.stdint cimport uint64_t

from jaguar_c.rng cimport Stream, open_stream, uniform


def sample_rows(const double[::1] weights, double share, uint64_t number):
    """Weights of the same expectation, of which all but about this share are 0.

    A row's chance is in proportion to its weight, which must not be negative.
    """
    sample = np.empty(weights.shape[0])
    cdef double[::1] out = sample
    cdef double certain = np.mean(weights) / share
    cdef Stream stream = open_stream(0, number)
    cdef Py_ssize_t i
    with nogil:
        for i in range(weights.shape[0]):
            out[i] = (uniform(&stream) * certain < weights[i]) * max(weights[i], certain)
    return sample
