"""The Hessian of the mean loss in the predictions, where a row has several or rows share some parameters.

A vector of predictions holds the P predictors of each row side by side, and then the S shared parameters.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaguar._base.typing import Floats


class RowHessians(ABC):
    """Each row's Hessian is weighted by its share of the mean loss."""

    @property
    @abstractmethod
    def diagonals(self) -> Floats:
        """Of the shape (rows, P)."""

    @abstractmethod
    def entries(self, first: int, second: int) -> Floats:
        """Each row's entry for these two predictors."""

    @abstractmethod
    def total(self) -> Floats:
        """The Hessian in the P intercepts and the S shared parameters."""

    @abstractmethod
    def times(self, shifts: Floats) -> Floats:
        """The product with a vector of predictions."""

    @property
    def lengths(self) -> Floats:
        """For each intercept and shared parameter, the change over which the loss bends."""
        return np.ones(self.diagonals.shape[1])

    def sums(self, vector: Floats) -> Floats:
        """Of a vector of predictions: each predictor's over the rows, and then the shared entries."""
        shape, cut = self.diagonals.shape, self.diagonals.size
        return np.append(np.einsum("ik->k", vector[:cut].reshape(shape)), vector[cut:])


@dataclass(frozen=True, eq=False)
class BlockHessians(RowHessians):
    within: Floats  # among each row's predictors, of the shape (P, P, rows)
    cross: Any  # between those and the shared parameters: dense or sparse, of the shape (rows * P, S)
    corner: Floats  # among the shared parameters
    scales: Floats | None = None  # see `lengths`
    scores: Any = None  # each row's share of the gradient in the shared parameters, of the shape (rows, S)

    @classmethod
    def of_one(cls, curvatures: Floats) -> "BlockHessians":
        """For a loss of one prediction."""
        return cls(curvatures.reshape(1, 1, -1), np.empty((curvatures.size, 0)), np.empty((0, 0)))

    @cached_property
    def diagonals(self) -> Floats:
        return np.ascontiguousarray(np.abs(np.einsum("kki->ik", self.within)))

    def entries(self, first: int, second: int) -> Floats:
        return np.ascontiguousarray(self.within[first, second])

    def total(self) -> Floats:
        count, _, rows = self.within.shape
        cross = self.cross.T @ np.tile(np.eye(count), (rows, 1))
        return np.block([[self.within.sum(axis=2), cross.T], [cross, self.corner]])

    def times(self, shifts: Floats) -> Floats:
        count, _, rows = self.within.shape
        own, shared = shifts[: count * rows], shifts[count * rows :]
        product: Floats = np.einsum("kli,il->ik", self.within, own.reshape(rows, count)).ravel()
        if not shared.size:
            return product
        return np.append(product + self.cross @ shared, self.cross.T @ own + self.corner @ shared)

    @property
    def lengths(self) -> Floats:
        return np.ones(len(self.within) + len(self.corner)) if self.scales is None else self.scales
