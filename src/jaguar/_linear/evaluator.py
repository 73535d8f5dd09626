"""Reads the loss of rows in memory, at predictions that a solver may keep and update."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaguar._base.threads import Threads
from jaguar._base.typing import Floats
from jaguar._linear.convergence.evaluator import FINE_TAU, Evaluator
from jaguar._problem.bound import Lines, find_lines
from jaguar._problem.loss_shape import LossShape
from jaguar._problem.objective import Objective
from jaguar._problem.probe import CountedLoss, Probe, weighted_mean
from jaguar._problem.products import products_of

_SAMPLE = 1000  # rows


class MemoryEvaluator(Evaluator):
    problem: Objective
    shape: LossShape

    def __init__(
        self, objective: Objective, threads: Threads | None = None, will_sweep: bool = False
    ) -> None:
        data = objective.data
        self.problem, self.loss = objective, CountedLoss(objective.loss, data.targets, data.weights, threads)
        self.count, self.shape = self.loss.count, LossShape(self.loss, objective.scale)
        self.matrix = data.matrix.for_run(threads or Threads(), will_sweep)
        self.products = products_of(self.matrix, objective)
        self.offset = objective.loss.offsets(data.offset)

    def predictions(self, w: Floats) -> Floats:
        loss = self.problem.loss
        size = self.count.rows * loss.predictors + len(loss.shared)
        product = self.products.times(w) if w.any() else np.zeros(size)
        return product if self.offset is None else np.add(product, self.offset, out=product)

    def shifted(self, predictions: Floats, shift: Floats) -> Floats:
        count = self.problem.loss.predictors
        rows = (predictions.size - shift.size) // count + 1
        return predictions + np.append(np.tile(shift[:count], rows), shift[count:])

    def sampled(self, predictions: Floats, tau: float) -> Callable[[Floats], Probe] | None:
        whole, cut = self.loss, self.count.rows * self.problem.loss.predictors
        some = slice(None, None, self.count.rows // _SAMPLE)
        if some.step < 4 or whole.loss.couples_classes:  # A sample may lack a class.
            return None
        weights = None if whole.weights is None else whole.weights[some]
        loss = CountedLoss(whole.loss, whole.targets[some], weights)
        loss.count = self.count
        z = np.append(predictions[:cut].reshape(self.count.rows, -1)[some], predictions[cut:])
        return lambda shift: loss.probe(self.shifted(z, shift), tau)

    def totals(self, predictions: Floats) -> tuple[float, float]:
        values, weights = self.loss.values(predictions), self.loss.weights
        mean = weighted_mean(values, weights)
        return mean, mean if values.min() >= 0 else weighted_mean(np.abs(values), weights)

    def probe(self, predictions: Floats, tau: float, is_wide: bool = False) -> Probe:
        return self.loss.probe(predictions, tau, is_wide)

    def lines(self, predictions: Floats) -> Lines | None:
        """Lines below the rows' losses that touch them near these predictions, or None if none are found."""
        problem, tau = self.problem, FINE_TAU * self.problem.scale
        with np.errstate(all="ignore"):
            return find_lines(
                self.loss, self.probe(predictions, tau), tau, problem.scale, problem.has_free_intercept
            )

    def gradient(self, w: Floats) -> Floats:
        lines, size = (
            self.lines(self.predictions(w)),
            self.problem.penalty.n_features * self.loss.loss.predictors,
        )
        return np.full(size, np.nan) if lines is None else self.products.transposed_times(lines.slopes)[:size]

    def column_sums(self, of: Callable[[NDArray[Any]], NDArray[Any]]) -> Floats:
        return self.matrix.column_sums(of)

    def mean(self, predictions: Floats, shift: float) -> float:
        return self.loss.mean(predictions, shift)

    def guess_intercept(self, predictions: Floats) -> float:
        loss = self.problem.loss
        first = predictions[: self.count.rows * loss.predictors : loss.predictors]
        return loss.link.intercept(self.problem.data.mean_target, first, self.loss.weights)

    def mean_residual(self, predictions: Floats) -> float:
        return self.problem.data.mean(np.abs(self.problem.data.leading_targets - predictions))
