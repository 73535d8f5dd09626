"""The point of an Lp ball that is nearest a given one."""

import numpy as np

from jaguar._base.typing import Floats
from jaguar._constraints.multiplier import meet_constraint
from jaguar._constraints.sets import LpBall, lp_norm

# Enough for all the digits of a number between 0 and 2.
_BISECTIONS = 56


def project_on_lp_ball(x: Floats, ball: LpBall) -> Floats:
    """Each abs(w) solves w + multiplier * w**(p - 1) = abs(x), in units of the radius."""
    if lp_norm(x, ball.p) <= ball.radius:
        return x.copy()
    target = np.abs(x) / ball.radius

    def minimiser(multiplier: float) -> Floats:
        low, high = np.zeros_like(target), np.minimum(target, 2.0)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            with np.errstate(over="ignore", invalid="ignore"):
                too_large = middle + multiplier * middle ** (ball.p - 1) > target
            low, high = np.where(too_large, low, middle), np.where(too_large, middle, high)
        return low

    w, _ = meet_constraint(minimiser, lambda w: lp_norm(w, ball.p) - 1, equality=False, guess=0.0, stride=1.0)
    return np.copysign(ball.radius * w, x)
