"""Maps a function over tasks on a Dask cluster."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

# The scheduler needs tens of milliseconds to hand a free thread its next task, so quick calls travel in
# bundles. A bundle that has begun cannot be cancelled or shared out, so it should last no longer than this.
_DELAY_SECONDS, _BUNDLE_SECONDS = 0.03, 0.25
_RECOUNT_SECONDS = 5.0


class DaskMapper:
    def __init__(self, function: Callable[[Any], Any], client: Any) -> None:
        self._client, self._threads, self._counted_at = client, 1, -math.inf
        self._task_seconds = math.inf
        # The function travels once. As a task's result, unlike scattered data, it outlives a lost worker.
        self._function = client.submit(partial(_identity, function), pure=False)

    def __call__(self, tasks: list[Any]) -> Iterator[Any]:
        """The results in order. What is left when the iterator fails or is closed is cancelled."""
        fitting = int(_BUNDLE_SECONDS / self._task_seconds)
        size = max(min(math.ceil(len(tasks) / self._count_threads()), fitting), 1)
        bundles = [tasks[first : first + size] for first in range(0, len(tasks), size)]
        futures = self._client.map(_apply, [self._function] * len(bundles), bundles, pure=False)
        try:
            # One exchange fetches a single wave of quick bundles. Slow results are taken as they come.
            is_brief = fitting > 0 and len(bundles) <= self._threads
            done = self._client.gather(futures, errors="skip") if is_brief else []
            seconds = 0.0
            for results, spent in done if len(done) == len(bundles) else (each.result() for each in futures):
                seconds += spent
                self._task_seconds = max(seconds / len(tasks), time.get_clock_info("perf_counter").resolution)
                yield from results
        finally:
            if unfinished := [future for future in futures if not future.done()]:
                self._client.cancel(unfinished)

    def submit(self, task: Any) -> Any:
        """The future of one task's result."""
        return self._client.submit(_apply, self._function, [task], pure=False)

    def result(self, future: Any) -> Any:
        (result,), seconds = future.result()
        self._task_seconds = (
            seconds if self._task_seconds == math.inf else 0.9 * self._task_seconds + 0.1 * seconds
        )
        return result

    def count_tasks(self) -> int:
        """How many keep every thread busy, those on their way included."""
        return round(self._count_threads() * (1 + _DELAY_SECONDS / max(self._task_seconds, _DELAY_SECONDS)))

    def _count_threads(self) -> int:
        if time.perf_counter() > self._counted_at + _RECOUNT_SECONDS:
            self._threads, self._counted_at = sum(self._client.nthreads().values()), time.perf_counter()
        return max(self._threads, 1)


def _identity(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return function


def _apply(function: Callable[[Any], Any], bundle: list[Any]) -> tuple[list[Any], float]:
    """The results, and the seconds that they took."""
    start = time.perf_counter()
    return [function(task) for task in bundle], time.perf_counter() - start
