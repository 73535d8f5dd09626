"""The minimum of a function of one number, from its values."""

import math
from collections.abc import Callable

# The search ends when convexity leaves this share of the value to gain, or after this many steps.
TOLERANCE, _MOST_STEPS = 1e-9, 120
# The first step, in units of the scale, is short enough to confirm a good guess at once.
_FIRST_STEP = 2.0**-16
_GOLDEN = 0.382


def minimise_shift(function: Callable[[float], float], guess: float, scale: float) -> tuple[float, float]:
    """Parabolic interpolation, with golden sections where that is slow (Brent, 1973)."""

    def trial(x: float) -> tuple[float, float]:
        value = function(x)
        return x, value if math.isfinite(value) else math.inf

    step = _FIRST_STEP * max(scale, _FIRST_STEP * abs(guess))
    points, span = [trial(guess + k * step) for k in (-1, 0, 1)], math.inf
    for number in range(_MOST_STEPS):
        (a, fa), (b, fb), (c, fc) = points
        left, right = (fb - fa) / (b - a), (fc - fb) / (c - b)
        curvature = 2 * (right - left) / (c - a)
        move = (a - b) / 2 - left / curvature if 0 < curvature < math.inf else math.inf
        if min(fa, fc) < fb:  # the minimum is not enclosed yet
            length = min(max(abs(move), 2 * (c - a)), max(4 * (c - a), scale))
            points = [trial(a - length), *points[:2]] if fa < fc else [*points[1:], trial(c + length)]
            continue
        tolerance = TOLERANCE * abs(fb)
        if not max(right * (b - a), -left * (c - b)) > tolerance or fb == math.inf:
            break
        wider = c - b if c - b > b - a else a - b
        if move == math.inf or (number % 2 and c - a > span / 2):
            move = _GOLDEN * wider
        elif abs(move) < (least := min(math.sqrt(tolerance / curvature) / 2, abs(wider) / 2)):
            move = math.copysign(least, wider)
        span = c - a if number % 2 else span
        if not a < b + move < c or b + move == b:
            break
        points = sorted([*points, trial(b + move)])
        points = points[:3] if points[1][1] <= points[2][1] else points[1:]
    return min(points[1], *points, key=lambda point: point[1])
