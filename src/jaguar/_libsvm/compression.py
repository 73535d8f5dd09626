"""gzip, bzip2, xz and Zstandard: known by their first bytes when read, and by the suffix when written.

The modules for all but gzip are imported on use, because Python can be built without them.
"""

import importlib
import os
import sys
import zlib
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

from jaguar._libsvm import source
from jaguar._libsvm.errors import UnreadableError
from jaguar._libsvm.unzip import ZIP_MAGIC, unzipped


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
    magic: bytes | tuple[bytes, ...]
    compressor: Callable[[], Compressor]
    decompressor: Callable[[], Decompressor]


_GZIP_WINDOW = 16 + zlib.MAX_WBITS
# A frame; or a frame to be skipped, as pzstd writes first.
_ZSTD_MAGIC = (b"\x28\xb5\x2f\xfd", *(bytes([0x50 + kind]) + b"\x2a\x4d\x18" for kind in range(16)))
_ZSTD_LONGEST_WINDOW = 31  # as a power of 2, for files from `zstd --long`


def _zstd() -> Any:
    return importlib.import_module("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd")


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
        tuple(b"BZh%d" % level for level in range(1, 10)),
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
    Codec(
        "Zstandard",
        ".zst",
        _ZSTD_MAGIC,
        lambda: _zstd().ZstdCompressor(options={_zstd().CompressionParameter.checksum_flag: 1}),
        lambda: _zstd().ZstdDecompressor(
            options={_zstd().DecompressionParameter.window_log_max: _ZSTD_LONGEST_WINDOW}
        ),
    ),
]

# The offset and the bytes that mark archives which must be unpacked first.
_OTHER_ARCHIVES: dict[str, tuple[int, bytes | tuple[bytes, ...]]] = {
    "zip": (0, ZIP_MAGIC),  # inside another archive
    "7-Zip": (0, b"7z\xbc\xaf\x27\x1c"),
    "tar": (257, (b"ustar\x00", b"ustar  \x00")),
}


def compressor_for(path: str) -> Compressor | None:
    """A compressor if the path's suffix calls for one."""
    return next((codec.compressor() for codec in _CODECS if path.lower().endswith(codec.suffix)), None)


def decompressed(
    chunks: Iterator[bytes], threads: int, path: str | os.PathLike[str] | None = None
) -> Generator[bytes, None, None]:
    """The content of an archive, or the chunks themselves if they are none. `path` also holds them."""
    head, chunks = source.peek(chunks, 6)
    if head.startswith(ZIP_MAGIC):
        head, chunks = source.peek(unzipped(chunks, path), 6)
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
    try:
        codec.decompressor()
    except ImportError as error:
        raise UnreadableError(
            f"reading {codec.name} needs the module {error.name}, which is missing"
        ) from None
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
