"""`JaguarGradient`: the gradient memory alone."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaguar._base import checks
from jaguar._base.typing import Floats
from jaguar._blackbox.calibration import Calibration
from jaguar._blackbox.values import as_value
from jaguar._constraints.arguments import make_region
from jaguar._engine.options import Seed, make_options
from jaguar_c.first_order import estimators, methods, sets
from jaguar_c.first_order.iterate import Iterate
from jaguar_c.first_order.point_oracle import PointOracle


class JaguarGradient:
    """The paper's Algorithms 1 and 2, for a loop of your own.

    It starts the memory with a full sweep at `x0`, of 2d calls. Each call then refreshes one random
    coordinate, from two values. A difference that is not finite leaves the memory as it was.

    Parameters
    ----------
    f : callable
        ``f(x) -> float``.
    x0 : array_like
        Where the memory starts.
    tau : float or array_like, optional
        The difference step. By default a few more calls choose it from the noise.
    seed : int or numpy.random.Generator, optional
        The same seed draws the same coordinates as in `minimize`.

    Attributes
    ----------
    tau : ndarray
        Each coordinate's difference step.
    nfev : int
        The calls of `f` so far.

    Examples
    --------
    >>> import jaguar, numpy as np
    >>> x = np.zeros(3)
    >>> gradient = jaguar.JaguarGradient(lambda x: ((x - 1) ** 2).sum(), x, seed=0)
    >>> for _ in range(300):
    ...     x -= 0.04 * gradient(x)
    >>> x.round(4)
    array([1., 1., 1.])
    """

    def __init__(
        self, f: Callable[[Floats], Any], x0: ArrayLike, tau: ArrayLike | None = None, seed: Seed = None
    ) -> None:
        start = checks.vector("x0", x0)
        region = make_region(start.size, None, None)
        options = make_options(region, {"tau": tau, "seed": seed})
        self._f, self.nfev = f, 0
        calibration = Calibration(start, region, seed=options.seed, tau=options.tau, curvature=False)
        while not calibration.done:
            calibration.tell(np.array(self._values(calibration.ask().points)))
        self.tau = calibration.tau
        # Gradient descent with a step of 0 keeps the memory and leaves the moves to the user.
        estimator = estimators.Jaguar(start.size, 1, options.seed)
        self._method = methods.GradientDescent(
            sets.WholeSpace(Iterate(start)), estimator, methods.Schedule(0)
        )
        limit = np.full(start.size, math.inf)
        self._oracle = PointOracle(self._method, -limit, limit, self.tau, 0.0, 1)
        while not estimator.is_warm:
            self._oracle.tell(self._values(self._oracle.ask()))

    def __call__(self, x: ArrayLike) -> Floats:
        """Refresh one coordinate at x, and return a copy of the memory h."""
        self._method.iterate.jump(checks.vector("x", x, self.tau.size))
        self._oracle.tell(self._values(self._oracle.ask()))
        return self._method.iterate.estimate()

    def _values(self, points: Floats) -> list[float]:
        self.nfev += len(points)
        return [as_value(self._f(point)) for point in points.copy()]
