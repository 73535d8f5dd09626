"""The question of a round: the loss at some points, with slopes and curvatures from values, summed up.

A point has a row of weights for each output of its problem: one, or one for each predictor.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from jaguar._base.typing import Floats, Integers
from jaguar._linear.sharded.blocks import Block, rows_of
from jaguar._linear.sharded.column_sums import ColumnSums
from jaguar._problem.bound import lines_from
from jaguar._problem.hessians import BlockHessians
from jaguar._problem.links import SOFTMAX
from jaguar._problem.loss import Loss
from jaguar._problem.probe import CountedLoss, Probe, weighted_mean
from jaguar_c.prox_newton.sample import sample_rows
from jaguar_c.sharded import products

# This many predictions, and the values around them, stay in the processor's cache.
_PREDICTIONS_AT_ONCE = 2**15
# The fields of a probe that add up over rows.
_TOTALS = ("value", "size", "steepness", "bend", "roughness", "straight_size")
_NOWHERE = np.empty(0)
# Each predictor of a likelihood has units of its own, so it gets this share of its own safe curvature.
_BLOCK_DAMPING = 1e-3


class CurvatureQuery(NamedTuple):
    block: Integers  # the columns of the Gram block, rising
    damping: float  # is added to each row's curvature
    wants_moments: bool
    share: float  # of the rows, from which the Gram block is estimated

    def sample(self, curvatures: Floats, number: int) -> Floats:
        return curvatures if self.share == 1 else sample_rows(curvatures.copy(), self.share, number)


@dataclass(frozen=True, eq=False)
class Query:
    output: int  # the problem's first output
    point: Floats
    tau: float  # or 0 for the value alone
    is_wide: bool = False
    wants_gradient: bool = True
    curvature: CurvatureQuery | None = None
    # For a lower bound: how to tilt the slopes, so that they add up to 0.
    tilt: Floats | None = None
    shared: int = 0  # how many of the point's last columns hold shared parameters, in its first row

    @property
    def weights(self) -> Floats:
        return np.ascontiguousarray(self.point[:, : self.point.shape[1] - self.shared])

    @property
    def wanted(self) -> tuple[bool, bool, bool]:
        """Which of its answer's gradient, diagonal and moments."""
        curvature = self.curvature
        return self.wants_gradient, curvature is not None, curvature is not None and curvature.wants_moments


@dataclass(eq=False)
class Sums:
    """A query's answer. With a tilt, `constant + gradient @ w - rounding` lies below the mean loss."""

    tau: float
    totals: Floats
    intercept_slopes: Floats
    intercept_hessian: Floats
    constant: float = 0.0
    rounding: float = 0.0
    gradient: ColumnSums | None = None
    diagonal: ColumnSums | None = None
    moments: ColumnSums | None = None  # X.T @ curvatures
    # A lower triangle for each output, over the block's columns and a column of ones.
    grams: Floats | None = None

    @classmethod
    def zero(cls, query: Query, *vectors: ColumnSums | None) -> Self:
        """With room for the `vectors` that the query wants."""
        outputs, (gradient, diagonal, moments) = len(query.point), vectors
        free = outputs + query.shared
        size = 0 if query.curvature is None else query.curvature.block.size + 1
        grams = np.zeros((outputs, size, size)) if size else None
        zeros = np.zeros(len(_TOTALS)), np.zeros(free), np.zeros((free, free))
        return cls(query.tau, *zeros, gradient=gradient, diagonal=diagonal, moments=moments, grams=grams)

    def add(self, other: Self) -> None:
        for name, part in vars(other).items():
            if isinstance(part, ColumnSums):
                getattr(self, name).add(part)
            elif part is not None and name != "tau":
                setattr(self, name, getattr(self, name) + part)

    @property
    def is_finite(self) -> bool:
        vectors = (sums.values for sums in (self.gradient, self.diagonal, self.moments) if sums is not None)
        return self.probe().is_finite and all(math.isfinite(vector.sum()) for vector in vectors)

    def probe(self, point: Floats = _NOWHERE) -> Probe:
        """As if each output's rows were one."""
        slopes, curvatures = self.intercept_slopes, self.intercept_hessian.diagonal()
        totals = dict(zip(_TOTALS, self.totals.tolist(), strict=True))
        within, nothing = self.intercept_hessian[..., np.newaxis], np.empty((slopes.size, 0))
        hessians = BlockHessians(within, nothing, np.empty((0, 0))) if slopes.size > 1 else None
        return Probe(point, self.tau, False, slopes, curvatures, **totals, hessians=hessians)


