"""What a file's first lines show: a header of counts, a title, and whether the labels are words."""

import dataclasses
import itertools
import re
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import nullcontext, suppress
from typing import NamedTuple

from jaguar._libsvm.errors import LongLineError, UnreadableError
from jaguar._libsvm.lines import open_texts
from jaguar._libsvm.options import ReadOptions
from jaguar._libsvm.source import Source, is_regular_file
from jaguar._libsvm.tokens import first_label, is_word
from jaguar_c.libsvm.text import PADDING

_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
# Rows; or rows and features; or those and the classes, as in the Extreme Classification Repository.
_COUNTS = re.compile(rb"([0-9]{1,19})(?:\s+([0-9]{1,19}))?(?:\s+[0-9]{1,19})?\s*(?:#.*)?")
_ROW = re.compile(rb"\S+\s+([0-9]+|qid):")
_LINE = re.compile(rb"[^\r\n]+")
# So much text is searched for a second sign that labels are words.
_EXAMINED_BYTES = 2**22


class Header(NamedTuple):
    rows: int
    features: int | None


class Opening:
    """Reads ahead in blocks of whole lines. Iterating then gives them all, with a header as a comment."""

    def __init__(self, texts: Iterator[bytes]) -> None:
        self._texts = texts
        self._kept: deque[bytes] = deque()
        self._error: Exception | None = None

    def __iter__(self) -> Iterator[bytes]:
        while self._kept:
            yield self._kept.popleft()
        if self._error is not None:
            raise self._error
        yield from self._texts

    def counts(self) -> Header | None:
        """What the first line would promise as a header. A count of 1 is far more likely a label."""
        match = _COUNTS.fullmatch(next(_data_lines(self._ahead()), b""))
        if match is None or (match[2] is None and int(match[1]) <= 1):
            return None
        if not any(b":" in line for line in self._first_lines()):  # Then this is a table of numbers.
            return None
        return Header(int(match[1]), None if match[2] is None else int(match[2]))

    def take_header(self, source: Source, options: ReadOptions) -> Header | None:
        header = self.counts()
        if header is None:
            return None
        # A lone number is also a row of zeros, so the rows are counted first.
        if header.features is None and self._count_lines(source, options, header.rows + 2) != header.rows + 1:
            return None
        self._hide_first_line()
        return header

    def has_words(self, options: ReadOptions) -> bool:
        """Whether to read labels as text. Not after a title, so that the parser stops at it."""
        if options.labels == "numbers":
            return False
        rows = ((label, line) for line in self._first_lines() if (label := first_label(line)))
        label, line = next(rows, ("", b""))
        if not is_word(label):
            return options.labels == "text"
        if not _ROW.match(line):
            # A word alone is a row of zeros if it is a label elsewhere.
            is_alone = line.partition(b" #")[0].split() == line.split()[:1]
            elsewhere = (other for other, row in rows if _ROW.match(row))
            return is_alone and (label in options.known_words or label in elsewhere)
        if options.labels == "text":
            return True
        # One word among numbers is damage.
        kinds = (is_word(other) for other, _ in rows)
        return next(kinds, True) or any(kinds)

    def _ahead(self) -> Iterator[bytes]:
        """The blocks from the start. An error waits for its turn, when its line number is known."""
        yield from list(self._kept)
        while self._error is None:
            try:
                self._kept.append(next(self._texts))
            except StopIteration:
                return
            except (UnreadableError, LongLineError) as error:
                self._error = error
            else:
                yield self._kept[-1]

    def _first_lines(self) -> Iterator[bytes]:
        examined = 0
        for line in _data_lines(self._ahead()):
            yield line
            if (examined := examined + len(line)) > _EXAMINED_BYTES:
                return

    def _count_lines(self, source: Source, options: ReadOptions, most: int) -> int:
        """The lines that hold data, up to `most`. A file is read twice for it, and a pipe is kept."""
        again = open_texts(source, options) if is_regular_file(source) else nullcontext(self._ahead())
        with suppress(UnreadableError, LongLineError), again as texts:
            lines = itertools.chain.from_iterable(text[: -len(PADDING)].splitlines() for text in texts)
            return sum(1 for _ in zip(range(most), filter(_content, lines), strict=False))
        return 0

    def _hide_first_line(self) -> None:
        for position, text in enumerate(self._kept):
            for line in _LINE.finditer(text, 0, len(text) - len(PADDING)):
                if _content(line[0]):
                    self._kept[position] = text[: line.start()] + b"#" + text[line.start() :]
                    return


def options_for_parts(source: Source, options: ReadOptions) -> ReadOptions | None:
    """Options that read any run of the file's lines as the whole is read. None if it may have a header."""
    with open_texts(source, options) as texts:
        opening = Opening(texts)
        if options.header and opening.counts() is not None:
            return None
        return dataclasses.replace(
            options, header=False, labels="text" if opening.has_words(options) else "numbers"
        )


def _content(line: bytes) -> bytes:
    """Empty for a blank line or a comment."""
    line = line.removeprefix(_BYTE_ORDER_MARK).strip()
    return b"" if line.startswith(b"#") else line


def _data_lines(texts: Iterable[bytes]) -> Iterator[bytes]:
    """Lazily, since most files show all in their first line."""
    for text in texts:
        end = len(text) - len(PADDING)
        yield from filter(None, (_content(line[0]) for line in _LINE.finditer(text, 0, end)))
