"""Runs tasks in threads, a bounded way ahead of their consumer."""

from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")


def results_in_order(
    tasks: Iterator[Callable[[], Result]], threads: int, window: int
) -> Generator[Result, None, None]:
    """Each task's result or exception, in the order that one thread would give them.

    Task k + `window` is not drawn until the consumer has come back from result k.
    """
    if threads == 1:
        yield from (task() for task in tasks)
        return
    pending: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(threads, thread_name_prefix="jaguar-libsvm")
    try:
        while True:
            try:
                task = next(tasks, None)
            except Exception:
                yield from (future.result() for future in pending)
                raise
            if task is None:
                break
            pending.append(pool.submit(task))
            if len(pending) == window:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)
    finally:
        pool.shutdown(cancel_futures=True)
