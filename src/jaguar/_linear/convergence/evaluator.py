"""The interface through which a run reads its loss."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from jaguar._base.typing import Floats
from jaguar._problem.probe import Count, Probe
from jaguar._problem.problem import Problem

# In units of the loss's scale: the lines then lie under 1e-10 below it, and their slopes have ten digits.
FINE_TAU = 2.0**-17


class Shape(Protocol):
    """What is known of the loss on these rows; see `LossShape`."""

    @property
    def is_convex(self) -> bool: ...

    @property
    def least(self) -> float: ...

    @property
    def labels(self) -> tuple[Floats, Floats] | None: ...


class Evaluator(ABC):
    """A problem's mean loss. Its `predictions` are affine in w, and only it need know what they hold."""

    problem: Problem
    count: Count
    shape: Shape

    @abstractmethod
    def predictions(self, w: Floats) -> Floats: ...

    @abstractmethod
    def shifted(self, predictions: Floats, shift: Floats) -> Floats:
        """After the intercepts have moved."""

    @abstractmethod
    def totals(self, predictions: Floats) -> tuple[float, float]:
        """The mean of the loss, and that of its absolute value."""

    @abstractmethod
    def probe(self, predictions: Floats, tau: float, is_wide: bool = False) -> Probe: ...

    @abstractmethod
    def gradient(self, w: Floats) -> Floats:
        """Of the mean loss over the features, at the best intercept near w. It is NaN if the loss is."""

    @abstractmethod
    def column_sums(self, of: Callable[[NDArray[Any]], NDArray[Any]]) -> Floats:
        """Over each feature's entries, of a function that is 0 at 0."""

    def sampled(self, predictions: Floats, tau: float) -> Callable[[Floats], Probe] | None:
        """What probes a sample of the rows after the intercepts have moved, if that is much cheaper."""
        return None

    def mean(self, predictions: Floats, shift: float) -> float:
        return self.totals(self.shifted(predictions, np.array([shift])))[0]

    def guess_intercept(self, predictions: Floats) -> float:
        return self.problem.loss.link.intercept(self.problem.data.mean_target, np.zeros(1), None)

    def mean_residual(self, predictions: Floats) -> float:
        """The targets' mean distance from the predictions, or an estimate of it."""
        data = self.problem.data
        return (
            data.target_spread
            if self.problem.has_intercept
            else max(data.target_spread, abs(data.mean_target))
        )

    def values(self, y: Floats, z: Floats, shift: float = 0.0) -> Floats:
        """Of a few made-up rows."""
        self.count.spend(len(y))
        return self.problem.loss.values(y, z, shift)

    @cached_property
    def typical_entries(self) -> tuple[Floats, Floats]:
        """For each weight, the geometric mean of its column's non-zeros, and the share of the rows with one.

        Unlike other means, a few huge cells hardly move that.
        """
        counts = np.maximum(self.column_sums(_is_there), 1)
        found = np.exp(self.column_sums(_log_size) / counts), counts / self.count.rows
        return np.repeat(found[0], self.problem.loss.predictors), np.repeat(
            found[1], self.problem.loss.predictors
        )


def _is_there(values: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(values != 0)


def _log_size(values: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(np.log(np.abs(values), out=np.zeros(values.shape), where=values != 0))
