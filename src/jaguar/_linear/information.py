"""The loss's gradient and Hessian in the weights at one point, for standard errors and for updates.

Each is a question whose answers add up over rows, so it is the same in memory, on disk and on a cluster.
The coordinates are centred: an intercept stands for the prediction at the features' `means`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from jaguar._base.typing import Floats, Integers
from jaguar._linear.sharded.blocks import Block
from jaguar._linear.sharded.evaluation import RowLoss
from jaguar._linear.sharded.rows import ShardedRows
from jaguar._problem.data import Data
from jaguar._problem.hessians import BlockHessians, RowHessians
from jaguar._problem.likelihood import FINE, Likelihood
from jaguar._problem.loss import FUNCTION, Loss
from jaguar._problem.loss_shape import LossShape
from jaguar._problem.matrix import Matrix
from jaguar._problem.matrix_kinds import as_matrix
from jaguar._problem.probe import CountedLoss, power_of_two
from jaguar._problem.problem import Problem, side_by_side
from jaguar._problem.products import feature_hessian


@dataclass(frozen=True, eq=False)
class Rows:
    """Some rows in memory, and their loss at a point."""

    loss: Loss
    matrix: Matrix
    y: Floats
    shares: Floats  # of the mean over all the rows
    offset: Floats | None
    numbers: Integers | slice  # among the rows that the user gave
    point: Floats  # a column for each predictor: the features, an intercept, and the shared parameters

    @cached_property
    def predictions(self) -> Floats:
        width = len(self.point) - len(self.loss.shared)
        z = np.append(self.matrix.times_each(self.point[:width]), self.point[width:, 0])
        return z if (offset := self.loss.offsets(self.offset)) is None else z + offset

    @cached_property
    def differences(self) -> tuple[Floats, Floats, RowHessians]:
        """Each row's value, and its share of the gradient and the Hessian."""
        loss = self.loss
        if loss.is_scalar:  # for the signs of its curvatures, and a τ in its own units
            loss = Likelihood(loss.name, row_values=partial(_scalar_values, loss))
        return loss.differences(self.y, self.predictions, self.shares, lambda count: None)

    @property
    def own_slopes(self) -> Floats:
        """In each row's predictors."""
        return self.differences[1][: self.shares.size * self.loss.predictors].reshape(self.shares.size, -1)


def _scalar_values(loss: Loss, *arguments: Floats) -> Floats:
    *targets, z = arguments
    return loss.values(targets[0] if len(targets) == 1 else np.column_stack(targets), z)


def total(problem: Problem, w: Floats, question: Callable[[Rows], tuple[Any, ...]]) -> list[Any]:
    """The sums of the question's answers at w."""
    data, point = problem.data, w.reshape(problem.size, -1)
    if isinstance(data, ShardedRows):
        return data.shards.ask(_AskBlocks(data.row_loss(problem), data.output, point, question)).parts
    assert isinstance(data, Data)
    shares = (np.ones(data.shape[0]) if data.weights is None else data.weights) / data.shape[0]
    numbers = slice(None) if data.kept is None else data.kept
    with np.errstate(all="ignore"):
        return list(
            question(Rows(problem.loss, data.matrix, data.targets, shares, data.offset, numbers, point))
        )


@dataclass(eq=False)
class _Sums:
    parts: list[Any]

    def add(self, other: Self) -> None:
        if other.parts:
            self.parts = (
                [a + b for a, b in zip(self.parts, other.parts, strict=True)] if self.parts else other.parts
            )

    def for_sending(self) -> Self:
        return self


class _AskBlocks(NamedTuple):
    row_loss: RowLoss
    output: int
    point: Floats
    question: Callable[[Rows], tuple[Any, ...]]

    def zero(self) -> _Sums:
        return _Sums([])

    def __call__(self, block: Block) -> _Sums:
        row_loss, numbers = self.row_loss, slice(block.first_row, block.first_row + len(block))
        (rows,) = row_loss.rows(block, len(block))
        matrix, y = as_matrix(block.X.to_scipy(row_loss.features)), row_loss.targets(rows, self.output)
        found = Rows(
            row_loss.loss, matrix, y, rows.shares, row_loss.offset(rows, self.output), numbers, self.point
        )
        with np.errstate(all="ignore"):
            return _Sums(list(self.question(found)) if rows.shares.any() else [])


class Moments(NamedTuple):
    """Of the mean loss. An array has a row for each feature and one for the ones, and a column for each
    predictor.
    """

    value: float
    slopes: Floats
    squares: Floats  # the curvatures times x**2
    sums: Floats  # the curvatures times x
    free_slopes: Floats  # in the intercepts and the shared parameters
    free_hessian: Floats
    lengths: Floats  # each feature's count of entries
    kinks: int  # the blocks of rows that show one

    @property
    def means(self) -> Floats:
        """Of the features, weighted by the curvatures."""
        return np.asarray(self.sums[:-1].sum(axis=1) / (self.sums[-1].sum() or 1.0))

    def gradient(self, problem: Problem, means: Floats) -> Floats:
        gradient = np.zeros(problem.size * problem.loss.predictors)
        gradient[: means.size * problem.loss.predictors] = (
            self.slopes[:-1] - np.outer(means, self.slopes[-1])
        ).ravel()
        gradient[problem.free_places] = self.free_slopes[problem.free_arguments]
        return gradient

    def diagonal(self, means: Floats) -> Floats:
        """Of the Hessian in the features."""
        centres = means[:, np.newaxis]
        spreads: Floats = self.squares[:-1] - centres * (2 * self.sums[:-1] - centres * self.sums[-1])
        return np.maximum(spreads, 0).ravel()


