"""Checks a user's targets, labels, weights and offsets, and leaves out the rows with no weight."""

import itertools
import reprlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from jaguar._base import checks
from jaguar._base.memory import format_size, memory_limit
from jaguar._base.typing import Floats, Integers
from jaguar._problem.data import Data, relative_weights
from jaguar._problem.input import check_matrix
from jaguar._problem.matrix_kinds import as_matrix

ClassWeight: TypeAlias = Mapping[Any, float] | str | None

_BYTES_PER_FEATURE = 64  # the least that any method keeps
_BYTES_PER_WEIGHT = 16  # of a further class: in its result, and in the model
_ALWAYS_FITS = 10**7  # bytes, for which looking up the limit would take longer than a small fit
_MISSING = "y has missing labels (None or NaN)"


@dataclass(frozen=True, eq=False)
class Sample:
    """A user's rows, checked but all still there, in their order."""

    X: Any
    y: Any  # a vector, or a sparse 0/1 matrix of several labels in a row
    weights: Floats
    offset: Floats | None

    @property
    def kept(self) -> Integers:
        """The rows that a fit uses."""
        return np.flatnonzero(self.weights != 0).astype(np.int64, copy=False)

    def take(self, rows: Integers) -> "Sample":
        offset = None if self.offset is None else self.offset[rows]
        return Sample(self.X[rows], self.y[rows], self.weights[rows], offset)


def check_rows(
    matrix: Any, y: Any, sample_weight: ArrayLike | None, offset: ArrayLike | None = None, columns: int = 1
) -> Sample:
    """The matrix has been checked, and so has a y of several `columns`."""
    targets = y if sparse.issparse(y) else as_labels(y)
    rows, features = matrix.shape
    check_shape(rows, features)
    if not sparse.issparse(targets) and targets.ndim != min(columns, 2):
        raise ValueError(f"y must have one entry for each row, but its shape is {targets.shape}")
    if targets.shape[0] != rows:
        raise ValueError(f"X and y differ in length: X has {rows} rows and y has {targets.shape[0]}")
    weights = np.ones(rows) if sample_weight is None else checks.weights("sample_weight", sample_weight, rows)
    check_has_weight(bool(weights.any()))
    return Sample(matrix, targets, weights, None if offset is None else check_offset(offset, rows))


def target_matrix(y: Any, count: int) -> Floats:
    """A column for each of several targets, which may be infinite, as the limit of a censored value is."""
    checks.none_missing("y", y)
    try:
        targets = np.array(y, np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"y must be a matrix of numbers, with a column for each target: {error}") from None
    if targets.shape[1:] != (count,):
        raise ValueError(
            f"the loss takes {count} targets, so y must have the shape (rows, {count}), as "
            f"numpy.column_stack makes it, and not {targets.shape}"
        )
    if np.isnan(targets).any():
        raise ValueError("y contains NaN; a limit that is not there is -inf or inf")
    return targets


def label_order(y: Any) -> list[Any] | None:
    """The levels of a categorical y of pandas, polars or Arrow, if somebody has put them in order."""
    kind = getattr(y, "dtype", getattr(y, "type", None))
    if hasattr(kind, "index_type") and getattr(kind, "ordered", False):
        return list(getattr(y, "combine_chunks", lambda: y)().dictionary.to_pylist())
    if (levels := getattr(kind, "categories", None)) is None or not hasattr(levels, "to_list"):
        return None
    order = list(levels.to_list())
    return order if getattr(kind, "ordered", True) or order != sorted(order, key=str) else None


def check_shape(rows: int, features: int) -> None:
    if rows == 0 or features == 0:
        raise ValueError(f"X has no {'rows' if rows == 0 else 'features'}: its shape is {rows, features}")
    check_memory(features)


def check_has_weight(has_weight: bool) -> None:
    if not has_weight:
        raise ValueError("sample_weight is all zero: at least one weight must be non-zero")


def check_has_classes(classes: NDArray[Any]) -> None:
    if classes.size < 2:
        found = f"only one class, {classes.tolist()[0]!r}" if classes.size else "no class"
        raise ValueError(f"y has {found}, among the rows with weight; classification needs at least two")


