"""Blocks of rows that know neither the width of the whole matrix nor its index base.

So each can be made as soon as it is parsed, wherever that is, and an `Extent` of them all settles both.
"""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from jaguar._base.typing import Floats, Integers
from jaguar._libsvm.options import ReadOptions
from jaguar._libsvm.parse import Block

# The weights of a block's columns then fit the processor's last cache.
MOST_ENTRIES = 2**22
# A table over all the indices beats sorting the entries, unless it is this many times as long.
_LONGEST_TABLE = 8


class CompactRows(NamedTuple):
    """CSR rows whose columns are renumbered to those that they use."""

    columns: Integers  # the indices that occur, rising
    starts: NDArray[np.int32]
    indices: NDArray[np.int32]  # places in `columns`
    values: NDArray[np.floating[Any]]  # one for each entry, or one for all

    def entry_values(self) -> NDArray[np.floating[Any]]:
        return np.broadcast_to(self.values, self.indices.shape)

    def to_scipy(self, features: int) -> sparse.csr_matrix:
        """A copy. The columns past the last feature, which are -1, are gathered in one more and cut off."""
        arrays = self.entry_values().astype(np.float64), (self.columns % (features + 1))[self.indices]
        X = sparse.csr_matrix((*arrays, self.starts.copy()), shape=(self.starts.size - 1, features + 1))
        X.resize(X.shape[0], features)
        return X


class Labels(NamedTuple):
    """Numbers, with a column for each of several targets; or each row's place among the `levels`, if any."""

    numbers: Floats
    levels: NDArray[Any]

    @classmethod
    def of(cls, labels: NDArray[Any]) -> Self:
        if labels.dtype == np.float64:
            return cls(np.array(labels), np.empty(0))
        levels, places = np.unique(labels, return_inverse=True)
        return cls(places.astype(np.float64), levels)

    def decoded(self, rows: slice = slice(None)) -> NDArray[Any]:
        return self.levels[self.numbers[rows].astype(np.intp)] if self.levels.size else self.numbers[rows]


def label_set_word(labels: Iterable[float | str]) -> str:
    """A row's several labels as one word. Commas stand around numbers, and spaces around text."""
    words = sorted(
        {f" {label} " if isinstance(label, str) else f",{float(label) + 0.0}," for label in labels}
    )
    return "".join(words)


def label_set(word: str) -> tuple[float | str, ...]:
    is_text = word.startswith(" ")
    return tuple(sorted(word.split() if is_text else map(float, word.replace(",", " ").split())))


class ParsedBlock(NamedTuple):
    """At least one row."""

    rows: CompactRows
    labels: Labels

    def extent(self) -> "Extent":
        columns = self.rows.columns
        largest = int(columns[-1]) if columns.size else -1
        return Extent(len(self.labels.numbers), 0 in columns[:1], largest, columns.size)


class Extent(NamedTuple):
    rows: int
    has_index_zero: bool
    max_index: int
    columns: int  # that occur


@dataclass(frozen=True)
class Layout:
    """How the indices of the files map to the columns of the matrix."""

    rows: int
    features: int
    zero_based: bool

    @classmethod
    def of(cls, extents: Iterable[Extent], options: ReadOptions) -> Self:
        heights, zeros, largest, _ = zip(Extent(0, False, -1, 0), *extents, strict=True)
        zero_based = any(zeros) if options.zero_based == "auto" else bool(options.zero_based)
        width = max(max(largest) + zero_based, 0)
        return cls(sum(heights), width if options.n_features is None else options.n_features, zero_based)

    def columns(self, indices: Integers) -> Integers:
        """-1 for an index past the last feature."""
        columns = indices - (not self.zero_based)
        columns[np.searchsorted(columns, self.features) :] = -1
        return columns

    def warn_of_dropped(self, name: str, entries: int) -> None:
        if entries:
            count = "1 entry" if entries == 1 else f"{entries:,} entries"
            warnings.warn(
                f"{name}: dropped {count} beyond the {self.features:,} features expected", stacklevel=2
            )


def compact_blocks(blocks: Iterable[Block], entries: int, options: ReadOptions) -> Iterator[ParsedBlock]:
    """The parser's rows, in blocks of about so many entries."""
    pieces: list[list[NDArray[Any]]] = [[], [], [], []]
    size = 0
    for block in blocks:
        rows = block.rows
        if len(rows.entry_starts) < 2:
            continue
        labels = rows.labels.copy() if block.words is None else np.take(block.words, rows.labels.astype(int))
        if options.targets > 1:
            labels = labels.reshape(-1, options.targets)
        elif options.multilabel:
            found = labels.tolist()
            labels = np.array([label_set_word(found[a:b]) for a, b in pairwise(rows.label_starts.tolist())])
        arrays = np.diff(rows.entry_starts), rows.indices.copy(), rows.values.copy(), labels
        for kept, array in zip(pieces, arrays, strict=True):
            kept.append(array)
        if (size := size + rows.indices.size + labels.size) >= entries:
            yield _joined(pieces)
            size = 0
    if size:
        yield _joined(pieces)


def _joined(pieces: list[list[NDArray[Any]]]) -> ParsedBlock:
    """Empties the lists, one by one, so that little is held twice."""
    joined = []
    for kept in pieces:
        joined.append(np.concatenate(kept))
        kept.clear()
    lengths, indices, values, labels = joined
    return ParsedBlock(compact(np.append(0, np.cumsum(lengths)), indices, values), Labels.of(labels))


def compact(starts: NDArray[Any], indices: NDArray[Any], values: NDArray[Any]) -> CompactRows:
    """A copy of the arrays of a CSR matrix of fewer than 2³¹ entries."""
    width = int(indices.max(initial=-1)) + 1
    places: NDArray[np.integer[Any]]
    if width > _LONGEST_TABLE * indices.size:
        columns, places = np.unique(indices, return_inverse=True)
    else:
        is_used = np.zeros(width, dtype=bool)
        is_used[indices] = True
        columns, table = np.flatnonzero(is_used), np.empty(width, dtype=np.int32)
        table[columns] = np.arange(columns.size, dtype=np.int32)
        places = table.take(indices)
    return CompactRows(
        columns.astype(np.int64),
        starts.astype(np.int32),
        places.astype(np.int32, copy=False),
        _shortest(values),
    )


def _shortest(values: NDArray[Any]) -> NDArray[np.floating[Any]]:
    """The same numbers in the fewest bytes. One-hot rows hold one value, and counts fit single precision."""
    if (values == values[:1]).all():
        return values[:1].astype(np.float64)
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return single if (single == values).all() else values.astype(np.float64)
