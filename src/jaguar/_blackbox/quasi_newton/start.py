"""The calls before the first sweep: a point with a finite value, and the size and kind of the noise there."""

import math
from dataclasses import dataclass, field

import numpy as np

from jaguar._base.status import Status
from jaguar._base.typing import Floats
from jaguar._blackbox.noise import EPSILON, EXACT, Noise, measure_noise_around
from jaguar._blackbox.quasi_newton import diagnosis
from jaguar._blackbox.quasi_newton.diagnosis import count_unequal, repeat
from jaguar._blackbox.quasi_newton.memory import Memory, Origin
from jaguar._blackbox.quasi_newton.stage import Event, Outcome, Stage
from jaguar._blackbox.quasi_newton.stop import StoppingTest
from jaguar._blackbox.replay import Asking

# This many different values at one point show continuous noise.
_DIFFERENT = 3
# Else more repeats look for a rare spike, and where values are as coarse as 0 or 1, for a rare outcome.
_REPEATS, _COARSE_REPEATS = 12, 40
_COARSE = 0.1  # as a share of the value
# Values that differ by this many times the noise within a group depend on the seed of two-point feedback.
_SEED_MATTERS = 1e3


@dataclass
class Start(Stage):
    name = "start"

    misleading: Floats = field(default_factory=lambda: np.empty(0))  # The values at x, if the noise misleads.

    def advance(self, memory: Memory, stop: StoppingTest, rng: np.random.Generator) -> Asking[Outcome]:
        if not (yield from _find_finite_value(memory, rng)):
            return Status.NOT_FINITE
        if not memory.free.size:
            return Status.CONVERGED
        if memory.two_point:
            memory.is_sampled = yield from _measure_two_point_noise(memory, rng)
            if not memory.is_sampled:
                return Event.VISIBLE_STEPS
            # No line search can judge a step by one sample.
            yield from _guess_curvature_from_samples(memory)
            return Event.HIDDEN_STEPS
        values = yield from measure_one_point_noise(memory, rng)
        at_most = math.inf if memory.noise.exact else memory.value + 2 * memory.sigma
        memory.origin = Origin(memory.x.copy(), at_most)
        if diagnosis.has_strays(values, memory):
            return Event.STRAY_VALUES
        if (yield from diagnosis.does_noise_mislead(memory, rng, at_start=True)):
            self.misleading = values
            return Event.NO_PARABOLA
        return Event.VISIBLE_STEPS


def _find_finite_value(memory: Memory, rng: np.random.Generator) -> Asking[bool]:
    """Moves to ever farther random points until f has a value, and says whether it found one."""
    x = memory.x
    value = yield from memory.value_at(x)
    for reach in np.geomspace(1e-3, 30, 60):
        if not math.isnan(value):
            break
        x = memory.region.project(memory.x + reach * memory.sizes * rng.standard_normal(x.size))
        value = yield from memory.value_at(x)
    if not math.isnan(value):
        memory.x, memory.value = x, value
    return not math.isnan(value)


def measure_one_point_noise(memory: Memory, rng: np.random.Generator) -> Asking[Floats]:
    """Sets the memory's noise, and returns the values that repeated calls at x gave."""
    x, value = memory.x, memory.value
    level = yield from memory.measure_first_noise(rng)
    values = np.append(value, (yield from repeat(memory, x, 1)))
    if count_unequal(values):
        values = np.append(values, (yield from repeat(memory, x, 1)))
    is_exact = 0 < level <= EXACT * abs(value) and not count_unequal(values)
    if not is_exact and np.unique(values).size < _DIFFERENT:
        count = _REPEATS if 0 < level < _COARSE * abs(value) else _COARSE_REPEATS
        values = np.append(values, (yield from repeat(memory, x, count)))
    if not is_exact:
        memory.value = float(np.median(values[values < math.inf]))
    random = count_unequal(values) > 0
    level = level if level > 0 else EPSILON * abs(memory.value)
    if not random and (
        around := (yield from measure_noise_around(x, level, memory.sizes, memory.region, rng))
    ):
        level, random = around, True
    _set_noise(memory, level, random=random)
    return values


def _measure_two_point_noise(memory: Memory, rng: np.random.Generator) -> Asking[bool]:
    """Sets the memory's noise, and says whether differences depend on the seed."""
    level = yield from memory.measure_first_noise(rng)
    level = level if level > 0 else EPSILON * abs(memory.value)
    near = memory.region.project(memory.x + 0.01 * memory.sizes * rng.standard_normal(memory.x.size))
    repeats = yield from memory.prober.values(np.tile(near, (max(4, memory.batch), 1)), 1)
    _set_noise(memory, level, random=True)
    return bool(np.ptp(repeats) > _SEED_MATTERS * level)


def _guess_curvature_from_samples(memory: Memory) -> Asking[None]:
    """One sample may show far less curvature than the mean has, or none, and that would give wild steps."""
    sizes = memory.sizes
    memory.second_difference = max(10 * memory.sigma, 1e-4 * (memory.first_magnitude or 1.0))
    found = yield from memory.probe(memory.frame(), memory.free)
    units = sizes[memory.free]
    slopes, curvatures = np.nan_to_num([found.slope * units, found.curvature * units * units])
    least = max(np.abs(curvatures).mean(), 2 * math.hypot(*slopes) / math.sqrt(slopes.size))
    if 0 < least < math.inf:
        scaled = np.full(sizes.size, least)
        scaled[memory.free] = np.maximum(curvatures, least)
        memory.curvature.reset(scaled / sizes**2)


def _set_noise(memory: Memory, level: float, *, random: bool) -> None:
    magnitude = abs(memory.value)
    exact = level <= EXACT * (magnitude or 1.0)
    memory.noise = Noise(level, magnitude, relative=exact, random=random and not exact, exact=exact)
    memory.first_magnitude = max(magnitude, 10 * level)
    memory.forget_curvature()
