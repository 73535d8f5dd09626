"""What the commands read beside their training data: a model, rows to score, and a number for each row."""

import dataclasses
import warnings
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaguar._base.status import Status
from jaguar._base.typing import Floats
from jaguar._cli.arguments import ReaderFlags
from jaguar._cli.labels import as_read
from jaguar._cli.terminal import counted
from jaguar._libsvm import ReadOptions, read_blocks, read_numbers
from jaguar._libsvm.source import source_name
from jaguar._models.model import LinearModel

# A matrix, and its labels as the reader returns them.
Block: TypeAlias = tuple[Any, Any]

# Scores at once, so that a model of many classes needs no more memory than one of two.
_MOST_SCORES = 1 << 20


class RowNumbers(NamedTuple):
    """A file with one number for each row of the data."""

    name: str
    values: Floats

    def check_rows(self, rows: int, data: str) -> None:
        if rows != self.values.size:
            raise ValueError(
                f"{self.name} has {counted(self.values.size, 'number')}, and {source_name(data)} has "
                f"{counted(rows, 'row')}; there must be one for each"
            )


def read_offset(path: str | None) -> RowNumbers | None:
    return None if path is None else RowNumbers(source_name(path), read_numbers(path))


def read_weights(path: str | None) -> RowNumbers | None:
    if (weights := read_offset(path)) is None:
        return None
    if (negative := np.flatnonzero(weights.values < 0)).size:
        raise ValueError(f"{weights.name}: the weight of row {negative[0] + 1:,} is negative")
    if not weights.values.any():
        raise ValueError(f"{weights.name} has no weight above zero")
    return weights


def load_model(path: str) -> LinearModel:
    model = LinearModel.load(path)
    if model.status == Status.UNFINISHED:
        warnings.warn(f"{path} comes from a training that was interrupted", stacklevel=1)
    return model


def warn_of_no_offset(flag: str) -> None:
    warnings.warn(f"the model has an offset in training and none here; give one with {flag}", stacklevel=1)


def blocks_for(model: LinearModel, data: str, reader: ReaderFlags) -> Iterator[Block]:
    """The rows of `data`, which need no labels, with the model's width, index base and kind of labels."""
    keywords = reader.keywords(model.n_features, model.zero_based, model.multilabel)
    options = ReadOptions(**keywords, optional_labels=True)
    if model.classes is not None and (known := as_read(model.classes)).dtype.kind == "U":
        options = dataclasses.replace(options, labels="text", known_words=known.tolist())
    with closing(read_blocks(data, options)) as blocks:
        for block in blocks:
            yield block.X, block.label_sets if model.multilabel else block.y


def scored(
    model: LinearModel, blocks: Iterable[Block], offset: RowNumbers | None, data: str
) -> Iterator[tuple[Any, Floats]]:
    """The labels and the model's scores, in bounded memory. `data` is where the blocks come from."""
    height, rows = max(_MOST_SCORES // len(model.coef), 1), 0
    for X, y in blocks:
        for first in range(0, len(y), height):
            labels = y[first : first + height]
            start, rows = rows, rows + len(labels)
            if offset is not None and rows > offset.values.size:
                continue  # The rest are only counted, for the error.
            shifts = (0.0 if model.has_offset else None) if offset is None else offset.values[start:rows]
            yield labels, model.decision_function(X[first : first + height] if len(y) > height else X, shifts)
    if not rows:
        raise ValueError(f"{source_name(data)} has no rows")
    if offset is not None:
        offset.check_rows(rows, data)
