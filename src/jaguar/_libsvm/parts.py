"""Deals sources into parts that can be read apart: runs of files, or byte ranges of large plain ones."""

import itertools
import math
import re
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

from jaguar._libsvm.compact import MOST_ENTRIES, ParsedBlock, compact_blocks
from jaguar._libsvm.files import Sources
from jaguar._libsvm.locations import (
    SAMPLE_BYTES,
    Chunks,
    can_reopen,
    list_files,
    open_file,
    readable,
    size_of,
)
from jaguar._libsvm.opening import options_for_parts
from jaguar._libsvm.options import ReadOptions
from jaguar._libsvm.parse import Block, parse_blocks
from jaguar._libsvm.source import CHUNK_BYTES, Source, source_name

# A smaller part costs more to schedule than to read, and a larger one is slow to replace.
SMALLEST_PART, _LARGEST_PART = 2**20, 2**28
# Runs of files differ in size, so a reader's share is made of several.
_RUNS_IN_SHARE = 4
# No archive, and no UTF-16, goes for long without one of these.
_NOT_TEXT = re.compile(rb"[\x00-\x08\x0e-\x1f]")


@dataclass(frozen=True)
class Part:
    """The lines of some files, or those of one file that start within a `span` of bytes."""

    files: Sequence[Source]
    options: ReadOptions
    span: range | None = None

    def blocks(self, entries: int = MOST_ENTRIES) -> Iterator[ParsedBlock]:
        with closing(self._whole_files() if self.span is None else self._range(self.span)) as blocks:
            yield from compact_blocks(blocks, entries, self.options)

    def _whole_files(self) -> Generator[Block, None, None]:
        for file in self.files:
            with readable(file) as source:
                yield from parse_blocks(source, self.options)

    def _range(self, span: range) -> Generator[Block, None, None]:
        with open_file(self.files[0]) as file:
            name = source_name(self.files[0])
            start, stop = (_line_start(file, place) for place in (span.start, span.stop))
            try:
                yield from parse_blocks(Chunks(name, _read(file, start, stop)), self.options)
            except ValueError as error:
                # Only now is it worth counting the earlier lines. Blank ones stand in for them.
                chunks = itertools.chain(_line_breaks(_read(file, 0, start)), _read(file, start, stop))
                try:
                    for _ in parse_blocks(Chunks(name, chunks), self.options):
                        pass
                except ValueError as numbered:
                    raise numbered from None
                raise error


def plan_parts(sources: Sources, options: ReadOptions, readers: int) -> list[Part]:
    """Parts in the order of their rows, about as many for each of the `readers`."""
    files = list_files(sources)
    options = with_label_kind(files, options)
    sizes = [size_of(file) for file in files]
    share = sum(sizes) / max(readers * math.ceil(sum(sizes) / (readers * _LARGEST_PART)), 1)
    parts = []
    for run in runs(sizes, share / _RUNS_IN_SHARE):
        size = sizes[run.start]
        pieces = round(size / max(share, SMALLEST_PART))
        if pieces > 1 and (shared := _options_for_ranges(files[run.start], options)) is not None:
            cuts = [size * piece // pieces for piece in range(pieces + 1)]
            parts += [Part(files[run], shared, range(*ends)) for ends in itertools.pairwise(cuts)]
        else:
            parts.append(Part(files[run], options))
    return parts


def runs(sizes: Sequence[float], limit: float) -> list[slice]:
    """Cuts the sizes into runs that each add up to less than `limit`, or hold only one."""
    starts, total = [], math.inf
    for place, size in enumerate(sizes):
        if (total := total + size) >= limit:
            starts.append(place)
            total = size
    return list(itertools.starmap(slice, itertools.pairwise([*starts, len(sizes)])))


def with_label_kind(files: list[Source], options: ReadOptions) -> ReadOptions:
    """The options under which every file's labels are numbers, or words, as the first rows' are."""
    for file in itertools.takewhile(can_reopen, files if len(files) > 1 else []):
        quiet = replace(options, n_jobs=1, progress=False)
        with readable(file) as source, closing(parse_blocks(source, quiet)) as blocks:
            if first := next((block for block in blocks if block.rows.labels.size), None):
                kind: Any = "numbers" if first.words is None else "text"
                return replace(options, labels=kind, known_words=tuple(first.words or ()))
    return options


def _options_for_ranges(file: Source, options: ReadOptions) -> ReadOptions | None:
    """None if the file must be read from its start."""
    with open_file(file) as opened:
        if _NOT_TEXT.search(opened.read(SAMPLE_BYTES)):
            return None
    with readable(file) as source:
        return options_for_parts(source, options)


def _line_start(file: Any, place: int) -> int:
    """The first byte, from `place` on, that follows a line feed; or the end of the file."""
    if place:
        file.seek(place - 1)
        while (chunk := file.read(SAMPLE_BYTES)) and b"\n" not in chunk:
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
