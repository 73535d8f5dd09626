"""Tests of what the quadratic model takes for granted: noise of one size, and a smooth function."""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from jaguar._base.typing import Floats
from jaguar._blackbox.noise import EXACT
from jaguar._blackbox.quasi_newton.curvature import make_curvature
from jaguar._blackbox.quasi_newton.memory import Memory
from jaguar._blackbox.quasi_newton.quadratic import Quadratic
from jaguar._blackbox.replay import Asking
from jaguar._blackbox.search import Request
from jaguar._blackbox.sizes import variable_sizes

# A change in f of this many times the noise is beyond doubt, and over this many a growth in the noise shows.
_CLEAR, _AMPLE = 10.0, 100.0
# Noise that leaves at most this share of repeated values distinct is not of the continuous kind.
_DISTINCT = 0.7
# Far points lie up to this many times the sizes away that the variables would have from a start at 0.
_MAX_REACH = 16.0
# Where f is flat that far, its scale may be larger still. These multiples of the sizes look for it.
_FLAT_REACHES = 4.0 ** np.arange(3, 8)
# Spreads from 4 groups of 4 values, at two places with the same noise, differ by this factor once in 500.
_GROUPS, _WIDER = 4, 2.5
# Noise that grows by less than this share of a rise in f hardly differs across the probes of a sweep.
SLIGHT_GROWTH = 0.003
# Noise that grows by this share of a rise in f misleads a line search from the start, and by this, averages.
_MISLEADS_DESCENT, _MISLEADS_AVERAGING = 0.03, 0.25
# In more variables than this, averages beat ranks unless the noise misleads them.
_FEW_VARIABLES = 50
# Under noise, points are compared by at least this many values of each.
FEWEST_VALUES = 8
_SKEW_SAMPLES = 32, 32, 64
# Over the root of the count, this is four standard errors of the skewness of normal values.
_SKEW_LIMIT = 1.6
_SLIGHT_SKEW = 0.1  # Trimmed exponential noise has 0.23.
# From a step to one this many times as long, a second difference grows by its square, and at a kink by it.
_STEP_RATIO = 4.0
_KINK_SHARE = 1.5 / _STEP_RATIO  # of the curvature, that the longer step shows at or near a kink
# In units of the variables' sizes: the least step that looks for a kink, and a move that counts as one.
_KINK_STEP, _MOVE = 1e-6, 1e-5


class NoiseProfile(NamedTuple):
    growth: float  # By what share of a rise in f the noise rises, or 0 if it is not seen to.
    is_heavy: bool  # Whether it hides what f does as the variables move by half their sizes.
    is_flat: bool  # Whether it hides what f does at every distance.


class Finding(Enum):
    """What a closer look at a supposed minimum shows."""

    SMOOTH = auto()  # and no lower point
    LOWER = auto()  # a lower point, to which the memory has moved
    ROUGH = auto()  # a kink, a jump, a plateau or failed values


def repeat(memory: Memory, x: Floats, count: int) -> Asking[Floats]:
    """At least `count` values at x, or one for each worker that would be idle. A failure is infinity."""
    values = yield Request(np.tile(x, (max(count, memory.repeats), 1)), 1)
    return np.where(np.isnan(values), np.inf, values)


def count_unequal(values: Floats) -> int:
    """How many of some values at one point differ from the commonest, beyond round-off. Failures do not."""
    values = values[values < math.inf]
    are_equal = np.abs(values - values[:, None]) <= EXACT * np.abs(values)
    return values.size - int(are_equal.sum(axis=1).max(initial=0))


def has_strays(values: Floats, memory: Memory) -> bool:
    """Whether values at one point differ where they should not, or differ and yet tie, as counts do."""
    finite = values[values < math.inf]
    has_ties = np.unique(finite).size <= finite.size * _DISTINCT
    return count_unequal(values) > 0 and (has_ties or not memory.noise.random)


def does_noise_mislead(memory: Memory, rng: np.random.Generator, *, at_start: bool = False) -> Asking[bool]:
    """Whether it grows with f, or is both heavy and skewed."""
    if not memory.noise.random:
        return False
    profile = yield from _profile_noise(memory, rng)
    if at_start and profile.is_flat and (yield from _find_scale(memory, rng)):
        return False
    if memory.free.size > _FEW_VARIABLES:
        return profile.growth > _MISLEADS_AVERAGING
    if profile.growth > (_MISLEADS_DESCENT if at_start else SLIGHT_GROWTH):
        return True
    # Skew takes many calls to see, so a short run first gets what descent can give.
    return not at_start and profile.is_heavy and (yield from _is_skewed(memory))


def _profile_noise(memory: Memory, rng: np.random.Generator) -> Asking[NoiseProfile]:
    """Compares the random noise at x with that at ever farther points, until f or the noise has changed.

    Sizes over which f does not change are too small, and are widened on the way.
    """
    sigma, x, region = memory.sigma, memory.x, memory.region
    from_zero = variable_sizes(np.zeros_like(x), region)
    reach, is_heavy, is_flat = memory.sizes / 2, False, True
    while True:
        far, rises, spread = yield from _look_afar(memory, reach, rng)
        rise = float(np.abs(rises).max())
        is_heavy |= rise < _CLEAR * max(sigma, spread) and bool((reach >= from_zero / 2).all())
        is_flat &= rise < _CLEAR * sigma
        is_farthest = (reach >= _MAX_REACH * np.maximum(from_zero, memory.sizes))[memory.free].all()
        if is_farthest or not (rise < _AMPLE * sigma and spread < 2 * _WIDER * sigma):
            break
        if rise < _CLEAR * sigma:
            memory.widen_sizes(np.minimum(4 * reach, from_zero))
        reach = 4 * reach
    if not spread > max(sigma, SLIGHT_GROWTH * rise):
        return NoiseProfile(0.0, is_heavy, is_flat)
    return NoiseProfile((yield from _growth(x, far[rises.argmax()])), is_heavy, is_flat)


