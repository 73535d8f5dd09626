# The types in which a SciPy matrix's arrays are read without a copy.

from libc.stdint cimport int32_t, int64_t

ctypedef fused index_t:
    int32_t
    int64_t

ctypedef fused value_t:
    float
    double
