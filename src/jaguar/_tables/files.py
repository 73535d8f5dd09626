"""The columns of a table's file as numbers, levels or labels, with errors that name the cell."""

import difflib
from collections.abc import Collection
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from jaguar._base.typing import Floats
from jaguar._base.warn import warn_caller
from jaguar._libsvm.source import Source, source_name
from jaguar._tables.cells import Cells
from jaguar._tables.delimited import folded, tidy
from jaguar._tables.frames import factor_of
from jaguar._tables.loading import load
from jaguar._tables.schema import Level, level_key

_NAMES_SHOWN = 12
_AS_LEVELS = "if it holds categories, name it in --categorical"


class TableFile:
    """The rows of a file, a folder or a pattern, in memory. The `wanted` names help to find a header."""

    def __init__(
        self, source: Source, wanted: Collection[str], encoding: str | None, point: str | None
    ) -> None:
        self.name, self._given_point = source_name(source), point
        self._table, self._parts = load(source, wanted, encoding)
        self._delimiters = {part.text.delimiter for part in self._parts if part.text}  # none for Parquet
        self._cells: dict[str, Cells] = {}
        self.names: list[str] = self._table.column_names
        self.rows: int = self._table.num_rows
        self._alike: dict[str, list[str]] = {}
        for name in self.names:
            self._alike.setdefault(folded(name), []).append(name)
        if not self.rows:
            raise ValueError(f"{self.name} has no rows")

    def has(self, name: str) -> bool:
        """Under that name or, if only one column has it, under another spelling."""
        alike = self._alike.get(folded(name), [])
        return name in alike or len(alike) == 1

    def find(self, name: str, purpose: str) -> str:
        """The file's spelling of a column's name."""
        if self.has(name):
            return name if name in (alike := self._alike[folded(name)]) else alike[0]
        close = difflib.get_close_matches(folded(name), self._alike, 1, 0.8)
        listed = ", ".join(map(repr, self.names[:_NAMES_SHOWN])) + ", ..." * (len(self.names) > _NAMES_SHOWN)
        hint = f"did you mean {self._alike[close[0]][0]!r}?" if close else f"its header has {listed}"
        raise ValueError(f"{self.name} has no column {name!r} for {purpose}; {hint}")

    @staticmethod
    def of(columns: dict[str, Any]) -> Any:
        """An Arrow table."""
        return pa.table(columns)

    def feature(self, name: str) -> Any:
        """An array of numbers or of categories, as the column's type or its cells say."""
        if pa.types.is_dictionary(self._table[name].type):
            return self.categories(name)
        if not self._is_text(name):
            return self.numbers(name)
        cells = self._cells_of(name)
        # Parquet's text is text, even of digits, unless a stray word has made it so.
        if cells.is_numeric if self._delimiters else cells.has_many_numbers and cells.is_word.any():
            if (is_padded := cells.matches(r"^0\d+$")).any():
                example = cells.first(is_padded)[1]
                self._warn(name, f"is taken as numbers, though it has {example!r}; {_AS_LEVELS}")
            return self.numbers(name, _AS_LEVELS)
        if self._delimiters and (kind := cells.quantity):
            raise ValueError(
                f"{self.name}: the column {name!r} holds {kind}, such as {cells.first(cells.is_word)[1]!r}; "
                "write plain numbers, or name it in --categorical or --drop"
            )
        if 2 * len(cells.texts) > max(self.rows, 100):
            self._warn(name, f"has {len(cells.texts):,} levels in {self.rows:,} rows; --drop leaves it out")
        return self.categories(name)

    def numbers(
        self, name: str, advice: str = "", allows_gaps: bool = False, allows_infinity: bool = False
    ) -> Floats:
        """`advice` ends the error about a cell that is no number. Gaps, if allowed, are NaN."""
        column, advice = self._table[name], advice and f"; {advice}"
        if self._is_text(name):
            cells, point = self._cells_of(name), self._point_of(name)
            values = cells.values(point)
            if (is_wrong := np.isnan(values) & ~cells.is_gap).any():
                row, text = cells.first(is_wrong)
                mark = "" if cells.is_word[cells.codes[row]] else f" with the decimal mark {point!r}"
                raise ValueError(
                    f"{self._cell(row, name)} has {text[:60]!r}, which is not a number{mark}{advice}"
                )
            numbers: Floats = values[cells.codes]
        else:
            try:
                if pa.types.is_temporal(column.type):
                    raise pa.ArrowInvalid
                numbers = column.cast(pa.float64(), safe=False).to_numpy()
            except pa.ArrowException:
                raise ValueError(
                    f"{self.name}: the column {name!r} holds {column.type}, and not numbers; convert it, or "
                    "leave it out with --drop"
                ) from None
        if (
            is_wrong := np.isinf(numbers) & (not allows_infinity) | np.isnan(numbers) & (not allows_gaps)
        ).any():
            row = int(is_wrong.argmax())
            found = "is infinite" if np.isinf(numbers[row]) else "is missing"
            if self._is_text(name) and (text := column[row].as_py()):
                found = f"has {text!r}"
            raise ValueError(f"{self._cell(row, name)} {found}, and must be a finite number{advice}")
        return numbers

    def targets(self, names: list[str], allows_gaps: bool = False) -> Floats:
        """A vector, or a column for each of several, which may be infinite as a limit is."""
        columns = [self.numbers(name, "", allows_gaps, allows_infinity=len(names) > 1) for name in names]
        return columns[0] if len(names) == 1 else np.column_stack(columns)

    def order_of(self, name: str) -> list[Any] | None:
        """The labels of a column in the order that Parquet declares, if it does."""
        if not getattr(self._table[name].type, "ordered", False):
            return None
        return [tidy(level_key(level) or "") for level in factor_of(self._table[name]).values]

    def categories(self, name: str, known: list[Level] | None = None) -> Any:
        """An Arrow array of dictionary type. Cells are spelled as the `known` levels of a model are."""
        if not self._delimiters:
            column = self._table[name]
            with suppress(pa.ArrowNotImplementedError):
                return column if pa.types.is_dictionary(column.type) else column.dictionary_encode()
            raise ValueError(f"{self.name}: the column {name!r} holds {column.type}, which gives no levels")
        cells = self._cells_of(name)
        levels = [tidy(text) or None for text in cells.texts.to_pylist()]
        found = self._as_numbers(name) or levels if known is None else self._as_known(name, levels, known)
        return pa.DictionaryArray.from_arrays(cells.codes, pa.array(found))

    def labels(self, name: str, as_text: bool | None, allows_gaps: bool = False) -> Any:
        """Numbers, or text in which a gap is "". Unless `as_text` says which, the cells do."""
        if as_text is None:
            cells = self._cells_of(name) if self._is_text(name) else None
            as_text = cells is not None and (cells.is_truth or not cells.is_numeric)
        if not as_text:
            return self.numbers(name, _AS_LEVELS, allows_gaps)
        factor = factor_of(self._table[name])
        labels = np.array([tidy(level_key(level) or "") for level in factor.values])[factor.codes]
        if not allows_gaps and (labels == "").any():
            raise ValueError(
                f"{self._cell(int((labels == '').argmax()), name)} is missing, and must be a label"
            )
        return labels

    def _as_numbers(self, name: str) -> list[Level] | None:
        """So that "1,5" and "1.5" are one level. None if that would lose digits or join two levels."""
        cells = self._cells_of(name)
        if (cells.is_word | cells.matches(r"^0\d|\d{16}")).any():
            return None
        values = cells.values(self._point_of(name))
        numbers = values[~np.isnan(values)]
        if np.unique(numbers).size < (~cells.is_gap).sum():
            return None
        kind = int if (np.abs(numbers) < 1e15).all() and not (numbers % 1).any() else float
        return [None if np.isnan(value) else kind(value) for value in values]

    def _as_known(self, name: str, texts: list[str | None], known: list[Level]) -> list[str | None]:
        cells, keys = self._cells_of(name), [key for key in map(level_key, known) if key is not None]
        spellings = {tidy(key): key for key in keys} | {key: key for key in keys}
        if not any(isinstance(level, str) for level in known):
            values = cells.values(self._point_of(name)).tolist()
            is_truth = isinstance(known[0], bool)
            texts = [
                text if value != value else level_key(bool(value) if is_truth else value)
                for text, value in zip(texts, values, strict=True)
            ]
        return [
            spellings.get(text or "", None if gap else text)
            for text, gap in zip(texts, cells.is_gap, strict=True)
        ]

    def _is_text(self, name: str) -> bool:
        kind = self._table[name].type
        return str(kind.value_type if pa.types.is_dictionary(kind) else kind) in (
            "string",
            "large_string",
            "string_view",
        )

    def _cells_of(self, name: str) -> Cells:
        if name not in self._cells:
            self._cells[name] = Cells(self._table[name].cast(pa.large_string()))
        return self._cells[name]

    def _point_of(self, name: str) -> str:
        """The decimal mark. 1,234 and 1.234 show none, so then the rest of the file must."""
        cells = self._cells_of(name)
        if point := self._given_point or cells.point:
            return point
        if not (is_open := cells.matches("[.,]") & cells.is_number["."]).any():
            return "."
        if len(self._points) == 1:
            return next(iter(self._points))
        row, text = cells.first(is_open)
        if not self._points and "," not in text and ";" not in self._delimiters:
            return "."
        raise ValueError(
            f"{self._cell(row, name)} has {text!r}, whose mark may set off decimals or thousands; "
            "give --decimal point or --decimal comma"
        )

    @cached_property
    def _points(self) -> set[str]:
        columns = (self._cells_of(name) for name in self.names if self._is_text(name))
        return {cells.point for cells in columns if cells.point and cells.is_numeric}

    def _cell(self, row: int, name: str) -> str:
        for part in self._parts:
            if row < part.table.num_rows:
                break
            row -= part.table.num_rows
        place = f"{part.name}, row {row + 1:,}" if part.text is None else part.text.place(row)
        return f"{place}, column {name!r}"

    def _warn(self, name: str, what: str) -> None:
        warn_caller(f"{self.name}: the column {name!r} {what}")
