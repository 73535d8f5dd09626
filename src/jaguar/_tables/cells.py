"""What a column of text holds: numbers as some country writes them, truth values, or words."""

from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaguar._base.typing import Floats

# How programs and people write that a value is missing, in lower case.
_GAPS = ["", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "\\n", "?", "-", "–", "."]
_SPACES = " \xa0\u2009\u202f'’"
_DAY = r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ](\d\d?|\pL{3,9})[-/. ]\d{2,4}|\pL{3,9} \d\d?, \d{4}"
_DATE = rf"^({_DAY})([T ,]+\d\d?:.*)?$"
_AMOUNT = rf"^[-+−(]?(\p{{Sc}}[{_SPACES}]?[-−]?\d[\d.,{_SPACES}]*|\d[\d.,{_SPACES}]*[%\p{{Sc}}])\)?$"
# So many distinct numbers are a quantity, even among more words.
_MANY_NUMBERS = 20


def _number(point: str) -> str:
    """With this decimal mark, and perhaps the other mark or spaces between thousands."""
    whole = rf"\d+|[1-9]\d{{0,2}}([{',.'.replace(point, '')}{_SPACES}]\d{{3}})+"
    return rf"^[-+−]?(({whole})([{point}]\d*)?|[{point}]\d+)([eE][-+]?\d+)?$"


class Cells:
    """A column's distinct `texts`, and each row's place among them. Each mask has an entry for each text."""

    def __init__(self, column: Any) -> None:
        encoded = pc.fill_null(column, "").dictionary_encode().combine_chunks()
        self.texts, self.codes = encoded.dictionary, encoded.indices.to_numpy()

    @cached_property
    def is_gap(self) -> NDArray[np.bool_]:
        return self._is_among(_GAPS)

    @cached_property
    def is_number(self) -> dict[str, NDArray[np.bool_]]:
        """For each decimal mark."""
        return {point: self.matches(_number(point)) for point in ".,"}

    @cached_property
    def is_word(self) -> NDArray[np.bool_]:
        return ~(self.is_gap | self.is_number["."] | self.is_number[","])

    @cached_property
    def is_truth(self) -> bool:
        return bool(self._is_among(["true", "false"]).all())

    @cached_property
    def point(self) -> str | None:
        """The decimal mark, if some number can be read with only one."""
        dots, commas = (self.rows(self.is_number[a] & ~self.is_number[b]) for a, b in (".,", ",."))
        return None if not dots + commas else "." if dots >= commas else ","

    @property
    def has_many_numbers(self) -> bool:
        words = int(self.is_word.sum())
        return int((~self.is_word & ~self.is_gap).sum()) > max(words, _MANY_NUMBERS)

    @property
    def is_numeric(self) -> bool:
        """Whether any words are strays among numbers."""
        numbers = self.rows(~self.is_word & ~self.is_gap)
        return self.is_truth or self.has_many_numbers or numbers >= max(self.rows(self.is_word), 1)

    @property
    def quantity(self) -> str | None:
        """What most cells hold, if that is neither plain numbers nor likely to be levels."""
        for kind, pattern in (("dates", _DATE), ("amounts with a unit", _AMOUNT)):
            if 2 * self.rows(self.matches(pattern)) > self.rows(~self.is_gap):
                return kind
        return None

    def values(self, point: str) -> Floats:
        """Of the texts, with NaN for those that are no numbers."""
        if self.is_truth:
            return self._is_among(["true"]).astype(np.float64)
        texts = pc.if_else(self.is_number[point], self.texts, None)
        if self.matches(r"[^-\d.eE]" if point == "." else r"[^-\deE]").any():
            texts = pc.replace_substring_regex(texts, f"^[+]|[{',.'.replace(point, '')}{_SPACES}]", "")
            texts = pc.replace_substring(pc.replace_substring(texts, "−", "-"), point, ".")
        values = np.array(texts.cast(pa.float64()).to_numpy(zero_copy_only=False))
        if np.isnan(values).any():
            values[self._is_among(["inf", "+inf", "infinity"])] = np.inf
            values[self._is_among(["-inf", "-infinity"])] = -np.inf
        return values

    def matches(self, pattern: str) -> NDArray[np.bool_]:
        return np.asarray(pc.match_substring_regex(self.texts, pattern).to_numpy(zero_copy_only=False))

    def rows(self, mask: NDArray[np.bool_]) -> int:
        return int(self._counts[mask].sum())

    def first(self, mask: NDArray[np.bool_]) -> tuple[int, str]:
        """The first row with such a text, and the text."""
        row = int(mask[self.codes].argmax())
        return row, self.texts[self.codes[row]].as_py()

    @cached_property
    def _counts(self) -> NDArray[np.intp]:
        return np.bincount(self.codes, minlength=len(self.texts))

    def _is_among(self, words: list[str]) -> NDArray[np.bool_]:
        return np.asarray(pc.is_in(pc.utf8_lower(self.texts), pa.array(words)).to_numpy(zero_copy_only=False))
