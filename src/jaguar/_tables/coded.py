"""A table's design matrix, with a code for each category in place of its one-hot columns."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from jaguar._base.typing import Floats, Integers


@dataclass(frozen=True, eq=False)
class CodedMatrix:
    """Row i has a 1 in each column `codes[i]`, and `numbers[i]` in the columns `number_columns`.

    The code `width`, which only rows to predict may have, stands for no column.
    """

    codes: NDArray[np.unsignedinteger[Any]]  # (rows, categorical columns)
    numbers: Any  # (rows, numeric columns): an array, or a CSR matrix
    number_columns: Integers
    width: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.codes), self.width

    def __getitem__(self, rows: Integers) -> "CodedMatrix":
        return replace(self, codes=self.codes[rows], numbers=self.numbers[rows])

    def __matmul__(self, weights: Floats) -> Floats:
        product: Floats = self.numbers @ weights[self.number_columns]
        padded = np.concatenate([weights, np.zeros((1, *weights.shape[1:]))])
        for codes in self.codes.T:
            product += padded[codes]
        return product

    def tocsr(self) -> Any:
        """A one-hot copy."""
        (rows, count), own = self.codes.shape, sparse.csr_matrix(self.numbers)
        shape = rows, self.width + 1
        ones = sparse.csr_matrix(
            (np.ones(rows * count), self.codes.ravel(), np.arange(rows + 1) * count), shape
        )
        return (ones + sparse.csr_matrix((own.data, self.number_columns[own.indices], own.indptr), shape))[
            :, :-1
        ]
