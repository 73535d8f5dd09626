"""Keeps parsed blocks in files, and maps one back into memory for as long as it is used.

A kept file holds the rows of one source, or of several small ones. Version 2 is, in little-endian order:

    "JAGUAR ROWS\\n", and the version in 4 bytes
    each block's six arrays, each padded to a multiple of 8 bytes
    an index in JSON: what was parsed and how, and each block's place, array types and CRC-32
    the length of that index in 8 bytes, and its CRC-32 in 4

A file that is damaged, stale or of another version is made again from its source. Compiled code trusts the
offsets and the indices of a block. So a file is checked once and then kept open, and it does not matter what
other programs put under its name afterwards.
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
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from jaguar._base.atomic import atomic_writer
from jaguar._base.typing import State
from jaguar._libsvm.compact import CompactRows, Extent, Labels, ParsedBlock

VERSION = 2
_START = b"JAGUAR ROWS\n" + struct.pack("<I", VERSION)
_END = struct.Struct("<QI")
# What reading a damaged file can raise. A CRC-32 shows accidents, but proves nothing of the index's form.
_DAMAGE = (OSError, ValueError, LookupError, TypeError, OverflowError, RecursionError, SyntaxError)


class TemporaryStore:
    """A file with no name, so the system removes it however the process ends."""

    def __init__(self, folder: str | os.PathLike[str] | None = None) -> None:
        self.folder = tempfile.gettempdir() if folder is None else folder
        with explaining_full_disk(self.folder):
            self.file = tempfile.TemporaryFile(buffering=0, prefix="jaguar-", dir=self.folder)  # noqa: SIM115
        weakref.finalize(self, self.file.close)

    def add(self, blocks: Iterable[ParsedBlock]) -> list["StoredBlock"]:
        with explaining_full_disk(self.folder):
            return [StoredBlock(self, **_write_block(self.file, block)) for block in blocks]

    def is_intact(self) -> bool:
        return True


class KeptFile:
    """A file that stays open for as long as its blocks are in use."""

    def __init__(self, path: Path) -> None:
        self.file = open(path, "rb")  # noqa: SIM115
        weakref.finalize(self, self.file.close)
        self._opened_as = self._stamp()

    def is_intact(self) -> bool:
        """This package only ever replaces or removes a file, but a command such as `cp` writes into it."""
        with suppress(OSError):
            return self._stamp() == self._opened_as
        return False

    def _stamp(self) -> tuple[int, int]:
        status = os.fstat(self.file.fileno())
        return status.st_size, status.st_mtime_ns


@dataclasses.dataclass(frozen=True)
class StoredBlock:
    home: KeptFile | TemporaryStore
    extent: Extent
    start: int
    size: int
    arrays: list[tuple[str, int]]  # the type and the length of each

    def load(self) -> ParsedBlock:
        content, arrays = self.content(), []
        for kind, length in self.arrays:
            arrays.append(np.frombuffer(content, kind, length))
            content = content[_padded(arrays[-1].nbytes) :]
        rows, (numbers, levels) = CompactRows(*arrays[:4]), arrays[4:]
        if 0 < (height := rows.starts.size - 1) < numbers.size and not numbers.size % height:
            numbers = numbers.reshape(height, -1)  # of several targets
        return ParsedBlock(rows, Labels(numbers, levels))

    def content(self) -> memoryview:
        file, skipped = self.home.file, self.start % mmap.ALLOCATIONGRANULARITY
        if not self.home.is_intact():
            raise OSError(f"another program wrote into the cache {file.name} while it was in use; run again")
        mapped = mmap.mmap(
            file.fileno(), skipped + self.size, access=mmap.ACCESS_READ, offset=self.start - skipped
        )
        return memoryview(mapped)[skipped:]


def kept_blocks(
    folder: Path, sources: Sequence[State], versions: Sequence[str | None], blocks: Iterable[ParsedBlock]
) -> list[StoredBlock] | None:
    """The stored blocks of the `sources` at those `versions`. `blocks` is read only if the folder lacks them.

    None if they could not be kept, as when another program removes the file as soon as it is written.
    """
    # A folder of data is read without the names that start with "_", so the cache may be inside it.
    described = {"sources": list(sources), "versions": list(versions)}
    path = folder / f"_{_short_hash(sources[0])}-{_short_hash(described)}.rows"
    if (stored := _checked_blocks(path, described)) is not None:
        return stored
    # Windows replaces no file that another program has open. That one is then as good as this.
    with explaining_full_disk(folder), suppress(FileNotFoundError, PermissionError):
        stems = {f"_{_short_hash(source)}" for source in sources}
        outdated = [file for file in folder.glob("_*-*.rows") if file.name.partition("-")[0] in stems]
        for file in {*outdated, *folder.glob(".*.rows.*.tmp")} - {path}:
            _remove_unless_locked(file)
        write_cache(path, described, blocks)
    return _checked_blocks(path, described)


def write_cache(path: Path, described: State, blocks: Iterable[ParsedBlock]) -> None:
    with atomic_writer(path) as file:
        with suppress(OSError):  # Some network file systems have no locks.
            _lock(file)
        file.write(_START)
        entries = [_write_block(file, block) | {"checksum": _checksum(block)} for block in blocks]
        index = json.dumps({"described": described, "blocks": entries}).encode()
        file.write(index + _END.pack(len(index), zlib.crc32(index)))


def read_cache(path: Path) -> tuple[State, list[StoredBlock]]:
    """What the file describes itself as, and its blocks, each checked so that compiled code can trust it."""
    home, blocks = KeptFile(path), []
    if home.file.read(len(_START)) != _START:
        raise ValueError(f"{path} is no cache of version {VERSION}")
    end = home.file.seek(-_END.size, os.SEEK_END)
    length, checksum = _END.unpack(home.file.read(_END.size))
    home.file.seek(end - length)
    if zlib.crc32(text := home.file.read(length)) != checksum:
        raise ValueError(f"the index of {path} is damaged")
    index, start = json.loads(text), len(_START)
    for entry in index["blocks"]:
        stored = StoredBlock(home, Extent(*entry["extent"]), entry["start"], entry["size"], entry["arrays"])
        if stored.start != start or zlib.crc32(stored.content()) != entry["checksum"]:
            raise ValueError(f"a block of {path} is damaged")
        if not _is_sound(block := stored.load()) or block.extent() != stored.extent:
            raise ValueError(f"a block of {path} holds no valid rows")
        blocks.append(dataclasses.replace(stored, extent=block.extent()))
        start += stored.size
    if start != end - length:
        raise ValueError(f"the index of {path} lacks a block")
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


def _checked_blocks(path: Path, described: State) -> list[StoredBlock] | None:
    with suppress(*_DAMAGE):
        found, stored = read_cache(path)
        if found == described:
            return stored
    return None


def _write_block(file: IO[bytes], block: ParsedBlock) -> State:
    start = file.tell()
    for piece in _pieces(block):
        write_all(file, piece)
    arrays = [(array.dtype.str, array.size) for array in (*block.rows, *block.labels)]
    return {"extent": block.extent(), "start": start, "size": file.tell() - start, "arrays": arrays}


def _pieces(block: ParsedBlock) -> Iterator[NDArray[Any]]:
    for array in (*block.rows, *block.labels):
        yield array.ravel()
        yield np.zeros(_padded(array.nbytes) - array.nbytes, np.uint8)


def _checksum(block: ParsedBlock) -> int:
    checksum = 0
    for piece in _pieces(block):
        checksum = zlib.crc32(piece.view(np.uint8).data, checksum)
    return checksum


def _is_sound(block: ParsedBlock) -> bool:
    """Whether the parser could have made the block."""
    (columns, starts, indices, values), (numbers, levels) = block
    if not (
        [array.dtype.str for array in (columns, starts, indices, numbers)] == ["<i8", "<i4", "<i4", "<f8"]
        and values.dtype.str in ("<f4", "<f8")
        and values.size in (1, indices.size)
        and starts.size == len(numbers) + 1 > 1
        and (starts[0], starts[-1]) == (0, indices.size)
        and (starts[:-1] <= starts[1:]).all()
        and (columns[:1] >= 0).all()
        and (columns[:-1] < columns[1:]).all()
        and (not indices.size or indices.view(np.uint32).max() < columns.size)
        and np.isfinite(values).all()
        and (
            np.isfinite(numbers).all() if numbers.ndim == 1 else not (levels.size or np.isnan(numbers).any())
        )
    ):
        return False
    is_rising = np.ones(indices.size + 1, dtype=bool)
    np.less(indices[:-1], indices[1:], out=is_rising[1:-1])
    is_rising[starts] = True
    if not levels.size:
        return bool(is_rising.all())
    is_text = levels.dtype.str.startswith("<U") and levels.view(np.uint32).max() <= sys.maxunicode
    return bool(is_rising.all() and is_text and 0 <= numbers.min() <= numbers.max() < levels.size)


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
