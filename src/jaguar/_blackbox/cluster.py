"""Maps a function over tasks on a Dask cluster."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

# The scheduler needs tens of milliseconds to hand a free thread its next task. Where a request is quicker
# than this, each thread gets its share at once; slower calls go one by one, which evens out their times.
_QUICK_SECONDS = 2.0
_RECOUNT_SECONDS = 5.0


class DaskMapper:
    def __init__(self, function: Callable[[Any], Any], client: Any) -> None:
        self._client, self._threads, self._counted_at, self._is_quick = client, 1, -math.inf, False
        # The function travels once. As a task's result, unlike scattered data, it outlives a lost worker.
        self._function = client.submit(partial(_identity, function), pure=False)

    def __call__(self, tasks: list[Any]) -> Iterator[Any]:
        start = time.perf_counter()
        size = math.ceil(len(tasks) / self._count_threads()) if self._is_quick else 1
        shares = [tasks[first : first + size] for first in range(0, len(tasks), size)]
        futures = self._client.map(_apply, [self._function] * len(shares), shares, pure=False)
        results = self._client.gather(futures, errors="skip") if self._is_quick else []
        for share in results if len(results) == len(shares) else (future.result() for future in futures):
            self._is_quick = time.perf_counter() - start < _QUICK_SECONDS
            yield from share

    def _count_threads(self) -> int:
        if time.perf_counter() > self._counted_at + _RECOUNT_SECONDS:
            self._threads, self._counted_at = sum(self._client.nthreads().values()), time.perf_counter()
        return max(self._threads, 1)


def _identity(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return function


def _apply(function: Callable[[Any], Any], share: list[Any]) -> list[Any]:
    return [function(task) for task in share]
