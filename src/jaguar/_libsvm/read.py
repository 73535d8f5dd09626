"""Reads a source whole, or block by block in bounded memory."""

import warnings
from collections.abc import Callable, Generator
from contextlib import closing

from jaguar._base.memory import format_size, memory_in_use, memory_limit
from jaguar._base.typing import Floats
from jaguar._libsvm.assemble import Assembler, Dataset
from jaguar._libsvm.files import Sources, sources_name
from jaguar._libsvm.options import ReadOptions
from jaguar._libsvm.parse import parse_blocks
from jaguar._libsvm.source import Source, source_name

_ALWAYS_FITS = 2**24
# The rest of the memory is left to the parser's buffers and to the system.
_USABLE_SHARE = 0.9


def read_file(
    sources: Sources, options: ReadOptions, check: Callable[[int, int, int], None] | None = None
) -> Dataset:
    """All the rows, and the index base that they were read with. `check` sees the counts as they grow."""
    assembler, room = Assembler(options), None
    with closing(parse_blocks(sources, options)) as blocks:
        for block in blocks:
            try:
                assembler.add(block)
            except MemoryError:
                raise _too_many_rows(sources, assembler) from None
            if check is not None:
                check(*assembler.counts)
            # Most systems grant an allocation, and kill the process when it uses too much of it.
            if (held := assembler.nbytes) > _ALWAYS_FITS:
                room = room or _USABLE_SHARE * memory_limit().bytes - max(memory_in_use() - held, 0)
                if held > room:
                    raise _too_many_rows(sources, assembler)
    dataset = assembler.finish()
    _warn_if_dropped(assembler.dropped, sources, options)
    return dataset


def read_blocks(sources: Sources, options: ReadOptions) -> Generator[Dataset, None, None]:
    """The rows in blocks, none of them empty. A warning of dropped features comes after the last."""
    if options.n_features is None or options.zero_based == "auto":
        raise ValueError("reading in blocks needs n_features, and zero_based as True or False")
    dropped = 0
    with closing(parse_blocks(sources, options)) as blocks:
        for block in blocks:
            assembler = Assembler(options)
            assembler.add(block)
            dataset = assembler.finish()
            dropped += assembler.dropped
            if dataset.X.shape[0]:
                yield dataset
    _warn_if_dropped(dropped, sources, options)


def read_numbers(source: Source) -> Floats:
    """A file with one number on each line, such as the rows' weights."""
    options = ReadOptions(labels="numbers", header=False, labels_only=True)
    dataset = read_file(source, options)
    if dataset.X.nnz:
        raise ValueError(f"{source_name(source)} holds rows of LIBSVM data, and not one number on each line")
    return dataset.y


def _too_many_rows(sources: Sources, assembler: Assembler) -> MemoryError:
    return MemoryError(
        f"{sources_name(sources)} does not fit in memory: its first {assembler.counts[0]:,} rows take "
        f"{format_size(assembler.nbytes)}, and {memory_limit()}; open_libsvm streams the rows from disk"
    )


def _warn_if_dropped(dropped: int, sources: Sources, options: ReadOptions) -> None:
    if dropped:
        entries = "1 entry" if dropped == 1 else f"{dropped:,} entries"
        message = (
            f"{sources_name(sources)}: dropped {entries} beyond the {options.n_features:,} features expected"
        )
        warnings.warn(message, stacklevel=4)