@dataclass(eq=False)
class Answers:
    sums: list[Sums]

    def add(self, other: Self) -> None:
        with np.errstate(all="ignore"):  # A trial point may overflow, and is then refused.
            for total, part in zip(self.sums, other.sums, strict=True):
                total.add(part)

    def for_sending(self) -> Self:
        for sums in self.sums:
            sums.gradient = sums.gradient and sums.gradient.for_sending()
            sums.diagonal = sums.diagonal and sums.diagonal.for_sending()
            sums.moments = sums.moments and sums.moments.for_sending()
        return self


class _Rows(NamedTuple):
    span: slice
    y: NDArray[Any]  # targets, or places among the classes, or among the `levels` of several labels
    shares: Floats  # of the mean over all the rows
    offset: Floats | None
    levels: NDArray[Any]


@dataclass(frozen=True, eq=False)
class RowLoss:
    """How a block's labels and weights enter the mean loss."""

    loss: Loss
    features: int
    scale: float  # the change in a prediction over which the loss bends
    shares: Floats  # of a row of weight 1 in the mean: one for each label, or one for all
    # For classification: all the labels, each one's place among the classes, and the number of those.
    labels: NDArray[Any] | None = None
    codes: NDArray[np.intp] | None = None
    classes: int = 0
    present: Integers | None = None  # the offset's columns, if all the classes are one problem
    label_words: list[str] | None = None  # with several labels in a row, how each output's is written

    def rows(self, block: Block, height: int) -> Iterator[_Rows]:
        numbers, levels = block.labels
        y: NDArray[Any] = levels if levels.size else numbers
        if self.label_words is not None:
            y = np.arange(levels.size)
        else:
            y = np.asarray(y, np.float64) if self.labels is None else np.searchsorted(self.labels, y)
        for first in range(0, len(block), height):
            span = slice(first, min(first + height, len(block)))
            part = y[numbers[span].astype(np.intp)] if levels.size else y[span]
            if self.codes is None:
                shares = np.full(len(part), self.shares[0])
            else:
                part, shares = self.codes[part], self.shares[part]
            if block.weights is not None:
                shares *= block.weights[span]
            yield _Rows(span, part, shares, rows_of(block.offset, span), levels)

    def targets(self, rows: _Rows, output: int) -> Floats:
        if self.label_words is not None:
            return np.where((np.char.find(rows.levels, self.label_words[output]) >= 0)[rows.y], 1.0, -1.0)
        if self.classes and self.present is None:
            return np.where(rows.y == output + (self.classes == 2), 1.0, -1.0)
        return np.asarray(rows.y, np.float64)

    def offset(self, rows: _Rows, output: int) -> Floats | None:
        if rows.offset is None or rows.offset.ndim == 1:
            return rows.offset
        if self.loss.link is SOFTMAX:
            return rows.offset[:, self.present]
        return rows.offset[:, output] if self.loss.is_scalar else rows.offset

    def differences(self, query: Query, rows: _Rows, z: Floats, sums: Sums) -> tuple[Floats, Floats]:
        """The rows' slopes and curvatures at the products z. Their totals are added to `sums`."""
        offset, flat = self.loss.offsets(self.offset(rows, query.output)), np.ravel(z)
        if query.shared:
            flat = np.append(flat, query.point[0, -query.shared :])
        flat = flat if offset is None else flat + offset
        loss = CountedLoss(self.loss, self.targets(rows, query.output), rows.shares * len(z))
        if not query.tau:
            values = loss.values(flat)
            sums.totals[:2] += (
                weighted_mean(values, loss.weights),
                weighted_mean(np.abs(values), loss.weights),
            )
            return z, z  # which nobody wants
        probe = loss.probe(flat, query.tau, query.is_wide)
        sums.totals += [getattr(probe, name) for name in _TOTALS]
        hessian, gradient = probe.intercept_equations()
        sums.intercept_slopes += gradient
        sums.intercept_hessian += hessian
        slopes, curvatures = probe.slopes, probe.curvatures
        if query.tilt is not None:
            lines = lines_from(probe, self.scale, query.tilt)
            slopes = lines.slopes
            sums.constant += lines.constant + (0.0 if offset is None else float((slopes * offset).sum()))
            sums.rounding += lines.rounding
        if query.curvature is not None and isinstance(probe.hessians, BlockHessians):
            curvatures = curvatures + _BLOCK_DAMPING * probe.floors(loss.weights)
        return slopes[: z.size].reshape(z.shape), curvatures[: z.size].reshape(z.shape)


