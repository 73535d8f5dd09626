"""Reads a source whole, or block by block in bounded memory."""

import warnings
from collections.abc import Generator
from contextlib import closing

from jaguar._libsvm.assemble import Assembler, Dataset
from jaguar._libsvm.options import ReadOptions
from jaguar._libsvm.parse import parse_blocks
from jaguar._libsvm.source import Source, source_name


def read_file(source: Source, options: ReadOptions) -> Dataset:
    """All the rows, and the index base that they were read with."""
    assembler = Assembler(options)
    with closing(parse_blocks(source, options)) as blocks:
        for block in blocks:
            assembler.add(block)
    dataset = assembler.finish()
    _warn_if_dropped(assembler.dropped, source, options)
    return dataset


def read_blocks(source: Source, options: ReadOptions) -> Generator[Dataset, None, None]:
    """The rows in blocks, none of them empty. A warning of dropped features comes after the last."""
    if options.n_features is None or options.zero_based == "auto":
        raise ValueError("reading in blocks needs n_features, and zero_based as True or False")
    dropped = 0
    with closing(parse_blocks(source, options)) as blocks:
        for block in blocks:
            assembler = Assembler(options)
            assembler.add(block)
            dataset = assembler.finish()
            dropped += assembler.dropped
            if dataset.X.shape[0]:
                yield dataset
    _warn_if_dropped(dropped, source, options)


def _warn_if_dropped(dropped: int, source: Source, options: ReadOptions) -> None:
    if dropped:
        entries = "1 entry" if dropped == 1 else f"{dropped:,} entries"
        message = (
            f"{source_name(source)}: dropped {entries} beyond the {options.n_features:,} features expected"
        )
        warnings.warn(message, stacklevel=4)
