"""Parses sources block by block, in threads, and gives every fault its file and line."""

import dataclasses
import itertools
import os
import warnings
from collections.abc import Generator, Iterable
from contextlib import closing
from functools import partial
from typing import NamedTuple

import numpy as np

from jaguar._libsvm.diagnosis import explain
from jaguar._libsvm.errors import LongLineError, OptionError, UnreadableError
from jaguar._libsvm.files import Sources, expand
from jaguar._libsvm.lines import open_texts
from jaguar._libsvm.opening import Header, Opening
from jaguar._libsvm.options import ReadOptions
from jaguar._libsvm.source import Source, is_regular_file, source_name
from jaguar._libsvm.threads import results_in_order
from jaguar_c.libsvm.text import ParseFault, Parser, Rows

# Words are remembered to tell a later file's first row from a title. More than these are names of rows.
_MOST_KNOWN_WORDS = 2**16
# A file of fewer bytes is read before a thread has started.
_WORTH_THREADS = 2**15


class Block(NamedTuple):
    rows: Rows
    min_index: int
    max_index: int
    words: list[str] | None
    """Where labels are text, `rows.labels` are positions in this list."""
    lines: int
    blank_lines: int
    """Those that come before a row without a label, where one may stand for a row of zeros."""


def parse_blocks(sources: Sources, options: ReadOptions) -> Generator[Block, None, None]:
    """The rows of each file in turn. A block's memory is reused once the next is asked for."""
    labels, known_words = options.labels, set(options.known_words)
    for source in expand(sources):
        is_small = is_regular_file(source) and os.path.getsize(source) < _WORTH_THREADS
        n_jobs = 1 if is_small else options.n_jobs
        file_options = dataclasses.replace(options, labels=labels, known_words=known_words, n_jobs=n_jobs)
        with closing(_parse_file(source, file_options)) as blocks:
            for block in blocks:
                if not np.isnan(block.rows.labels).all():  # The first labels decide for all the files.
                    labels = "numbers" if block.words is None else "text"
                if block.words and len(known_words) < _MOST_KNOWN_WORDS:
                    known_words.update(block.words)
                yield block


def _parse_file(source: Source, options: ReadOptions) -> Generator[Block, None, None]:
    name, line, height, max_index, blank_lines = source_name(source), 1, 0, -1, 0
    try:
        with open_texts(source, options, progress=options.progress) as texts:
            opening = Opening(texts)
            header = opening.take_header(source, options) if options.header else None
            has_words = opening.has_words(options)
            with closing(_parse_texts(opening, options, has_words)) as blocks:
                for block in blocks:
                    if options.targets > 1:
                        block = _with_targets(block, options.targets, name, height)
                    line += block.lines
                    blank_lines += block.blank_lines
                    height += len(block.rows.entry_starts) - 1
                    max_index = max(max_index, block.max_index)
                    yield block
    except ParseFault as fault:
        raise explain(fault, f"{name}, line {line + fault.lines}", options, has_words) from None
    except LongLineError:
        problem = f"{name}, line {line}: the line is over the limit of {options.max_line_bytes:,} bytes"
        raise OptionError(problem, "max_line_bytes") from None
    except UnreadableError as error:
        raise ValueError(f"{name}: {error}") from None
    if header is not None:
        _check_header(header, name, height, max_index)
    if blank_lines:
        message = f"{name}: blank lines were skipped; a row with no label and no features is written as '?'"
        warnings.warn(message, stacklevel=1)


def _parse_texts(texts: Iterable[bytes], options: ReadOptions, words: bool) -> Generator[Block, None, None]:
    threads = options.threads
    window = 1 if threads == 1 else 2 * threads
    parsers = [
        Parser(
            min_index=options.min_index,
            max_index=options.max_index,
            multilabel=options.has_commas,
            query_id=options.query_id,
            words=words,
            optional_labels=options.optional_labels,
            infinite_labels=options.targets > 1,
        )
        for _ in range(window)
    ]
    tasks = (partial(_parse, parser, text) for parser, text in zip(itertools.cycle(parsers), texts))
    return results_in_order(tasks, threads, window)


def _parse(parser: Parser, text: bytes) -> Block:
    return Block(*parser.parse(text))


def _with_targets(block: Block, count: int, name: str, rows_before: int) -> Block:
    """With `count` labels for each row. One that may lack its labels gets as many NaN."""
    starts, labels = block.rows.label_starts, block.rows.labels
    counts = np.diff(starts)
    is_missing = (counts == 1) & np.isnan(np.append(labels, 0.0)[starts[:-1]])
    if (wrong := np.flatnonzero((counts != count) & ~is_missing)).size:
        raise ValueError(
            f"{name}, row {rows_before + wrong[0] + 1}: the loss takes {count} targets, and the row has "
            f"{counts[wrong[0]]}; write them with commas between, as in '5.2,1 3:0.5'"
        )
    rows = Rows(
        label_starts=count * np.arange(starts.size, dtype=np.int64),
        labels=np.repeat(labels, np.where(np.isnan(labels), count, 1)),
        **{name: getattr(block.rows, name) for name in ("query_ids", "entry_starts", "indices", "values")},
    )
    return block._replace(rows=rows)


def _check_header(header: Header, name: str, height: int, max_index: int) -> None:
    if height != header.rows:
        raise ValueError(
            f"{name}: the first line counts {header.rows:,} rows, but {height:,} follow; the file may be "
            "cut off, and if not, start that line with '#'"
        )
    if header.features is not None and max_index > header.features:
        raise ValueError(
            f"{name}: the first line counts {header.features:,} features, but the index {max_index:,} "
            "is used; if the rows are right, start that line with '#'"
        )
