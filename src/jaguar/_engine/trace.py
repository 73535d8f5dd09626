"""The record of a run: its objective against calls and time, and its clock."""

import math
import time

import numpy as np
from scipy.optimize import OptimizeResult

from jaguar._base.typing import State

# The trace gains an entry when the calls have grown by this factor, so it holds 76 for each tenfold.
_GROWTH = 1 + 1 / 32


class Trace:
    def __init__(self, max_time: float | None) -> None:
        self._started = time.perf_counter()
        self._earlier_seconds = 0.0
        self._entries: list[tuple[float, ...]] = []
        self.deadline = math.inf if max_time is None else self._started + max_time
        self.due = 0.0

    @property
    def seconds(self) -> float:
        return self._earlier_seconds + time.perf_counter() - self._started

    def is_late(self) -> bool:
        return time.perf_counter() >= self.deadline

    def record(self, nfev: int, value: float) -> None:
        if nfev >= self.due and math.isfinite(value):
            self._entries.append((nfev, value, self.seconds))
            self.due = max(nfev * _GROWTH, nfev + 1)

    def arrays(self, nfev: int, value: float) -> OptimizeResult:
        """The entries, ending with the given one."""
        entries = [entry for entry in self._entries if entry[0] < nfev] + [(nfev, value, self.seconds)]
        calls, values, seconds = np.array(entries).T.copy()
        return OptimizeResult(nfev=calls.astype(np.int64), fun=values, seconds=seconds)

    def state(self) -> State:
        return {"entries": np.array(self._entries).reshape(-1, 3), "due": self.due, "seconds": self.seconds}

    def restore(self, state: State) -> None:
        self._entries = [tuple(entry) for entry in state["entries"].tolist()]
        self.due, self._earlier_seconds = state["due"], state["seconds"]
