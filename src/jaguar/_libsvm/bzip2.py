"""Decompresses bzip2 in threads. Most public data sets come so, and it takes far longer than parsing.

A stream is a header, blocks that do not depend on one another, and a trailer. Blocks and trailers
open with a 48-bit mark and a checksum, at any bit. So the archive is cut at the marks, and each
block is given a header and a trailer of its own, for the standard library to decompress.
"""

import bz2
import re
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from typing import NamedTuple

from jaguar._libsvm.errors import UnreadableError
from jaguar._libsvm.threads import results_in_order

_BLOCK_MARK = 0x314159265359
_TRAILER_MARK = 0x177245385090
_TRAILER_BYTES = 11  # 80 bits, which may start at any bit
# A block holds at most 900,000 symbols of at most 20 bits.
_MAX_PIECE_BYTES = 2**22
# Compressed data spells a mark by chance once in 2**47 bits. The pieces around it are joined again.
_MAX_FALSE_MARKS = 4


class _Bits(NamedTuple):
    value: int
    length: int

    def field(self, start: int, length: int) -> int:
        """The bits from `start` on as a number, or -1 if there are too few."""
        after = self.length - start - length
        return self.value >> after & ((1 << length) - 1) if after >= 0 else -1

    def then(self, other: "_Bits") -> "_Bits":
        return _Bits(self.value << other.length | other.value, self.length + other.length)

    def to_bytes(self) -> bytes:
        padding = -self.length % 8
        return (self.value << padding).to_bytes((self.length + padding) // 8)


def decompress_blocks(chunks: Iterator[bytes], threads: int) -> Iterator[bytes]:
    """The content of each block of one stream, or of several in a row."""
    tasks = (partial(_decompress_block, piece) for piece in _cut_at_marks(chunks))
    failed: list[_Bits] = []
    checksum, ended = 0, False
    with closing(results_in_order(tasks, threads, window=2 * threads)) as results:
        header, _ = next(results)
        if not re.fullmatch(b"BZh[1-9]", header.to_bytes()):
            raise UnreadableError.broken_archive("bzip2")
        for piece, content in results:
            if ended or len(failed) > _MAX_FALSE_MARKS:
                raise UnreadableError.broken_archive("bzip2")
            if failed:
                piece, content = _decompress_block(failed[-1].then(piece))
            if content is not None:
                checksum = (checksum << 1 & 0xFFFFFFFF | checksum >> 31) ^ piece.field(48, 32)
                failed = []
                yield content
            elif piece.field(0, 80) == _TRAILER_MARK << 32 | checksum:
                checksum, ended = 0, _ends_archive(piece)
            else:
                failed.append(piece)
    if not ended:
        raise UnreadableError.broken_archive("bzip2")


def _cut_at_marks(chunks: Iterator[bytes]) -> Iterator[_Bits]:
    """Pieces that each open with a mark, but for the first."""
    data, start = b"", 0
    for chunk in chunks:
        # A mark that ends in this chunk may start up to 47 bits before it.
        unsearched = max(8 * len(data) - 47, 0)
        data += chunk
        for end in sorted(_find_marks(data, unsearched)):
            yield _bits_between(data, start, end)
            start = end
        data, start = data[start // 8 :], start % 8
        if len(data) > _TRAILER_BYTES and _bits_between(data, start, start + 48).value == _TRAILER_MARK:
            # Zeros may pad a stream to any length, as on a tape or in a file that was laid out ahead.
            data = data[:_TRAILER_BYTES] + data[_TRAILER_BYTES:].lstrip(b"\0")
        if len(data) > _MAX_PIECE_BYTES:
            raise UnreadableError.broken_archive("bzip2")
    yield _bits_between(data, start, 8 * len(data))


def _find_marks(data: bytes, first_bit: int) -> Iterator[int]:
    for mark in (_BLOCK_MARK, _TRAILER_MARK):
        for shift in range(8):
            # Whatever its shift, a mark covers the five bytes after the one that it starts in.
            middle = (mark << 8 - shift).to_bytes(7)[1:6]
            found = first_bit // 8
            while (found := data.find(middle, found + 1)) >= 0:
                start = 8 * (found - 1) + shift
                inside = first_bit <= start <= 8 * len(data) - 48
                if inside and _bits_between(data, start, start + 48).value == mark:
                    yield start


def _bits_between(data: bytes, start: int, end: int) -> _Bits:
    value = int.from_bytes(data[start // 8 : (end + 7) // 8]) >> -end % 8
    return _Bits(value & ((1 << end - start) - 1), end - start)


def _decompress_block(piece: _Bits) -> tuple[_Bits, bytes | None]:
    """The piece, and its content if it is one whole block whose checksum holds."""
    checksum = piece.field(48, 32)
    if piece.field(0, 48) != _BLOCK_MARK or checksum < 0:
        return piece, None
    trailer = _Bits(_TRAILER_MARK << 32 | checksum, 80)
    stream = bz2.BZ2Decompressor()
    try:
        content = stream.decompress(b"BZh9" + piece.then(trailer).to_bytes())
    except OSError:
        return piece, None
    return piece, content if stream.eof and not stream.unused_data else None


def _ends_archive(trailer: _Bits) -> bool:
    """Whether no header follows the trailer. Zeros may pad it; anything else is damage."""
    size = (trailer.length - 80) // 8
    following = trailer.field(trailer.length - 8 * size, 8 * size).to_bytes(size).lstrip(b"\0")
    if following and not re.fullmatch(b"BZh[1-9]", following):
        raise UnreadableError.broken_archive("bzip2")
    return not following
