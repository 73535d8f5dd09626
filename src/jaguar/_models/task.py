"""Reads from a user's y and loss what is to be learned: a quantity, a class, or several labels."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from jaguar._base.typing import Integers
from jaguar._base.warn import warn_caller
from jaguar._models.specification import Specification
from jaguar._problem.label_checks import check_classes, warn_of_shares
from jaguar._problem.labels import (
    ClassWeight,
    Sample,
    as_labels,
    classification_data,
    known_classes,
    label_matrix,
    mark_label_sets,
    multilabel_data,
    regression_data,
    target_matrix,
    weighted_by_class,
)
from jaguar._problem.links import LOG, SHARE
from jaguar._problem.losses import Loss
from jaguar._problem.ordinal import Ordinal
from jaguar._problem.rows import Rows
from jaguar._tables.schema import Schema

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


class LabelSets(NamedTuple):
    """How a y of several labels in a row came, and the labels of its columns."""

    form: str
    names: NDArray[Any]


@dataclass(frozen=True, eq=False)
class Task:
    """What is to be learned, and from which rows."""

    data: Rows
    loss: Loss  # the one to minimise
    total_weight: float  # of the rows, class weights included
    class_weight: ClassWeight
    label_form: str | None  # for several labels in a row, the form that y came in
    read_sample: Callable[[], Sample]
    schema: Schema

    @property
    def outputs(self) -> int:
        return self.loss.outputs(self.data.classes, self.label_form)

    @cached_property
    def rows(self) -> Sample:
        """As given, without the class weights. Of rows in shards it gathers all but X, so only folds ask."""
        return self.read_sample()

    @cached_property
    def kept(self) -> Integers:
        """The rows with weight."""
        return weighted_by_class(self.rows, self.class_weight).kept

    @cached_property
    def codes(self) -> Integers | None:
        """The place of each of those among the classes, if it has one label."""
        if self.data.classes is None or self.label_form is not None:
            return None
        return np.asarray(np.searchsorted(self.data.classes, self.rows.y[self.kept]), np.int64)


def make_task(rows: Sample, sets: LabelSets | None, schema: Schema, spec: Specification) -> Task:
    """Of rows in memory."""
    loss, weighted = spec.row_loss, rows
    if not classifies(spec, rows.y, sets):
        data = regression_data(rows)
        loss.check_rows(data.targets)
    elif sets is not None:
        data = multilabel_data(rows, sets.names)
    else:
        if spec.classes is not None and spec.class_weight is not None:  # whose own error would mislead
            known_classes(np.unique(rows.y), spec.classes)
        weighted = weighted_by_class(rows, spec.class_weight)
        data = classification_data(weighted, spec.keep_classes, spec.classes)
        assert data.classes is not None
        assert data.codes is not None
        loss = loss_for_classes(spec, data.classes, np.bincount(data.codes), data.codes.size)
    data, total = replace(data, feature_names=schema.coef_names), float(weighted.weights.sum())
    return Task(data, loss, total, spec.class_weight, sets and sets.form, lambda: rows, schema)


def classifies(spec: Specification, y: Any, sets: LabelSets | None) -> bool:
    """Whether y, or its distinct values, are labels. Raises ValueError if the arguments do not suit that."""
    loss = spec.row_loss
    if loss.is_declared:
        has_labels = False
    elif spec.task != "auto":
        has_labels = spec.task == "classification"
    elif loss.function is None:
        has_labels = loss.classifies
    else:
        has_labels = sets is not None or y.dtype.kind not in "iuf" or np.unique(y).size == 2
    if loss.classifies and not has_labels:
        raise ValueError(f"the {loss.name} loss is for classification; for regression try 'squared_error'")
    if has_labels and (loss.link in (LOG, SHARE) or loss.targets > 1):
        kind = "shares" if loss.link is SHARE else "counts or amounts"
        raise ValueError(f"the {loss.name} loss is for {kind}; for classification try 'logistic'")
    if sets is not None and not has_labels:
        raise ValueError(f"y has {sets.names.size} columns, and regression takes one number for each row")
    if sets is not None and loss.couples_classes:
        raise ValueError(f"the {loss.name} loss takes one label in a row; for several use 'logistic'")
    if spec.class_weight is not None and not has_labels:
        raise ValueError("class_weight is for classification; for regression use sample_weight")
    if spec.class_weight is not None and sets is not None:
        raise ValueError("class_weight takes one label in a row; with several use sample_weight")
    return has_labels


def loss_for_classes(
    spec: Specification, classes: NDArray[Any], counts: NDArray[Any], rows_in_memory: int = 0
) -> Loss:
    """`counts` are their rows."""
    if spec.task == "auto" and not isinstance(spec.row_loss, Ordinal):
        check_looks_like_classes(classes, counts, spec.row_loss)
    loss = spec.row_loss.for_labels(classes, spec.label_order)
    check_classes(classes, rows_in_memory, loss)
    return loss


def check_looks_like_classes(classes: NDArray[Any], counts: NDArray[Any], loss: Loss) -> None:
    """Refuses labels that must be quantities, and warns of those that may be. `counts` are their rows."""
    mismatch = f"but the {loss.name} loss is for classes; {_REGRESSION_ADVICE}"
    if classes.dtype.kind == "f" and np.count_nonzero(classes % 1) > _MOST_FRACTIONAL_LABELS:
        raise ValueError(f"y has {classes.size:,} distinct values, many of them fractions, {mismatch}")
    if classes.size > _MOST_RARE_CLASSES and counts.sum() < 2 * classes.size:
        raise ValueError(f"y has {classes.size:,} distinct values in {counts.sum():,} rows, {mismatch}")
    warn_of_shares(classes)
    if classes.dtype.kind in "iuf" and classes.size > _MOST_PLAIN_CLASSES and counts.min() == 1:
        warn_caller(
            f"y has {classes.size:,} distinct numbers, some in a single row, and each is taken as a class; "
            + _REGRESSION_ADVICE
        )


def read_labels(y: Any, loss: Loss) -> tuple[Any, LabelSets | None]:
    """y as a vector, as a matrix of several targets or, for several labels in a row, as a 0/1 CSR matrix."""
    if loss.targets > 1:
        return target_matrix(y, loss.targets), None
    if loss.is_declared and len(shape := as_labels(y).shape) == 2:
        raise ValueError(f"y has {shape[1]} columns, so give jaguar.Loss targets={shape[1]}")
    if _holds_label_sets(y):
        names, marks = mark_label_sets(y)
        check_has_labels(names)
        return marks, LabelSets("tuples", names)
    form, y = ("sparse", y) if sparse.issparse(y) else ("dense", as_labels(y))
    if y.ndim != 2 or not y.shape[1]:
        return y.toarray() if sparse.issparse(y) else y, None
    return label_matrix(y), LabelSets(form, np.arange(y.shape[1]))


def check_has_labels(names: NDArray[Any]) -> None:
    if not names.size:
        raise ValueError("y has no label in any row")


def _holds_label_sets(y: Any) -> bool:
    """Whether y has a collection of labels for each row, as `load_libsvm` gives, and is no matrix."""
    if not isinstance(y, list | tuple) or not y:
        return False
    if not all(isinstance(row, tuple | list | set | frozenset) for row in y):
        return False
    if isinstance(y[0], set | frozenset) or len({len(row) for row in y}) > 1 or not y[0]:
        return True
    return isinstance(y[0], tuple) and len(y[0]) > 1 and not {*itertools.chain(*y)} <= {0, 1}
