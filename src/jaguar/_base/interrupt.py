"""Holds Ctrl-C back for the moments in which a run's state is half changed."""

import signal
import threading
from types import FrameType
from typing import Any, Self

# Ctrl-C, a request to end, and the loss of the terminal. Each is held only if Python code handles it.
STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


class InterruptGuard:
    """While it is not open, a first signal to stop waits for `deliver`. A second is never held."""

    def __init__(self) -> None:
        self.is_open = False
        self.is_pending = False
        self._number = 0
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in STOP_SIGNALS:
                if callable(handler := signal.getsignal(number)):
                    self._handlers[number] = handler
                    signal.signal(number, self._receive)
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        for number, handler in self._handlers.items():
            if signal.getsignal(number) == self._receive:
                signal.signal(number, handler)
        if error_type is None:
            self.deliver()

    def open(self) -> None:
        self.is_open = True
        if self.is_pending:
            self.deliver()

    def deliver(self) -> None:
        if self.is_pending:
            self.is_pending = False
            self._handlers[self._number](self._number, None)

    def _receive(self, number: int, frame: FrameType | None) -> None:
        if self.is_open or self.is_pending:
            if number != self._number:
                self.deliver()
            self.is_pending = False
            self._handlers[number](number, frame)
        else:
            self.is_pending, self._number = True, number
