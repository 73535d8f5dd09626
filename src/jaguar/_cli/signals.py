"""Lets a request to end, as a scheduler or a lost terminal sends it, act as Ctrl-C does."""

import signal
import threading
from types import FrameType
from typing import Self

from jaguar._base.interrupt import STOP_SIGNALS


class StopSignals:
    """Within it, each signal that would end the process at once raises KeyboardInterrupt."""

    def __init__(self) -> None:
        self._number: int = signal.SIGINT
        self._handled: list[int] = []

    @property
    def status(self) -> int:
        """What a shell reports for a process that the signal ended."""
        return 128 + self._number

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._handled = [number for number in STOP_SIGNALS if signal.getsignal(number) == signal.SIG_DFL]
        for number in self._handled:
            signal.signal(number, self._receive)
        return self

    def __exit__(self, *_: object) -> None:
        for number in self._handled:
            signal.signal(number, signal.SIG_DFL)

    def _receive(self, number: int, frame: FrameType | None) -> None:
        self._number = number
        raise KeyboardInterrupt
