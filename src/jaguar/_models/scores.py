"""A model's linear predictions. A server asks for one row at a time, so a few plain rows go the short way."""

from typing import Any

import numpy as np
from scipy import sparse

from jaguar._base.typing import Floats
from jaguar._base.warn import warn_caller
from jaguar._problem.design import design_matrix
from jaguar._tables.schema import Schema
from jaguar_c.matrix.scores import csr_scores

# With more entries, the general checks take little of the time.
_FEW = 1 << 12
_CSR = sparse.csr_matrix, sparse.csr_array


def is_plain(X: Any) -> bool:
    """Whether X is a CSR matrix or an array of floats. Neither has names, and neither is lazy."""
    return type(X) in _CSR or (type(X) is np.ndarray and X.dtype.kind == "f")


def any_scores(X: Any, schema: Schema, coef: Floats, intercept: Floats) -> Floats:
    """With a column for each output."""
    if sparse.issparse(X) and X.ndim == 1:  # a row of a sparse array
        X = X.reshape(1, -1)
    matrix, width = design_matrix(X, schema), coef.shape[1]
    if matrix.shape[1] != width and not sparse.issparse(X):
        raise ValueError(f"X has {matrix.shape[1]} features, but the model has {width}")
    if matrix.shape[1] > width:
        warn_caller(f"X has {matrix.shape[1]} features; those past {width} are dropped")
        matrix = matrix[:, :width]
    return _product(matrix, coef[:, : matrix.shape[1]], intercept)


def few_scores(X: Any, coef: Floats, intercept: Floats) -> Floats | None:
    """The same, or None unless X is small, plain and sound, and fits the weights."""
    if type(X) in _CSR:
        *rows, width = X.shape
        if X.data.size > _FEW or X.indptr.size != (rows[0] if rows else 1) + 1 or X.data.dtype.kind != "f":
            return None
        try:
            return csr_scores(
                X.indptr, X.indices, X.data.astype(np.float64, copy=False), width, coef, intercept
            )
        except (ValueError, TypeError):  # for arrays of other types
            return None
    if (
        is_plain(X)
        and X.shape[1:] == coef.shape[1:]
        and X.size <= _FEW
        and X.itemsize <= 8
        and np.isfinite(X).all()
    ):
        return _product(X, coef, intercept)
    return None


def _product(matrix: Any, coef: Floats, intercept: Floats) -> Floats:
    return np.asarray(((matrix @ coef[0])[:, np.newaxis] if len(coef) == 1 else matrix @ coef.T) + intercept)
