"""Checks the paths that a command will write, before its work begins."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from typing import BinaryIO

from jaguar._base.atomic import atomic_writer, check_writable
from jaguar._libsvm import MAX_FEATURES, ReadOptions, read_blocks


def check_outputs(outputs: Mapping[str, str | None], inputs: Mapping[str, str | None]) -> None:
    """Each maps an argument's name to its path. No output may replace an input, another output or data."""
    taken = {name: path for name, path in inputs.items() if path is not None and path != "-"}
    for name, path in outputs.items():
        if path is None or path == "-":
            continue
        for other, other_path in taken.items():
            if _is_same_file(path, other_path):
                raise ValueError(f"{path} is given as both {other} and {name}, and would be overwritten")
        check_writable(path)
        if _holds_rows(path):
            raise ValueError(f"{path} holds LIBSVM data, which {name} would overwrite; give another path")
        taken[name] = path


@contextmanager
def open_output(path: str) -> Iterator[BinaryIO]:
    if path == "-":
        yield sys.stdout.buffer
    else:
        with atomic_writer(path) as file:
            yield file


def _is_same_file(first: str, second: str) -> bool:
    if os.path.exists(first) and os.path.exists(second):
        return os.path.isfile(first) and os.path.samefile(first, second)
    return os.path.realpath(first) == os.path.realpath(second)


def _holds_rows(path: str) -> bool:
    """`jaguar train train.svm test.svm` is an easy slip, and must not cost the test set."""
    if os.path.isfile(path):
        options = ReadOptions(n_features=MAX_FEATURES + 1, zero_based=True, multilabel=True, n_jobs=1)
        with suppress(ValueError, OSError), closing(read_blocks(path, options)) as blocks:
            for block in blocks:
                return bool(block.X.nnz)
    return False
