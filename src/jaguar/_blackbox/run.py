"""A run that calls the function itself."""

import time
from collections.abc import Iterator

from jaguar._base.interrupt import InterruptGuard
from jaguar._base.status import Status
from jaguar._base.typing import Floats
from jaguar._blackbox.gate import Gate
from jaguar._blackbox.workers import Evaluator, OneByOne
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
        has_routine = options.is_papers and not options.two_point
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
                    answers.append(value)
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
