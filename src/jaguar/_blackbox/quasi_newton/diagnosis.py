"""Tests of what the quadratic model takes for granted: noise of one size, and a smooth function."""

import math
from enum import Enum, auto

import numpy as np

from jaguar._base.typing import Floats
from jaguar._blackbox.noise import count_unequal
from jaguar._blackbox.quasi_newton.curvature import make_curvature
from jaguar._blackbox.quasi_newton.memory import CLEAR, FEW_VARIABLES, Memory
from jaguar._blackbox.quasi_newton.quadratic import Quadratic
from jaguar._blackbox.replay import Asking
from jaguar._blackbox.search import Request

# Spreads from 4 groups of 4 values, at two places with the same noise, differ by this factor once in 500.
_GROUPS, _WIDER = 4, 2.5
# Noise that grows by this share of a rise in f drowns the wide probes that averages need. In few
# variables ranks do better at the second share already.
_MISLEADING, _MISLEADING_FEW = 0.25, 0.03
# Under noise, points are compared by at least this many values of each.
FEWEST_VALUES = 8
_ON_WAY = np.array([1.0, 0.7, 0.4])
# From a step to one this many times as long, a second difference grows by its square, and at a kink by it.
_STEP_RATIO = 4.0
_KINK_SHARE = 1.5 / _STEP_RATIO  # of the curvature, that the longer step shows at or near a kink
# In units of the variables' sizes: the least step that looks for a kink, and a move that counts as one.
_KINK_STEP, _MOVE = 1e-6, 1e-5


class Finding(Enum):
    """What a closer look at a supposed minimum shows."""

    SMOOTH = auto()  # and no lower point
    LOWER = auto()  # a lower point, to which the memory has moved
    ROUGH = auto()  # a kink, a jump, a plateau or failed values


def repeat(memory: Memory, x: Floats, count: int) -> Asking[Floats]:
    """At least `count` values at x, or one for each worker that would be idle. A failure is infinity."""
    values = yield Request(np.tile(x, (max(count, memory.repeats), 1)), 1)
    return np.where(np.isnan(values), np.inf, values)


def has_strays(values: Floats, memory: Memory) -> bool:
    """Whether values at one point differ where they should not, or differ though most of them agree."""
    unequal = count_unequal(values)
    return unequal > 0 and (2 * unequal < values.size or not memory.noise.random)


def does_noise_grow(memory: Memory, noise: float, rng: np.random.Generator) -> Asking[bool]:
    """Whether it grows steeply with f. Ever farther points are tried, until f or the noise has changed."""
    x, region = memory.x, memory.region
    share = _MISLEADING_FEW if memory.free.size <= FEW_VARIABLES else _MISLEADING
    for multiple in (0.5, 2, 8):
        step = multiple * memory.sizes * rng.choice([-1.0, 1.0], x.size)
        far = np.array([region.project(x + step), region.project(x - step)])
        values = (yield Request(np.repeat(far, 3, axis=0), 1)).reshape(2, 3)
        rises, spreads = np.median(values, axis=1) - memory.value, _spreads(values)
        if not (np.abs(rises).max() < 10 * CLEAR * noise and spreads.min() < 2 * _WIDER * noise):
            break
    if not spreads.max() > max(noise, share / 4 * rises.max()):
        return False
    values = yield Request(np.repeat([x, far[rises.argmax()]], 4 * _GROUPS, axis=0), 1)
    here, there = values.reshape(2, _GROUPS, 4)
    # A geometric mean, so that one outlier does not pass for wider noise.
    near, wide = (np.exp(np.log(_spreads(part)).mean()) for part in (here, there))
    rise = np.median(there) - np.median(here)
    # Noise that grows downhill, as that of shots does from a certain outcome, hides nothing from averages.
    return bool(wide > _WIDER * near and wide - near > share * abs(rise) and rise > -2 * wide)


def find_far_point(
    memory: Memory, reach: Floats, noise: float, rng: np.random.Generator
) -> Asking[Floats | None]:
    """Where f looks flat: a clearly lower point up to 16,000 times `reach` away, if one is found."""
    x, region = memory.x, memory.region
    for multiple in 4.0 ** np.arange(1, 8):
        step = multiple * reach * rng.choice([-1.0, 1.0], x.size)
        ends = np.clip([x + step, x - step], region.lower, region.upper)
        falls = np.nan_to_num(memory.value - (yield Request(ends, 1)), nan=-math.inf)
        if (fall := falls.max()) > CLEAR * noise:
            # Far points of a bounded function are low by chance, so f must fall evenly on the way.
            far: Floats = ends[falls.argmax()]
            on_way = memory.value - (yield Request(x + _ON_WAY[:, None] * (far - x), 1))
            is_even = (np.abs(on_way / fall - _ON_WAY) < 0.25).all() and falls.min() < -fall / 2
            if is_even:
                return far
        if abs(fall) > CLEAR * noise or (multiple * reach > region.upper - region.lower).all():
            break
    return None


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
    is_curved = (near.curvature > CLEAR * sigma * near.curvature_error) & ~memory.held[free]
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
    margin = max(CLEAR * sigma, negligible)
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
