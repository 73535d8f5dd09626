"""Memory for the arrays that every round makes anew."""

import weakref

import numpy as np

from jaguar._base.typing import Floats


class BufferPool:
    """Hands out the memory of its earlier arrays once nothing refers to them.

    The allocator would return a large array to the system, which clears its pages again for the next one.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._lent: list[tuple[Floats, weakref.ref[Floats]]] = []

    def empty(self) -> Floats:
        free = next((k for k, (_, array) in enumerate(self._lent) if array() is None), None)
        memory = np.empty(self._size) if free is None else self._lent.pop(free)[0]
        # Through a buffer, so that a slice keeps this array alive, and not just the memory.
        array = np.frombuffer(memory.data)
        self._lent.append((memory, weakref.ref(array)))
        return array

    def release(self) -> None:
        """Arrays in use keep their memory."""
        self._lent.clear()
