"""Fits a local model to values at scattered points, and says where it is least certain.

Each output is c + g·s + q(s) + noise at the offset s from the centre. Nothing is assumed about c and g. The
terms q of higher degree are random, which makes this a Gaussian process with a polynomial kernel. On exact
values it is the interpolant of least curvature, and under noise it is a ridge regression. All outputs share
the ratios of the variances, and each has its own amplitude.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from jaguar._base.typing import Floats, Integers

# The sources of variance: all products of two offsets, the squares alone, products of three, each value's own
# noise, and the noise that the values of one seed share.
PRODUCTS, SQUARES, CUBIC, NOISE, SEED = range(5)
# The power of the offsets' length in each.
DEGREES = np.array([4.0, 4.0, 6.0, 0.0, 0.0])
_JITTER = 1e-12
# A value is an outlier if the others miss it by more than this many standard deviations.
_OUTLYING = 3.0


class Design(NamedTuple):
    """The points of a fit."""

    offsets: Floats
    seeds: Integers
    excess: Floats  # The added variance of each outlier.
    has_bowl: bool  # Whether nothing is assumed about the coefficient of ‖s‖²/2 either.

    def free_terms(self, offsets: Floats) -> Floats:
        bowl = [np.square(offsets).sum(axis=1) / 2] if self.has_bowl else []
        return np.column_stack([np.ones(len(offsets)), offsets, *bowl])


class Evidence(NamedTuple):
    """In each pair of rows, the degrees of freedom that the values show, and that the prior expects.

    The marginal likelihood is greatest where the two agree (MacKay, "Bayesian interpolation").
    """

    sources: Floats  # for each source of variance
    axes: Floats  # for the inverse square of each axis's length
    excess: Floats  # The added variance with which no value would be an outlier.


class Regression:
    """`ridge` keeps the fit regular where the points do not span every direction."""

    def __init__(self, design: Design, variances: Floats, outputs: Floats, ridge: float) -> None:
        self.design, self.variances, self._outputs = design, variances, outputs
        offsets, count = design.offsets, len(outputs)
        parts = [*_polynomials(offsets, offsets), np.eye(count), design.seeds[:, None] == design.seeds]
        self._parts = np.array(parts) * variances[:, None, None]
        self._parts[CUBIC].flat[:: count + 1] += self._remainder(offsets)
        self._noise = self._parts[NOISE] + self._parts[SEED]
        covariance = self._parts.sum(axis=0)
        for jitter in _JITTER * 1e3 ** np.arange(5):
            self._factor, failure = lapack.dpotrf(
                covariance + np.diag(jitter * covariance.diagonal() + design.excess), lower=True
            )
            if not failure:
                break
        self._terms = self._whiten(design.free_terms(offsets))
        prior = np.eye(self._terms.shape[1]) * ridge / math.sqrt(1 + variances[NOISE:].sum())
        basis, self._triangle = np.linalg.qr(np.vstack([self._terms, prior]))
        self._basis, whitened = basis[:count], self._whiten(outputs)
        projected = self._basis.T @ whitened
        misfit = whitened - self._basis @ projected
        self.freedom = count - float(np.square(self._basis).sum())
        self.amplitudes: Floats = np.square(misfit).sum(axis=0) / max(self.freedom, 1.0)
        self.coefficients: Floats = blas.dtrsm(1.0, self._triangle, projected)
        self.weights: Floats = blas.dtrsm(1.0, self._factor, misfit, lower=True, trans_a=True)

    def smoothed(self) -> tuple[Floats, Floats]:
        """The outputs without their noise, and the variance that is left in each row."""
        whitened = self._without_free_terms(self._whiten(self._noise))
        left = self._noise.diagonal() - np.square(whitened).sum(axis=0)
        return self._outputs - self._noise @ self.weights, np.maximum(left, 0.0)

    def hessian(self, weights: Floats) -> Floats:
        """That of q at the centre, for one column of `weights` or a mixture of them."""
        offsets = self.design.offsets
        outer: Floats = 2 * (offsets.T * weights) @ offsets
        return np.asarray(
            self.variances[PRODUCTS] * outer + self.variances[SQUARES] * np.diag(outer.diagonal())
        )

    def uncertain_directions(self, count: int) -> Floats:
        """The rows of the covariance of g that belong to its least certain entries."""
        root = lapack.dtrtri(self._triangle)[0][1 : 1 + self.design.offsets.shape[1]]
        return np.asarray(root[np.argsort(-np.square(root).sum(axis=1), kind="stable")[:count]] @ root.T)

    def covariance_at(self, offsets: Floats) -> Floats:
        """That of the model's errors at these offsets, for an amplitude of 1."""
        known = self._whiten(self._kernel(self.design.offsets, offsets))
        free = self.design.free_terms(offsets).T - self._terms.T @ known
        free = blas.dtrsm(1.0, self._triangle, free, trans_a=True)
        prior = self._kernel(offsets, offsets) + np.diag(self._remainder(offsets))
        return np.asarray(prior - known.T @ known + free.T @ free)

    def evidence(self) -> Evidence:
        offsets, variances = self.design.offsets, self.variances
        root = self._without_free_terms(lapack.dtrtri(self._factor, lower=True)[0])
        both = np.array([self.weights @ self.weights.T / self.amplitudes.sum(), root.T @ root])
        products, squares, diagonals = offsets @ offsets.T, np.square(offsets), both.diagonal(0, 1, 2)
        rates = products * (2 * variances[PRODUCTS] + 3 * variances[CUBIC] * products)
        axes = ((both * rates) @ offsets * offsets + 2 * variances[SQUARES] * (both @ squares) * squares).sum(
            1
        )
        axes += diagonals * np.nan_to_num(3 * self._remainder(offsets) / products.diagonal()) @ squares
        seen, precisions = diagonals
        # Left out of the fit, a value is missed by seen / precision², against a variance of 1 / precision.
        excess = self.design.excess + (seen / precisions / _OUTLYING**2 - 1) / precisions
        sources = both.reshape(2, -1) @ self._parts.reshape(len(variances), -1).T
        return Evidence(*(np.maximum(np.nan_to_num(each), 0.0) for each in (sources, axes, excess)))

    def _kernel(self, first: Floats, second: Floats) -> Floats:
        return np.tensordot(self.variances[:NOISE], _polynomials(first, second), 1)

    def _remainder(self, offsets: Floats) -> Floats:
        """The variance of all further terms, which are taken as independent from point to point."""
        squares = np.square(offsets).sum(axis=1)
        cubic = self.variances[CUBIC] * squares
        return np.asarray(squares * squares * cubic * (0.1 + 3 * cubic))

    def _whiten(self, columns: Floats) -> Floats:
        return np.asarray(blas.dtrsm(1.0, self._factor, columns, lower=True))

    def _without_free_terms(self, whitened: Floats) -> Floats:
        return np.asarray(whitened - self._basis @ (self._basis.T @ whitened))


def _polynomials(first: Floats, second: Floats) -> list[Floats]:
    products = first @ second.T
    return [products * products, np.square(first) @ np.square(second).T, products * products * products]
