"""Turns chunks of text, cut anywhere and in any Unicode encoding, into blocks of whole lines."""

import codecs
from collections.abc import Iterator
from contextlib import closing, contextmanager

from jaguar._libsvm import source
from jaguar._libsvm.compression import decompressed
from jaguar._libsvm.errors import LongLineError
from jaguar._libsvm.options import ReadOptions
from jaguar_c.libsvm.text import PADDING

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")


@contextmanager
def open_texts(
    file: source.Source, options: ReadOptions, progress: bool = False
) -> Iterator[Iterator[bytes]]:
    """The file's text, as the parser takes it."""
    path = file if source.is_regular_file(file) else None
    with (
        source.open_chunks(file, progress) as stored,
        closing(decompressed(stored, options.threads, path)) as chunks,
    ):
        yield whole_lines(narrowed(chunks), options.max_line_bytes)


def narrowed(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """UTF-16 and UTF-32 as UTF-8. Other encodings agree on every character outside a comment."""
    head, chunks = source.peek(chunks, 4)
    for encoding in _WIDE_ENCODINGS:
        first = head.decode(encoding, "replace")[:1]
        if first == "\ufeff" or "\t" <= first <= "~":
            chunks = (text.encode() for text in codecs.iterdecode(chunks, encoding, "replace"))
            break
    yield from chunks


def whole_lines(chunks: Iterator[bytes], max_line_bytes: int) -> Iterator[bytes]:
    """Blocks that end in a line break and the parser's padding."""
    unfinished: list[bytes] = []
    unfinished_bytes = 0
    for chunk in _pieces(chunks, min(max_line_bytes, source.CHUNK_BYTES)):
        end = chunk.rfind(b"\n") + 1
        end = chunk.rfind(b"\r", end) + 1 or end
        # No piece is longer than the limit, so only a line that spans pieces can be.
        room = max_line_bytes - unfinished_bytes
        if len(chunk) > room and chunk.find(b"\n", 0, room + 1) < 0 and chunk.find(b"\r", 0, room + 1) < 0:
            raise LongLineError
        if end:
            yield b"".join([*unfinished, memoryview(chunk)[:end], PADDING])
            unfinished, unfinished_bytes = [], 0
        unfinished.append(chunk[end:])
        unfinished_bytes += len(chunk) - end
    if unfinished_bytes:
        yield b"".join([*unfinished, b"\n", PADDING])


def _pieces(chunks: Iterator[bytes], size: int) -> Iterator[bytes]:
    """Pieces of at most `size` bytes. A CRLF that a cut parts loses its LF, to count as one break."""
    after_return = False
    for chunk in chunks:
        for start in range(0, len(chunk), size):
            piece = chunk[start : start + size]
            yield piece.removeprefix(b"\n") if after_return else piece
            after_return = piece.endswith(b"\r")
