"""The container of model files and checkpoints: a zip file of a JSON header and NumPy arrays."""

import io
import json
import math
import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import IO, Any, TypeAlias

import numpy as np

from jaguar._base.atomic import atomic_writer
from jaguar._base.typing import State

PathOrFile: TypeAlias = str | os.PathLike[str] | IO[bytes]

_HEADER = "header.json"
# {"$array": "0.npy"} stands for a member, and {"$float": "inf"} for a number that JSON cannot spell.
_ARRAY_KEY, _FLOAT_KEY = "$array", "$float"
# Members are stored as they are, but a zip tool may have packed them again. Deflate shrinks by at most this.
_MOST_EXPANSION = 1032


def write_archive(path: PathOrFile, kind: str, version: int, content: State) -> None:
    """A path is replaced only once the archive is whole. A file gets it in one piece, and stays open."""
    arrays: list[np.ndarray[Any, Any]] = []

    def encode(value: object) -> object:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, dict):
            return {key: encode(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [encode(item) for item in value]
        if isinstance(value, np.ndarray):
            arrays.append(value)
            return {_ARRAY_KEY: f"{len(arrays) - 1}.npy"}
        if isinstance(value, float) and not math.isfinite(value):
            return {_FLOAT_KEY: repr(value)}
        if not isinstance(value, str | int | float | None):
            raise TypeError(f"a {kind} cannot hold {value!r}")
        return value

    header = json.dumps({"format": f"jaguar {kind}", "version": version, "content": encode(content)})
    with _writer(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), header)
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


@contextmanager
def _writer(path: PathOrFile) -> Iterator[IO[bytes]]:
    if not _is_file(path, "write"):
        with atomic_writer(path) as file:  # type: ignore[arg-type]
            yield file
        return
    # zipfile would seek, which a file that compresses or appends cannot do.
    yield (buffer := io.BytesIO())
    rest = memoryview(buffer.getvalue())
    while rest:  # An unbuffered file may take a part.
        count = path.write(rest)  # type: ignore[union-attr]
        rest = rest[len(rest) if count is None else count :]


@contextmanager
def seekable_reader(path: PathOrFile) -> Iterator[IO[bytes]]:
    """A path's content, or what is left of a file's. It has the same name in messages."""
    opened: Any = nullcontext(path) if _is_file(path, "read") else open(path, "rb")  # type: ignore[arg-type]  # noqa: SIM115
    with opened as file:
        if not (isinstance(file, io.BufferedReader | io.BytesIO) and file.seekable() and not file.tell()):
            file = io.BytesIO(file.read())
            file.name = _name_of(path)
        yield file


def _is_file(path: Any, method: str) -> bool:
    if isinstance(path, io.TextIOBase):
        raise TypeError(f"the file is open as text; open it in binary mode, '{method[0]}b'")
    return hasattr(path, method) and not isinstance(path, os.PathLike)


def _name_of(path: PathOrFile) -> str:
    name = path if isinstance(path, str | os.PathLike) else getattr(path, "name", None)
    return os.fsdecode(name) if isinstance(name, str | bytes | os.PathLike) else "the file"


def read_archive(path: PathOrFile, kind: str, version: int, migrate: Callable[[State, int], State]) -> State:
    """The content of an archive of this kind. `migrate(content, its version)` brings it up to `version`."""
    with seekable_reader(path) as source:
        if source.read(2) != b"PK":
            raise ValueError(f"{_name_of(path)} is not a jaguar {kind}, or is damaged")
        with reporting_damage(path, kind):
            size, archive = source.seek(0, os.SEEK_END), zipfile.ZipFile(source)
            text = _read_member(archive, _HEADER, size)
            header = json.loads(text)
            found_format, found_version = header["format"], int(header["version"])
        if found_format != f"jaguar {kind}":
            raise ValueError(f"{_name_of(path)} is a {found_format}, not a jaguar {kind}")
        if found_version > version:
            raise ValueError(
                f"{_name_of(path)} is a {kind} of version {found_version}, from a newer jaguar-c; "
                f"this one reads up to version {version}, so upgrade it"
            )

        def decode(entry: dict[str, Any]) -> object:
            if isinstance(entry.get(_ARRAY_KEY), str):
                return _to_array(_read_member(archive, entry[_ARRAY_KEY], size))
            return float(entry[_FLOAT_KEY]) if isinstance(entry.get(_FLOAT_KEY), str) else entry

        with reporting_damage(path, kind):
            return migrate(dict(json.loads(text, object_hook=decode)["content"]), found_version)


def is_archive_of(path: str | os.PathLike[str], kind: str) -> bool:
    """Whether the file says that it is of this kind, in any version."""
    with suppress(Exception), zipfile.ZipFile(path) as archive:
        header = json.loads(_read_member(archive, _HEADER, os.path.getsize(path)))
        return bool(header["format"] == f"jaguar {kind}")
    return False


def _read_member(archive: zipfile.ZipFile, name: str, archive_size: int) -> bytes:
    """The whole member, so that its checksum has been tested before anything in it is believed."""
    member = archive.getinfo(name)
    if member.compress_size > archive_size or member.file_size > _MOST_EXPANSION * member.compress_size:
        raise ValueError(f"{name} is larger than the file can hold")
    return archive.read(member)


def _to_array(content: bytes) -> np.ndarray[Any, Any]:
    """NumPy allocates what an array's header declares before it reads, so that is checked first."""
    file, npy = io.BytesIO(content), np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if not dtype.hasobject and math.prod(shape) * max(dtype.itemsize, 1) != len(content) - file.tell():
        raise ValueError(f"an array of shape {shape} has {len(content) - file.tell():,} bytes")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


@contextmanager
def reporting_damage(path: PathOrFile, kind: str) -> Iterator[None]:
    """Turns whatever goes wrong while an archive's content is read into one clear error."""
    try:
        yield
    except (MemoryError, Warning):
        raise
    except Exception as error:  # zipfile, its codecs and NumPy's parser of headers each have their own.
        cause = f"{error} is missing" if isinstance(error, KeyError) and len(str(error)) < 30 else error
        raise ValueError(f"{_name_of(path)} is a damaged or cut-off {kind} ({cause})") from error
