"""The gate of a run whose points go out one at a time, and whose values come in any order."""

from typing import NamedTuple

import numpy as np

from jaguar._base.typing import Floats, State
from jaguar._blackbox.gate import Gate
from jaguar._blackbox.random_lines import RandomLines
from jaguar._blackbox.trust_region.method import TrustRegion
from jaguar._constraints.region import Region
from jaguar._engine.options import Options

# When the budget is used up, the run waits only for this many of the last points. An older one may be lost.
_AWAITED = 32


class Out(NamedTuple):
    """A point that awaits its value."""

    point: Floats
    seed: int
    ticket: int | None  # The search's, or None for a call of the gate's own.
    is_last: bool  # Whether it went out after the search had ended.


class AsynchronousGate(Gate):
    """Whoever evaluates calls `take` for points, and `give` with each value.

    The search never waits. The gate's own requests, for the target and the result, repeat one point, so their
    order does not matter either.
    """

    _search: TrustRegion | RandomLines

    def __init__(self, x0: Floats, region: Region, options: Options) -> None:
        super().__init__(x0, region, options)
        self.out: dict[int, Out] = {}
        self._taken = 0

    def take(self, count: int) -> list[int]:
        """The keys in `out` of up to `count` new points. There are fewer only near the end of the run."""
        first = self._taken
        while self._taken < first + count and (call := self._next(first + count - self._taken)):
            self.out[self._taken], self._taken = call, self._taken + 1
        return list(range(first, self._taken))

    def _next(self, wanted: int) -> Out | None:
        request = self.pending()
        if request and len(self.answers) + sum(map(self._is_requested, self.out.values())) < len(
            request.points
        ):
            return Out(request.points[0], self._seed(-1 - self._taken), None, self.status is not None)
        if self.status is None and self._reason_to_stop() is None and self._can_afford(len(self.answers) + 1):
            ticket, point, group = self._search.draw(int(min(wanted, self._calls_left())))
            return Out(self._inside(point[np.newaxis])[0], self._seed(group), ticket, is_last=False)
        return None

    def find(self, points: Floats) -> list[int]:
        """The key of each row. Of equal points, the one that went out first comes first."""
        waiting, keys = dict(self.out), []
        for row, point in enumerate(points):
            key = next((key for key, call in waiting.items() if np.array_equal(call.point, point)), None)
            if key is None:
                raise ValueError(
                    f"row {row} of points is not out: it was told before, or is not exactly as ask() gave it"
                )
            keys.append(key)
            del waiting[key]
        return keys

    def give(self, key: int, value: float) -> None:
        """A value that comes after the run has ended still counts."""
        self._check_residuals(value)
        self.pending()
        call = self.out.pop(key)
        if self._request is not None and self._is_requested(call):
            self.answers.append(value)
            self._log_answers()
            if len(self.answers) == len(self._request.points):
                self.settle()
        else:
            self._take_unrequested(call, value)
        self.pending()

    def _take_unrequested(self, call: Out, value: float) -> None:
        points = call.point[np.newaxis]
        self._record(points, [value])
        if call.ticket is not None:
            self._search.absorb(call.ticket, value)
        if call.ticket is not None and self.status is None:
            self._note_progress(points, [value])
        else:
            self._other_calls += 1
            self._best.consider(points, [value])

    def drop_out(self) -> None:
        """Forgets the points that are out, whose values will never come."""
        for call in self.out.values():
            if call.ticket is not None:
                self._search.drop(call.ticket)
        self.out = {}

    def _is_requested(self, call: Out) -> bool:
        if self._request is None or call.ticket is not None or call.is_last != (self.status is not None):
            return False
        return np.array_equal(call.point, self._request.points[0])

    def _ask_search(self) -> bool:
        """Nothing is pending while the search goes on, and it does so until its last values have come."""
        return self._can_afford(1) or any(key >= self._taken - _AWAITED for key in self.out)

    def _calls_left(self) -> float:
        is_searching = self.status is None
        return super()._calls_left() - sum(is_searching or not call.is_last for call in self.out.values())

    def state(self) -> State:
        return super().state() | {
            "out": [[key, *call] for key, call in self.out.items()],
            "taken": self._taken,
        }

    def restore(self, state: State) -> None:
        super().restore(state)
        self.out, self._taken = {key: Out(*call) for key, *call in state["out"]}, state["taken"]
