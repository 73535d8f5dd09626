"""Cuts sources into parts that can be read apart: whole files, or byte ranges of large plain ones.

A path may be a URL, which fsspec opens.
"""

import errno
import hashlib
import itertools
import math
import os
import re
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any

from jaguar._libsvm.compact import MOST_ENTRIES, ParsedBlock, parse_compact
from jaguar._libsvm.files import Sources, expand, is_left_out
from jaguar._libsvm.opening import options_for_parts
from jaguar._libsvm.options import ReadOptions
from jaguar._libsvm.parse import parse_blocks
from jaguar._libsvm.source import CHUNK_BYTES, Source, is_regular_file, source_name

# A smaller part costs more to schedule than to read, and a larger one is slow to replace.
_SMALLEST_PART, _LARGEST_PART = 2**20, 2**28
_SAMPLE_BYTES = 2**16
_URL = re.compile(r"[a-z][\w+.-]+(://|::)", re.IGNORECASE)
# No archive, and no UTF-16, goes for long without one of these.
_NOT_TEXT = re.compile(rb"[\x00-\x08\x0e-\x1f]")


@dataclass(frozen=True)
class Part:
    """The lines of a file that start within the `span` of bytes, or all of them."""

    file: Source
    options: ReadOptions
    span: range | None = None

    def blocks(self, entries: int = MOST_ENTRIES) -> Iterator[ParsedBlock]:
        if self.span is None:
            with _readable(self.file) as source:
                yield from parse_compact(source, self.options, entries)
            return
        with _open(self.file) as file:
            name = source_name(self.file)
            start, stop = (_line_start(file, place) for place in (self.span.start, self.span.stop))
            try:
                yield from parse_compact(_Chunks(name, _read(file, start, stop)), self.options, entries)
            except ValueError as error:
                # Only now is it worth counting the earlier lines. Blank ones stand in for them.
                chunks = itertools.chain(_line_breaks(_read(file, 0, start)), _read(file, start, stop))
                try:
                    for _ in parse_blocks(_Chunks(name, chunks), self.options):
                        pass
                except ValueError as numbered:
                    raise numbered from None
                raise error


def is_url(source: object) -> bool:
    return isinstance(source, str) and _URL.match(source) is not None and not os.path.exists(source)


def list_files(sources: Sources) -> list[Source]:
    """As `expand`, which knows no URLs."""
    if isinstance(sources, list | tuple) and sources:
        return [file for source in sources for file in list_files(source)]
    if not isinstance(sources, str) or not is_url(sources):
        return expand(sources)
    system, path = _file_system(sources)
    if system.isfile(path):
        return [sources]
    fixed = re.split(r"[*?\[]", path)[0]
    root = path if fixed == path else fixed.rpartition("/")[0]
    found = (
        system.find(path) if fixed == path else [f for match in system.glob(path) for f in system.find(match)]
    )
    names = sorted(
        {name for name in found if not is_left_out(name.removeprefix(root))}, key=lambda n: n.split("/")
    )
    if not names:
        raise FileNotFoundError(errno.ENOENT, "No data file is found at the URL", sources)
    # The URL's own start is kept, since it may name a host or a chain of file systems.
    url, chain, rest = sources.partition("::")
    start = url[: url.rindex(root)] if root and root in url else None
    return [system.unstrip_protocol(name) if start is None else start + name + chain + rest for name in names]


