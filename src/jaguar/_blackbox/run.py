"""The runs that call the function themselves."""

import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from queue import Empty, SimpleQueue
from typing import Any

from jaguar._base.interrupt import InterruptGuard
from jaguar._base.status import Status
from jaguar._base.typing import Floats, State
from jaguar._blackbox.asynchronous import AsynchronousGate
from jaguar._blackbox.gate import Gate
from jaguar._blackbox.processes import explaining_broken_pool
from jaguar._blackbox.workers import Call, Evaluator, OneByOne, Pool, Task, make_evaluator, make_pool
from jaguar._constraints.region import Region
from jaguar._engine.options import Options
from jaguar._engine.run import DrivenRun

# A request of slow calls pauses this often, so that the checkpoint and the clock have their turn.
_SLICE_SECONDS = 0.05


class CallableRun(Gate, DrivenRun):
    def __init__(self, x0: Floats, region: Region, options: Options, evaluator: Evaluator) -> None:
        super().__init__(x0, region, options)
        self._evaluator, self._is_seeded = evaluator, options.two_point
        self._values: Iterator[float] | None = None
        has_routine = options.is_papers and not (options.two_point or options.has_residuals)
        self._new_call_loop = evaluator.call_loop if has_routine and isinstance(evaluator, OneByOne) else None

    def advance(self, guard: InterruptGuard) -> None:
        pause, was_idle = min(time.perf_counter() + _SLICE_SECONDS, self.trace.deadline), not self.answers
        if self._new_call_loop is not None and self.status is None:
            self.serve_routine(self._new_call_loop(), guard, pause)
        has_paused = was_idle and bool(self.answers)
        request = self.pending()
        if request is None:
            return
        answers, count = self.answers, len(request.points)
        if len(answers) < count and not has_paused:
            if self._values is None:
                seeds = self.seeds(request)[len(answers) :] if self._is_seeded else None
                # The function gets a copy, which it may change or keep.
                self._values = self._evaluator.values(request.points[len(answers) :].copy(), seeds)
            guard.open()
            try:
                for value in self._values:
                    self.answer(value)
                    if len(answers) < count and time.perf_counter() >= pause:
                        break
            except RuntimeError as error:
                # Python wraps a StopIteration that the function raises inside a generator.
                if error.args == ("generator raised StopIteration",) and error.__cause__ is not None:
                    raise error.__cause__ from None
                raise
            guard.is_open = False
        if len(answers) == count:
            self._values = None
            self.settle()
        elif self._evaluator.is_lazy and self.trace.is_late():
            self.stop(Status.MAX_TIME)

    def stop(self, status: Status) -> None:
        self._values = None
        super().stop(status)


class AsynchronousRun(AsynchronousGate, DrivenRun):
    """Hands a worker its next point as soon as it is free. It is done once the calls under way have ended."""

    def __init__(
        self, x0: Floats, region: Region, options: Options, call: Call, workers: Any, stack: ExitStack
    ) -> None:
        super().__init__(x0, region, options)
        self._call, self._pool = call, make_pool(call, workers, stack)
        self._futures: dict[int, Future[list[float]]] = {}
        self._finished: SimpleQueue[int] = SimpleQueue()
        self._begun, self._planning = time.perf_counter(), 0.0
        stack.callback(self._cancel)

    @property
    def done(self) -> bool:
        return self._has_ended and not self.out

    @done.setter
    def done(self, has_ended: bool) -> None:
        self._has_ended = has_ended

    def advance(self, guard: InterruptGuard) -> None:
        if self._pool is None:
            for key in self.take(1):
                guard.open()
                (value,) = self._call(self._task(key))
                guard.is_open = False
                self.give(key, value)
            return
        start, workers = time.perf_counter(), max(self._pool.size(), self.options.batch)
        # Workers that finish during a plan find these waiting. A slow function needs none.
        spare = int(workers * self._planning / (start - self._begun or 1.0) + 0.9)
        with explaining_broken_pool():
            for key in self.take(workers + spare - len(self.out)):
                self._futures[key] = future = self._pool.submit(self._task(key))
                future.add_done_callback(lambda _, key=key: self._finished.put(key))  # type: ignore[misc]
            self._planning += time.perf_counter() - start
            self._collect(self._pool, guard)

    def _collect(self, pool: Pool, guard: InterruptGuard) -> None:
        """Takes every value that has come, and waits a moment if none has."""
        keys = []
        guard.open()
        with suppress(Empty):
            keys.append(self._finished.get(timeout=_SLICE_SECONDS if self.out else 0))
        guard.is_open = False
        keys += [self._finished.get() for _ in range(self._finished.qsize())]
        # An exception comes last, so that it costs no value that has come.
        for key in sorted(keys, key=lambda key: self._futures[key].exception() is not None):
            self.give(key, *pool.result(self._futures.pop(key)))

    def _task(self, key: int) -> Task:
        call = self.out[key]
        return call.point[None], call.seed if self.options.two_point else None

    def _cancel(self) -> None:
        for future in self._futures.values():
            future.cancel()

    def restore(self, state: State) -> None:
        super().restore(state)
        self.drop_out()


def make_run(
    call: Call, workers: Any, stack: ExitStack, x0: Floats, region: Region, options: Options
) -> CallableRun | AsynchronousRun:
    """A run whose processes and waiting calls end when `stack` closes."""
    if options.asynchronous:
        return AsynchronousRun(x0, region, options, call, workers, stack)
    return CallableRun(x0, region, options, make_evaluator(call, workers, stack))
