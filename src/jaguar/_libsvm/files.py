"""Expands a folder, a pattern or a list into the files that hold its rows."""

import errno
import fnmatch
import glob
import os
import re
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import PurePath
from typing import TypeAlias, cast

from jaguar._libsvm.source import Source, source_name

Sources: TypeAlias = Source | Sequence[Source]

_LEFT_OUT = re.compile(
    # Spark and Hadoop keep _SUCCESS and .crc files beside their parts, and macOS adds ._ files and __MACOSX.
    r"^[._]"
    # A file that is still being written, by Hadoop, Flume, Flink, gsutil, rclone, WinSCP or a browser.
    r"|\.(_COPYING_|tmp|inprogress|gstmp|partial|filepart|crdownload)$"
    # An editor's backup, a checksum, and what S3 and Windows keep about a folder.
    r"|(~|\.crc|_\$folder\$|^Thumbs\.db|^desktop\.ini)$",
    re.IGNORECASE,
)


def expand(sources: Sources) -> list[Source]:
    """At least one file. A list keeps its order; a folder, at any depth, and a pattern are sorted.

    An open file, "-" and the path of a file stand for themselves, whatever the name looks like.
    """
    if isinstance(sources, list | tuple):
        if not sources:
            raise ValueError("the list of files to read is empty")
        return [file for source in sources for file in expand(source)]
    if not isinstance(sources, str | os.PathLike):
        if not hasattr(sources, "read"):
            raise TypeError(f"expected a path or an open file, or a list, not {type(sources).__name__}")
        return [cast(Source, sources)]
    path = os.fsdecode(sources)
    if sources == "-" or (os.path.exists(path) and not os.path.isdir(path)):
        return [sources]
    if os.path.isdir(path):
        files, problem = list(_files_at(path)), "The folder holds no data files"
    elif any(wildcard in path for wildcard in "*?["):
        matches = (match for match in glob.iglob(path, recursive=True) if not is_left_out(match, path))
        files = [file for match in matches for file in _files_at(match)]
        problem = "No data file matches the pattern"
    else:
        files, problem = [], os.strerror(errno.ENOENT)
    if not files:
        raise FileNotFoundError(errno.ENOENT, problem, path)
    # "**" matches a folder and then each file in it, and links may lead to one folder by several ways.
    real_path, distinct = cache(os.path.realpath), dict[tuple[str, str], Source]()
    for file in sorted(files, key=lambda file: PurePath(file).parts):
        folder, name = os.path.split(file)
        distinct.setdefault((real_path(folder), name), file)
    return list(distinct.values())


def sources_name(sources: Sources) -> str:
    """What messages call all of the sources together."""
    if not isinstance(sources, list | tuple):
        return source_name(cast(Source, sources))
    return sources_name(sources[0]) + (f" and {len(sources) - 1:,} more" if len(sources) > 1 else "")


def is_left_out(path: str, pattern: str = "") -> bool:
    """Whether a path has a name that marks it as no data, unless the `pattern` spells that mark out."""
    marked = [name for name in PurePath(path).parts if _LEFT_OUT.search(name)]
    spelled = [part for part in PurePath(pattern).parts if _LEFT_OUT.search(part)] if marked else []
    return not all(any(name == part or fnmatch.fnmatch(name, part) for part in spelled) for name in marked)


def _files_at(path: str) -> Iterator[str]:
    if os.path.isdir(path):
        for name in os.listdir(path):
            if not is_left_out(name):
                yield from _files_at(os.path.join(path, name))
    else:
        yield path
