from libc.stdint cimport int64_t, uint64_t


cdef class WorkingSet:
    cdef const int64_t[::1] order
    cdef const int64_t[::1] block_starts
    cdef int64_t[::1] turns
    cdef readonly Py_ssize_t size, n_features
    cdef readonly int64_t entries

    cdef void shuffle(self, uint64_t seed, uint64_t purpose) noexcept nogil
