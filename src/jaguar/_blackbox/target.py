"""Confirms with fresh calls that a point's value is at or below a target."""

import math

import numpy as np

from jaguar._base.typing import Floats, State
from jaguar._blackbox.noise import EXACT
from jaguar._blackbox.search import Request
from jaguar._blackbox.values import packed, unpacked

# Under noise, the mean of this many values must lie so many standard errors below the target.
_FEWEST, _MOST, _STANDARD_ERRORS = 8, 64, 3.0
# After a test that fails, the search gets this many times its calls.
_SEARCH_PER_TEST = 10


class Target:
    """Tests one point at a time. A `level` of None is never reached."""

    def __init__(self, level: float | None) -> None:
        self.level = -math.inf if level is None else level
        self.reached: tuple[Floats, float] | None = None
        self.due = 0  # The count of calls before which only a value on hand may start a test.
        self.point: Floats | None = None
        self._values: list[float] = []
        self._first = math.nan
        self._is_noisy = False

    def begin(self, point: Floats, first: float, *, is_noisy: bool) -> None:
        """`first` is the value that drew attention to the point, or NaN. It may have been a lucky one."""
        self.point, self._first, self._is_noisy, self._values = point.copy(), first, is_noisy, []

    def ask(self, batch: int, calls_left: float) -> Request | None:
        """The next calls of the test under way. One that the budget cannot pay for is given up."""
        if self.point is None:
            return None
        count = min(max(len(self._values), batch if self._is_noisy else 1), calls_left)
        if count < 1:
            self.point = None
            return None
        return Request(np.tile(self.point, (int(count), 1)), 1)

    def tell(self, values: list[float], calls: int) -> None:
        assert self.point is not None
        self._values += values
        finite = [value for value in self._values if math.isfinite(value)]
        with np.errstate(all="ignore"):
            mean = min(finite) + float(np.mean(np.subtract(finite, min(finite)))) if finite else math.inf
            if mean <= self.level and self._is_confirmed(np.array(finite), mean):
                self.reached = self.point, max(value for value in finite if value <= mean)
            elif mean <= self.level and len(self._values) < _MOST:
                return
        self.point, self.due = None, calls + _SEARCH_PER_TEST * len(self._values)

    def _is_confirmed(self, values: Floats, mean: float) -> bool:
        if values.size >= _FEWEST:
            return bool(_STANDARD_ERRORS * values.std(ddof=1) / math.sqrt(values.size) <= self.level - mean)
        seen = values if math.isnan(self._first) else np.append(values, self._first)
        # Whole numbers may be counts, which tie by chance.
        is_exact = not self._is_noisy and not mean.is_integer() and np.ptp(seen) <= EXACT * abs(mean)
        return bool(is_exact and seen.size > 1)

    def state(self) -> State:
        return {
            "reached": self.reached and (self.reached[0], packed(self.reached[1])),
            "level": self.level,
            "due": self.due,
            "point": self.point,
            "values": [packed(value) for value in self._values],
            "first": float(self._first),
            "is_noisy": self._is_noisy,
        }

    def restore(self, state: State) -> None:
        if self.level >= state["level"]:
            self.reached = state["reached"] and (state["reached"][0], unpacked(state["reached"][1]))
            self.due, self.point, self._first = state["due"], state["point"], state["first"]
            self._values, self._is_noisy = [unpacked(value) for value in state["values"]], state["is_noisy"]
