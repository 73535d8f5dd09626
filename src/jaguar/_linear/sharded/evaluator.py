"""Reads the loss of rows in shards. They keep nothing between questions, so w stands for the predictions."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from jaguar._base.typing import Floats
from jaguar._linear.convergence.evaluator import FINE_TAU, Evaluator
from jaguar._linear.sharded.blocks import Block
from jaguar._linear.sharded.evaluation import Evaluate, Query, RowLoss, Sums
from jaguar._linear.sharded.rows import ShardedRows
from jaguar._linear.sharded.survey import AskColumnSums, Totals
from jaguar._problem.bound import Minorant, balancing_tilt, is_concave
from jaguar._problem.loss_shape import LossShape
from jaguar._problem.probe import Count, CountedLoss, Probe
from jaguar._problem.problem import Problem

# Attempts to make the slopes add up to 0: the first few move the intercept, and the rest widen τ.
_NEWTON_ATTEMPTS, _MOST_ATTEMPTS = 3, 16

Result = TypeVar("Result")
# Work that yields its queries, so that those of several outputs share a pass over the rows.
Steps: TypeAlias = Generator[Query, Sums, Result]


class ShardedEvaluator(Evaluator):
    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.data, ShardedRows)
        self.problem, self.rows, self.count = problem, problem.data, Count(problem.data.shape[0])
        self.row_loss = self.rows.row_loss(problem)
        if self.rows.classes is None:
            self.shape = _AskedShape(self.rows, self.row_loss)
        else:  # Rows with one label differ in nothing that the shape depends on.
            share = (self.rows.mean_target + 1) / 2
            labels = CountedLoss(problem.loss, np.array([-1.0, 1.0]), 2 * np.array([1 - share, share]))
            self.shape = LossShape(labels, problem.scale)

    def point_of(self, w: Floats) -> Floats:
        """With a row for each predictor, as queries have it."""
        return np.ascontiguousarray(w.reshape(self.problem.size, -1).T)

    def ask(self, query: Query) -> Steps[Sums]:
        loss = self.problem.loss
        self.count.spend((loss.probe_evaluations(query.is_wide) if query.tau else 1) * self.count.rows)
        sums = yield replace(query, shared=len(loss.shared))
        if count := len(
            loss.shared
        ):  # No column stands for these, so a block's products know nothing of them.
            own = sums.intercept_slopes, np.abs(sums.intercept_hessian.diagonal()), np.zeros(count)
            for vector, entries in zip((sums.gradient, sums.diagonal, sums.moments), own, strict=True):
                if vector is not None:
                    vector.values[:, -count:] = 0
                    vector.values[0, -count:] = entries[-count:]
        return sums

    def alone(self, steps: Steps[Result]) -> Result:
        """Takes passes of its own."""
        try:
            query = next(steps)
            while True:
                query = steps.send(self.rows.shards.ask(Evaluate(self.row_loss, [query])).sums[0])
        except StopIteration as end:
            return end.value  # type: ignore[no-any-return]

    def minorant(self, near: Floats, tau: float) -> Steps[tuple[Minorant, float] | None]:
        """From lines near a point, whose intercept it may change; and their steepness."""
        query, tilt = Query(self.rows.output, near, tau), np.zeros(len(near))
        for attempt in range(_MOST_ATTEMPTS if self.problem.has_free_intercept else 0):
            probe = (yield from self.ask(replace(query, wants_gradient=False))).probe()
            if not probe.is_finite:
                return None
            if (found := balancing_tilt(probe)) is not None:
                tilt = found
                break
            slope, curvature = probe.slopes.item(), probe.curvatures.item()
            if attempt < _NEWTON_ATTEMPTS and abs(slope) < self.problem.scale * curvature:
                near[0, -1] -= slope / curvature
            elif attempt + 1 < _MOST_ATTEMPTS:
                query = replace(query, tau=4 * query.tau)
            else:
                return None
        sums = yield from self.ask(replace(query, tilt=tilt))
        assert sums.gradient is not None
        probe, gradient = sums.probe(), sums.gradient.values.T.ravel()
        return Minorant(sums.constant, gradient, sums.rounding, is_concave(probe)), probe.steepness

    def predictions(self, w: Floats) -> Floats:
        return w

    def shifted(self, predictions: Floats, shift: Floats) -> Floats:
        return self.problem.shifted(predictions, shift)

    def totals(self, predictions: Floats) -> tuple[float, float]:
        probe = self.probe(predictions, 0.0)
        return probe.value, probe.size

    def probe(self, predictions: Floats, tau: float, is_wide: bool = False) -> Probe:
        query = Query(self.rows.output, self.point_of(predictions), tau, is_wide, wants_gradient=False)
        return self.alone(self.ask(query)).probe(predictions)

    def gradient(self, w: Floats) -> Floats:
        size = self.problem.penalty.n_features * self.problem.loss.predictors
        found = self.alone(self.minorant(self.point_of(w).copy(), FINE_TAU * self.problem.scale))
        return np.full(size, np.nan) if found is None else found[0].gradient[:size]

    def column_sums(self, of: Callable[[NDArray[Any]], NDArray[Any]]) -> Floats:
        return np.asarray(self.rows.shards.ask(AskColumnSums(self.rows.shape[1], of)).values[0])


class _AskedShape:
    """That of a regression's loss, which each block reads at its own targets."""

    labels = None

    def __init__(self, rows: ShardedRows, row_loss: RowLoss) -> None:
        self._rows, self._row_loss = rows, row_loss

    @cached_property
    def is_convex(self) -> bool:
        known = self._row_loss.loss.is_convex
        return not self._ask(wants_least=False) if known is None else known

    @cached_property
    def least(self) -> float:
        return self._ask(wants_least=True)

    def _ask(self, wants_least: bool) -> float:
        return float(self._rows.shards.ask(_AskShape(self._row_loss, wants_least)).values[0])


@dataclass(frozen=True, eq=False)
class _AskShape:
    """The least mean loss, or else the count of the blocks in which it is not convex."""

    row_loss: RowLoss
    wants_least: bool

    def zero(self) -> Totals:
        return Totals(np.zeros(1))

    def __call__(self, block: Block) -> Totals:
        (rows,) = self.row_loss.rows(block, len(block))
        y, shares = rows.y[rows.shares > 0], rows.shares[rows.shares > 0]
        if not y.size:
            return self.zero()
        shape = LossShape(CountedLoss(self.row_loss.loss, y, shares / shares.mean()), self.row_loss.scale)
        with np.errstate(all="ignore"):
            return Totals(np.array([shares.sum() * shape.least if self.wants_least else not shape.is_convex]))
