"""The container of model files and checkpoints: a zip file of a JSON header and NumPy arrays."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from jaguar._base.atomic import atomic_writer
from jaguar._base.typing import State

_HEADER = "header.json"
_ARRAY_KEY = "$array"
# What reading a damaged zip file, header or array can raise.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def write_archive(path: str | os.PathLike[str], kind: str, version: int, content: State) -> None:
    arrays: list[np.ndarray[Any, Any]] = []

    def set_aside(value: object) -> object:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray):
            raise TypeError(f"a {kind} cannot hold {value!r}")
        arrays.append(value)
        return {_ARRAY_KEY: f"{len(arrays) - 1}.npy"}

    header = json.dumps(
        {"format": f"jaguar {kind}", "version": version, "content": content}, default=set_aside
    )
    with atomic_writer(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), header)
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_archive(
    path: str | os.PathLike[str], kind: str, version: int, migrate: Callable[[State, int], State]
) -> State:
    """The content of an archive of this kind. `migrate(content, its version)` brings it up to `version`."""
    with open(path, "rb") as file:
        source = file if file.seekable() else io.BytesIO(file.read())
        if source.read(2) != b"PK":
            raise ValueError(f"{os.fspath(path)} is not a jaguar {kind}, or is damaged")
        with reporting_damage(path, kind):
            archive = zipfile.ZipFile(source)
            text = archive.read(_HEADER)
            header = json.loads(text)
            found_format, found_version = header["format"], int(header["version"])
        if found_format != f"jaguar {kind}":
            raise ValueError(f"{os.fspath(path)} is a {found_format}, not a jaguar {kind}")
        if found_version > version:
            raise ValueError(
                f"{os.fspath(path)} is a {kind} of version {found_version}, from a newer jaguar-c; "
                f"this one reads up to version {version}, so upgrade it"
            )

        def load_array(entry: dict[str, Any]) -> object:
            if _ARRAY_KEY not in entry:
                return entry
            # Reading the member whole checks its CRC before the array's own header is believed.
            return np.lib.format.read_array(io.BytesIO(archive.read(entry[_ARRAY_KEY])), allow_pickle=False)

        with reporting_damage(path, kind):
            return migrate(dict(json.loads(text, object_hook=load_array)["content"]), found_version)


@contextmanager
def reporting_damage(path: str | os.PathLike[str], kind: str) -> Iterator[None]:
    """Turns whatever goes wrong while an archive's content is read into one clear error."""
    try:
        yield
    except _DAMAGE as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) and len(str(error)) < 30 else error
        raise ValueError(f"{os.fspath(path)} is a damaged or cut-off {kind} ({cause})") from error
