"""gzip, bzip2 and xz: known by their first bytes when read, and by the suffix when written.

The modules for bzip2 and xz are imported on use, because Python can be built without them.
"""

import zlib
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import Protocol

from jaguar._libsvm import source
from jaguar._libsvm.errors import UnreadableError


class Compressor(Protocol):
    def compress(self, data: bytes, /) -> bytes: ...
    def flush(self) -> bytes: ...


class Decompressor(Protocol):
    @property
    def eof(self) -> bool: ...
    @property
    def unused_data(self) -> bytes: ...
    def decompress(self, data: bytes, /, max_length: int) -> bytes: ...


@dataclass(frozen=True)
class Codec:
    name: str
    suffix: str
    magic: bytes
    compressor: Callable[[], Compressor]
    decompressor: Callable[[], Decompressor]


_GZIP_WINDOW = 16 + zlib.MAX_WBITS

_CODECS = [
    Codec(
        "gzip",
        ".gz",
        b"\x1f\x8b",
        lambda: zlib.compressobj(wbits=_GZIP_WINDOW),
        lambda: zlib.decompressobj(_GZIP_WINDOW),
    ),
    Codec(
        "bzip2",
        ".bz2",
        b"BZh",
        lambda: __import__("bz2").BZ2Compressor(),
        lambda: __import__("bz2").BZ2Decompressor(),
    ),
    Codec(
        "xz",
        ".xz",
        b"\xfd7zXZ\x00",
        lambda: __import__("lzma").LZMACompressor(),
        lambda: __import__("lzma").LZMADecompressor(),
    ),
]

# The offset and the bytes that mark archives which must be unpacked first.
_OTHER_ARCHIVES: dict[str, tuple[int, bytes | tuple[bytes, ...]]] = {
    "zip": (0, b"PK\x03\x04"),
    "Zstandard": (0, b"\x28\xb5\x2f\xfd"),
    "7-Zip": (0, b"7z\xbc\xaf\x27\x1c"),
    "tar": (257, (b"ustar\x00", b"ustar  \x00")),
}


def compressor_for(path: str) -> Compressor | None:
    """A compressor if the path's suffix calls for one."""
    return next((codec.compressor() for codec in _CODECS if path.lower().endswith(codec.suffix)), None)


def decompressed(chunks: Iterator[bytes], threads: int) -> Generator[bytes, None, None]:
    """The content of an archive, or the chunks themselves if they are none."""
    head, chunks = source.peek(chunks, 6)
    codec = next((codec for codec in _CODECS if head.startswith(codec.magic)), None)
    if codec and codec.name == "bzip2" and threads > 1:
        from jaguar._libsvm.bzip2 import decompress_blocks

        chunks = decompress_blocks(chunks, threads)
    elif codec:
        chunks = _decompress_streams(chunks, codec)
    head, chunks = source.peek(chunks, 265)
    for name, (offset, magic) in _OTHER_ARCHIVES.items():
        if head.startswith(magic, offset):
            raise UnreadableError(f"this is a {name} archive; unpack it first")
    yield from chunks


def _decompress_streams(chunks: Iterator[bytes], codec: Codec) -> Iterator[bytes]:
    # bz2.open and lzma.open take a damaged later stream for trailing rubbish, and drop its rows.
    stream: Decompressor | None = None
    for data in chunks:
        while stream is not None or (data := data.lstrip(b"\0")):  # Zeros may pad a stream.
            stream = stream or codec.decompressor()
            try:
                text = stream.decompress(data, source.CHUNK_BYTES)
            except MemoryError:
                raise
            except Exception as error:  # Each codec has its own.
                raise UnreadableError.broken_archive(codec.name) from error
            yield text
            if stream.eof:
                data, stream = stream.unused_data, None
            else:
                data = getattr(stream, "unconsumed_tail", b"")  # Only zlib hands input back.
                if not (text or data):
                    break
    if stream is not None:
        raise UnreadableError.broken_archive(codec.name)
