"""Arrays laid out for random access."""

import numpy as np

_CACHE_LINE, _HUGE_PAGE = 64, 1 << 21


def aligned_empty(count, dtype):
    """An array that begins on a cache line or, if it fills one, on a huge page."""
    size = int(count) * np.dtype(dtype).itemsize
    alignment = _HUGE_PAGE if size >= _HUGE_PAGE else _CACHE_LINE
    buffer = np.empty(size + alignment, dtype=np.uint8)  # NumPy asks for huge pages from 4 MiB on
    offset = -buffer.ctypes.data % alignment
    return buffer[offset:offset + size].view(dtype)