def known_classes(found: NDArray[Any], known: NDArray[Any]) -> NDArray[Any]:
    """Returns `known`, the sorted classes of a model, if they include those that were `found` in y."""
    if unknown := [*{*found.tolist()} - {*known.tolist()}]:
        raise ValueError(
            f"y has the label {min(unknown, key=str)!r}, which is not among the model's classes, "
            f"{reprlib.repr(known.tolist())}"
        )
    return known


def as_labels(y: ArrayLike) -> NDArray[Any]:
    """y as an array, and one column as a vector. Refuses the gaps that NumPy's conversion would hide."""
    labels = np.asarray(y)
    if checks.has_nulls(y):
        raise ValueError("y has missing labels (null or masked entries)")
    if labels.dtype.kind in "US" and not isinstance(y, np.ndarray):
        check_none_missing(np.asarray(y, dtype=object))  # among strings, NaN has become "nan"
    return labels[:, 0] if labels.ndim == 2 and labels.shape[1] == 1 else labels


def group_codes(name: str, groups: Any, rows: int) -> Integers:
    try:
        labels = as_labels(groups)
        check_none_missing(labels.astype(object) if labels.dtype.kind == "f" else labels)
        codes = np.unique(labels, return_inverse=True)[1]
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold labels that sort, with none missing") from None
    if labels.shape != (rows,):
        raise ValueError(
            f"{name} must have an entry for each of {rows} rows, but its shape is {labels.shape}"
        )
    return codes.astype(np.int64)


def mark_label_sets(sets: Iterable[Iterable[Any]]) -> tuple[NDArray[Any], Any]:
    """The labels that occur in a collection for each row, and a 0/1 CSR matrix of them."""
    rows = [sorted(set(labels)) for labels in sets]
    names, columns = np.unique(as_labels(list(itertools.chain(*rows))), return_inverse=True)
    arrays = np.ones(columns.size), columns, np.cumsum([0, *map(len, rows)])
    return names, sparse.csr_matrix(arrays, shape=(len(rows), names.size))


def label_matrix(y: Any) -> Any:
    """A checked CSR copy of a dense or sparse 0/1 matrix."""
    advice = f"y has {y.shape[1]} columns, so it must be a matrix of 0 and 1 that marks each row's labels"
    try:
        matrix = sparse.csr_matrix(check_matrix(y), dtype=np.float64, copy=True)
    except ValueError:
        raise ValueError(advice) from None
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if (matrix.data != 1).any():
        raise ValueError(f"{advice}; regression takes one number for each row")
    return matrix


def check_none_missing(labels: NDArray[Any]) -> None:
    if labels.dtype.kind in "mM" and np.isnat(labels).any():
        raise ValueError(_MISSING)
    if labels.dtype.kind in "OT":
        try:
            is_missing = any(label is None or label != label for label in labels.ravel().tolist())
        except TypeError:  # pandas' NA is neither equal to itself nor unequal
            is_missing = True
        if is_missing:
            raise ValueError(_MISSING)


def check_offset(offset: ArrayLike, rows: int) -> Floats:
    """A number for each row, or a matrix with a column for each output. One number stands for all."""
    array = checks.finite_array("offset", offset)
    if array.ndim == 0:
        return np.full(rows, array)
    if array.ndim > 2 or len(array) != rows:
        raise ValueError(f"offset must have an entry for each of {rows} rows, but its shape is {array.shape}")
    return array.ravel() if array.size == rows else array


def check_offset_fits(shape: tuple[int, ...], outputs: int) -> None:
    if len(shape) == 2 and shape[1] != outputs:
        raise ValueError(f"offset has {shape[1]} columns, and must have one for each of {outputs} outputs")


def check_memory(features: int, outputs: int = 1) -> None:
    """One stray index can make a tiny matrix so wide that the system would kill the process."""
    needed = features * (_BYTES_PER_FEATURE + _BYTES_PER_WEIGHT * (outputs - 1))
    if needed > _ALWAYS_FITS and needed > (limit := memory_limit()).bytes:
        each = f" for each of {outputs:,} classes" if outputs > 1 else ""
        raise MemoryError(
            f"X has {features:,} features{each}, which need over {format_size(needed)}, and {limit}; "
            "renumber the features or hash them into fewer"
        )


