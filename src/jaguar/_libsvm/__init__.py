"""Reads and writes LIBSVM text.

A file passes through `source` (bytes), `compression`, `lines` (blocks of whole lines in UTF-8),
`opening` (a header, and the kind of labels) and `parse` (rows, in threads). `files` finds the files,
`read` joins their rows or hands them on, and `load` is the public face.
"""

from jaguar._libsvm.assemble import Dataset
from jaguar._libsvm.errors import OptionError
from jaguar._libsvm.files import expand
from jaguar._libsvm.load import load_libsvm
from jaguar._libsvm.options import MAX_FEATURES, MAX_LINE_BYTES, ReadOptions
from jaguar._libsvm.read import read_blocks, read_file, read_numbers
from jaguar._libsvm.save import save_libsvm

__all__ = [
    "MAX_FEATURES",
    "MAX_LINE_BYTES",
    "Dataset",
    "OptionError",
    "ReadOptions",
    "expand",
    "load_libsvm",
    "read_blocks",
    "read_file",
    "read_numbers",
    "save_libsvm",
]