@dataclass(frozen=True, eq=False)
class Evaluate:
    """Answers several queries in one pass over the rows."""

    row_loss: RowLoss
    queries: list[Query]

    def zero(self) -> Answers:
        def zeros(query: Query, is_wanted: bool) -> ColumnSums | None:
            return ColumnSums(np.zeros(query.point.shape)) if is_wanted else None

        return Answers([Sums.zero(q, *(zeros(q, is_wanted) for is_wanted in q.wanted)) for q in self.queries])

    def __call__(self, block: Block) -> Answers:
        X, queries = block.X, self.queries
        columns = np.append(X.columns, self.row_loss.features)
        weights = _side_by_side([products.take(query.weights, columns) for query in queries])
        gradients, diagonals, moments = (
            _Transposed(columns, [query for query in queries if query.wanted[kind]]) for kind in range(3)
        )
        answers = [Sums.zero(q, gradients.of(q), diagonals.of(q), moments.of(q)) for q in queries]
        places = [None if q.curvature is None else _places(columns, q.curvature.block) for q in queries]
        outputs = _spans(queries)
        with np.errstate(all="ignore"):
            for rows in self.row_loss.rows(
                block, math.ceil(_PREDICTIONS_AT_ONCE / math.sqrt(weights.shape[1]))
            ):
                number = block.first_row + rows.span.start
                z, all_slopes, all_curvatures = X.times(rows.span, weights), [], []
                for query, sums, own, placed in zip(queries, answers, outputs, places, strict=True):
                    slopes, curvatures = self.row_loss.differences(query, rows, z[:, own], sums)
                    if query.wants_gradient:
                        all_slopes.append(slopes)
                    if query.curvature and placed is not None and sums.grams is not None:
                        all_curvatures.append(
                            curvatures + query.curvature.damping * rows.shares[:, np.newaxis]
                        )
                        for factors, gram in zip(all_curvatures[-1].T, sums.grams, strict=True):
                            X.add_gram(rows.span, placed, query.curvature.sample(factors, number), gram)
                if all_slopes:
                    X.add_transposed(rows.span, _side_by_side(all_slopes), gradients.values)
                if all_curvatures:
                    X.add_transposed(rows.span, _side_by_side(all_curvatures), diagonals.values, squared=True)
                if moments.values.size:  # A problem's queries all agree on this.
                    X.add_transposed(rows.span, _side_by_side(all_curvatures), moments.values)
        return Answers(answers)


class _Transposed:
    """Room for a block's transposed product, with the outputs of some queries side by side."""

    def __init__(self, columns: Integers, queries: list[Query]) -> None:
        self._columns, self._outputs = columns, dict(zip(queries, _spans(queries), strict=True))
        self.values = np.zeros((columns.size, sum(len(query.point) for query in queries)))

    def of(self, query: Query) -> ColumnSums | None:
        own = self._outputs.get(query)
        return None if own is None else ColumnSums(self.values[:, own].T, self._columns)


def _spans(queries: list[Query]) -> list[slice]:
    starts = itertools.accumulate((len(query.point) for query in queries), initial=0)
    return [slice(*ends) for ends in itertools.pairwise(starts)]


def _side_by_side(arrays: list[Floats]) -> Floats:
    return arrays[0] if len(arrays) == 1 else np.hstack(arrays)


def _places(columns: Integers, block: Integers) -> NDArray[np.int32]:
    """Each column's place in the Gram block, or -1."""
    places = np.full(columns.size, -1, np.int32)
    used = columns[: np.count_nonzero(columns[:-1] >= 0)]
    found = np.searchsorted(used, block)
    is_used = np.append(used, -1)[found] == block
    places[found[is_used]] = np.flatnonzero(is_used)
    return places