def _find_scale(memory: Memory, rng: np.random.Generator) -> Asking[bool]:
    """For a function that is flat far around x. Widens the sizes to where it changes, if it does."""
    for multiple in _FLAT_REACHES:
        reach = multiple * memory.sizes
        if memory.region.shape is not None or (reach > memory.region.upper - memory.region.lower).all():
            break
        _, rises, spread = yield from _look_afar(memory, reach, rng)
        if np.abs(rises).max() > _CLEAR * max(memory.sigma, spread):
            memory.widen_sizes(np.minimum(reach, (memory.region.upper - memory.region.lower) / 2))
            return True
    return False


def _look_afar(
    memory: Memory, reach: Floats, rng: np.random.Generator
) -> Asking[tuple[Floats, Floats, float]]:
    """Two opposite points, the rise in f at each, and the larger spread of their values."""
    step = reach * rng.choice([-1.0, 1.0], reach.size)
    far = np.array([memory.region.project(memory.x + step), memory.region.project(memory.x - step)])
    values = (yield Request(np.repeat(far, 3, axis=0), 1)).reshape(2, 3)
    return far, np.median(values, axis=1) - memory.value, float(_spreads(values).max())


def _growth(x: Floats, higher: Floats) -> Asking[float]:
    values = yield Request(np.repeat([x, higher], 4 * _GROUPS, axis=0), 1)
    here, there = values.reshape(2, _GROUPS, 4)
    # A geometric mean, so that one outlier does not pass for wider noise.
    near, far = (np.exp(np.log(_spreads(part)).mean()) for part in (here, there))
    rise = abs(np.median(there) - np.median(here))
    return float((far - near) / rise) if far > _WIDER * near else 0.0


def _is_skewed(memory: Memory) -> Asking[bool]:
    """Whether the noise at x has one long tail. It takes more values while the answer is in doubt."""
    values = np.empty(0)
    for count in _SKEW_SAMPLES:
        values = np.sort(np.append(values, (yield from repeat(memory, memory.x, count))))
        # Rare outliers are no skew, and averages withstand them.
        cut = values.size // 16
        kept = values[values < math.inf][cut:-cut]
        if kept.size < cut * 8:
            break
        # Hosking's L-skewness: the third L-moment over the second.
        quantiles = np.linspace(-1, 1, 2 * kept.size + 1)[1::2]
        kept = kept - kept.mean()
        skewness = abs(kept @ (1.5 * quantiles**2 - 0.5) / (kept @ quantiles))
        if skewness > _SKEW_LIMIT / math.sqrt(kept.size):
            return True
        if not skewness > _SLIGHT_SKEW:
            break
    return False


def _spreads(values: Floats) -> Floats:
    """The standard deviation in each row, without the overflow of its squares."""
    lengths: Floats = np.hypot.reduce(values - values.mean(axis=1, keepdims=True), axis=1)
    return lengths / math.sqrt(values.shape[1] - 1)


def examine_minimum(memory: Memory, negligible: float) -> Asking[Finding]:
    """Probes the axes with two steps, and so owes nothing to the curvature remembered across them."""
    frame, free, sigma = memory.frame(may_turn=False), memory.free, memory.sigma
    tau = np.maximum(2 * memory.tau(frame), _KINK_STEP * frame.reach(memory.sizes))
    near = yield from memory.probe(frame, free, tau=tau)
    far = yield from memory.probe(frame, free, tau=_STEP_RATIO * tau)
    if far.failed_side.any() or not np.isfinite(near.slope + far.slope).all():
        return Finding.ROUGH
    is_curved = (near.curvature > _CLEAR * sigma * near.curvature_error) & ~memory.held[free]
    is_flat = not (far.slope.any() or far.curvature.any())
    if is_flat or (is_curved & (far.curvature < near.curvature * _KINK_SHARE)).any():
        return Finding.ROUGH
    slopes, curvatures = np.zeros(tau.size), frame.curvatures.copy()
    slopes[free] = near.slope
    curvatures[free] = np.maximum(np.abs(far.curvature), 2 * sigma * far.curvature_error)
    curvature = make_curvature(memory.curvature.diagonal)
    curvature.rescale(frame, curvatures)
    model = Quadratic(memory.x, frame.gradient(slopes), curvature)
    target = model.trusted_minimiser(memory.region, memory.sizes / 10)
    margin = max(_CLEAR * sigma, negligible)
    if not (model(target) < -margin and np.abs((target - memory.x) / memory.sizes).max() > _MOVE):
        return Finding.SMOOTH
    for share in (1.0, 0.1, 0.01):
        trial = memory.x + share * (target - memory.x)
        value = float((yield from memory.prober.values(trial[None], 1))[0])
        if value < memory.value - margin:
            memory.gradient, memory.curvature = model.gradient, curvature
            memory.move(trial, value)
            return Finding.LOWER
    return Finding.SMOOTH
