"""Calls a user's function on a request's points: here, in processes, on an executor or on Dask."""

import itertools
import numbers
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeAlias

from jaguar._base.typing import Floats
from jaguar._blackbox.cluster import DaskMapper
from jaguar._blackbox.processes import explaining_broken_pool, pickled, start_processes
from jaguar._blackbox.values import as_residual_rows, as_residuals, as_value, as_values
from jaguar_c.first_order.call_loop import CallLoop

# The points of one call of the function, in rows, and its seed under two-point feedback.
Task: TypeAlias = tuple[Floats, int | None]
Mapper: TypeAlias = Callable[[list[Task]], Iterable[list[float]]]


class Evaluator(Protocol):
    # Whether a value is computed only when it is asked for, so that a request can be left half done.
    is_lazy: bool

    def values(self, points: Floats, seeds: list[int] | None) -> Iterator[float]:
        """The value at each row, in order."""


@dataclass(frozen=True)
class Call:
    """The function with its arguments, as a worker receives it."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    vectorized: bool
    has_residuals: bool

    @property
    def read(self) -> Callable[[Any], float]:
        return as_residuals if self.has_residuals else as_value

    def __call__(self, task: Task) -> list[float]:
        points, seed = task
        keywords = {} if seed is None else {"seed": seed}
        # Some workers hand out read-only arrays, and Dask may run a task twice.
        if self.vectorized:
            read_rows = as_residual_rows if self.has_residuals else as_values
            return read_rows(self.fun(points.copy(), *self.args, **keywords), len(points))
        return [self.read(self.fun(points[0].copy(), *self.args, **keywords))]


class OneByOne:
    is_lazy = True

    def __init__(self, call: Call) -> None:
        self._fun, self._args, self._read = call.fun, call.args, call.read

    def call_loop(self) -> CallLoop:
        return CallLoop(self._fun, self._args, as_value)

    def values(self, points: Floats, seeds: list[int] | None) -> Iterator[float]:
        for row in range(len(points)):
            if seeds is None:
                yield self._read(self._fun(points[row], *self._args))
            else:
                yield self._read(self._fun(points[row], *self._args, seed=seeds[row]))


class _InTasks:
    is_lazy = False

    def __init__(self, mapper: Mapper, rows_per_task: int | None) -> None:
        self._mapper, self._rows_per_task = mapper, rows_per_task
        self._results: Iterator[list[float]] = iter(())

    def values(self, points: Floats, seeds: list[int] | None) -> Iterator[float]:
        tasks: list[Task] = []
        first = 0
        for seed, rows in itertools.groupby([None] * len(points) if seeds is None else seeds):
            end = first + len(list(rows))
            size = self._rows_per_task or end - first
            tasks += [(points[row : min(row + size, end)], seed) for row in range(first, end, size)]
            first = end
        self._results = iter(self._mapper(tasks))
        for _ in tasks:
            with explaining_broken_pool():
                values = next(self._results, None)
            if values is None:
                raise ValueError("workers(function, items) must return one result for each item, as map does")
            yield from values

    def cancel(self) -> None:
        """An executor's map, and Dask's, drop the calls that have not begun when they are closed."""
        if isinstance(self._results, Generator):
            self._results.close()


class Pool(NamedTuple):
    """Workers that take one task at a time."""

    submit: Callable[[Task], Future[list[float]]]
    size: Callable[[], int]  # How many tasks keep them all busy.
    result: Callable[[Future[list[float]]], list[float]] = lambda future: future.result()


def make_evaluator(call: Call, workers: Any, stack: ExitStack) -> Evaluator:
    """An evaluator, whose processes and waiting calls end when `stack` closes."""
    if _is_here(workers):
        return (
            _InTasks(lambda tasks: (call(task) for task in tasks), None)
            if call.vectorized
            else OneByOne(call)
        )
    if _is_dask(workers):
        mapper: Mapper = DaskMapper(call, workers)
    elif callable(workers):
        mapper = partial(workers, call)
    else:
        executor, function = _executor(call, workers, stack)
        mapper = partial(executor.map, function)
    # A vectorised function takes a difference's two points in one call.
    evaluator = _InTasks(mapper, 2 if call.vectorized else 1)
    stack.callback(evaluator.cancel)
    return evaluator


def make_pool(call: Call, workers: Any, stack: ExitStack) -> Pool | None:
    """None if the calls are to be made here. Its processes end when `stack` closes."""
    if _is_here(workers):
        return None
    if _is_dask(workers):
        dask = DaskMapper(call, workers)
        return Pool(dask.submit, dask.count_tasks, dask.result)
    if callable(workers):
        raise TypeError(
            "asynchronous=True cannot use a map-like callable as workers, which waits for all its calls; "
            "pass a number of processes, a concurrent.futures.Executor or a Dask Client"
        )
    executor, function = _executor(call, workers, stack)
    # No public name gives an executor's size. Where this one is missing, `batch` does.
    return Pool(lambda task: executor.submit(function, task), lambda: getattr(executor, "_max_workers", 1))


def _is_here(workers: Any) -> bool:
    return workers is None or (isinstance(workers, numbers.Integral) and workers == 1)


def _is_dask(workers: Any) -> bool:
    return hasattr(workers, "gather") and hasattr(workers, "submit")


def _executor(call: Call, workers: Any, stack: ExitStack) -> tuple[Executor, Callable[[Task], list[float]]]:
    """An executor, and the function to send it."""
    if isinstance(workers, numbers.Integral):
        return start_processes(call, int(workers), stack)
    if not isinstance(workers, Executor):
        raise TypeError(
            "workers must be a number of processes, a map-like callable, a concurrent.futures.Executor "
            f"or a Dask Client, not {workers!r}"
        )
    if type(workers) is ProcessPoolExecutor:
        pickled(call)
    return workers, call
