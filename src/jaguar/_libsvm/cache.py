"""Keeps parsed blocks in files, and maps one back into memory for as long as it is used.

A kept file holds the rows of one source. Version 1 is, with numbers in little-endian order:

    "JAGUAR ROWS\\n", and the version in 4 bytes
    each block's six arrays, each padded to a multiple of 8 bytes
    an index in JSON: what was parsed and how, and each block's place, array types and CRC-32
    the length of that index in 8 bytes

A file that is damaged, stale or of another version is made again from its source.
"""

import dataclasses
import errno
import hashlib
import json
import mmap
import os
import struct
import sys
import tempfile
import weakref
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from jaguar._base.atomic import atomic_writer
from jaguar._base.typing import State
from jaguar._libsvm.compact import CompactRows, Extent, Labels, ParsedBlock

VERSION = 1
_START = b"JAGUAR ROWS\n" + struct.pack("<I", VERSION)
_LENGTH = struct.Struct("<Q")


class TemporaryStore:
    """A file with no name, so the system removes it however the process ends."""

    def __init__(self, folder: str | os.PathLike[str] | None = None) -> None:
        self.folder = tempfile.gettempdir() if folder is None else folder
        with explaining_full_disk(self.folder):
            self.file = tempfile.TemporaryFile(buffering=0, prefix="jaguar-", dir=self.folder)  # noqa: SIM115
        weakref.finalize(self, self.file.close)

    def add(self, blocks: Iterable[ParsedBlock]) -> list["StoredBlock"]:
        with explaining_full_disk(self.folder):
            return [_write_block(self.file, block, self) for block in blocks]


@dataclasses.dataclass(frozen=True)
class StoredBlock:
    home: "Path | TemporaryStore"
    extent: Extent
    start: int
    size: int
    arrays: list[tuple[str, int]]  # the type and the length of each
    checksum: int

    def load(self) -> ParsedBlock:
        content, arrays = self.content(), []
        for kind, length in self.arrays:
            arrays.append(np.frombuffer(content, kind, length))
            content = content[_padded(arrays[-1].nbytes) :]
        return ParsedBlock(CompactRows(*arrays[:4]), Labels(*arrays[4:]))

    def content(self) -> memoryview:
        home, skipped = self.home, self.start % mmap.ALLOCATIONGRANULARITY
        with open(home, "rb") if isinstance(home, Path) else nullcontext(home.file) as file:
            mapped = mmap.mmap(
                file.fileno(), skipped + self.size, access=mmap.ACCESS_READ, offset=self.start - skipped
            )
        return memoryview(mapped)[skipped:]


def kept_blocks(
    folder: Path, source: State, version: str, blocks: Iterable[ParsedBlock]
) -> list[StoredBlock]:
    """The stored blocks of a `source` at that `version`. `blocks` is read only if the folder lacks them."""
    # Each version has a name of its own, so that no fit sees the file change under it. A folder of data
    # is read without the names that start with "_", so the cache may be inside it.
    stem, described = f"_{_short_hash(source)}", {"source": source, "version": version}
    path = folder / f"{stem}-{_short_hash(described)}.rows"
    with suppress(OSError, ValueError, KeyError, TypeError):
        found, stored = read_cache(path)
        if found == described:
            return stored
    with explaining_full_disk(folder):
        folder.mkdir(parents=True, exist_ok=True)
        for outdated in (*folder.glob(f"{stem}-*.rows"), *folder.glob(".*.rows.*.tmp")):
            _remove_unless_locked(outdated)
        return write_cache(path, described, blocks)


def write_cache(path: Path, described: State, blocks: Iterable[ParsedBlock]) -> list[StoredBlock]:
    with atomic_writer(path) as file:
        with suppress(OSError):  # Some network file systems have no locks.
            _lock(file)
        file.write(_START)
        stored = [_write_block(file, block, path) for block in blocks]
        entries = [{name: value for name, value in vars(block).items() if name != "home"} for block in stored]
        index = json.dumps({"described": described, "blocks": entries}).encode()
        file.write(index + _LENGTH.pack(len(index)))
    return stored


def read_cache(path: Path) -> tuple[State, list[StoredBlock]]:
    """What the file describes itself as, and its blocks, each checked so that compiled code can trust it."""
    with open(path, "rb") as file:
        if file.read(len(_START)) != _START:
            raise ValueError(f"{path} is no cache of version {VERSION}")
        end = file.seek(-_LENGTH.size, os.SEEK_END)
        (length,) = _LENGTH.unpack(file.read())
        file.seek(max(end - length, 0))
        index = json.loads(file.read(min(length, end)))
    blocks = [StoredBlock(path, **entry | {"extent": Extent(*entry["extent"])}) for entry in index["blocks"]]
    for block in blocks:
        if zlib.crc32(block.content()) != block.checksum or not _is_sound(block.load(), block.extent):
            raise ValueError(f"{path} is damaged")
    return index["described"], blocks


@contextmanager
def explaining_full_disk(folder: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", errno.ENOSPC)):
            raise
        problem = f"{error.strerror}: the disk is too full for the cache; free some space, or set `cache` to"
        raise OSError(error.errno, f"{problem} a folder on another disk", os.fspath(folder)) from None


def write_all(file: IO[bytes], array: NDArray[Any]) -> None:
    """An unbuffered file may take only a part at a time."""
    content = array.view(np.uint8).data
    while content:
        content = content[file.write(content) :]


def _write_block(file: IO[bytes], block: ParsedBlock, home: Path | TemporaryStore) -> StoredBlock:
    arrays, start, checksum = (*block.rows, *block.labels), file.tell(), 0
    for array in arrays:
        for piece in (array, np.zeros(_padded(array.nbytes) - array.nbytes, np.uint8)):
            write_all(file, piece)
            if isinstance(home, Path):
                checksum = zlib.crc32(piece.view(np.uint8).data, checksum)
    kinds = [(array.dtype.str, array.size) for array in arrays]
    return StoredBlock(home, block.extent(), start, file.tell() - start, kinds, checksum)


def _is_sound(block: ParsedBlock, extent: Extent) -> bool:
    (columns, starts, indices, values), (numbers, _) = block
    return bool(
        [array.dtype.str for array in (columns, starts, indices, numbers)] == ["<i8", "<i4", "<i4", "<f8"]
        and values.dtype in (np.float32, np.float64)
        and values.size in (1, indices.size)
        and block.extent() == extent
        and starts.size == numbers.size + 1
        and (np.diff(starts, prepend=0, append=indices.size) >= 0).all()
        and (not indices.size or indices.view(np.uint32).max() < columns.size)
    )


def _padded(size: int) -> int:
    return size + -size % 8


def _short_hash(content: State) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


def _lock(file: IO[bytes]) -> None:
    """Marks a draft as still being written. Windows removes no open file, and so needs no lock."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _remove_unless_locked(path: Path) -> None:
    with suppress(OSError):
        with open(path, "rb") as file:
            _lock(file)
        path.unlink()
