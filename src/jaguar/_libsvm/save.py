"""The public writer."""

import io
import os
import sys
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike

from jaguar._base.atomic import atomic_writer
from jaguar._libsvm.compression import compressor_for
from jaguar._libsvm.split import split_rows
from jaguar_c.libsvm.text import format_rows


def save_libsvm(
    path_or_file: str | os.PathLike[str] | IO[bytes] | IO[str],
    X: Any,
    y: Any,
    *,
    zero_based: bool = False,
    multilabel: bool = False,
    query_id: ArrayLike | None = None,
) -> None:
    """Write a file in the LIBSVM (SVMlight) format, from which `load_libsvm` returns the same data.

    Numbers are converted to 64-bit floats, and written with the fewest digits that read back exactly.

    Parameters
    ----------
    path_or_file : str, path-like or file
        A path, ``"-"`` for standard output, or an open file, which is left open. A path that ends in
        ``.gz``, ``.bz2``, ``.xz`` or ``.zst`` is compressed. A path is replaced only once the new file is
        whole.
    X : array-like or sparse matrix of shape (rows, features)
        Finite real numbers. A sparse matrix keeps its stored zeros, and its repeated entries are summed.
    y : array-like of shape (rows,)
        Finite labels. With `multilabel`, a collection of labels for each row; or a two-dimensional
        NumPy array or sparse matrix of 0 and 1, whose column numbers are the labels.
    zero_based : bool, default False
        Whether the first feature has index 0. LIBSVM and LIBLINEAR expect 1.
    multilabel : bool, default False
        Whether a row has any number of labels.
    query_id : array-like of int of shape (rows,), optional
        A ``qid`` for each row.

    Raises
    ------
    ValueError
        If a number is NaN or infinite, or the lengths differ. Nothing is written then.

    See Also
    --------
    load_libsvm : Read such a file.

    Notes
    -----
    The format has no header, so an explicit zero is written where the shape would otherwise be lost:
    for an empty last column, an empty first column of a zero-based file, and a row that has neither
    labels nor entries.

    Examples
    --------
    >>> import jaguar
    >>> jaguar.save_libsvm("-", [[0.5, 0, 2], [0, 1e-7, 0]], [1, -1])
    1 1:0.5 3:2
    -1 2:1e-07
    """
    if not isinstance(zero_based, bool | np.bool_):
        raise ValueError(f"zero_based must be True or False, not {zero_based!r}")
    blocks = split_rows(X, y, query_id, zero_based=zero_based, multilabel=multilabel)
    texts = _without_header(map(format_rows, blocks), np.shape(X)[0])
    if path_or_file == "-":
        _write_to_file(sys.stdout, texts)
    elif isinstance(path_or_file, str | os.PathLike):
        _write_to_path(os.fspath(path_or_file), texts)
    elif hasattr(path_or_file, "write"):
        _write_to_file(path_or_file, texts)
    else:
        raise TypeError(f"expected a path or an open file, not {type(path_or_file).__name__}")


def _without_header(texts: Iterator[bytes], height: int) -> Iterator[bytes]:
    """A first row of zeros whose label counts the other rows would be read as a header, but for a sign."""
    first = next(texts, b"")
    yield b"+" + first if height > 2 and first.startswith(b"%d\n" % (height - 1)) else first
    yield from texts


def _write_to_path(path: str, texts: Iterator[bytes]) -> None:
    compressor = compressor_for(path)
    with atomic_writer(path) as file:
        for text in texts:
            file.write(compressor.compress(text) if compressor else text)
        if compressor:
            file.write(compressor.flush())


def _write_to_file(file: IO[Any], texts: Iterator[bytes]) -> None:
    # Wrappers such as tempfile's are no TextIOBase, but pass its attributes on.
    takes_str = isinstance(file, io.TextIOBase) or hasattr(file, "encoding")
    for text in texts:
        file.write(text.decode() if takes_str else text)
