"""The feasible point with the lowest finite value seen."""

import math

import numpy as np

from jaguar._base.typing import Floats, State
from jaguar._constraints.region import Region


class BestSeen:
    """Candidates wait and are tested together, since one test of feasibility costs more than a cheap call."""

    def __init__(self, region: Region) -> None:
        self._region = region
        self._point: Floats | None = None
        # A user's set cannot say whether it holds a probe, so no value is ever low enough.
        self._value = -math.inf if region.is_users else math.inf
        self._waiting: list[tuple[float, Floats]] = []
        self._room = max(1, min(64, 2**13 // region.size))

    def consider(self, points: Floats, values: list[float]) -> None:
        for row, value in enumerate(values):
            if -math.inf < value < self._value:
                self._waiting.append((value, points[row]))
        if len(self._waiting) >= self._room:
            self._settle()

    def consider_many(self, points: Floats, values: Floats) -> None:
        self._settle()
        rows = np.flatnonzero((-math.inf < values) & (values < self._value))
        if rows.size:
            self._take_best(points[rows], values[rows])

    def get(self) -> tuple[Floats, float] | None:
        self._settle()
        return None if self._point is None else (self._point.copy(), self._value)

    def _settle(self) -> None:
        if self._waiting:
            values, points = map(np.array, zip(*self._waiting, strict=True))
            self._take_best(points, values)
            self._waiting = []

    def _take_best(self, points: Floats, values: Floats) -> None:
        values[~self._region.contains_rows(points)] = math.inf
        lowest = values.argmin()
        if values[lowest] < self._value:
            self._point, self._value = points[lowest], float(values[lowest])

    def state(self) -> State:
        self._settle()
        return {"point": self._point, "value": self._value}

    def restore(self, state: State) -> None:
        self._point, self._value = state["point"], state["value"]
