"""Dense solves that survive a singular matrix."""

import numpy as np
from scipy import linalg

from jaguar._base.typing import Floats


def newton_step(hessian: Floats, gradient: Floats, dependent: float = 1e-13) -> Floats:
    """It leaves out the directions with less than this share of the scaled curvature."""
    if not (np.isfinite(hessian).all() and np.isfinite(gradient).all()):
        return np.zeros(gradient.size)
    scales = np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1))
    scaled = np.linalg.lstsq(hessian / np.outer(scales, scales), -gradient / scales, rcond=dependent)[0]
    return np.asarray(scaled / scales)


def cholesky(matrix: Floats, jitter: Floats) -> tuple[Floats, bool]:
    """For `cho_solve`. While it fails, a positive `jitter` grows, and joins the diagonal in place."""
    while True:
        triangle, failure = linalg.lapack.dpotrf(matrix, lower=True)
        if not failure or not (np.isfinite(jitter) & (jitter > 0)).all():
            return triangle, True
        jitter *= 100
        matrix[np.diag_indices_from(matrix)] += jitter
