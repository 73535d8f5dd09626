"""Where the training rows are kept: in memory if they fit, or else on disk or on a cluster."""

import os
import sys
from collections import deque
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import click

from jaguar._base.memory import memory_limit, parse_size
from jaguar._cli.arguments import Flags, ReaderFlags, refuse_flags, together
from jaguar._libsvm import Dataset
from jaguar._libsvm.locations import is_url
from jaguar._libsvm.source import Readable, Source, is_regular_file, source_name
from jaguar._problem.labels import check_memory
from jaguar._problem.work import bytes_in_memory

_PROGRAM_BYTES = 10**8  # of Python, NumPy and SciPy

storage_flags = together(
    click.option("--memory", metavar="SIZE", help="Beyond it, train from disk.  [default: half of all]"),
    click.option("--cache", metavar="FOLDER", help="Train from disk, and keep the parsed rows there."),
    # It is eager because DATA need not exist here if it is given.
    click.option("--scheduler", metavar="ADDRESS", is_eager=True, help="Train on that Dask cluster."),
)


@dataclass
class StorageFlags(Flags):
    memory: str | None
    cache: str | None
    scheduler: str | None

    def __post_init__(self) -> None:
        is_mixed = self.scheduler is not None and (self.memory, self.cache) != (None, None)
        refuse_flags(
            (is_mixed, "--memory and --cache are for one machine, and do not go with --scheduler"),
            # as from a shell's variable that is not set
            (self.scheduler == "", "--scheduler is empty, and needs an address such as tcp://HOST:8786"),
            (self.cache == "", "--cache is empty, and needs a folder"),
        )
        self.bytes = memory_limit().bytes // 2 if self.memory is None else parse_size("--memory", self.memory)

    def rule_out_memory(self, data: str) -> bool:
        return self.cache is not None or self.scheduler is not None or is_url(data)

    def connect(self, stack: ExitStack) -> Any:
        """A client of the cluster, or None."""
        if self.scheduler is None:
            return None
        try:
            from distributed import Client
        except ImportError:
            raise ValueError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
        return stack.enter_context(Client(self.scheduler, set_as_default=False))


class _TooLargeError(Exception):
    pass


class Replay:
    """Keeps what is read from a pipe, so that the reading can start over once."""

    def __init__(self, pipe: Readable, name: str) -> None:
        self.name, self.kept_bytes = name, 0
        self._pipe, self._is_keeping = pipe, True
        self._kept: deque[bytes | str] = deque()

    def read(self, size: int, /) -> bytes | str:
        if not self._is_keeping:
            return self._kept.popleft() if self._kept else self._pipe.read(size)
        self._kept.append(chunk := self._pipe.read(size))
        self.kept_bytes += len(chunk)
        return chunk

    def start_over(self) -> None:
        self._is_keeping = False


def repeatable(data: str, stack: ExitStack) -> Source:
    """The source for `read_within`."""
    if data == "-":
        return Replay(getattr(sys.stdin, "buffer", sys.stdin), source_name(data))
    if os.path.exists(data) and not (os.path.isdir(data) or is_regular_file(data)):
        return Replay(stack.enter_context(open(data, "rb")), data)
    return data


def read_within(
    memory: int, source: Source, reader: ReaderFlags, n_features: int | None, multilabel: bool, targets: int
) -> Dataset | None:
    """None as soon as the rows are too many to fit on within `memory`. The source can then be read again.

    Nothing else tells: a pipe has no size, and that of an archive says little.
    """
    room = max(memory - _PROGRAM_BYTES, memory // 2)

    def check(rows: int, features: int, entries: int) -> None:
        # What a pipe gave is let go before the copy by columns is made.
        reading = bytes_in_memory(0, 0, entries) // 2 + (
            source.kept_bytes if isinstance(source, Replay) else 0
        )
        if max(reading, bytes_in_memory(rows, features, entries)) > room:
            check_memory(features)  # The disk is no help to a model that is too wide.
            raise _TooLargeError

    try:
        return reader.read(source, n_features, multilabel, check, targets)
    except _TooLargeError:
        if isinstance(source, Replay):
            source.start_over()
        return None
