"""Calls a user's function on a request's points: here, in processes, on an executor or on Dask."""

import itertools
import numbers
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, TypeAlias

from jaguar._base.typing import Floats
from jaguar._blackbox.cluster import DaskMapper
from jaguar._blackbox.processes import BROKEN_POOL_ADVICE, pickled, process_mapper
from jaguar._blackbox.values import as_value, as_values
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

    def __call__(self, task: Task) -> list[float]:
        points, seed = task
        keywords = {} if seed is None else {"seed": seed}
        # Some workers hand out read-only arrays, and Dask may run a task twice.
        if self.vectorized:
            return as_values(self.fun(points.copy(), *self.args, **keywords), len(points))
        return [as_value(self.fun(points[0].copy(), *self.args, **keywords))]


class OneByOne:
    is_lazy = True

    def __init__(self, call: Call) -> None:
        self._fun, self._args = call.fun, call.args

    def call_loop(self) -> CallLoop:
        return CallLoop(self._fun, self._args, as_value)

    def values(self, points: Floats, seeds: list[int] | None) -> Iterator[float]:
        for row in range(len(points)):
            if seeds is None:
                yield as_value(self._fun(points[row], *self._args))
            else:
                yield as_value(self._fun(points[row], *self._args, seed=seeds[row]))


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
            try:
                values = next(self._results, None)
            except BrokenProcessPool as error:
                error.add_note(BROKEN_POOL_ADVICE)
                raise
            if values is None:
                raise ValueError("workers(function, items) must return one result for each item, as map does")
            yield from values

    def cancel(self) -> None:
        """An executor's map, and Dask's, drop the calls that have not begun when they are closed."""
        if isinstance(self._results, Generator):
            self._results.close()


def make_evaluator(
    fun: Callable[..., Any], args: tuple[Any, ...], workers: Any, vectorized: bool, stack: ExitStack
) -> Evaluator:
    """An evaluator, whose processes and waiting calls end when `stack` closes."""
    call = Call(fun, args, vectorized)
    if workers is None or (isinstance(workers, numbers.Integral) and workers == 1):
        return _InTasks(lambda tasks: (call(task) for task in tasks), None) if vectorized else OneByOne(call)
    # A vectorised function takes a difference's two points in one call.
    evaluator = _InTasks(_make_mapper(call, workers, stack), 2 if vectorized else 1)
    stack.callback(evaluator.cancel)
    return evaluator


def _make_mapper(call: Call, workers: Any, stack: ExitStack) -> Mapper:
    if isinstance(workers, numbers.Integral):
        return process_mapper(call, int(workers), stack)
    if hasattr(workers, "gather") and hasattr(workers, "submit"):
        return DaskMapper(call, workers)
    if isinstance(workers, Executor):
        if type(workers) is ProcessPoolExecutor:
            pickled(call)
        return partial(workers.map, call)
    if callable(workers):
        return partial(workers, call)
    raise TypeError(
        "workers must be a number of processes, a map-like callable, a concurrent.futures.Executor "
        f"or a Dask Client, not {workers!r}"
    )
