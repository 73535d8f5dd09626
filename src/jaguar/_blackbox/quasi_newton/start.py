"""The calls before the first sweep: a point with a finite value, and the size and kind of the noise there."""

import math
from dataclasses import dataclass

import numpy as np

from jaguar._base.status import Status
from jaguar._base.typing import Floats
from jaguar._blackbox.noise import EPSILON, EXACT, Noise, count_unequal, measure_noise_around
from jaguar._blackbox.quasi_newton import diagnosis
from jaguar._blackbox.quasi_newton.diagnosis import repeat
from jaguar._blackbox.quasi_newton.memory import FEW_VARIABLES, Memory, Origin
from jaguar._blackbox.quasi_newton.stage import Event, Outcome, Stage
from jaguar._blackbox.quasi_newton.stop import StoppingTest
from jaguar._blackbox.replay import Asking
from jaguar._blackbox.sizes import REACHES

# This many different values at one point show continuous noise.
_DIFFERENT = 3
# Else more repeats look for a rare spike, and where values are as coarse as 0 or 1, for a rare outcome.
_REPEATS, _COARSE_REPEATS = 12, 40
_SLIGHT = 1e-3  # Noise below this share of the value is likely to let sweeps work.
_COARSE, _SHOTS = 0.1, 1e-5  # as shares of the value; the second is as fine as a mean of shots


@dataclass
class Start(Stage):
    """Two calls at x tell whether to begin with sweeps, or with steps along random directions."""

    name = "start"

    prefers_sweeps: bool = False  # even in many variables

    def advance(self, memory: Memory, stop: StoppingTest, rng: np.random.Generator) -> Asking[Outcome]:
        if not (yield from _find_finite_value(memory, rng)):
            return Status.NOT_FINITE
        if not memory.free.size:
            return Status.CONVERGED
        memory.origin, memory.first_magnitude = Origin(memory.x.copy(), math.inf), abs(memory.value)
        values = np.append(memory.value, (yield from repeat(memory, memory.x, 1)))
        is_few = memory.free.size <= FEW_VARIABLES
        if count_unequal(values):
            memory.value, noise = float(np.median(values[values < math.inf])), _range(values)
            memory.noise = Noise(noise, abs(memory.value), random=True)
            is_slight = noise < _SLIGHT * abs(memory.value) and not memory.two_point
            if is_few and is_slight and memory.can_pay_for_sweeps(15):
                return Event.VISIBLE_STEPS
            may_evolve = is_few and memory.can_pay_for_evolution
            if may_evolve and (yield from diagnosis.does_noise_grow(memory, noise, rng)):
                return Event.NO_PARABOLA
            return Event.HIDDEN_STEPS
        is_few |= self.prefers_sweeps and memory.can_pay_for_sweeps(1)
        return Event.VISIBLE_STEPS if is_few and not memory.two_point else Event.HIDDEN_STEPS


@dataclass
class Calibration(Stage):
    """Measures the size and kind of the noise, which sweeps need."""

    name = "calibration"

    def advance(self, memory: Memory, stop: StoppingTest, rng: np.random.Generator) -> Asking[Outcome]:
        memory.noise, memory.first_magnitude, memory.is_calibrated = Noise(), math.inf, True
        values = yield from measure_one_point_noise(memory, rng)
        at_most = math.inf if memory.noise.exact else memory.value + 2 * memory.sigma
        memory.origin = Origin(memory.x.copy(), at_most)
        has_strays = diagnosis.has_strays(values, memory)
        if (has_strays or not memory.noise.random) and memory.sigma > _SHOTS * abs(memory.value):
            # Counts hardly vary where one outcome is nearly certain, and may do so further off.
            far = memory.region.project(memory.x + memory.sizes * rng.choice([-1.0, 1.0], memory.x.size))
            there = yield from repeat(memory, far, 6)
            if count_unequal(there) > 2 and (not has_strays or _range(there) > 4 * _range(values)):
                memory.noise = memory.noise.found_random()
                return Event.HIDDEN_STEPS
        return Event.STRAY_VALUES if has_strays else Event.VISIBLE_STEPS


def _range(values: Floats) -> float:
    finite = values[values < math.inf]
    return float(np.ptp(finite)) if finite.size else 0.0


def _find_finite_value(memory: Memory, rng: np.random.Generator) -> Asking[bool]:
    """Moves to ever farther random points until f has a value, and says whether it found one."""
    x = memory.x
    value = yield from memory.value_at(x)
    for reach in REACHES:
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


def _set_noise(memory: Memory, level: float, *, random: bool) -> None:
    magnitude = abs(memory.value)
    exact = level <= EXACT * (magnitude or 1.0)
    memory.noise = Noise(level, magnitude, relative=exact, random=random and not exact, exact=exact)
    memory.first_magnitude = max(magnitude, 10 * level)
    memory.forget_curvature()
