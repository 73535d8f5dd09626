"""Measures the noise in a function's values.

The idea is from Moré and Wild, "Estimating computational noise": over a short enough stretch of a line
a smooth function is a polynomial of low degree, and what the polynomial leaves over is noise.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from jaguar._base.typing import Floats
from jaguar._blackbox.replay import Asking
from jaguar._blackbox.search import Request
from jaguar._constraints.region import Region

EPSILON = float(np.finfo(np.float64).eps)
# Noise below this share of the value is the rounding error of an exact function.
EXACT = 1e-11

# Uneven, because at even steps a rounded straight line can pass for an exact one.
_NODES = np.array([0.0, 0.113, 0.271, 0.382, 0.563, 0.691, 0.877, 1.0])
# In units of the variables' sizes. The cubic term over this length is below double precision.
_FIRST_LENGTH = 1e-6
_WIDENING = 32.0
_MAX_TABLES = 6
_FEWEST_FINITE = 6  # A quartic through fewer values leaves no scatter.
# Once f has fallen by this factor, a table, which is good to a third, tells relative noise from additive.
_FAR_FALL = 30.0
# Noise alone almost never makes two scatters of one table differ by these factors: without its farthest
# value, and about a quartic in place of a parabola.
_BY_OUTLIER, _BY_DEGREE = 100.0, 30.0
# Noise away from x counts if it is this many times that at x.
_LOUDER = 10.0


@dataclass(frozen=True)
class Noise:
    """A measurement of the noise, made where the size of f was `magnitude`."""

    level: float = 0.0
    magnitude: float = 0.0
    relative: bool = False  # It falls with abs(f).
    random: bool = False  # A second call at the same point gives another value.
    exact: bool = False  # It is the round-off of double precision alone.
    least: float = math.inf  # The lowest level among the earlier measurements.

    def at(self, value: float) -> float:
        ratio = abs(value) / self.magnitude if self.relative and self.magnitude else 1.0
        # If a rise in f raised the noise without limit, it would excuse the next rise.
        return self.level * (ratio if self.exact or value < 0 else min(ratio, 2.0))

    def is_stale(self, value: float) -> bool:
        """Whether f has fallen so far that a new measurement would tell relative noise from additive."""
        return not self.relative and abs(value) < self.magnitude / _FAR_FALL

    def found_random(self) -> "Noise":
        return replace(self, random=True, exact=False)

    def updated(self, level: float, value: float) -> "Noise":
        if not level > 0:
            return replace(self, level=self.at(value), magnitude=abs(value))
        unmoved = not self.relative and abs(abs(value) - self.magnitude) < 3 * min(level, self.level)
        if self.random and (unmoved or self.magnitude / 2 < abs(value) < 2 * self.magnitude):
            # One table is good to about a third, so pool those that measured the same thing.
            level = math.hypot(level, self.at(value)) / math.sqrt(2)
        relative = self.relative
        if abs(value) < self.magnitude / _FAR_FALL:
            # Nearer, on a log scale, to having fallen with f than to having stayed.
            relative = level < self.level * math.sqrt(abs(value) / self.magnitude)
        least = min(self.least, self.level)
        return replace(self, level=level, magnitude=abs(value), relative=relative, least=least)


def count_unequal(values: Floats) -> int:
    """How many of some values at one point differ from the commonest, beyond round-off. Failures do not."""
    values = values[np.isfinite(values)]
    are_equal = np.abs(values - values[:, None]) <= EXACT * np.abs(values)
    return values.size - int(are_equal.sum(axis=1).max(initial=0))


def measure_noise(x: Floats, sizes: Floats, region: Region, rng: np.random.Generator) -> Asking[float]:
    """The standard deviation of the values near x: 0 if they are all equal, NaN if they all fail.

    It takes one table of eight values, and up to five more while the values tie or fail.
    """
    length, noise = _FIRST_LENGTH, math.nan
    for _ in range(_MAX_TABLES):
        line = inward(x, length * sizes * rng.choice([-1.0, 1.0], x.size), region)
        points = np.clip(x + _NODES[:, None] * line, region.lower, region.upper)
        values = yield Request(points, len(points))
        finite = np.isfinite(values)
        if finite.sum() < _FEWEST_FINITE:
            continue
        levels = np.unique(values[finite])
        if levels.size > finite.sum() // 2:
            return max(
                _robust_scatter(_NODES[finite], values[finite]), EPSILON * float(np.abs(levels).max()) / 2
            )
        # Ties mean rounding, whose error is uniform over the smallest gap between two values.
        noise = float(np.diff(levels).min()) / math.sqrt(12) if levels.size > 1 else 0.0
        if levels.size > 2 or length == 1:
            break
        length = min(length * _WIDENING, 1.0)
    return noise


def measure_noise_around(
    x: Floats, level: float, sizes: Floats, region: Region, rng: np.random.Generator
) -> Asking[float]:
    """Random noise that shows only away from x, where a table gave `level`; 0 if there is none.

    A mini-batch loss has such noise: at weights of 0 every batch gives the same value.
    """
    for length, repeats in ((100 * _FIRST_LENGTH, 3), (0.3 / math.sqrt(x.size), 5)):
        point = x + inward(x, length * sizes * rng.choice([-1.0, 1.0], x.size), region)
        values = yield Request(np.tile(np.clip(point, region.lower, region.upper), (repeats, 1)), repeats)
        spread = float(np.std(values - values[0], ddof=1))
        if not spread > _LOUDER * level:
            return 0.0
    return spread


def inward(x: Floats, step: Floats, region: Region) -> Floats:
    """`step`, with each entry turned round if it has more room that way, and cut to fit the bounds."""
    if region.interior is not None:
        return region.interior.inward(x, step)
    fitted: Floats = np.clip(step, region.lower - x, region.upper - x)
    turned: Floats = np.clip(-step, region.lower - x, region.upper - x)
    # Many functions on a simplex fail at negative weights.
    cramped = (np.abs(turned) > np.abs(fitted)) | ((x + fitted < region.floor) & (turned > 0))
    return np.where(cramped, turned, fitted)


def _robust_scatter(nodes: Floats, values: Floats) -> float:
    """The scatter without the value farthest from the median, if that one makes nearly all of it."""
    whole = _scatter(nodes, values)
    kept = np.arange(values.size) != np.abs(values - np.median(values)).argmax()
    rest = _scatter(nodes[kept], values[kept]) if kept.sum() > _FEWEST_FINITE else whole
    return rest if rest < whole / _BY_OUTLIER else whole


def _scatter(nodes: Floats, values: Floats) -> float:
    """The standard deviation of the values about a parabola, or about a quartic if that is far smaller."""
    rise = values - values[0]
    unit = float(np.abs(rise).max())
    scatters = []
    for terms in (3, 5):
        powers = np.linalg.qr(np.vander(nodes, terms))[0]
        residual = rise / unit - powers @ (powers.T @ (rise / unit))
        scatters.append(unit * math.sqrt(residual @ residual / (nodes.size - terms)))
    return scatters[1] if scatters[1] < scatters[0] / _BY_DEGREE else scatters[0]
