"""Checks the paths that a command will write, before its work begins."""

import fnmatch
import os
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import BinaryIO, NamedTuple

from jaguar._base.archive import is_archive_of
from jaguar._base.atomic import atomic_writer, check_writable, descriptor_of, is_stream, naming_errors
from jaguar._cli.terminal import STANDARD_OUTPUT
from jaguar._libsvm import expand
from jaguar._libsvm.files import is_left_out

_EXAMINED_BYTES = 1 << 20
_LIBSVM_ROW = re.compile(rb"^\S+[ \t]+(\d+|qid):\S+(\s|$)", re.MULTILINE)


class Kind(NamedTuple):
    """What an output is called, and how to tell an earlier one by its path."""

    name: str
    is_at: Callable[[str], bool]
    can_force: bool = True


def archive_kind(name: str, can_force: bool = True) -> Kind:
    return Kind(f"a jaguar {name}", partial(is_archive_of, kind=name), can_force)


def read_head(path: str) -> bytes:
    """The start of a file, up to the end of a line if there is more."""
    with open(path, "rb") as file:
        head = file.read(_EXAMINED_BYTES)
        return head[: head.rfind(b"\n") + 1 or None] if file.read(1) else head


def check_outputs(
    outputs: Mapping[str, tuple[str | None, Kind]], inputs: Mapping[str, str | None], force: bool
) -> None:
    """Each is keyed by its argument's name. Not even `force` lets an output replace an input."""
    sources = {name: path for name, path in inputs.items() if path is not None and path != "-"}
    taken = [(name, file) for name, source in sources.items() for file in _files_of(source)]
    for name, (path, kind) in outputs.items():
        if path is None or path == "-":
            continue
        for other, other_path in taken:
            if _is_same_file(path, other_path):
                raise ValueError(f"{path} is given as both {other} and {name}, and would be overwritten")
        check_writable(path)
        if not (is_stream(path) or (force and kind.can_force)):
            _check_costs_nothing(path, name, kind, sources)
        taken.append((name, path))


def check_cache(folder: str, data: str) -> None:
    if _would_be_read(os.path.join(folder, "cached.rows"), data):
        raise ValueError(
            f"the files in {folder} would be read as a part of DATA, {data}; "
            "give --cache a folder elsewhere, or one whose name starts with _"
        )


def is_standard_output(path: str) -> bool:
    return path == "-" or descriptor_of(path) == 1


@contextmanager
def open_output(path: str) -> Iterator[BinaryIO]:
    if path == "-":
        with naming_errors(STANDARD_OUTPUT):
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
    else:
        with atomic_writer(path) as file:
            yield file


def _check_costs_nothing(path: str, name: str, kind: Kind, sources: Mapping[str, str]) -> None:
    """`jaguar train train.svm test.csv` is an easy slip, and must not cost the test set."""
    advice = "give another path" + ", or pass --force" * kind.can_force
    if os.path.isfile(path) and os.path.getsize(path) and not kind.is_at(path):
        found = "holds LIBSVM data" if _LIBSVM_ROW.search(read_head(path)) else f"is not {kind.name}"
        raise ValueError(f"{path} {found}, and {name} would overwrite it; {advice}")
    for other, source in sources.items():
        if _would_be_read(path, source):
            raise ValueError(f"{path} would be read as a part of {other}, {source}, from now on; {advice}")


def _files_of(source: str) -> list[str]:
    with suppress(FileNotFoundError):  # It may be where only a cluster can see it.
        return [str(file) for file in expand(source)]
    return []


def _is_same_file(first: str, second: str) -> bool:
    if os.path.exists(first) and os.path.exists(second):
        return os.path.isfile(first) and os.path.samefile(first, second)
    return os.path.realpath(first) == os.path.realpath(second)


def _would_be_read(path: str, source: str) -> bool:
    """Whether `source` is a folder or a pattern that takes in a new file at `path`."""
    if os.path.isfile(source):
        return False
    parts, wanted = (os.path.abspath(each).split(os.sep) for each in (path, source))
    matches = str.__eq__ if os.path.isdir(source) else fnmatch.fnmatch
    is_within = len(parts) >= len(wanted) + source.endswith(("/", os.sep)) and all(
        map(matches, parts, wanted)
    )
    return is_within and not any(is_left_out(part) for part in parts[len(wanted) :] or parts[-1:])
