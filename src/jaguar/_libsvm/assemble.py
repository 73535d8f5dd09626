"""Joins parsed blocks into a CSR matrix and its labels."""

import itertools
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from jaguar._base.typing import Floats, Integers
from jaguar._libsvm.growing import GrowingArray
from jaguar._libsvm.options import ReadOptions
from jaguar._libsvm.parse import Block
from jaguar_c.libsvm.text import drop_entries_above

LabelSets: TypeAlias = list[tuple[Any, ...]]

# SciPy gives indices and offsets one type, which must also hold both sides of the shape.
_INT32_LIMIT = 2**31 - 1
# A tuple of a few floats, and its place in the list.
_BYTES_PER_LABEL_SET = 128


class Dataset(NamedTuple):
    X: sparse.csr_matrix
    y: NDArray[Any]
    """One label a row: floats, or strings. With `multilabel` it is empty, and `label_sets` holds them."""
    label_sets: LabelSets
    query_ids: Integers
    """Empty without `query_id`."""
    zero_based: bool


class Assembler:
    """Collects blocks, without their entries past `n_features`, which it counts in `dropped`."""

    def __init__(self, options: ReadOptions, int32_limit: int = _INT32_LIMIT) -> None:
        self._options, self._int32_limit = options, int32_limit
        self._values = GrowingArray(np.float64)
        self._indices = GrowingArray(np.int32)
        self._starts = GrowingArray(np.int32)
        self._starts.extend(np.zeros(1, np.int32))
        self._labels = GrowingArray(np.float64)
        self._label_sets: LabelSets = []
        self._word_codes: dict[str, int] = {}
        self._query_ids = GrowingArray(np.int64)
        self._zero_based = options.zero_based != "auto" and bool(options.zero_based)
        self._max_index = -1
        self.dropped = 0

    @property
    def counts(self) -> tuple[int, int, int]:
        """The rows, the features and the entries so far."""
        return self._starts.size - 1, self._width, self._values.size

    @property
    def nbytes(self) -> int:
        arrays = self._values, self._indices, self._starts, self._labels, self._query_ids
        label_sets = _BYTES_PER_LABEL_SET * len(self._label_sets)
        return label_sets + sum(array.size * array.dtype.itemsize for array in arrays)

    @property
    def _base(self) -> int:
        """With "auto" it is 1 until an index 0 turns up, and so can change with any block."""
        return 0 if self._zero_based else 1

    @property
    def _width(self) -> int:
        n_features = self._options.n_features
        return max(self._max_index + 1 - self._base, 0) if n_features is None else n_features

    def add(self, block: Block) -> None:
        rows = block.rows
        self._zero_based |= block.min_index == 0
        self._max_index = max(self._max_index, block.max_index)
        kept, last_index = len(rows.values), self._width - 1 + self._base
        if block.max_index > last_index:
            kept = drop_entries_above(last_index, rows.entry_starts, rows.indices, rows.values)
            self.dropped += len(rows.values) - kept

        height = self._starts.size - 1 + len(rows.entry_starts) - 1
        if max(self._values.size + kept, height, self._width) > self._int32_limit:
            self._indices.widen(np.int64)
            self._starts.widen(np.int64)
        self._starts.extend(rows.entry_starts[1:] + self._values.size)
        self._indices.extend(rows.indices[:kept])
        self._values.extend(rows.values[:kept])

        if self._options.multilabel:
            labels = (rows.labels if block.words is None else _words_at(block.words, rows.labels)).tolist()
            bounds = itertools.pairwise(rows.label_starts.tolist())
            self._label_sets.extend(tuple(sorted(labels[start:end])) for start, end in bounds)
        elif block.words:
            codes = [self._word_codes.setdefault(word, len(self._word_codes)) for word in block.words]
            self._labels.extend(np.array([*codes, np.nan])[_positions(rows.labels)])
        else:
            self._labels.extend(rows.labels)
        if rows.query_ids is not None:
            self._query_ids.extend(rows.query_ids)

    def finish(self) -> Dataset:
        values, indices, starts = self._values.finish(), self._indices.finish(), self._starts.finish()
        if not self._zero_based:
            indices -= 1
        elif self._options.zero_based == "auto" and self._max_index >= self._width:
            # Blocks that came before the first index 0 kept one column too many.
            kept = drop_entries_above(self._width - 1, starts, indices, values)
            self.dropped += len(values) - kept
            values, indices = values[:kept], indices[:kept]
        # The constructor would scan the arrays and might copy them to another type.
        X = sparse.csr_matrix((len(starts) - 1, self._width))
        X.data, X.indices, X.indptr = values, indices, starts
        X.has_canonical_format = True
        y = self._labels.finish()
        y = y.reshape(-1, self._options.targets) if self._options.targets > 1 else y
        if self._word_codes:
            y = _words_at(list(self._word_codes), y)
        return Dataset(X, y, self._label_sets, self._query_ids.finish(), self._zero_based)


def _positions(codes: Floats) -> NDArray[np.intp]:
    """A missing label, whose code is NaN, is at -1."""
    return np.nan_to_num(codes, nan=-1).astype(np.intp)


def _words_at(words: list[str], codes: Floats) -> NDArray[np.str_]:
    return np.array([*words, ""])[_positions(codes)]
