"""The bytes of a path, an open file or standard input, in chunks."""

import itertools
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Protocol, TypeAlias

# Small enough for a chunk and its rows to stay in the processor's cache, large enough to hide Python.
CHUNK_BYTES = 2**19


class Readable(Protocol):
    def read(self, size: int, /) -> bytes | str: ...


Source: TypeAlias = str | os.PathLike[str] | Readable


def source_name(source: Source) -> str:
    """What messages call the source."""
    if source == "-":
        return "standard input"
    name = source if isinstance(source, str | os.PathLike) else getattr(source, "name", None)
    return os.fsdecode(name) if name and isinstance(name, str | os.PathLike) else "the input"


@contextmanager
def open_chunks(source: Source, progress: bool) -> Iterator[Iterator[bytes]]:
    """The source's bytes as they are stored. A file that came open stays open."""
    with ExitStack() as stack:
        file: Readable
        if source == "-":
            file = getattr(sys.stdin, "buffer", sys.stdin)
        elif isinstance(source, str | os.PathLike):
            file = stack.enter_context(open(source, "rb"))
        elif hasattr(source, "read"):
            file = source
        else:
            raise TypeError(f"expected a path or an open file, not {type(source).__name__}")
        bar = stack.enter_context(_progress_bar(source)) if progress else None
        yield _read_chunks(file, bar)


def peek(chunks: Iterator[bytes], size: int) -> tuple[bytes, Iterator[bytes]]:
    """The first `size` bytes, or all if there are fewer, and the chunks from their start again."""
    head = b""
    while len(head) < size and (chunk := next(chunks, None)) is not None:
        head += chunk
    return head[:size], itertools.chain([head], chunks)


def _read_chunks(file: Readable, bar: Any) -> Iterator[bytes]:
    while chunk := file.read(CHUNK_BYTES):
        if bar is not None:
            bar.update(len(chunk))
        yield chunk.encode(errors="replace") if isinstance(chunk, str) else chunk


def _progress_bar(source: Source) -> Any:
    from tqdm import tqdm  # Slow to import, and most reads show no bar.

    # The size behind a file that came open says nothing: it may be decompressing, or part read.
    total = None
    if isinstance(source, str | os.PathLike) and source != "-" and os.path.isfile(source):
        total = os.path.getsize(source)
    name = os.path.basename(source_name(source))
    return tqdm(desc=f"Reading {name}", total=total, unit="B", unit_scale=True, leave=False, file=sys.stderr)