def weighted_by_class(rows: Sample, class_weight: ClassWeight) -> Sample:
    """The rows with each weight multiplied by that of its class."""
    if class_weight is None:
        return rows
    kept, weights = rows.kept, rows.weights.copy()
    classes, codes = _find_classes(rows.y[kept])
    totals = np.bincount(codes, weights[kept]).astype(np.float64)
    weights[kept] *= class_factors(class_weight, rows.y, classes, totals)[codes]
    return replace(rows, weights=weights)


def class_factors(
    class_weight: ClassWeight, y: NDArray[Any], classes: NDArray[Any], totals: Floats
) -> Floats:
    """The factor of each of `classes`, whose rows weigh `totals`. `y` may hold further labels."""
    if isinstance(class_weight, str) and class_weight == "balanced":
        return np.asarray(totals.mean() / totals)
    if not isinstance(class_weight, Mapping):
        raise ValueError(f"class_weight must be 'balanced', a dict or None, not {class_weight!r}")
    labels = classes.tolist()
    # A fold of cross-validation may lack a class, so a spare key is a mistake only beside a missing one.
    if any(label not in class_weight for label in labels):
        present = set(np.unique(y).tolist())
        if unknown := [label for label in class_weight if label not in present]:
            raise ValueError(f"class_weight has the label {unknown[0]!r}, which is not in y")
    return checks.weights("class_weight", [class_weight.get(label, 1.0) for label in labels], classes.size)


def regression_data(rows: Sample) -> Data:
    _check_one_label(rows)
    return _data(rows, (rows.y if rows.y.ndim > 1 else checks.finite_array("y", rows.y))[rows.kept])


def classification_data(rows: Sample, keep_classes: bool = False, known: NDArray[Any] | None = None) -> Data:
    """The last class against the rest. A class whose rows have no weight is dropped, unless it is kept."""
    _check_one_label(rows)
    kept = rows.kept
    classes, codes = _find_classes(rows.y if keep_classes else rows.y[kept])
    if known is not None:
        codes, classes = np.searchsorted(known_classes(classes, known), classes)[codes], known
        codes = codes.astype(np.min_scalar_type(classes.size))
    check_has_classes(classes if kept.size else classes[:0])
    codes = codes[kept] if keep_classes else codes
    return replace(_data(rows, np.empty(0), codes), classes=classes).against_rest(classes.size - 1)


def multilabel_data(rows: Sample, classes: NDArray[Any]) -> Data:
    """With no label set. Each output puts its own column of y in place of the targets."""
    return replace(
        _data(rows, np.full(rows.kept.size, -1.0)), classes=classes, labels=rows.y[rows.kept].tocsc()
    )


def _data(rows: Sample, targets: Floats, codes: NDArray[np.unsignedinteger[Any]] | None = None) -> Data:
    kept = rows.kept
    some = None if kept.size == rows.weights.size else kept
    offset = None if rows.offset is None else rows.offset[kept]
    return Data(
        as_matrix(rows.X, some),
        targets,
        relative_weights(rows.weights[kept], codes),
        offset,
        codes,
        kept=some,
    )


def _check_one_label(rows: Sample) -> None:
    if sparse.issparse(rows.y):
        raise ValueError(
            f"y must have one entry for each row, but is a sparse matrix of shape {rows.y.shape}"
        )


def _find_classes(labels: NDArray[Any]) -> tuple[NDArray[Any], NDArray[np.unsignedinteger[Any]]]:
    if labels.dtype.kind in "fc":
        checks.finite_array("y", labels)
    check_none_missing(labels)
    try:
        classes = np.unique(labels)
    except TypeError:
        raise ValueError("y has labels of mixed types, which do not sort") from None
    # NumPy sorts narrow integers in linear time.
    return classes, np.searchsorted(classes, labels).astype(np.min_scalar_type(classes.size))
