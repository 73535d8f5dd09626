"""Lists, opens and identifies files, whether they have paths or URLs. fsspec opens the URLs."""

import errno
import glob
import hashlib
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from jaguar._libsvm.files import Sources, expand, is_left_out
from jaguar._libsvm.source import CHUNK_BYTES, Source, is_regular_file, source_name

SAMPLE_BYTES = 2**16
_URL = re.compile(r"[a-z][\w+.-]+(://|::)", re.IGNORECASE)
_LOCAL_URL = re.compile(r"(file|local)://(?!.*::)(/(?=[a-z]:))?", re.IGNORECASE)
# What fsspec's file systems call the facts that follow a file's content, and the time of its last change.
_CONTENT_KEY = re.compile(r"etag|md5|crc|digest|checksum|generation|^(sha|hex|blob_id)", re.IGNORECASE)
_TIME_KEY = re.compile(r"mtime|modif|created|updated", re.IGNORECASE)


@dataclass
class Chunks:
    """Reads like a file."""

    name: str
    chunks: Iterator[bytes]

    def read(self, size: int, /) -> bytes:
        return next(filter(None, self.chunks), b"")


def is_url(source: object) -> bool:
    return isinstance(source, str) and _URL.match(source) is not None and not os.path.exists(source)


def can_reopen(file: Source) -> bool:
    return is_url(file) or is_regular_file(file)


def absolute(sources: Any) -> Any:
    """The same files from any working folder. A path or a pattern that finds none here stays as it is."""
    if isinstance(sources, list | tuple):
        return [absolute(source) for source in sources]
    path = os.fsdecode(_without_local_scheme(sources))
    if os.path.exists(path):
        return os.path.join(os.getcwd(), path) if os.pardir in path else os.path.abspath(path)
    if not is_url(path) and any(glob.iglob(path, recursive=True)):
        return os.path.join(glob.escape(os.getcwd()), path)
    return path


def list_files(sources: Sources) -> list[Source]:
    """As `expand`, which knows no URLs."""
    if isinstance(sources, list | tuple) and sources:
        return [file for source in sources for file in list_files(source)]
    sources = _without_local_scheme(sources)
    if not isinstance(sources, str) or not is_url(sources):
        return expand(sources)
    system, path = _file_system(sources)
    system.invalidate_cache()
    if system.isfile(path):
        return [sources]
    fixed = re.split(r"[*?\[]", path)[0]
    root = path if fixed == path else fixed.rpartition("/")[0]
    found = (
        system.find(path) if fixed == path else [f for match in system.glob(path) for f in system.find(match)]
    )
    names = {name for name in found if not is_left_out(name.removeprefix(root), path.removeprefix(root))}
    if not names:
        raise FileNotFoundError(errno.ENOENT, "No data file is found at the URL", sources)
    # The URL's own start is kept, since it may name a host or a chain of file systems.
    url, chain, rest = sources.partition("::")
    start = url[: url.rindex(root)] if root and root in url else None
    return [
        system.unstrip_protocol(name) if start is None else start + name + chain + rest
        for name in sorted(names, key=lambda name: name.split("/"))
    ]


def open_file(file: Any) -> Any:
    if not is_url(file):
        return open(file, "rb")
    system, path = _file_system(file)
    return system.open(path, "rb")


@contextmanager
def readable(file: Source) -> Iterator[Source]:
    """The file as the parser takes it."""
    if is_url(file):
        with open_file(file) as opened:
            yield Chunks(source_name(file), iter(lambda: opened.read(CHUNK_BYTES), b""))
    else:
        yield file


def size_of(file: Any) -> int:
    if not is_url(file):
        return os.path.getsize(file)
    system, path = _file_system(file)
    return int(system.size(path) or 0)


def version_of(file: Any) -> str | None:
    """Text that changes when the file does. None for a stream, or if a server gives no way to tell."""
    if is_url(file):
        return _remote_version(file)
    if not is_regular_file(file):
        return None
    with open(file, "rb") as opened:
        status = os.fstat(opened.fileno())
        # Time stamps can be too coarse to tell two quick writes apart.
        ends = opened.read(SAMPLE_BYTES)
        opened.seek(max(status.st_size - SAMPLE_BYTES, 0))
        sample = hashlib.sha256(ends + opened.read(SAMPLE_BYTES)).hexdigest()
    return f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns} {sample}"


def _remote_version(url: str) -> str | None:
    """fsspec's own `ukey` takes a file on a web server never to change."""
    system, path = _file_system(url)
    system.invalidate_cache(path)
    facts = sorted((key, str(value)) for key, value in system.info(path).items() if value is not None)
    size, content, times = (
        [value for key, value in facts if re.search(pattern, key)]
        for pattern in ("^size$", _CONTENT_KEY, _TIME_KEY)
    )
    if not content:
        if not times:
            return None
        with open_file(url) as opened:  # A server's time stamps count whole seconds.
            content = [hashlib.sha256(opened.read(SAMPLE_BYTES)).hexdigest()]
    return " ".join(size + times + content)


def _without_local_scheme(source: Any) -> Any:
    """The path of a file:// URL. fsspec would not follow linked folders as a path does."""
    scheme = _LOCAL_URL.match(source) if is_url(source) else None
    return source if scheme is None else os.path.expanduser(source[scheme.end() :])


def _file_system(url: str) -> tuple[Any, str]:
    try:
        import fsspec
    except ImportError as error:
        raise ImportError(f"reading {url} needs fsspec: pip install fsspec") from error
    system, path = fsspec.core.url_to_fs(url)
    return system, path
