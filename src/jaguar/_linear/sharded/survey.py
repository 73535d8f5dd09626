"""What a fit learns of the rows before it starts: their labels, their weight and each column's length."""

import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from jaguar._base import checks
from jaguar._base.typing import Floats
from jaguar._linear.sharded.blocks import Block
from jaguar._linear.sharded.column_sums import ColumnSums

# More distinct labels than this are not kept, and can only be a quantity.
MOST_CLASSES = 2**16


@dataclass(eq=False)
class Survey:
    features: int
    counts: ColumnSums  # of each column's entries
    rows: int = 0
    entries: int = 0
    dropped: int = 0  # entries past the last feature
    weight: float = 0.0
    # The distinct labels, with their rows and their weight; None if they are too many or not wanted.
    labels: NDArray[Any] | None = field(default_factory=lambda: np.empty(0))
    tallies: Floats = field(default_factory=lambda: np.empty((2, 0)))
    # Of numeric labels in rows with weight: the least, the greatest and the weighted sum.
    lowest: float = math.inf
    highest: float = -math.inf
    total: float = 0.0
    word: str | None = None  # a label that is no number
    offset_shape: tuple[int, ...] | None = None  # of one row's

    def add(self, other: Self) -> None:
        self.counts.add(other.counts)
        if other.rows:
            self._add_labels(other)
            self.offset_shape = other.offset_shape
        for name in ("rows", "entries", "dropped", "weight", "total"):
            setattr(self, name, getattr(self, name) + getattr(other, name))
        self.lowest, self.highest = min(self.lowest, other.lowest), max(self.highest, other.highest)
        self.word = other.word if self.word is None else self.word

    def for_sending(self) -> Self:
        self.counts = self.counts.for_sending()
        return self

    def _add_labels(self, other: Self) -> None:
        if not self.rows or other.labels is None:
            self.labels, self.tallies = other.labels, other.tallies
        elif self.labels is not None:
            labels, places = np.unique(np.concatenate([self.labels, other.labels]), return_inverse=True)
            self.tallies = np.array(
                [np.bincount(places, row) for row in np.hstack([self.tallies, other.tallies])]
            )
            self.labels = labels if labels.size <= MOST_CLASSES else None


@dataclass(frozen=True)
class AskSurvey:
    features: int
    wants_labels: bool

    def zero(self) -> Survey:
        return Survey(self.features, ColumnSums(np.zeros((1, self.features))))

    def __call__(self, block: Block) -> Survey:
        counts, columns = block.X.counts(), block.X.columns
        weights = checks.weights("sample_weight", 1.0 if block.weights is None else block.weights, len(block))
        survey = Survey(
            self.features, ColumnSums(counts[np.newaxis].astype(np.float64), columns), len(block), labels=None
        )
        survey.entries, survey.dropped = int(counts[columns >= 0].sum()), int(counts[columns < 0].sum())
        survey.weight = float(weights.sum())
        survey.offset_shape = None if block.offset is None else block.offset.shape[1:]
        if self.wants_labels:
            numbers, places = np.unique(block.labels.numbers, return_inverse=True)
            if numbers.size <= MOST_CLASSES:
                survey.labels = block.labels._replace(numbers=numbers).decoded()
                survey.tallies = np.array([np.bincount(places), np.bincount(places, weights)])
        try:
            y = block.labels.decoded().astype(np.float64)
        except (TypeError, ValueError):
            survey.word = str(block.labels.levels[-1])
        else:
            survey.lowest = float(y.min(initial=math.inf, where=weights > 0))
            survey.highest = float(y.max(initial=-math.inf, where=weights > 0))
            survey.total = float((y * weights).sum())
        return survey


@dataclass(frozen=True)
class AskLogSizes:
    features: int

    def zero(self) -> ColumnSums:
        return ColumnSums(np.zeros((2, self.features)))

    def __call__(self, block: Block) -> ColumnSums:
        sums = block.X.column_sums(lambda v: np.log(np.abs(v), out=np.zeros(v.shape), where=v != 0))
        return ColumnSums(np.array([sums, block.X.column_sums(lambda v: v != 0)]), block.X.columns)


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
        distances = np.abs(block.labels.decoded().astype(np.float64) - self.centre)
        return Totals(np.array([(distances * (1.0 if block.weights is None else block.weights)).sum()]))


@dataclass(frozen=True, eq=False)
class AskFingerprint:
    """Sums of the rows' bits, which tell data apart in a checkpoint however it is split or sorted."""

    labels: NDArray[Any] | None  # all of them, if they are classes

    def zero(self) -> Totals:
        return Totals(np.zeros(4, np.uint64))

    def __call__(self, block: Block) -> Totals:
        columns = np.append(block.X.columns, -1)
        # A number for each column that follows no pattern, in integers so that all machines agree.
        factors = np.where(columns < 0, 0, (columns * 48271 % 2147483647) ** 2 % 2147483647) / 2**31
        rows = block.X.times(slice(0, len(block)), factors[:, np.newaxis])[:, 0] + math.pi
        labels = block.labels.decoded()
        y = labels.astype(np.float64) if self.labels is None else np.searchsorted(self.labels, labels)
        parts = 1.0, y, block.weights, block.offset
        mixed = (np.ascontiguousarray(rows * np.transpose(0.0 if part is None else part)) for part in parts)
        return Totals(np.array([each.view(np.uint64).sum() for each in mixed]))
