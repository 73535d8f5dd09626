# Random numbers as a function of a key and a counter (SplitMix64, by Steele, Lea and Flood).
# A stream's whole state is one integer, and its future can be read ahead.

from libc.math cimport M_PI, cos, log, sqrt
from libc.stdint cimport int64_t, uint64_t


cdef struct Stream:
    uint64_t key
    uint64_t drawn


cdef inline uint64_t bits_at(uint64_t key, uint64_t position) noexcept nogil:
    cdef uint64_t z = key + (position + 1) * 0x9E3779B97F4A7C15ULL
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
    return z ^ (z >> 31)


cdef inline Stream open_stream(uint64_t seed, uint64_t purpose) noexcept nogil:
    cdef Stream stream
    stream.key = bits_at(seed, purpose)
    stream.drawn = 0
    return stream


cdef inline double uniform(Stream *stream) noexcept nogil:
    """Uniform on the open interval (0, 1)."""
    stream.drawn += 1
    return (<int64_t>(bits_at(stream.key, stream.drawn) >> 12) + 0.5) * (1.0 / 4503599627370496.0)


cdef inline Py_ssize_t below(Stream *stream, Py_ssize_t limit) noexcept nogil:
    return <Py_ssize_t>(uniform(stream) * limit)


cdef inline double normal(Stream *stream) noexcept nogil:
    cdef double radius = sqrt(-2 * log(uniform(stream)))
    return radius * cos(2 * M_PI * uniform(stream))
