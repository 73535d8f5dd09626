"""The feasible point with the lowest finite value seen."""

import math
from collections.abc import Sequence

import numpy as np

from jaguar._base.typing import Floats, State
from jaguar._blackbox.noise import EXACT
from jaguar._blackbox.values import packed, unpacked
from jaguar._constraints.region import Region

# The lowest value is isolated if it is this many times as far from the next as that is from the run's own,
# or half that one's size, since a glitch may have thrown the run off.
_ISOLATION = 10.0


class BestSeen:
    """Keeps the second best too, in case the best was a glitch.

    Candidates wait and are tested together, since one test of feasibility costs more than a cheap call.
    """

    def __init__(self, region: Region) -> None:
        self._region = region
        self._keep([])
        self._waiting: list[tuple[float, Floats]] = []
        self._room = max(1, min(64, 2**13 // region.size))

    def consider(self, points: Floats, values: list[float]) -> None:
        for row, value in enumerate(values):
            if -math.inf < value < self._limit:
                self._waiting.append((value, points[row]))
        if len(self._waiting) >= self._room:
            self._settle()

    def consider_many(self, points: Floats, values: Floats) -> None:
        self._settle()
        rows = np.flatnonzero((-math.inf < values) & (values < self._limit))
        if rows.size:
            self._take_best(points[rows], values[rows].tolist())

    def get(self) -> tuple[Floats, float] | None:
        self._settle()
        return (self._lowest[0][0].copy(), self._lowest[0][1]) if self._lowest else None

    def suspect(self, usual: float, *, only_isolated: bool) -> Floats | None:
        """The best point, if its value is below the `usual` one and has come only once."""
        self._settle()
        if not self._lowest or not self._lowest[0][1] < usual - EXACT * abs(usual):
            return None
        (point, best), second = self._lowest[0], self._limit
        least_gap = min(_ISOLATION * abs(usual - second), abs(second) / 2) if only_isolated else 0.0
        return point if second - best > least_gap else None

    def review(self, point: Floats, value: float) -> None:
        """Takes a fresh value. At the best point, it either confirms the old one or replaces it."""
        self._settle()
        if self._lowest and np.array_equal(point, self._lowest[0][0]):
            is_confirmed = math.isfinite(value) and value <= self._lowest[0][1] + EXACT * abs(value)
            self._keep([self._lowest[0]] * 2 if is_confirmed else self._lowest[1:])

    def _settle(self) -> None:
        if self._waiting:
            values, points = zip(*self._waiting, strict=True)
            self._take_best(np.array(points), values)
            self._waiting = []

    def _take_best(self, points: Floats, given: Sequence[float]) -> None:
        values = np.where(self._region.contains_rows(points), given, math.inf)
        lowest = self._lowest
        for _ in range(2):
            row = int(values.argmin())
            if values[row] < self._limit:
                lowest = [*lowest, (points[row], given[row])]
            values[row] = math.inf
        self._keep(sorted(lowest, key=lambda entry: entry[1])[:2])

    def _keep(self, lowest: list[tuple[Floats, float]]) -> None:
        self._lowest = lowest
        self._limit = lowest[1][1] if len(lowest) == 2 else math.inf
        if self._region.is_users:
            # A user's set cannot say whether it holds a probe, so no value is ever low enough.
            self._limit = -math.inf

    def state(self) -> State:
        self._settle()
        return {"lowest": [(point, packed(value)) for point, value in self._lowest]}

    def restore(self, state: State) -> None:
        self._keep([(point, unpacked(value)) for point, value in state["lowest"]])
