"""The products of the matrix with the weights of several predictors."""

from functools import cached_property, partial
from typing import Any

from scipy import sparse

from jaguar._base.typing import Floats, Integers
from jaguar._problem.matrix import Matrix
from jaguar_c.multinomial.classes import ByColumns, ByRows


class PredictorProducts:
    """For several predictors, which share each visit of an entry. Their vectors stand side by side.

    `csc` has a column for each coordinate that takes part, and the intercept's is the last.
    """

    def __init__(self, csc: Any, has_intercept: bool) -> None:
        self.csc, self.has_intercept, self.columns = csc, has_intercept, ByColumns(csc)

    @classmethod
    def of(cls, matrix: Matrix, has_intercept: bool) -> "PredictorProducts":
        columns, size = matrix.columns, matrix.n_features + has_intercept
        starts = columns.starts[: size + 1]
        arrays = columns.values[: starts[-1]], columns.rows[: starts[-1]], starts
        return cls(sparse.csc_matrix(arrays, (matrix.n_rows, size)), has_intercept)

    def take(self, coordinates: Integers) -> "PredictorProducts":
        if coordinates.size == self.csc.shape[1]:
            return self
        has_intercept = self.has_intercept and coordinates[-1] == self.csc.shape[1] - 1
        return PredictorProducts(self.csc[:, coordinates], has_intercept)

    @cached_property
    def csr(self) -> Any:
        return self.csc.tocsr()

    @cached_property
    def layout(self) -> ByRows | ByColumns:
        """That whose random accesses go to the shorter side, which is likelier to be in the cache."""
        rows, features = self.csc.shape
        return self.columns if 2 * features > rows else ByRows(self.csr)

    def times(self, w: Floats) -> Floats:
        return self.layout.times(w.reshape(self.csc.shape[1], -1)).ravel()

    def transposed_times(self, values: Floats) -> Floats:
        return self.layout.transposed_times(values.reshape(self.csc.shape[0], -1)).ravel()


def products_of(matrix: Matrix, predictors: int, has_intercept: bool) -> Matrix | PredictorProducts:
    if predictors == 1:
        return matrix
    return matrix.shared(f"predictors {has_intercept}", partial(PredictorProducts.of, matrix, has_intercept))
