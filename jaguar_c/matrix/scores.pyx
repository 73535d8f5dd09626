"""The scores of CSR rows that nobody has checked, in one pass, which is what makes a single row quick."""

import numpy as np

from libc.math cimport isfinite
from libc.stdint cimport int32_t


def csr_scores(
    const int32_t[::1] offsets, const int32_t[::1] indices, const double[::1] values, Py_ssize_t width,
    const double[:, :] coef, const double[:] intercept,
):
    """X @ coef.T + intercept, or None if the arrays are no matrix of this width and of finite entries."""
    cdef Py_ssize_t i, j, k, rows = offsets.shape[0] - 1, outputs = coef.shape[0]
    cdef Py_ssize_t room = min(indices.shape[0], values.shape[0])
    if rows < 0 or offsets[0] or width > coef.shape[1] or intercept.shape[0] != outputs:
        return None
    scores = np.zeros((rows, outputs))
    cdef double[:, ::1] out = scores
    for i in range(rows):
        if not offsets[i] <= offsets[i + 1] <= room:
            return None
        for k in range(offsets[i], offsets[i + 1]):
            if not (0 <= indices[k] < width and isfinite(values[k])):
                return None
            for j in range(outputs):
                out[i, j] += values[k] * coef[j, indices[k]]
        for j in range(outputs):
            out[i, j] += intercept[j]
    return scores
