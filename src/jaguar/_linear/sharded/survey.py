"""What a fit learns of the rows before it starts: their labels, their weight and each column's length."""

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from jaguar._base import checks
from jaguar._base.typing import Floats
from jaguar._libsvm.compact import label_set
from jaguar._linear.sharded.blocks import Block
from jaguar._linear.sharded.column_sums import ColumnSums
from jaguar._problem.label_checks import MOST_CLASSES
from jaguar._problem.labels import mark_label_sets
from jaguar._problem.loss import leading_target
from jaguar._problem.rows import few_rows


@dataclass(eq=False)
class Survey:
    features: int
    counts: ColumnSums  # of each column's entries
    rows: int = 0
    weighted_rows: int = 0
    entries: int = 0
    dropped: int = 0  # entries past the last feature
    weight: float = 0.0
    # The distinct labels, with their weighted rows and their weight; None if too many or not wanted.
    labels: NDArray[Any] | None = field(default_factory=lambda: np.empty(0))
    tallies: Floats = field(default_factory=lambda: np.empty((2, 0)))
    # Of numeric labels in rows with weight: the least, the greatest and the weighted sum.
    lowest: float = math.inf
    highest: float = -math.inf
    total: float = 0.0
    word: str | None = None  # a label that is no number
    some_targets: Floats | None = None
    offset_shape: tuple[int, ...] | None = None  # of one row's

    def add(self, other: Self) -> None:
        self.counts.add(other.counts)
        if other.rows:
            self._add_labels(other)
            self.offset_shape = other.offset_shape
        for name in ("rows", "weighted_rows", "entries", "dropped", "weight", "total"):
            setattr(self, name, getattr(self, name) + getattr(other, name))
        self.lowest, self.highest = min(self.lowest, other.lowest), max(self.highest, other.highest)
        self.some_targets = other.some_targets if self.some_targets is None else self.some_targets
        self.word = other.word if self.word is None else self.word

    def for_sending(self) -> Self:
        self.counts = self.counts.for_sending()
        return self

    def _add_labels(self, other: Self) -> None:
        if other.labels is None or (self.labels is not None and not self.labels.size):
            self.labels, self.tallies = other.labels, other.tallies
        elif self.labels is not None and other.labels.size:
            labels, places = np.unique(np.concatenate([self.labels, other.labels]), return_inverse=True)
            self.tallies = np.array(
                [np.bincount(places, row) for row in np.hstack([self.tallies, other.tallies])]
            )
            self.labels = labels if labels.size <= MOST_CLASSES else None


@dataclass(frozen=True)
class AskSurvey:
    features: int
    wants_labels: bool
    is_multilabel: bool
    check_rows: Callable[[Floats], None] | None = None  # of the targets

    def zero(self) -> Survey:
        return Survey(self.features, ColumnSums(np.zeros((1, self.features))))

    def __call__(self, block: Block) -> Survey:
        counts, columns = block.X.counts(), block.X.columns
        weights = checks.weights("sample_weight", 1.0 if block.weights is None else block.weights, len(block))
        survey = Survey(
            self.features, ColumnSums(counts[np.newaxis].astype(np.float64), columns), len(block), labels=None
        )
        survey.entries, survey.dropped = int(counts[columns >= 0].sum()), int(counts[columns < 0].sum())
        survey.weight, survey.weighted_rows = float(weights.sum()), int(np.count_nonzero(weights))
        survey.offset_shape = None if block.offset is None else block.offset.shape[1:]
        if self.is_multilabel:
            survey.labels, marks = label_marks(block)
            survey.tallies = np.array([marks.T @ (weights > 0).astype(np.float64), marks.T @ weights])
            return survey
        if self.wants_labels:
            numbers, places = np.unique(block.labels.numbers, return_inverse=True)
            if numbers.size <= MOST_CLASSES:
                survey.labels = block.labels._replace(numbers=numbers).decoded()
                survey.tallies = np.array([np.bincount(places, weights > 0), np.bincount(places, weights)])
        try:
            y = block.labels.decoded().astype(np.float64)
        except (TypeError, ValueError):
            survey.word = str(block.labels.levels[-1])
        else:
            if self.check_rows is not None:
                self.check_rows(y[weights > 0])
            survey.some_targets, y = few_rows(y[weights > 0]) if weights.any() else None, leading_target(y)
            survey.lowest = float(y.min(initial=math.inf, where=weights > 0))
            survey.highest = float(y.max(initial=-math.inf, where=weights > 0))
            survey.total = float((y * weights).sum())
        return survey


def label_marks(block: Block) -> tuple[NDArray[Any], Any]:
    """With several labels in a row: those that occur, and a 0/1 matrix of them."""
    names, marks = mark_label_sets([label_set(word) for word in block.labels.levels.tolist()])
    return names, marks[block.labels.numbers.astype(np.intp)]


@dataclass(frozen=True)
class AskColumnSums:
    features: int
    of: Callable[[NDArray[Any]], NDArray[Any]]

    def zero(self) -> ColumnSums:
        return ColumnSums(np.zeros((1, self.features)))

    def __call__(self, block: Block) -> ColumnSums:
        return ColumnSums(block.X.column_sums(self.of)[np.newaxis], block.X.columns)


@dataclass(eq=False)
class Totals:
    values: NDArray[Any]

    def add(self, other: Self) -> None:
        self.values = self.values + other.values

    def for_sending(self) -> Self:
        return self


@dataclass(frozen=True)
class AskSpread:
    """The weighted sum of the targets' distances from `centre`."""

    centre: float

    def zero(self) -> Totals:
        return Totals(np.zeros(1))

    def __call__(self, block: Block) -> Totals:
        distances = np.abs(leading_target(block.labels.decoded().astype(np.float64)) - self.centre)
        return Totals(np.array([(distances * (1.0 if block.weights is None else block.weights)).sum()]))


@dataclass(frozen=True, eq=False)
class AskFingerprint:
    """Sums of the rows' bits, which tell data apart in a checkpoint however it is split or sorted."""

    labels: NDArray[Any] | None  # all of them, if they are classes
    is_multilabel: bool

    def zero(self) -> Totals:
        return Totals(np.zeros(4, np.uint64))

    def __call__(self, block: Block) -> Totals:
        columns = np.append(block.X.columns, -1)
        # A number for each column that follows no pattern, in integers so that all machines agree.
        factors = np.where(columns < 0, 0, (columns * 48271 % 2147483647) ** 2 % 2147483647) / 2**31
        rows = block.X.times(slice(0, len(block)), factors[:, np.newaxis])[:, 0] + math.pi
        if self.is_multilabel:
            checksums = np.array([zlib.crc32(word.encode()) for word in block.labels.levels.tolist()])
            y = checksums[block.labels.numbers.astype(np.intp)]
        else:
            labels = block.labels.decoded()
            y = labels.astype(np.float64) if self.labels is None else np.searchsorted(self.labels, labels)
        parts = 1.0, y, block.weights, block.offset
        mixed = (np.ascontiguousarray(rows * np.transpose(0.0 if part is None else part)) for part in parts)
        return Totals(np.array([each.view(np.uint64).sum() for each in mixed]))
