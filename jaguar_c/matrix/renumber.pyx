"""Numbers the columns that hold an entry from 0, with two bits of memory for each column."""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint32_t

from jaguar_c.matrix.types cimport index_t


def renumber(const index_t[::1] indices, Py_ssize_t n_features, Py_ssize_t most):
    """The used columns and the new indices; or None, if no column is used or more than `most` are."""
    # For each 32 columns: which of them are used, and how many are used before them.
    cdef uint32_t[:, ::1] words = np.zeros((n_features // 32 + 1, 2), dtype=np.uint32)
    cdef Py_ssize_t k, j, count = 0
    cdef uint32_t bits
    with nogil:
        for k in range(indices.shape[0]):
            words[indices[k] >> 5, 0] |= 1u << (indices[k] & 31)
        for j in range(words.shape[0]):
            words[j, 1] = <uint32_t>count
            count += _bit_count(words[j, 0])
    if not 0 < count <= min(most, 2**31 - 1):
        return None
    used, renumbered = np.empty(count, dtype=np.int64), np.empty(indices.shape[0], dtype=np.int32)
    cdef int64_t[::1] used_view = used
    cdef int32_t[::1] out = renumbered
    with nogil:
        for j in range(words.shape[0]):
            bits, k = words[j, 0], words[j, 1]
            while bits:
                used_view[k] = 32 * j + _bit_count(~bits & (bits - 1))
                bits, k = bits & (bits - 1), k + 1
        for k in range(indices.shape[0]):
            j = indices[k] >> 5
            out[k] = words[j, 1] + _bit_count(words[j, 0] & ((1u << (indices[k] & 31)) - 1))
    return used, renumbered


cdef inline uint32_t _bit_count(uint32_t bits) noexcept nogil:
    bits -= (bits >> 1) & 0x55555555u
    bits = (bits & 0x33333333u) + ((bits >> 2) & 0x33333333u)
    return <uint32_t>(((bits + (bits >> 4)) & 0x0F0F0F0Fu) * 0x01010101u) >> 24
