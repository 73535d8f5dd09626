"""An array that grows at its end, in little more memory than it fills."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from jaguar_c.libsvm.text import Memory

# glibc may keep up to 32 MiB on its heap, where growing means copying. An array that is not small
# reserves more at once, which takes no memory until it is written.
_SMALL_BYTES = 2**21
_MAPPED_BYTES = 2**25 + 2**21
# Items converted at a time when the type widens.
_STRIDE = 2**18


class GrowingArray:
    """It lives in memory that the system extends in place, where joining blocks would need it twice."""

    def __init__(self, dtype: DTypeLike) -> None:
        self.dtype = np.dtype(dtype)
        self.size = 0
        self._memory = Memory()

    def extend(self, items: NDArray[Any]) -> None:
        end = self.size + len(items)
        needed = end * self.dtype.itemsize
        if needed > self._memory.size:
            self._memory.resize(max(needed + needed // 4, _MAPPED_BYTES if needed > _SMALL_BYTES else 0))
        self._view(self.dtype, end)[self.size :] = items
        self.size = end

    def widen(self, dtype: DTypeLike) -> None:
        """Convert to a larger type in place: from the back, so that no item is overwritten unread."""
        wider = np.dtype(dtype)
        if wider == self.dtype:
            return
        self._memory.resize(self.size * wider.itemsize)
        old, new = self._view(self.dtype, self.size), self._view(wider, self.size)
        for start in reversed(range(0, self.size, _STRIDE)):
            new[start : start + _STRIDE] = old[start : start + _STRIDE].copy()
        self.dtype = wider

    def finish(self) -> NDArray[Any]:
        """The items, with the spare room given back. The array cannot grow afterwards."""
        self._memory.resize(self.size * self.dtype.itemsize)
        return self._view(self.dtype, self.size)

    def _view(self, dtype: np.dtype[Any], size: int) -> NDArray[Any]:
        return np.frombuffer(memoryview(self._memory), dtype, size)
