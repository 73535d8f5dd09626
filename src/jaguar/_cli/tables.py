"""Parquet, CSV and TSV files on the command line: their flags, and the part that each column plays."""

import re
import warnings
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import click
import numpy as np

from jaguar._cli.arguments import FILE, Flags, Names, together
from jaguar._cli.labels import as_read
from jaguar._libsvm import expand
from jaguar._libsvm.compression import decompressed
from jaguar._libsvm.errors import UnreadableError
from jaguar._libsvm.source import Source, open_chunks, peek
from jaguar._libsvm.tokens import NUMBER
from jaguar._models.model import LinearModel
from jaguar._tables.decoding import PARQUET_MAGIC, unicode_encoding

if TYPE_CHECKING:
    from jaguar._tables.files import TableFile

_HEAD_BYTES, _TITLE_LINES = 1 << 16, 50
_LIBSVM_LINE = re.compile(rf"(?:^|\s)(?:\d+|qid):\S+\s*(?:#|$)|^\s*(?:{NUMBER}(?:[\s,]+|$))+$")
# Where a model notes the columns that it was trained with.
COLUMN_SETTINGS = "target", "weights_column", "offset_column"
_POINTS = {"point": ".", "comma": ",", None: None}
_LEVELS_SHOWN = 12


class ColumnOrFile(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    """A file must exist, unless the rows may come from a table that has such a column."""

    name = "file|column"

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        is_update = ctx is not None and isinstance(ctx.params.get("update"), str)
        return value if is_update or has_target(ctx) else FILE.convert(value, param, ctx)


def has_target(ctx: click.Context | None) -> bool:
    return ctx is not None and isinstance(ctx.params.get("target"), str)


table_flags = together(
    # It is eager because it changes what other flags mean.
    click.option("--target", metavar="COLUMN", is_eager=True, help="The column of a table to predict."),
    click.option("--decimal", type=Names("point", "comma"), help="A table's decimal mark, if it is unclear."),
    click.option("--encoding", metavar="NAME", help="A table's encoding, if it is not UTF-8 or UTF-16."),
)


@dataclass
class TableFlags(Flags):
    target: str | None
    decimal: str | None
    encoding: str | None

    def open(self, source: Source, wanted: Iterable[str | None]) -> "TableFile":
        try:
            from jaguar._tables.files import TableFile
        except ImportError as error:
            raise ValueError(f"a table needs {error.name}: pip install 'jaguar-c[tables]'") from None
        return TableFile(
            source, [*filter(None, [self.target, *wanted])], self.encoding, _POINTS[self.decimal]
        )


class TableRows(NamedTuple):
    X: Any
    y: Any
    file: "TableFile"
    label_order: list[Any] | None = None


def read_for_training(
    data: str,
    flags: TableFlags,
    categorical: Iterable[str],
    drop: Iterable[str],
    others: Collection[str],
    classifies: bool,
    count: int,
) -> TableRows:
    """`others` may name the columns of weights, offsets and groups, which are no features.

    The loss takes `count` targets.
    """
    assert flags.target is not None
    file = flags.open(data, split_names([flags.target, *categorical, *drop, *others]))
    targets = _target_columns(file, flags.target, count)
    levelled, dropped = (
        {file.find(name, flag) for name in split_names(names, file.names)}
        for flag, names in (("--categorical", categorical), ("--drop", drop))
    )
    dropped |= {*targets, *(file.find(name, "") for name in others if file.has(name))}
    if not (names := [name for name in file.names if name not in dropped]):
        raise ValueError(f"{file.name} has no column left for a feature")
    y = file.labels(targets[0], targets[0] in levelled or None) if classifies else file.targets(targets)
    columns = {name: file.categories(name) if name in levelled else file.feature(name) for name in names}
    return TableRows(file.of(columns), y, file, file.order_of(targets[0]) if y.dtype.kind == "U" else None)


def read_for_model(
    model: LinearModel,
    source: Source,
    flags: TableFlags,
    others: Iterable[str | None],
    needs_target: bool = False,
) -> TableRows:
    """The model's columns, found by name, and the target's if it is there."""
    names, target = model.feature_names or [], flags.target or model.settings.get("target")
    file, columns = flags.open(source, [*names, *split_names([target or ""]), target, *others]), {}
    for name in names:
        found, levels = file.find(name, "the model"), model._levels.get(name)
        if found != name and found in [*names, target]:
            raise ValueError(f"{file.name} has no column {name!r} for the model")
        columns[name] = file.numbers(found) if levels is None else file.categories(found, levels)
    y = np.full(file.rows, np.nan)
    if target is not None and (
        needs_target or flags.target or all(map(file.has, split_names([target], file.names)))
    ):
        targets = _target_columns(file, target, model._loss.targets)
        has_words = model.classes is not None and as_read(model.classes).dtype.kind == "U"
        y = (
            file.labels(targets[0], True, allows_gaps=not needs_target)
            if has_words
            else file.targets(targets, allows_gaps=not needs_target)
        )
    return TableRows(file.of(columns), y, file)


def _target_columns(file: "TableFile", given: str, count: int) -> list[str]:
    if len(names := split_names([given], file.names if count == 1 else ())) != count:
        needed = (
            "one column" if count == 1 else f"{count} columns, with commas between, as in --target time,event"
        )
        raise ValueError(f"--target names {len(names)}, and the loss takes {needed}")
    return [file.find(name, "--target") for name in names]


def is_table_for(model: LinearModel, source: Source) -> bool:
    """A model with names takes LIBSVM text too, so a header or else the first line decides."""
    if model.feature_names is None:
        return False
    head = b""
    with suppress(UnreadableError), open_chunks(expand(source)[0], False) as chunks:
        head = peek(decompressed(chunks, 1), _HEAD_BYTES)[0]
    if head.startswith(PARQUET_MAGIC):
        return True
    lines = head.decode(unicode_encoding(head), "replace").splitlines()
    if any(
        {cell.strip(' "') for cell in re.split(r"[,;\t|]", line)} >= {*model.feature_names}
        for line in lines[:_TITLE_LINES]
    ):
        return True
    line = next((line for line in map(str.strip, lines) if line and not line.startswith("#")), "")
    return bool(re.search(r"[\s,;|]", line)) and not _LIBSVM_LINE.search(line)  # A word alone is a label.


def warn_of_alphabetical_order(names: Iterable[str], levels: Any, table: Any) -> None:
    """Text has no order of its own, and that of the alphabet may not be the one that is meant."""
    for name in names:
        words = [level for level in levels.get(name, ()) if isinstance(level, str)]
        if not all(re.fullmatch(NUMBER, word) for word in words) and not table[name].type.ordered:
            shown = ", ".join(words[:_LEVELS_SHOWN]) + ", ..." * (len(words) > _LEVELS_SHOWN)
            warnings.warn(f"the levels of {name!r} are taken in the order {shown}", stacklevel=1)


def as_cell(label: str) -> str:
    """A label that a spreadsheet keeps as one cell of text, and does not run as a formula."""
    if label.lstrip().startswith(("=", "+", "-", "@")) and not re.fullmatch(NUMBER, label):
        label = f"'{label}"
    return '"' + label.replace('"', '""') + '"' if re.search(r'[,;"]', label) else label


def split_names(lists: Iterable[str], whole: Collection[str] = ()) -> list[str]:
    """Names with commas between. One of `whole` may have a comma itself."""
    return [name for each in lists for name in ([each] if each in whole else each.split(",")) if name]
