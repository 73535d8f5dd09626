"""Reads and writes LIBSVM text.

A file passes through `source` (bytes), `compression`, `lines` (blocks of whole lines in UTF-8) and
`parse` (rows, in threads). `read` joins the rows or hands them on, and `load` is its public face.
"""

from jaguar._libsvm.assemble import Dataset
from jaguar._libsvm.errors import OptionError
from jaguar._libsvm.files import expand
from jaguar._libsvm.load import load_libsvm
from jaguar._libsvm.options import MAX_FEATURES, MAX_LINE_BYTES, ReadOptions
from jaguar._libsvm.read import read_blocks, read_file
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
    "save_libsvm",
]
