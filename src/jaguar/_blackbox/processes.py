"""Calls a function in processes that last as long as a run."""

import multiprocessing
import os
import pickle
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from jaguar._base.cores import available_cores

Function: TypeAlias = Callable[[Any], Any]

# Windows waits on at most 63 handles at once, and the pool needs two for itself.
_MOST_ON_WINDOWS = 61
_REMEDY = (
    "Define the function at the top level of a module, or pass a ThreadPoolExecutor or a Dask Client "
    "as workers"
)
_BROKEN_POOL_ADVICE = (
    "A worker process ended. Unless the function crashed it: where processes are not forked, a script needs "
    f'`if __name__ == "__main__":`, and a function from a prompt or a notebook cannot be found. {_REMEDY}.'
)


def start_processes(function: Function, count: int, stack: ExitStack) -> tuple[ProcessPoolExecutor, Function]:
    """`count` processes, or one for each core if that is -1, and what to send them in place of the function.

    They end when `stack` closes.
    """
    if count < 1 and count != -1:
        raise ValueError(f"workers must be at least 1, or -1 for one on each core, not {count}")
    count = available_cores() if count == -1 else count
    if sys.platform == "win32":
        count = min(count, _MOST_ON_WINDOWS)
    context = multiprocessing.get_context()
    source: Function | Path = function
    if context.get_start_method() != "fork":
        # Sent with the process itself, a large function would block us for ever if the process died early.
        folder = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="jaguar-", ignore_cleanup_errors=True)
        )
        source = Path(folder, "function.pickle")
        source.write_bytes(pickled(function))
    pool = ProcessPoolExecutor(count, context, _start_worker, (source,))
    # After an exception, calls that are under way are not waited for.
    stack.push(lambda error, *_: pool.shutdown(wait=error is None, cancel_futures=True))
    return pool, _call_in_worker


@contextmanager
def explaining_broken_pool() -> Iterator[None]:
    try:
        yield
    except BrokenProcessPool as error:
        error.add_note(_BROKEN_POOL_ADVICE)
        raise


def pickled(function: Function) -> bytes:
    try:
        return pickle.dumps(function)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise ValueError(
            f"worker processes need a function and args that can be pickled ({error}). {_REMEDY}"
        ) from error


_source: Function | Path


def _start_worker(source: Function | Path) -> None:
    global _source
    _source = source
    # A signal ends a worker quietly; the parent reports it.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    # Forked workers would otherwise all draw the same noise.
    np.random.seed()  # noqa: NPY002
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """A pool whose owner is killed would wait for work for ever."""
    parent = multiprocessing.parent_process()
    if parent is not None:
        parent.join()
        if isinstance(_source, Path):
            shutil.rmtree(_source.parent, ignore_errors=True)
        os._exit(1)


def _call_in_worker(task: Any) -> Any:
    return (_load(_source) if isinstance(_source, Path) else _source)(task)


@cache
def _load(path: Path) -> Any:
    """Loads within a task, from where an error reaches the caller."""
    try:
        return pickle.loads(path.read_bytes())
    except (AttributeError, ImportError) as error:
        raise ValueError(
            f"a worker process cannot import the function or its args ({error}), as happens to what is "
            f"defined at a prompt or in a notebook. {_REMEDY}"
        ) from error
