"""Turns a method that is written as a generator into a state machine that can be saved at any call."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import TypeAlias, TypeVar

import numpy as np

from jaguar._base.typing import Floats, State
from jaguar._blackbox.search import Request

_T = TypeVar("_T")

# Code that yields requests, is sent their values, and returns a result. A failed value arrives as NaN.
Asking: TypeAlias = Generator[Request, Floats, _T]


class Replayable(ABC):
    """Runs `_round` again and again, as ask and tell.

    A generator cannot be saved, so the state is a snapshot from the start of the round and the values
    told since. `restore` tells them again.
    """

    def __init__(self) -> None:
        self._running: tuple[Asking[None], Request] | None = None
        self._start: State = {}
        self._told: list[Floats] = []
        self._checksum = 0

    @abstractmethod
    def _round(self) -> Asking[None]:
        """One stretch of work, with at least one request, that depends on the snapshot alone."""

    @abstractmethod
    def _snapshot(self) -> State:
        """A copy of all that one round hands to the next."""

    @abstractmethod
    def _load(self, snapshot: State) -> None:
        """Go back to a snapshot, and leave it unchanged."""

    def ask(self) -> Request:
        return self._current()[1]

    def tell(self, values: Floats) -> None:
        steps, request = self._current()
        values = np.where(np.isfinite(values), values, np.nan)
        self._told.append(values)
        self._checksum = zlib.crc32(request.points.tobytes(), self._checksum)
        try:
            with np.errstate(all="ignore"):
                self._running = steps, steps.send(values)
        except StopIteration:
            self._forget_round()

    def state(self) -> State:
        return {
            "start": self._start if self._running else self._snapshot(),
            "begun": self._running is not None,
            "told": np.concatenate([np.empty(0), *self._told]),
            "checksum": self._checksum,
        }

    def restore(self, state: State) -> None:
        self._forget_round()
        self._load(state["start"])
        told = np.asarray(state["told"], dtype=np.float64)
        if state["begun"]:
            self._current()
        while told.size and (count := len(self.ask().points)) <= told.size:
            self.tell(told[:count])
            told = told[count:]
            if self._running is None:
                break
        if told.size or self._checksum != state["checksum"]:
            # Another release or processor asks for other points, so the values are of no use to it.
            self._forget_round()
            self._load(state["start"])

    def _current(self) -> tuple[Asking[None], Request]:
        if self._running is None:
            self._start = self._snapshot()
            steps = self._round()
            with np.errstate(all="ignore"):
                self._running = steps, next(steps)
        return self._running

    def _forget_round(self) -> None:
        self._running, self._told, self._checksum = None, [], 0
