"""Checks a user's targets, labels and weights, and leaves out the rows with no weight."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaguar._base import checks
from jaguar._base.typing import Floats
from jaguar._problem.data import Data
from jaguar._problem.input import check_matrix
from jaguar._problem.matrix import Matrix

_BYTES_PER_FEATURE = 64  # the least that any method keeps


def regression_data(X: Any, y: ArrayLike, sample_weight: ArrayLike | None) -> Data:
    matrix, targets, weights = _check_rows(X, y, sample_weight)
    kept = weights > 0
    return Data(_rows_of(matrix, kept), checks.finite_array("y", targets)[kept], _relative(weights[kept]))


def classification_data(
    X: Any,
    y: ArrayLike,
    sample_weight: ArrayLike | None,
    class_factors: Callable[[NDArray[Any], Floats], Floats] | None = None,
) -> Data:
    """The last class against the rest. `class_factors(classes, their total weights)` scales each class."""
    matrix, labels, weights = _check_rows(X, y, sample_weight)
    classes, codes = _find_classes(labels[weights > 0])
    if class_factors is not None:
        factors = class_factors(classes, np.bincount(codes, weights[weights > 0]).astype(np.float64))
        weights[weights > 0] *= factors[codes]
        classes, codes = _find_classes(labels[weights > 0])
    kept = weights > 0
    # The weights are summed by class, since their last digits identify a checkpoint.
    relative = _relative(weights[kept], np.argsort(codes, kind="stable"))
    data = Data(_rows_of(matrix, kept), np.empty(0), relative, classes=classes, codes=codes)
    return data.against_rest(classes.size - 1)


def _rows_of(matrix: Any, kept: NDArray[np.bool_]) -> Matrix:
    return Matrix(matrix, None if kept.all() else np.flatnonzero(kept).astype(np.int64))


def _check_rows(X: Any, y: ArrayLike, sample_weight: ArrayLike | None) -> tuple[Any, NDArray[Any], Floats]:
    matrix, targets = check_matrix(X), np.asarray(y)
    rows, features = matrix.shape
    if rows == 0 or features == 0:
        raise ValueError(f"X has no {'rows' if rows == 0 else 'features'}: its shape is {matrix.shape}")
    _check_memory(features)
    if targets.ndim == 2 and targets.shape[1] == 1:
        targets = targets[:, 0]
    if targets.ndim != 1:
        raise ValueError(f"y must have one entry for each row, but its shape is {targets.shape}")
    if targets.size != rows:
        raise ValueError(f"X and y differ in length: X has {rows} rows and y has {targets.size}")
    weights = np.ones(rows) if sample_weight is None else checks.weights("sample_weight", sample_weight, rows)
    if not weights.any():
        raise ValueError("sample_weight is all zero: at least one weight must be non-zero")
    return matrix, targets, weights


def _check_memory(features: int) -> None:
    """One stray index can make a tiny matrix so wide that the system would kill the process."""
    if hasattr(os, "sysconf"):
        needed, installed = (
            features * _BYTES_PER_FEATURE,
            os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"),
        )
        if needed > installed > 0:
            raise MemoryError(
                f"X has {features:,} features, which need over {needed / 1e9:,.0f} GB, and this machine has "
                f"{installed / 1e9:,.0f} GB; renumber the features or hash them into fewer"
            )


def _find_classes(labels: NDArray[Any]) -> tuple[NDArray[Any], NDArray[np.unsignedinteger[Any]]]:
    if labels.dtype.kind in "fc":
        checks.finite_array("y", labels)
    try:
        classes = np.unique(labels)
        if any(label is None or label != label for label in classes if labels.dtype == object):
            raise TypeError
    except TypeError:
        raise ValueError("y has missing labels (None or NaN), or labels of mixed types") from None
    if classes.size < 2:
        found = f"only one class, {classes.tolist()[0]!r}" if classes.size else "no class"
        raise ValueError(f"y has {found}, among the rows with weight; classification needs at least two")
    # NumPy sorts narrow integers in linear time.
    return classes, np.searchsorted(classes, labels).astype(np.min_scalar_type(classes.size))


def _relative(weights: Floats, order: NDArray[np.intp] | slice = slice(None)) -> Floats | None:
    if (weights == weights[0]).all():
        return None
    relative: Floats = weights / weights.max()
    relative /= relative[order].mean()
    return relative
