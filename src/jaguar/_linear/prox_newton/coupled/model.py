"""The quadratic model of a loss of several predictors, on the coordinates that may move."""

import numpy as np

from jaguar._base.typing import Floats
from jaguar._constraints.region import Region
from jaguar._problem.penalty import Penalty
from jaguar._problem.products import PredictorProducts
from jaguar._problem.softmax import SoftmaxHessians

# Adding one number to all classes changes no loss, and columns may repeat. This share of a feature's
# curvature, added to the model alone, keeps it strictly convex and is still well above rounding.
_DAMPING = 1e-12


class CoupledModel:
    """At v its smooth part has the slopes `linear + ridge * v + X' H X (v - w)`, for the rows' Hessians H.

    `penalty` and `region` have an entry for each coordinate, which holds for all its predictors.
    """

    def __init__(
        self,
        products: PredictorProducts,
        penalty: Penalty,
        region: Region,
        w: Floats,
        gradient: Floats,
        hessians: SoftmaxHessians,
    ) -> None:
        self.products, self.penalty, self.region, self.w, self.hessians = (
            products,
            penalty,
            region,
            w,
            hessians,
        )
        self.means, self.diagonal, self.sizes = products.moments(hessians.diagonals)
        self.damping = np.where(self.sizes > 0, _DAMPING * self.sizes, penalty.ridges == 0)[:, np.newaxis]
        self.ridge, self.linear = penalty.ridges[:, np.newaxis] + self.damping, gradient - self.damping * w

    def times(self, direction: Floats, out: Floats) -> float:
        """Writes the Hessian's product with the direction, and returns the direction times that."""
        return self.products.hessian_times(self.hessians, self.ridge[:, 0], direction, out)

    def slopes(self, v: Floats, shifts: Floats | None = None) -> Floats:
        """At v, which changes the predictions by `shifts`."""
        slopes: Floats = self.linear + self.ridge * v
        return (
            slopes if shifts is None else slopes + self.products.transposed_times(self.hessians.times(shifts))
        )

    def least_subgradient(self, v: Floats, slopes: Floats) -> Floats:
        return self.penalty.without_ridge.least_subgradient(slopes.T, v.T, self.region).T

    def change(self, v: Floats, slopes: Floats, end: Floats, shifts: Floats) -> float:
        """In the model, from v with its `slopes` to `end`, which changes the predictions by `shifts`."""
        step = end - v
        smooth = (
            np.vdot(step, slopes + self.ridge / 2 * step) + np.vdot(shifts, self.hessians.times(shifts)) / 2
        )
        return float(smooth) + self.penalty.corner_change(v.T, end.T)
