"""Runs the fits of classes or folds in threads, and stops them all when one fails or is interrupted."""

import math
import threading
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

from jaguar._engine.run import DrivenRun

# The main thread wakes this often, because on Windows Ctrl-C cannot break into a wait.
_WAKE_SECONDS = 0.1


class Cancellation:
    """Ends the runs that it watches, as if their time were up."""

    def __init__(self) -> None:
        self.is_cancelled = False
        self._runs: weakref.WeakSet[DrivenRun] = weakref.WeakSet()
        self._lock = threading.Lock()

    def watch(self, run: DrivenRun) -> DrivenRun:
        with self._lock:
            self._runs.add(run)
            if self.is_cancelled:
                run.trace.deadline = -math.inf
        return run

    def cancel(self) -> None:
        with self._lock:
            self.is_cancelled = True
            for run in self._runs:
                run.trace.deadline = -math.inf


def run_jobs(
    jobs: Sequence[Callable[[], None]],
    threads: int,
    cancellation: Cancellation,
    count: Callable[[int], object] = lambda _: None,
) -> None:
    """`count` is told how many more jobs have finished."""
    if min(threads, len(jobs)) == 1:
        for job in jobs:
            job()
            count(1)
        return
    with ThreadPoolExecutor(min(threads, len(jobs)), thread_name_prefix="jaguar-fit") as pool:
        try:
            pending = {pool.submit(job) for job in jobs}
            while pending:
                finished, pending = wait(pending, _WAKE_SECONDS, FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                count(len(finished))
        except BaseException:
            pool.shutdown(wait=False, cancel_futures=True)
            cancellation.cancel()
            raise
