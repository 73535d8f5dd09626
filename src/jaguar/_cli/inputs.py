"""What the commands read beside their training data: a model, rows to score, and a number for each row."""

import dataclasses
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from jaguar._base.status import Status
from jaguar._base.typing import Floats
from jaguar._cli.arguments import ReaderFlags, with_targets
from jaguar._cli.labels import as_read
from jaguar._cli.scores import Score, make_score
from jaguar._cli.storage import Replay, repeatable
from jaguar._cli.tables import TableFlags, is_table_for, read_for_model
from jaguar._cli.terminal import counted
from jaguar._libsvm import ReadOptions, read_blocks, read_numbers
from jaguar._libsvm.source import Source, source_name
from jaguar._models.model import LinearModel

if TYPE_CHECKING:
    from jaguar._tables.files import TableFile

# A matrix, and its labels as the reader returns them.
Block: TypeAlias = tuple[Any, Any]

# Scores at once, so that a model of many classes needs no more memory than one of two.
_MOST_SCORES = 1 << 20


class RowNumbers(NamedTuple):
    """A file or a column with one number for each row of the data."""

    name: str
    values: Floats

    def check_rows(self, rows: int, data: str) -> None:
        if rows != self.values.size:
            raise ValueError(
                f"{self.name} has {counted(self.values.size, 'number')}, and {source_name(data)} has "
                f"{counted(rows, 'row')}; there must be one for each"
            )


def read_offset(
    path: str | None, table: "TableFile | None" = None, flag: str = "--offset"
) -> RowNumbers | None:
    """The table's column of that name, or else the file."""
    if path is None:
        return None
    if table is None or (not table.has(path) and (path == "-" or os.path.exists(path))):
        return RowNumbers(source_name(path), read_numbers(path))
    return RowNumbers(f"{table.name}, column {path!r}", table.numbers(table.find(path, flag)))


def read_groups(path: str | None, table: "TableFile | None", flag: str = "--groups") -> RowNumbers | None:
    """A column of groups may hold words."""
    if path is None or table is None or not table.has(path):
        return read_offset(path, table, flag)
    codes = np.unique(table.labels(table.find(path, flag), as_text=True), return_inverse=True)[1]
    return RowNumbers(path, codes.astype(np.float64))


def read_weights(path: str | None, table: "TableFile | None" = None) -> RowNumbers | None:
    if (weights := read_offset(path, table, "--weights")) is None:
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


def rows_for(
    model: LinearModel,
    data: str,
    reader: ReaderFlags,
    tables: TableFlags,
    offset: str | None,
    stack: ExitStack,
) -> tuple[Iterable[Block], RowNumbers | None, "TableFile | None"]:
    """The rows of a table or of LIBSVM text, their offsets, and the table if it is one.

    The offsets of a table are by default in the column that the model was trained with.
    """
    source, is_table = table_or_text(model, data, tables, stack)
    if not is_table:
        return blocks_for(model, source, reader), read_offset(offset), None
    column = model.settings.get("offset_column")
    X, y, table, _ = read_for_model(model, source, tables, [offset or column])
    offset = column if offset is None and column is not None and table.has(column) else offset
    return [(X, y)], read_offset(offset, table), table


def table_or_text(model: LinearModel, data: str, tables: TableFlags, stack: ExitStack) -> tuple[Source, bool]:
    """The source, still at its start, and whether it is a table."""
    source = data if model.feature_names is None else repeatable(data, stack)
    is_table = is_table_for(model, source)
    if isinstance(source, Replay):
        source.start_over()
    if not is_table and tables.target is not None:
        cause = "the model has no named columns" if model.feature_names is None else "this is LIBSVM text"
        raise ValueError(f"--target is for a table, but {cause}")
    return source, is_table


def blocks_for(model: LinearModel, data: Source, reader: ReaderFlags) -> Iterator[Block]:
    """The rows of `data`, which need no labels, with the model's width, index base and kind of labels."""
    keywords = reader.keywords(model.n_features, model.zero_based, model.multilabel)
    options = with_targets(ReadOptions(**keywords, optional_labels=True), model._loss.targets)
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


def score_of(
    model: LinearModel, blocks: Iterable[Block], offset: RowNumbers | None, data: str, detailed: bool
) -> Score:
    score = make_score(model, detailed)
    for y, scores in scored(model, blocks, offset, data):
        score.add(y, scores)
    return score
