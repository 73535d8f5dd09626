"""The task of rows that are not in this process's memory, but in files or on a Dask cluster."""

import math
import os
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

from jaguar._base import checks
from jaguar._base.atomic import check_writable
from jaguar._base.typing import Floats, Integers
from jaguar._constraints.arguments import make_region
from jaguar._constraints.linear import Monotone
from jaguar._constraints.sets import Box, L1Ball, L2Ball, LpBall, Simplex
from jaguar._engine.options import COORDINATE_NEWTON, make_options
from jaguar._libsvm.lazy import LibsvmFiles
from jaguar._linear.runs import check_takes
from jaguar._linear.sharded.blocks import Block
from jaguar._linear.sharded.rows import ShardedRows
from jaguar._linear.sharded.shards import Shards
from jaguar._linear.sharded.survey import AskSurvey, Survey, label_marks
from jaguar._models.specification import Given, Specification
from jaguar._models.task import LabelSets, Task, classifies, loss_for_classes
from jaguar._problem.input import check_feature_names
from jaguar._problem.label_checks import MOST_CLASSES
from jaguar._problem.labels import (
    Sample,
    check_has_classes,
    check_has_weight,
    check_memory,
    check_shape,
    known_classes,
    weighted_by_class,
)
from jaguar._tables.schema import Schema

# The arguments that only the paper's methods, or a noisy problem, can honour.
_PAPERS = ("estimator", "batch", "tau", "step", "momentum", "noise")


def obstacle(spec: Specification) -> str | None:
    """What only a fit in memory can take, if anything."""
    for name in _PAPERS:
        value, default = getattr(spec, name), getattr(Specification, name)
        if value is not default and not np.array_equal(value, default):
            return f"`{name}`, which is for the paper's methods or for noise"
    if spec.method not in ("auto", COORDINATE_NEWTON):
        return f"the method {spec.method!r}"
    for part in spec.constraint if type(spec.constraint) in (list, tuple) else [spec.constraint]:  # type: ignore[union-attr]
        if not (_is_box(part) or _has_multiplier(part) or isinstance(part, LinearConstraint | Monotone)):
            return f"the constraint {part!r}, but only bounds, linear ones, a Simplex, an L1Ball or an L2Ball"
    return None


def check_before_reading(given: Given, spec: Specification) -> None:
    """Reading may take hours, so this refuses what it can without the rows."""
    X = given.X
    if found := obstacle(spec):
        raise ValueError(f"a fit from disk or on a cluster cannot take {found}; load the rows into memory")
    if isinstance(X, LibsvmFiles) and given.y is not None:
        raise TypeError("y comes from the files, so leave it out, and give the loss by name: loss=...")
    if isinstance(X, LibsvmFiles) and given.workers is not None:
        sources = X.sources if isinstance(X.sources, list | tuple) else [X.sources]
        if any(source == "-" or not isinstance(source, str | os.PathLike) for source in sources):
            raise ValueError("workers read the files themselves, so they need paths or URLs, and no stream")
    if spec.checkpoint is not None:
        check_writable(spec.checkpoint)
    if spec.warm_start is not None:
        check_feature_names(X, spec.warm_start.feature_names)
    if spec.row_loss.function is None:
        classifies(spec, None, None)
    region = make_region(1, spec.constraint if _has_multiplier(spec.constraint) else None, None)
    check_takes(spec.row_loss.for_classes(3), None, region, make_options(region, vars(spec)))


def survey_of(shards: Shards, spec: Specification, is_multilabel: bool) -> Survey:
    check_memory(shards.features)
    loss = spec.row_loss
    may_classify = not loss.is_declared and (
        loss.classifies
        or spec.task == "classification"
        or (spec.task == "auto" and loss.function is not None)
    )
    survey = shards.ask(AskSurvey(shards.features, may_classify, is_multilabel, loss.check_rows))
    check_shape(survey.rows, survey.features)
    check_has_weight(survey.weight > 0)
    return survey


