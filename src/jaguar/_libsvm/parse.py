"""Parses a source block by block, in threads, and gives every fault its file and line."""

import itertools
from collections.abc import Generator
from contextlib import closing
from functools import partial
from typing import NamedTuple

from jaguar._libsvm.compression import decompressed
from jaguar._libsvm.diagnosis import explain
from jaguar._libsvm.errors import LongLineError, OptionError, UnreadableError
from jaguar._libsvm.lines import narrowed, whole_lines
from jaguar._libsvm.options import ReadOptions
from jaguar._libsvm.source import Source, open_chunks, source_name
from jaguar._libsvm.threads import results_in_order
from jaguar_c.libsvm.text import ParseFault, Parser, Rows


class Block(NamedTuple):
    rows: Rows
    min_index: int
    max_index: int


def parse_blocks(source: Source, options: ReadOptions) -> Generator[Block, None, None]:
    """The source's rows, in order. A block's memory is reused once the next is asked for."""
    threads = options.threads
    window = 1 if threads == 1 else 2 * threads
    parsers = [
        Parser(
            min_index=options.min_index,
            max_index=options.max_index,
            multilabel=options.multilabel,
            query_id=options.query_id,
        )
        for _ in range(window)
    ]
    name, line = source_name(source), 1
    with open_chunks(source, options.progress) as stored, closing(decompressed(stored, threads)) as chunks:
        texts = whole_lines(narrowed(chunks), options.max_line_bytes)
        tasks = (partial(parser.parse, text) for parser, text in zip(itertools.cycle(parsers), texts))
        try:
            with closing(results_in_order(tasks, threads, window)) as results:
                for rows, lines, min_index, max_index in results:
                    line += lines
                    yield Block(rows, min_index, max_index)
        except ParseFault as fault:
            raise explain(fault, f"{name}, line {line + fault.lines}", options) from None
        except LongLineError:
            problem = f"{name}, line {line}: the line is over the limit of {options.max_line_bytes:,} bytes"
            raise OptionError(problem, "max_line_bytes") from None
        except UnreadableError as error:
            raise ValueError(f"{name}: {error}") from None
