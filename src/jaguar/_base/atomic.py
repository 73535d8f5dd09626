"""Writes a file so that a reader, or a crash, sees the old one or the new one and never a part."""

import os
import re
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

# Windows cannot replace a file that is open, and virus scanners and indexers open new ones for a moment.
_RETRY_SECONDS = (0.01, 0.03, 0.1, 0.3)
_MOST_LINKS = 40  # that Linux follows in one path


@contextmanager
def atomic_writer(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` if the block ends without an exception."""
    with naming_errors(path):
        if is_stream(path):
            # Opening /dev/stdout anew would empty a file that the shell had opened to append to.
            descriptor = descriptor_of(path)
            with open(path if descriptor is None else os.dup(descriptor), "wb") as stream:
                yield stream
            return
        target = Path(os.path.realpath(path))
        draft, file = _open_draft(path)
        try:
            with file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            with naming_errors(path, replacing=True):
                with suppress(FileNotFoundError):
                    shutil.copymode(target, draft)
                _replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise now the OSError that `atomic_writer` would raise after the work is done."""
    if not is_stream(path):
        draft, file = _open_draft(path)
        try:
            file.close()
        finally:
            draft.unlink()


@contextmanager
def naming_errors(name: str | os.PathLike[str], *, replacing: bool = False) -> Iterator[None]:
    """Gives `name` to a system error that names no file, such as a full disk's. Or to any, if `replacing`."""
    try:
        yield
    except OSError as error:
        if error.errno is None or not (replacing or error.filename is None):
            raise
        raise type(error)(error.errno, error.strerror, os.fspath(name)) from None


def is_stream(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is a pipe, a device or a descriptor, which is written to and never replaced."""
    if not os.path.exists(path) or os.path.isdir(path):
        return False
    return not os.path.isfile(path) or descriptor_of(path) is not None


def descriptor_of(path: str | os.PathLike[str]) -> int | None:
    """The open descriptor that a path such as /dev/stdout or /dev/fd/3 stands for."""
    path = os.fspath(path)
    for _ in range(_MOST_LINKS):
        folder, name = os.path.split(path)
        if name.isdecimal() and re.fullmatch(r"/dev/fd|/proc/\d+(/task/\d+)?/fd", os.path.realpath(folder)):
            return int(name)
        if not os.path.islink(path):
            break
        path = os.path.join(folder, os.readlink(path))
    return None


def _open_draft(path: str | os.PathLike[str]) -> tuple[Path, BinaryIO]:
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name[:48]}.{secrets.token_hex(4)}.tmp")
    with naming_errors(path, replacing=True):
        if target.is_dir() or (target.exists() and not os.access(target, os.W_OK)):
            target.open("ab").close()  # This raises the system's own error.
        return draft, draft.open("xb")


def _replace(draft: Path, target: Path) -> None:
    for seconds in _RETRY_SECONDS:
        with suppress(PermissionError):
            return os.replace(draft, target)
        time.sleep(seconds)
    return os.replace(draft, target)
