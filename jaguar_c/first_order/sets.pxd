from jaguar_c.first_order.iterate cimport Iterate, Lazy


cdef class Set:
    cdef readonly Iterate iterate
    cdef Lazy *lazy
    # If not NULL, update(j) will read hints + (j >> hint_shift) * hint_size, so it can be fetched ahead.
    cdef const char *hints
    cdef int hint_shift
    cdef Py_ssize_t hint_size

    cdef void attach(self, Iterate iterate) noexcept
    cdef void restart(self) noexcept nogil
    cdef void recount(self) noexcept nogil
    cdef void update(self, Py_ssize_t j, double memory, double lag) noexcept nogil
    cdef int move(self, double gamma) except -1 nogil
