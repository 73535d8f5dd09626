"""The recurrences of preconditioned conjugate gradients. The caller decides when to stop."""

import math
from collections.abc import Callable

import numpy as np

from jaguar._base.typing import Floats
from jaguar_c.multinomial.classes import add_scaled


class Krylov:
    """Lowers a quadratic whose gradient is minus the `residual`, which it overwrites."""

    def __init__(self, residual: Floats) -> None:
        self.residual, self.step, self._direction = residual, np.zeros_like(residual), np.zeros_like(residual)
        self.gain, self.length, self.count, self._last_norm = 0.0, 1.0, 0, math.inf

    def restart(self) -> None:
        """For another preconditioner."""
        self._last_norm = math.inf

    def advance(
        self, scaled: Floats, norm: float, times: Callable[[Floats, Floats], float], longest: float = math.inf
    ) -> None:
        """`scaled` is the preconditioned residual, and `norm` the product of the two.

        `times(v, out)` writes the Hessian's product with v, and returns v times that.
        """
        _add(self._direction, norm / self._last_norm, 1, scaled)
        curvature = times(self._direction, scaled)
        self.length = min(norm / curvature if curvature > 0 else 0.0, longest)
        _add(self.residual, 1, -self.length, scaled)
        _add(self.step, 1, self.length, self._direction)
        self.gain, self._last_norm, self.count = self.gain + self.length * norm / 2, norm, self.count + 1


def _add(total: Floats, keep: float, amount: float, term: Floats) -> None:
    add_scaled(total.reshape(1, -1), keep, amount, term.reshape(1, -1))
