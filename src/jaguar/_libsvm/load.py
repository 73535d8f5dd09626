"""The public reader."""

from typing import Any, Literal, TypedDict, Unpack, overload

from numpy.typing import NDArray
from scipy import sparse

from jaguar._base.typing import Integers
from jaguar._libsvm.assemble import LabelSets
from jaguar._libsvm.files import Sources
from jaguar._libsvm.options import MAX_FEATURES, MAX_LINE_BYTES, ReadOptions
from jaguar._libsvm.read import read_file


class _Keywords(TypedDict, total=False):
    """The keywords that have no bearing on the type of the result."""

    n_features: int | None
    zero_based: bool | Literal["auto"]
    max_features: int
    max_line_bytes: int
    n_jobs: int | None
    progress: bool


@overload
def load_libsvm(
    path_or_file: Sources,
    *,
    multilabel: Literal[False] = False,
    query_id: Literal[False] = False,
    **keywords: Unpack[_Keywords],
) -> tuple[sparse.csr_matrix, NDArray[Any]]: ...
@overload
def load_libsvm(
    path_or_file: Sources,
    *,
    multilabel: Literal[True],
    query_id: Literal[False] = False,
    **keywords: Unpack[_Keywords],
) -> tuple[sparse.csr_matrix, LabelSets]: ...
@overload
def load_libsvm(
    path_or_file: Sources,
    *,
    multilabel: Literal[False] = False,
    query_id: Literal[True],
    **keywords: Unpack[_Keywords],
) -> tuple[sparse.csr_matrix, NDArray[Any], Integers]: ...
@overload
def load_libsvm(
    path_or_file: Sources, *, multilabel: bool = False, query_id: bool = False, **keywords: Unpack[_Keywords]
) -> tuple[Any, ...]: ...
def load_libsvm(
    path_or_file: Sources,
    *,
    n_features: int | None = None,
    zero_based: bool | Literal["auto"] = "auto",
    multilabel: bool = False,
    query_id: bool = False,
    max_features: int = MAX_FEATURES,
    max_line_bytes: int = MAX_LINE_BYTES,
    n_jobs: int | None = None,
    progress: bool = False,
) -> tuple[Any, ...]:
    """Read a file in the LIBSVM (SVMlight) format.

    Each line is ``label [qid:id] index:value ... [# comment]``. Every number becomes the nearest
    64-bit float, whatever the locale. A first line that counts the rows is a header.

    Parameters
    ----------
    path_or_file : str, path-like, file, or a list of them
        A path, ``"-"`` for standard input, or an open file, which is left open. A folder or a pattern
        stands for its files in sorted order, without names that start with ``.`` or ``_``. gzip, bzip2,
        xz, Zstandard and a zip of one data file are recognised by their content.
    n_features : int, optional
        The number of columns, by default as many as the largest index needs. Give the width of the
        training set when you read a test set: a narrower file is padded, and a wider one loses the
        extra features, with a warning.
    zero_based : bool or "auto", default "auto"
        Whether the first feature has index 0 or 1. ``"auto"`` takes a file as zero-based if it uses
        index 0. A zero-based test set may not, so give the base when you read one.
    multilabel : bool, default False
        Whether a row has any number of labels, with commas between them.
    query_id : bool, default False
        Whether to return the ``qid`` that every row must then have. Otherwise it is skipped.
    max_features : int, default 2**30
        The largest index accepted, unless `n_features` is larger. It keeps one stray index from
        making a matrix so wide that no model of it fits in memory.
    max_line_bytes : int, default 2**26
        The longest line accepted.
    n_jobs : int, optional
        The number of threads that parse, and that decompress bzip2. ``None`` and -1 mean one for each
        core, up to 8.
    progress : bool, default False
        Whether to show a progress bar on standard error.

    Returns
    -------
    X : scipy.sparse.csr_matrix of float64
        The features, with sorted indices. Zeros that the file spells out are stored.
    y : ndarray, or list of tuples
        The labels: float64, or strings if they are words. With `multilabel`, a sorted tuple for each row.
    qid : ndarray of int64
        The query ids, only with `query_id`.

    Raises
    ------
    ValueError
        If the file is malformed, cut off or past a limit. The message gives the file, the line,
        the token and the likely cause.

    See Also
    --------
    save_libsvm : Write such a file.

    Examples
    --------
    >>> import io, jaguar
    >>> X, y = jaguar.load_libsvm(io.StringIO("+1 1:0.5 3:2\\n-1 2:1\\n"))
    >>> X.toarray().tolist(), y.tolist()
    ([[0.5, 0.0, 2.0], [0.0, 1.0, 0.0]], [1.0, -1.0])
    """
    options = ReadOptions(
        n_features=n_features,
        zero_based=zero_based,
        multilabel=multilabel,
        query_id=query_id,
        max_features=max_features,
        max_line_bytes=max_line_bytes,
        n_jobs=n_jobs,
        progress=progress,
    )
    dataset = read_file(path_or_file, options)
    y = dataset.label_sets if multilabel else dataset.y
    return (dataset.X, y, dataset.query_ids) if query_id else (dataset.X, y)
