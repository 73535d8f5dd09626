"""Loads a Parquet, CSV or TSV file, or a folder or a pattern of them, as one Arrow table."""

import os
from collections import Counter
from collections.abc import Collection
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet

from jaguar._libsvm.compression import decompressed
from jaguar._libsvm.errors import UnreadableError
from jaguar._libsvm.files import expand
from jaguar._libsvm.source import Source, is_regular_file, open_chunks, source_name
from jaguar._tables.decoding import PARQUET_MAGIC, as_utf8
from jaguar._tables.delimited import Delimited


class Part(NamedTuple):
    name: str
    table: Any
    text: Delimited | None = None  # if it is no Parquet file; then all its cells are text


def load(source: Source, wanted: Collection[str], encoding: str | None) -> tuple[Any, list[Part]]:
    """The whole table, and its parts. The `wanted` names help to find a header."""
    files, name = expand(source), source_name(source)
    try:
        if isinstance(source, str) and os.path.isdir(source) and _is_parquet(files[0]):
            # Arrow also reads the columns that are in the names of its folders.
            parts = [Part(name, _as_pandas_meant(pyarrow.parquet.read_table(source), wanted))]
        else:
            parts = [_load_file(file, wanted, encoding) for file in files]
        for part in parts:
            _check_alike(part, parts[0])
        return pa.concat_tables([part.table for part in parts], promote_options="permissive"), parts
    except (pa.ArrowException, UnreadableError) as error:
        raise ValueError(f"{name} cannot be read as a table: {error}") from None


def _load_file(file: Source, wanted: Collection[str], encoding: str | None) -> Part:
    name, stored = source_name(file), file
    if not _is_parquet(file):
        with open_chunks(file, progress=False) as chunks:
            content = b"".join(decompressed(chunks, 1, file if is_regular_file(file) else None))
        if not content.startswith(PARQUET_MAGIC):
            text = Delimited.of(name, as_utf8(content, encoding, name), wanted)
            return Part(name, text.read(), text)
        stored = pa.BufferReader(content)
    return Part(name, _as_pandas_meant(pyarrow.parquet.ParquetFile(stored).read(), wanted))


def _check_alike(part: Part, first: Part) -> None:
    names = part.table.column_names
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(
            f"{part.name} has more than one column named {repeated[0]!r}; is its header missing?"
        )
    if odd := {*names} ^ {*first.table.column_names}:
        raise ValueError(f"only one of {first.name} and {part.name} has the column {min(odd)!r}")
    if (part.text is None) != (first.text is None):
        raise ValueError(f"only one of {first.name} and {part.name} is a Parquet file")


def _is_parquet(source: Source) -> bool:
    if not is_regular_file(source):
        return False
    with open(source, "rb") as file:
        return file.read(len(PARQUET_MAGIC)) == PARQUET_MAGIC


def _as_pandas_meant(table: Any, wanted: Collection[str]) -> Any:
    """Parquet makes a frame's index a column, and its categories of numbers plain numbers."""
    notes = table.schema.pandas_metadata or {}
    for note in notes.get("columns", ()):
        if (at := table.schema.get_field_index(name := note.get("field_name") or "")) < 0:
            continue
        if name in notes.get("index_columns", ()) and name not in wanted:
            table = table.remove_column(at)
        elif note.get("pandas_type") == "categorical" and pa.types.is_primitive(table[at].type):
            table = table.set_column(at, name, table[at].dictionary_encode())
    return table
