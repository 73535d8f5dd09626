"""Finds the header and the delimiter of a CSV or TSV file, and has Arrow read its cells as text."""

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaguar._base.warn import warn_caller

_DELIMITERS = ",;\t|"
_HEADER_LINES, _HEAD_BYTES = 50, 1 << 22
_BLOCK_BYTES = 1 << 22  # which is also the longest row
# Spaces of all widths, and the marks of no width that come with pasted text.
BLANKS = " \t\r\n\xa0\u2007\u2009\u202f\u3000\u200b\u200e\u200f\ufeff"
_TOTAL = re.compile(r"((grand|sub)[ -]?)?totals?:?|(sum|summe|gesamt|totale|totaal):?", re.IGNORECASE)


def tidy(text: str) -> str:
    """With one spelling for what looks the same."""
    text = text.strip(BLANKS)
    return (
        text
        if text.isascii()
        else unicodedata.normalize("NFC", re.sub("[\xa0\u2007\u2009\u202f]", " ", text))
    )


def folded(name: str) -> str:
    """The same for "is_new" and "Is New"."""
    return re.sub(r"[\s_-]", "", tidy(name).casefold())


@dataclass(frozen=True, eq=False)
class Delimited:
    """A file's text in UTF-8, and where its header is."""

    name: str
    content: bytes
    delimiter: str
    header: list[str]
    first_line: int  # of the rows, from 0
    start: int  # the same in bytes

    @classmethod
    def of(cls, name: str, content: bytes, wanted: Collection[str]) -> "Delimited":
        """The header is the first row with the most of the `wanted` names, and then the most cells."""
        lines = content[:_HEAD_BYTES].splitlines(keepends=True)[: 2 * _HEADER_LINES]
        texts, known, best = [line.decode(errors="replace") for line in lines], {*map(folded, wanted)}, None
        for first, delimiter in itertools.product(range(len(lines))[:_HEADER_LINES], _DELIMITERS):
            with suppress(csv.Error):
                reader = csv.reader(texts[first:], delimiter=delimiter, skipinitialspace=True)
                cells = [*map(tidy, next(reader))]
                merit = len(known.intersection(map(folded, cells))), sum(map(bool, cells))
                if best is None or merit > best[0]:
                    best = merit, delimiter, cells, first + reader.line_num
        if best is None or not best[0][1]:
            raise ValueError(f"{name} has no rows")
        _, delimiter, header, first = best
        return cls(name, content, delimiter, header, first, sum(map(len, lines[:first])))

    def read(self) -> Any:
        """An Arrow table of text. Empty rows, columns with no name and repeated headers are left out."""
        if (first := next(self._records(), None)) is None:
            raise ValueError(f"{self.name} has no rows")
        self._check_quotes()
        # Some programs end each row with a delimiter, or only the header.
        named = len(self.header) - next(at for at, name in enumerate(reversed(self.header)) if name)
        width = max(named, len(first[1]))
        header = [*self.header, *[""] * width][:width]
        columns = [pc.utf8_trim(column, BLANKS) for column in self._parse(width).columns]
        is_empty, is_header = (np.ones(len(columns[0]), bool) for _ in range(2))
        for name, column in zip(header, columns, strict=True):
            if is_empty.any() or is_header.any():
                is_empty &= pc.equal(column, "").to_numpy()
                is_header &= pc.equal(column, name).to_numpy()
        table = pa.table(columns, header)
        table = table.filter(~(is_empty | is_header)) if is_empty.any() or is_header.any() else table
        self._check_for_totals(table)
        for at in (at for at, name in enumerate(header) if not name):
            self._check_unnamed(table.column(at), at)
        return table.select([at for at, name in enumerate(header) if name])

    def place(self, row: int) -> str:
        """Where a row of the table is, for a message."""
        found = next(itertools.islice(self._records(), row, None), None)
        return f"{self.name}, " + (f"row {row + 1:,}" if found is None else f"line {found[0]:,}")

    def _parse(self, width: int) -> Any:
        def judge(row: Any) -> str:
            return "error" if row.text.strip(f'{BLANKS}{self.delimiter}"') else "skip"

        names, text = [str(at) for at in range(width)], memoryview(self.content)[self.start :]
        if self.delimiter != "\t" and (spaced := f'{self.delimiter} "'.encode()) in self.content:
            # Arrow takes a quote for one only at the very start of a cell.
            outside = rb'("[^"]*")|(?<=' + re.escape(spaced[:1]) + rb') +(?=")'
            text = memoryview(re.sub(outside, rb"\1", bytes(text)))
        try:
            return pyarrow.csv.read_csv(
                pa.py_buffer(text),
                # A handler that is called from Arrow's threads can hang Python's exit.
                pyarrow.csv.ReadOptions(column_names=names, block_size=_BLOCK_BYTES, use_threads=False),
                pyarrow.csv.ParseOptions(
                    delimiter=self.delimiter, newlines_in_values=True, invalid_row_handler=judge
                ),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            )
        except pa.ArrowInvalid as error:
            for line, cells in self._records():
                if len(cells) != width:
                    shown = self.delimiter.join(cells)[:60]
                    raise ValueError(
                        f"{self.name}, line {line:,} has {len(cells)} cells, and not {width}: {shown!r}"
                    ) from None
            raise ValueError(
                f"{self.name} cannot be read as a table; is a quote left open? ({error})"
            ) from None

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        """The table's rows with their lines, slowly."""
        stream = io.BytesIO(self.content)
        stream.seek(self.start)
        text = io.TextIOWrapper(stream, "utf-8", newline="")
        reader, line = csv.reader(text, delimiter=self.delimiter, skipinitialspace=True), 0
        with suppress(csv.Error):
            for cells in reader:
                if any(tidied := [*map(tidy, cells)]) and [*filter(None, tidied)] != [
                    *filter(None, self.header)
                ]:
                    yield self.first_line + line + 1, cells
                line = reader.line_num

    def _check_for_totals(self, table: Any) -> None:
        last = table.num_rows - 1
        cells = [column[last].as_py() for column in table.columns]
        if _TOTAL.fullmatch(word := next(filter(None, cells))):
            column = table.column(cells.index(word))
            if pc.sum(pc.equal(column, word)).as_py() == 1:
                raise ValueError(
                    f"{self.place(last)} starts with {word!r}, and looks like a row of totals; remove it"
                )

    def _check_quotes(self) -> None:
        """One that is left open would make the rows after it one long cell."""
        if self.content.count(b'"', self.start) % 2:
            for line, cells in self._records():
                if any("\n" in cell or "\r" in cell for cell in cells):
                    raise ValueError(f"{self.name}, line {line:,} opens a quote that is not closed there")

    def _check_unnamed(self, column: Any, at: int) -> None:
        if (row := pc.index(pc.not_equal(column, ""), True).as_py()) < 0:
            return
        if any(self.header[:at]):
            raise ValueError(
                f"{self.place(row)} has a value in column {at + 1}, which has no name in the header"
            )
        warn_caller(f"{self.name}: the first column has no name, so it is taken for row labels and left out")