def plan_parts(sources: Sources, options: ReadOptions, readers: int) -> list[Part]:
    """Parts in the order of their rows, about as many for each of the `readers`."""
    files = list_files(sources)
    options = with_label_kind(files, options)
    sizes = [_size(file) for file in files]
    count = readers * math.ceil(sum(sizes) / (readers * _LARGEST_PART))
    usual = max(sum(sizes) / max(count, 1), _SMALLEST_PART)
    parts = []
    for file, size in zip(files, sizes, strict=True):
        pieces = round(size / usual)
        if pieces > 1 and (shared := _options_for_ranges(file, options)) is not None:
            cuts = [size * piece // pieces for piece in range(pieces + 1)]
            parts += [Part(file, shared, range(*ends)) for ends in itertools.pairwise(cuts)]
        else:
            parts.append(Part(file, options))
    return parts


def with_label_kind(files: list[Source], options: ReadOptions) -> ReadOptions:
    """The options under which every file's labels are numbers, or words, as the first rows' are."""
    for file in itertools.takewhile(can_reopen, files if len(files) > 1 else []):
        quiet = replace(options, n_jobs=1, progress=False)
        with _readable(file) as source, closing(parse_blocks(source, quiet)) as blocks:
            if first := next((block for block in blocks if block.rows.labels.size), None):
                kind: Any = "numbers" if first.words is None else "text"
                return replace(options, labels=kind, known_words=tuple(first.words or ()))
    return options


def can_reopen(file: Source) -> bool:
    return is_url(file) or is_regular_file(file)


def version_of(file: Any) -> str:
    """Text that changes when a file that can be reopened does."""
    if is_url(file):
        system, path = _file_system(file)
        system.invalidate_cache(path)
        return str(system.ukey(path))
    with open(file, "rb") as opened:
        status = os.fstat(opened.fileno())
        # Time stamps can be too coarse to tell two quick writes apart.
        ends = opened.read(_SAMPLE_BYTES)
        opened.seek(max(status.st_size - _SAMPLE_BYTES, 0))
        sample = hashlib.sha256(ends + opened.read(_SAMPLE_BYTES)).hexdigest()
    return f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns} {sample}"


@dataclass
class _Chunks:
    """Reads like a file."""

    name: str
    chunks: Iterator[bytes]

    def read(self, size: int, /) -> bytes:
        return next(filter(None, self.chunks), b"")


def _file_system(url: str) -> tuple[Any, str]:
    try:
        import fsspec
    except ImportError as error:
        raise ImportError(f"reading {url} needs fsspec: pip install fsspec") from error
    system, path = fsspec.core.url_to_fs(url)
    return system, path


def _open(file: Any) -> Any:
    if not is_url(file):
        return open(file, "rb")
    system, path = _file_system(file)
    return system.open(path, "rb")


def _size(file: Any) -> int:
    if not is_url(file):
        return os.path.getsize(file)
    system, path = _file_system(file)
    return int(system.size(path) or 0)


@contextmanager
def _readable(file: Source) -> Iterator[Source]:
    if is_url(file):
        with _open(file) as opened:
            yield _Chunks(source_name(file), iter(lambda: opened.read(CHUNK_BYTES), b""))
    else:
        yield file


def _options_for_ranges(file: Source, options: ReadOptions) -> ReadOptions | None:
    """None if the file must be read from its start."""
    with _open(file) as opened:
        if _NOT_TEXT.search(opened.read(_SAMPLE_BYTES)):
            return None
    with _readable(file) as source:
        return options_for_parts(source, options)


def _line_start(file: Any, place: int) -> int:
    """The first byte, from `place` on, that follows a line feed; or the end of the file."""
    if place:
        file.seek(place - 1)
        while (chunk := file.read(_SAMPLE_BYTES)) and b"\n" not in chunk:
            place += len(chunk)
        place += chunk.find(b"\n")
    return place


def _read(file: Any, start: int, stop: int) -> Iterator[bytes]:
    file.seek(start)
    while start < stop and (chunk := file.read(min(CHUNK_BYTES, stop - start))):
        start += len(chunk)
        yield chunk


def _line_breaks(chunks: Iterator[bytes]) -> Iterator[bytes]:
    last = b""
    for chunk in chunks:
        yield b"\n" * (chunk.count(b"\n") + chunk.count(b"\r") - (last + chunk).count(b"\r\n"))
        last = chunk[-1:]
