"""Shares the parts of one computation among threads."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

Part = TypeVar("Part")
Result = TypeVar("Result")


class Threads:
    """The caller is one of `count`. The others start when they are first needed."""

    def __init__(self, count: int = 1) -> None:
        self.count = count
        self._pool: ThreadPoolExecutor | None = None

    def map(self, work: Callable[[Part], Result], parts: Sequence[Part]) -> list[Result]:
        """The results in the order of the parts, so that no sum of them depends on the timing."""
        if self.count == 1 or len(parts) == 1:
            return [work(part) for part in parts]
        self._pool = self._pool or ThreadPoolExecutor(self.count - 1, thread_name_prefix="jaguar-rows")
        own, *others = (parts[share] for share in self.split(len(parts)))
        futures = [self._pool.submit(lambda share: [work(part) for part in share], share) for share in others]
        return [work(part) for part in own] + [result for future in futures for result in future.result()]

    def split(self, size: int, first: int = 0) -> list[slice]:
        """An even share of range(first, first + size) for each thread."""
        if self.count == 1:
            return [slice(first, first + size)]
        return [
            slice(*ends) for ends in pairwise(first + size * k // self.count for k in range(self.count + 1))
        ]

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown()
            self._pool = None
