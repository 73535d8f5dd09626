"""Sums over rows for each column, which travel without the columns that those rows do not use."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from jaguar._base.typing import Floats, Integers
from jaguar_c.sharded import products


@dataclass(eq=False)
class ColumnSums:
    values: Floats  # a row for each output
    columns: Integers | None = None  # None for all of them, in order

    def add(self, other: Self) -> None:
        """These must be of all the columns."""
        if other.columns is None:
            self.values += other.values
        else:
            products.add_at(self.values, other.columns, other.values)

    def for_sending(self) -> Self:
        is_used = self.values.any(axis=0)
        outputs, width = self.values.shape
        if np.count_nonzero(is_used) * (outputs + 1) >= width * outputs:
            return self
        return type(self)(self.values[:, is_used], np.flatnonzero(is_used).astype(np.int64))