def moments(problem: Problem, w: Floats) -> Moments:
    return Moments(*total(problem, w, partial(_moments, problem.scale)))


def _moments(scale: float, rows: Rows) -> Moments:
    values, slopes, hessians = rows.differences
    found = [
        rows.matrix.moments(np.ascontiguousarray(g), np.ascontiguousarray(h), False)
        for g, h in zip(rows.own_slopes.T, hessians.diagonals.T, strict=True)
    ]
    return Moments(
        float(rows.shares @ np.where(rows.shares > 0, values, 0.0)),
        np.column_stack([np.append(each.slopes, each.total_slope) for each in found]),
        np.column_stack([np.append(each.curvatures, each.total_curvature) for each in found]),
        rows.matrix.transposed_times_each(hessians.diagonals),
        hessians.sums(slopes),
        hessians.total(),
        rows.matrix.lengths.astype(np.float64),
        int(rows.loss.function is not None and _shows_kink(rows, scale)),
    )


def _shows_kink(rows: Rows, scale: float) -> bool:
    """Zooms in on the row that bends most in each predictor. An optimum puts some rows on their kinks."""
    loss, (values, _, hessians), z = rows.loss, rows.differences, rows.predictions
    if loss.is_scalar and LossShape(CountedLoss(loss, rows.y), scale).two_lines is not None:
        return True
    size = max(float(rows.shares @ np.abs(values)), float(rows.shares.sum()))
    for k, (curvatures, slopes) in enumerate(zip(hessians.diagonals.T, rows.own_slopes.T, strict=True)):
        row = int(curvatures.argmax())

        def along(_: Floats, moved: Floats, k: int = k, row: int = row) -> Floats:
            own = np.tile(z[row * loss.predictors :][: loss.predictors], (moved.size, 1))
            own[:, k] = moved
            return loss.values(rows.y[np.full(moved.size, row)], np.append(own, z[hessians.diagonals.size :]))

        line = CountedLoss(Loss(FUNCTION, function=along), np.zeros(1))
        width = power_of_two(min(size / (np.abs(slopes).sum() or 1.0), 8 * hessians.lengths[k] / FINE) / 16)
        if curvatures[row] and LossShape(line, scale).finds_kink(
            line.probe(z[[row * loss.predictors + k]], width)
        ):
            return True
    return False


class Among(NamedTuple):
    """Matrices over some features' weights, side by side, and then the intercepts and shared parameters."""

    features: Integers
    means: Floats | None  # of those features, or None without an intercept
    arguments: slice  # see `Problem.free_arguments`

    @classmethod
    def of(cls, problem: Problem, features: Integers, means: Floats) -> "Among":
        return cls(features, means[features] if problem.has_intercept else None, problem.free_arguments)

    def places(self, problem: Problem) -> Integers:
        """In w."""
        return np.append(side_by_side(self.features, problem.loss.predictors), problem.free_places)

    def hessian(self, rows: Rows) -> tuple[Floats]:
        return (self._gram(rows, rows.differences[2]),)

    def outer_products(self, rows: Rows, power: int = 1) -> tuple[Floats]:
        """Of the rows' gradients, each times its share to this power."""
        factors = np.power(rows.shares, power - 2.0, out=np.zeros(rows.shares.size), where=rows.shares > 0)
        own, shared = rows.own_slopes.T, sparse.csr_matrix(_shared_scores(rows))
        cross = sparse.diags((own * factors).T.ravel()) @ shared[np.repeat(np.arange(factors.size), len(own))]
        corner = (shared.T @ sparse.diags(factors) @ shared).toarray()
        return (self._gram(rows, BlockHessians(own[:, np.newaxis] * own * factors, cross, corner)),)

    def cluster_sums(self, rows: Rows, clusters: Integers, count: int) -> tuple[Any, Floats]:
        """Of the rows' shares of the gradient, uncentred: in the features, by predictor, and in the rest."""
        own, X = clusters[rows.numbers], rows.matrix.to_scipy()[:, self.features]
        members = sparse.csr_matrix((np.ones(own.size), (own, np.arange(own.size))), (count, own.size))
        parts = [members @ sparse.diags(slopes) @ X for slopes in rows.own_slopes.T]
        free = sparse.hstack([rows.own_slopes, sparse.csr_matrix(_shared_scores(rows))])
        return sparse.hstack(parts, format="csr"), (members @ free).toarray()

    def _gram(self, rows: Rows, hessians: RowHessians) -> Floats:
        matrix, count = rows.matrix, rows.loss.predictors
        corner = hessians.total()[self.arguments, self.arguments]
        if not self.features.size:
            return corner
        matrix = matrix if self.features.size == matrix.n_features else matrix.take_columns(self.features)
        cross = np.empty((len(corner), self.features.size * count))
        for row, axis in zip(cross, np.eye(self.arguments.stop)[self.arguments], strict=True):
            bent = hessians.times(np.append(np.tile(axis[:count], matrix.n_rows), axis[count:]))
            sums = matrix.transposed_times_each(bent[: count * matrix.n_rows].reshape(-1, count))
            row[:] = (sums[:-1] - (0.0 if self.means is None else np.outer(self.means, sums[-1]))).ravel()
        within = feature_hessian(matrix, hessians, np.zeros((1, count)), self.means, lambda: None)
        return np.block([[within, cross.T], [cross, corner]])


def _shared_scores(rows: Rows) -> Any:
    scores = getattr(rows.differences[2], "scores", None)
    return np.empty((rows.shares.size, 0)) if scores is None else scores
