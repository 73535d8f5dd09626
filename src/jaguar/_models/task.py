"""Reads from a user's y and loss what is to be learned: a quantity, a class, or several labels."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from jaguar._base import checks
from jaguar._base.warn import warn_caller
from jaguar._problem.data import Data
from jaguar._problem.input import check_matrix, feature_names
from jaguar._problem.labels import (
    ClassWeight,
    Rows,
    as_labels,
    check_memory,
    check_offset_fits,
    check_rows,
    classification_data,
    multilabel_data,
    regression_data,
    weighted_by_class,
)
from jaguar._problem.links import LOG
from jaguar._problem.losses import Loss

_TASKS = ("auto", "classification", "regression")
# More distinct fractions than this are measurements, and one model for each would take for ever.
_MOST_FRACTIONAL_LABELS = 32
# So are more labels than this, if they have under two rows each.
_MOST_RARE_CLASSES = 1000
# More numbers than this, with some that occur once, look like the tails of a quantity.
_MOST_PLAIN_CLASSES = 20
_REGRESSION_ADVICE = (
    "for regression choose a loss, such as loss='squared_error'; "
    "if these are classes, pass task='classification'"
)


@dataclass(frozen=True, eq=False)
class Task:
    rows: Rows  # as given, without the class weights
    data: Data  # of the rows `kept`
    kept: NDArray[np.int64]
    loss: Loss  # the one to minimise
    feature_names: list[str] | None = None
    # For several labels in a row: the form that y came in, and a CSC matrix of the rows kept.
    label_form: str | None = None
    labels: Any = None

    @property
    def outputs(self) -> int:
        return count_outputs(self.data.classes, self.label_form)

    def data_of(self, data: Data, output: int) -> Data:
        """One output's part of `data`, which is a variant of the task's own."""
        if self.loss.couples_classes:
            return data
        if data.offset is not None and data.offset.ndim == 2:
            data = replace(data, offset=np.ascontiguousarray(data.offset[:, output]))
        if self.labels is not None:
            return replace(data, targets=2 * self.labels[:, [output]].toarray().ravel() - 1)
        return data if self.outputs == 1 else data.against_rest(output)


def count_outputs(classes: NDArray[Any] | None, label_form: str | None) -> int:
    return 1 if classes is None or (len(classes) == 2 and label_form is None) else len(classes)


def make_task(
    X: Any,
    y: Any,
    loss: Loss,
    *,
    task: str,
    sample_weight: ArrayLike | None,
    class_weight: ClassWeight,
    offset: ArrayLike | None,
    keep_classes: bool,
) -> Task:
    checks.choice("task", task, _TASKS)
    label_form, label_names, y = read_labels(y)
    rows = weighted = check_rows(X, y, sample_weight, offset)
    labels = None
    if not classifies(loss, task, rows.y):
        if label_form is not None:
            raise ValueError(f"y has {y.shape[1]} columns, and regression takes one number for each row")
        if class_weight is not None:
            raise ValueError("class_weight is for classification; for regression use sample_weight")
        data = regression_data(rows)
    elif label_names is not None:
        _check_takes_several_labels(loss, class_weight)
        data, labels = multilabel_data(rows, label_names), y[rows.kept].tocsc()
    else:
        weighted = weighted_by_class(rows, class_weight)
        data = classification_data(weighted, keep_classes)
        assert data.classes is not None
        assert data.codes is not None
        if task == "auto":
            check_looks_like_classes(data.classes, np.bincount(data.codes), loss)
        loss = loss.for_classes(data.classes.size)
    result = Task(rows, data, weighted.kept, loss, feature_names(X), label_form, labels)
    check_offset_fits(data.offset, result.outputs)
    check_memory(data.matrix.n_features, result.outputs)
    return result


def classifies(loss: Loss, task: str, y: Any) -> bool:
    """Whether y holds labels. Raises ValueError if the loss is for the other task."""
    if task != "auto":
        has_labels = task == "classification"
    elif loss.function is None:
        has_labels = loss.classifies
    else:
        has_labels = sparse.issparse(y) or y.dtype.kind not in "iuf" or np.unique(y).size == 2
    if loss.classifies and not has_labels:
        raise ValueError(f"the {loss.name} loss is for classification; for regression try 'squared_error'")
    if loss.link is LOG and has_labels:
        raise ValueError(f"the {loss.name} loss is for counts or amounts; for classification try 'logistic'")
    return has_labels


def check_looks_like_classes(classes: NDArray[Any], counts: NDArray[Any], loss: Loss) -> None:
    """Refuses labels that must be quantities, and warns of those that may be. `counts` are their rows."""
    mismatch = f"but the {loss.name} loss is for classes; {_REGRESSION_ADVICE}"
    if classes.dtype.kind == "f" and np.count_nonzero(classes % 1) > _MOST_FRACTIONAL_LABELS:
        raise ValueError(f"y has {classes.size:,} distinct values, many of them fractions, {mismatch}")
    if classes.size > _MOST_RARE_CLASSES and counts.sum() < 2 * classes.size:
        raise ValueError(f"y has {classes.size:,} distinct values in {counts.sum():,} rows, {mismatch}")
    if classes.dtype.kind in "iuf" and classes.size > _MOST_PLAIN_CLASSES and counts.min() == 1:
        warn_caller(
            f"y has {classes.size:,} distinct numbers, some in a single row, and each is taken as a class; "
            + _REGRESSION_ADVICE
        )


def read_labels(y: Any) -> tuple[str | None, NDArray[Any] | None, Any]:
    """For several labels in a row: their form, their names and a 0/1 CSR matrix. Else None, None and y."""
    if _holds_label_sets(y):
        sets = [sorted(set(labels)) for labels in y]
        names, columns = np.unique(as_labels(list(itertools.chain(*sets))), return_inverse=True)
        if not names.size:
            raise ValueError("y has no label in any row")
        arrays = np.ones(columns.size), columns, np.cumsum([0, *map(len, sets)])
        return "tuples", names, sparse.csr_matrix(arrays, shape=(len(sets), names.size))
    form, y = ("sparse", y) if sparse.issparse(y) else ("dense", as_labels(y))
    if y.ndim != 2 or not y.shape[1]:
        return None, None, y.toarray() if sparse.issparse(y) else y
    advice = f"y has {y.shape[1]} columns, so it must be a matrix of 0 and 1 that marks each row's labels"
    try:
        matrix = sparse.csr_matrix(check_matrix(y), dtype=np.float64, copy=True)
    except ValueError:
        raise ValueError(advice) from None
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if (matrix.data != 1).any():
        raise ValueError(f"{advice}; regression takes one number for each row")
    return form, np.arange(y.shape[1]), matrix


def _holds_label_sets(y: Any) -> bool:
    """Whether y has a collection of labels for each row, as `load_libsvm` gives, and is no matrix."""
    if not isinstance(y, list | tuple) or not y:
        return False
    if not all(isinstance(row, tuple | list | set | frozenset) for row in y):
        return False
    if isinstance(y[0], set | frozenset) or len({len(row) for row in y}) > 1 or not y[0]:
        return True
    return isinstance(y[0], tuple) and len(y[0]) > 1 and not {*itertools.chain(*y)} <= {0, 1}


def _check_takes_several_labels(loss: Loss, class_weight: ClassWeight) -> None:
    if loss.couples_classes:
        raise ValueError(f"the {loss.name} loss takes one label in a row; for several use 'logistic'")
    if class_weight is not None:
        raise ValueError("class_weight takes one label in a row; with several use sample_weight")
