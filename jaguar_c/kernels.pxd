from libc.stdint cimport int32_t


cdef extern from "kernels/kernels.h" nogil:
    enum:
        PADDING "JG_PADDING"
        PANEL "JG_PANEL"

    void prefetch "jg_prefetch" (const void *address)

    ctypedef struct Column "jg_column":
        const int32_t *rows
        const double *values
        Py_ssize_t length

    ctypedef struct Lines "jg_lines":
        const char *first
        Py_ssize_t stride, count, length
        bint is_single

    ctypedef struct Probe "jg_probe":
        const double *behind
        const double *here
        const double *ahead
        const double *far_behind
        const double *far_ahead
        const double *weights
        double tau, per_row

    ctypedef struct Targets "jg_targets":
        const double *targets
        const double *weights
        const double *offsets
        int32_t first_positive
        int32_t positives
        double parameter

    ctypedef struct Margins "jg_margins":
        double *cache
        Py_ssize_t width
        double scale[3]
        double intercept

    ctypedef double (*NearDifference "jg_near_difference")(
        const Targets *, const Margins *, const Column *, double
    ) noexcept nogil

    ctypedef struct LossKernels "jg_loss":
        const char *name
        double (*difference)(const Targets *, const Margins *, const Column *, double, double) noexcept nogil
        NearDifference (*choose_near)(const Targets *, const Margins *, double *nearness) noexcept nogil
        double (*total)(const Targets *, const Margins *, const Column *) noexcept nogil
        void (*values)(const double *, const double *, double, double, Py_ssize_t, double *) noexcept nogil

    ctypedef struct Kernels "jg_kernels":
        const char *name
        const LossKernels *losses
        void (*add_to_margins)(const Margins *, const Column *, const double *) noexcept nogil
        void (*add_column)(double *, Py_ssize_t, const Column *, double) noexcept nogil
        void (*moments)(const double *, const Column *, Py_ssize_t lead, double *) noexcept nogil
        void (*packed_moments)(const double *, const Column *, Py_ssize_t lead, double *) noexcept nogil
        void (*add_to_packed)(double *, const Column *, double) noexcept nogil
        void (*add_rows)(double *, Py_ssize_t, const double *, Py_ssize_t, const Column *) noexcept nogil
        void (*add_to_rows)(const double *, Py_ssize_t, double *, Py_ssize_t, const Column *) noexcept nogil
        double (*dot)(const double *, const double *, Py_ssize_t) noexcept nogil
        void (*add_dots)(const Lines *, const double *, bint squares, double *) noexcept nogil
        void (*add_lines)(const Lines *, const double *, bint squares, double *) noexcept nogil
        void (*add_gram)(const double *, Py_ssize_t rows, Py_ssize_t size, double *) noexcept nogil
        void (*differences)(const Probe *, Py_ssize_t, double *, double *, double *totals) noexcept nogil


cdef const Kernels *active_kernels() noexcept nogil
cdef const LossKernels *find_loss(str name) except NULL
