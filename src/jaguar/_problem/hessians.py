"""The rows' curvatures where each has K predictions: a K × K matrix for each row."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from jaguar._base.typing import Floats


class RowHessians(ABC):
    """Each is weighted by its row's share of the mean loss."""

    @property
    @abstractmethod
    def diagonals(self) -> Floats:
        """Of the shape (rows, K)."""

    @abstractmethod
    def total(self) -> Floats:
        """Their sum, which is the Hessian in the intercepts."""

    @abstractmethod
    def times(self, shifts: Floats) -> Floats:
        """Each one's product with its row of `shifts`."""


@dataclass(frozen=True, eq=False)
class DenseHessians(RowHessians):
    blocks: Floats

    @property
    def diagonals(self) -> Floats:
        return np.asarray(np.einsum("ikk->ik", self.blocks))

    def total(self) -> Floats:
        return np.asarray(self.blocks.sum(axis=0))

    def times(self, shifts: Floats) -> Floats:
        return np.asarray(np.einsum("ikl,il->ik", self.blocks, shifts))
