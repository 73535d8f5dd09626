"""Holds Ctrl-C back for the moments in which a run's state is half changed."""

import signal
import threading
from types import FrameType
from typing import Any, Self


class InterruptGuard:
    """While it is not open, a first Ctrl-C waits for `deliver`. A second is never held."""

    def __init__(self) -> None:
        self.is_open = False
        self.is_pending = False
        self._handler: Any = None

    def __enter__(self) -> Self:
        handler = signal.getsignal(signal.SIGINT)
        if callable(handler) and threading.current_thread() is threading.main_thread():
            self._handler = handler
            signal.signal(signal.SIGINT, self._receive)
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        if self._handler is not None and signal.getsignal(signal.SIGINT) == self._receive:
            signal.signal(signal.SIGINT, self._handler)
        if error_type is None:
            self.deliver()

    def open(self) -> None:
        self.is_open = True
        if self.is_pending:
            self.deliver()

    def deliver(self) -> None:
        if self.is_pending:
            self.is_pending = False
            self._handler(signal.SIGINT, None)

    def _receive(self, number: int, frame: FrameType | None) -> None:
        self.is_pending = not (self.is_open or self.is_pending)
        if not self.is_pending:
            self._handler(number, frame)
