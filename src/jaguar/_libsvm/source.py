"""The bytes of a path, an open file or standard input, in chunks."""

import itertools
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Protocol, TypeAlias, TypeGuard

from jaguar._base.atomic import is_stream, naming_errors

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


def is_regular_file(source: Source) -> TypeGuard[str | os.PathLike[str]]:
    """Whether the source can be opened again, at its start."""
    is_path = isinstance(source, str | os.PathLike) and source != "-"
    return is_path and os.path.isfile(source) and not is_stream(source)  # type: ignore[arg-type]


@contextmanager
def open_chunks(source: Source, progress: bool) -> Iterator[Iterator[bytes]]:
    """The source's bytes as they are stored. A file that came open stays open."""
    with ExitStack() as stack:
        file: Readable
        if source == "-":
            file = getattr(sys.stdin, "buffer", sys.stdin)
        elif isinstance(source, str | os.PathLike):
            file = stack.enter_context(open(source, "rb"))
        else:
            file = source
        bar = stack.enter_context(_progress_bar(source)) if progress else None
        yield read_chunks(file, source_name(source), bar)


def peek(chunks: Iterator[bytes], size: int) -> tuple[bytes, Iterator[bytes]]:
    """The first `size` bytes, or all if there are fewer, and the chunks from their start again."""
    head = b""
    while len(head) < size and (chunk := next(chunks, None)) is not None:
        head += chunk
    return head[:size], itertools.chain([head], chunks)


def read_chunks(file: Readable, name: str, bar: Any = None) -> Iterator[bytes]:
    with naming_errors(name):
        while chunk := file.read(CHUNK_BYTES):
            if bar is not None:
                bar.update(len(chunk))
            yield chunk.encode(errors="replace") if isinstance(chunk, str) else chunk


def _progress_bar(source: Source) -> Any:
    from tqdm import tqdm  # Slow to import, and most reads show no bar.

    # The size behind a file that came open says nothing: it may be decompressing, or part read.
    total = os.path.getsize(source) if is_regular_file(source) else None
    name = os.path.basename(source_name(source))
    return tqdm(desc=f"Reading {name}", total=total, unit="B", unit_scale=True, leave=False, file=sys.stderr)
