"""Dense solves that survive a singular matrix."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from jaguar._base.typing import Floats


def newton_step(hessian: Floats, gradient: Floats, dependent: float = 1e-13) -> Floats:
    """It leaves out the directions with less than this share of the scaled curvature."""
    if not (np.isfinite(hessian).all() and np.isfinite(gradient).all()):
        return np.zeros(gradient.size)
    return -pseudo_inverse(hessian, dependent) @ gradient


def pseudo_inverse(matrix: Floats, dependent: float = 1e-13) -> Floats:
    """Of a symmetric matrix with the absolute values of its eigenvalues, so that a Newton step descends."""
    scales = np.sqrt(np.where(matrix.diagonal() != 0, np.abs(matrix.diagonal()), 1))
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix / np.outer(scales, scales)))
    is_kept = np.abs(values) > dependent * np.abs(values).max(initial=0.0)
    vectors = vectors[:, is_kept] / scales[:, np.newaxis]
    return np.asarray(vectors / np.abs(values[is_kept]) @ vectors.T)


def definite(matrix: Floats, sizes: Floats, least: float, diagonals: Sequence[Floats] = ()) -> Floats:
    """The matrix if it is positive definite, or else its first sum with one of the `diagonals` that is.

    Failing that, its eigenvalues in units of a diagonal of `sizes` are made positive, and at least `least`.
    """
    for trial in itertools.chain([matrix], (matrix + np.diag(diagonal) for diagonal in diagonals)):
        if not linalg.lapack.dpotrf(trial)[1]:
            return trial
    scales = np.sqrt(sizes)
    values, vectors = linalg.eigh(np.nan_to_num(matrix / np.outer(scales, scales)), check_finite=False)
    vectors *= scales[:, np.newaxis] * np.sqrt(np.maximum(np.abs(values), least * np.abs(values).max()))
    return np.asarray(vectors @ vectors.T)


def cholesky(matrix: Floats, jitter: Floats) -> tuple[Floats, bool]:
    """For `cho_solve`. While it fails, a positive `jitter` grows, and joins the diagonal in place."""
    while True:
        triangle, failure = linalg.lapack.dpotrf(matrix, lower=True)
        if not failure or not (np.isfinite(jitter) & (jitter > 0)).all():
            return triangle, True
        jitter *= 100
        matrix[np.diag_indices_from(matrix)] += jitter