def make_sharded_task(rows: ShardedRows, sets: LabelSets | None, schema: Schema, spec: Specification) -> Task:
    survey, loss = rows.survey, spec.row_loss
    if not classifies(spec, np.arange(3) if survey.labels is None else survey.labels, sets):
        if survey.word is not None:
            raise ValueError(f"y must hold real numbers for regression, and has the label {survey.word!r}")
        checks.finite_array("y", [survey.lowest, survey.highest])
    elif sets is not None:
        rows = replace(rows, classes=sets.names)
    elif survey.labels is None:
        raise ValueError(
            f"y has over {MOST_CLASSES:,} distinct values, too many for classes; "
            "for regression choose a loss, such as loss='squared_error'"
        )
    else:
        counts, totals = survey.tallies
        weighted = weighted_by_class(Sample(None, survey.labels, totals, None), spec.class_weight).weights
        is_class = (weighted > 0) | spec.keep_classes
        classes = survey.labels[is_class & weighted.any()]
        check_has_classes(
            classes := classes if spec.classes is None else known_classes(classes, spec.classes)
        )
        loss = loss_for_classes(spec, classes, counts[is_class].astype(np.int64))
        rows = replace(
            rows, classes=classes, factors=np.divide(weighted, totals, out=0 * totals, where=totals > 0)
        )
    return Task(
        rows, loss, rows.total_weight, spec.class_weight, sets and sets.form, partial(gather, rows), schema
    )


def gather(rows: ShardedRows) -> Sample:
    """All but X, which stays where it is."""
    labels, weights, offsets = zip(*rows.shards.collect(partial(_all_but_x, rows.label_keys)), strict=True)
    y = sparse.vstack(labels, format="csr") if rows.is_multilabel else np.concatenate(labels)
    offset = None if offsets[0] is None else np.concatenate(offsets)
    return Sample(ShardedMatrix(rows.shards, rows.shape), y, np.concatenate(weights), offset)


@dataclass(frozen=True, eq=False)
class ShardedMatrix:
    """The rows `chosen` of a matrix in shards, or all of them."""

    shards: Shards
    whole_shape: tuple[int, int]
    chosen: Integers | None = None

    def __getitem__(self, rows: Integers) -> "ShardedMatrix":
        return replace(self, chosen=rows if self.chosen is None else self.chosen[rows])

    def __matmul__(self, weights: Floats) -> Floats:
        """With a row for each feature, and a last one for the intercept."""
        return self._in_order(np.concatenate(self._marked.collect(partial(_products, weights))))  # type: ignore[no-any-return]

    @cached_property
    def in_memory(self) -> Any:
        parts = self._marked.collect(partial(_entries, self.whole_shape[1], self.chosen is None))
        return self._in_order(
            sparse.vstack(parts, format="csr") if sparse.issparse(parts[0]) else np.vstack(parts)
        )

    @cached_property
    def _marked(self) -> Shards:
        """The chosen rows have weight."""
        if self.chosen is None:
            return self.shards
        return self.shards.with_weights(
            np.bincount(self.chosen, minlength=self.whole_shape[0]).astype(np.float64)
        )

    def _in_order(self, found: Any) -> Any:
        return found if self.chosen is None else found[np.unique(self.chosen, return_inverse=True)[1]]


def _all_but_x(label_keys: Any, block: Block) -> tuple[Any, Floats, Floats | None]:
    y: Any = np.array(block.labels.decoded())
    if label_keys is not None:
        names, marks = label_marks(block)
        places = np.searchsorted(label_keys, names.astype(label_keys.dtype))[marks.indices]
        y = sparse.csr_matrix((marks.data, places, marks.indptr), (len(block), label_keys.size))
    weights = np.ones(len(block)) if block.weights is None else np.array(block.weights)
    return y, weights, None if block.offset is None else np.array(block.offset)


def _products(weights: Floats, block: Block) -> Floats:
    columns = block.X.columns
    own = np.vstack([weights[columns] * (columns >= 0)[:, np.newaxis], weights[-1]])
    return block.X.times(slice(0, len(block)), np.ascontiguousarray(own))[np.asarray(block.weights) > 0]


def _entries(features: int, takes_all: bool, block: Block) -> Any:
    X = block.X.to_scipy(features)
    return X if takes_all else X[np.asarray(block.weights) > 0]


def _has_multiplier(constraint: Any) -> bool:
    return isinstance(constraint, Simplex | L1Ball | L2Ball) or (
        isinstance(constraint, LpBall) and constraint.p in (1, 2)
    )


def _is_box(constraint: Any) -> bool:
    return isinstance(constraint, Box | Bounds | None) or (
        isinstance(constraint, LpBall) and constraint.p == math.inf
    )
