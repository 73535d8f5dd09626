"""The stage for many variables or heavy noise: steps along random directions, and their average."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from jaguar._base.status import Status
from jaguar._base.typing import Floats, State
from jaguar._blackbox.noise import EPSILON, count_unequal
from jaguar._blackbox.quasi_newton import diagnosis
from jaguar._blackbox.quasi_newton.approximation import Approximation
from jaguar._blackbox.quasi_newton.memory import CLEAR, FEW_VARIABLES, Memory
from jaguar._blackbox.quasi_newton.stage import Event, Outcome
from jaguar._blackbox.quasi_newton.stop import Prediction, StoppingTest
from jaguar._blackbox.quasi_newton.sweeps import Sweeps
from jaguar._blackbox.quasi_newton.width import follow
from jaguar._blackbox.replay import Asking
from jaguar._blackbox.search import Request

_FIRST_ROUND = 4  # steps. Rounds then double, up to one step for each variable.
# A line search needs differences of this many times the noise.
_LIGHT = 8.0
# Fewer sweeps than this say too little about the gradient.
_MATURE = 12
# Rounding errors stay within this many times their standard deviation, with room for a poor measurement.
_NOISE_RANGE = 20.0


@dataclass
class Averaging(Sweeps):
    name = "averaging"

    approximation: Approximation
    first_value: float
    looks: int = 0  # at the noise, each after twice the steps of the last

    @classmethod
    def starting_at(cls, memory: Memory, *, after_sweeps: bool = False) -> Self:
        return cls(Approximation.starting_at(memory, after_sweeps=after_sweeps), memory.value)

    @classmethod
    def from_state(cls, state: State) -> Self:
        parts: State = {"approximation": Approximation.from_state(state["approximation"])}
        return cls(**state | parts)

    def point(self, memory: Memory) -> Floats:
        return self.approximation.point(memory)

    def tau(self, memory: Memory) -> Floats:
        return self.approximation.directions.widths if memory.fixed_tau is None else memory.tau()

    def noise_margin(self, memory: Memory) -> float:
        width = self.approximation.width
        if not memory.is_repeatable:
            return math.inf
        if memory.is_calibrated:
            return _NOISE_RANGE * min(memory.noise.least, memory.noise.level)
        # On a smooth function what passes for noise is a small share of the differences.
        is_rough = 5 * width.noise > width.difference > 0
        return _NOISE_RANGE * width.noise if is_rough else EPSILON * abs(memory.value)

    def advance(self, memory: Memory, stop: StoppingTest, rng: np.random.Generator) -> Asking[Outcome]:
        approximation, size = self.approximation, memory.free.size
        due = max(size / 3, _FIRST_ROUND) * 2**self.looks
        end = min(approximation.steps + max(min(approximation.steps, size), _FIRST_ROUND), due)
        while True:
            probes = approximation.draw(memory, memory.batch, rng)
            approximation.absorb(memory, probes, (yield Request(probes.points, len(probes.kind.value))))
            if approximation.steps >= end:
                break
        approximation.take_stock(memory)
        if approximation.steps >= due:
            self.looks += 1
            yield from self._look_afar(memory, rng)
            if (event := (yield from self._look_at_noise(memory, rng))) is not None:
                return event
        elif memory.is_repeatable and not memory.is_calibrated:
            # Noise may vanish at the start, as that of mini-batches does at weights of 0.
            yield from self._repeat(memory, 2)
        return (yield from self._test_end(memory, stop))

    def _look_afar(self, memory: Memory, rng: np.random.Generator) -> Asking[None]:
        """Where f looks flat, its scale may be far larger than the variables' sizes."""
        approximation, width = self.approximation, self.approximation.width
        noise = max(width.noise, width.spread)
        is_idle = self.looks > 1 and self.first_value - memory.value < 3 * noise
        if width.is_flat and is_idle and memory.region.shape is None:
            far = yield from diagnosis.find_far_point(memory, approximation.directions.widths, noise, rng)
            if far is not None:
                approximation.jump_to(memory, far)

    def _look_at_noise(self, memory: Memory, rng: np.random.Generator) -> Asking[Event | None]:
        """Another stage may suit it better, if the budget pays for that."""
        if not memory.can_pay_for_sweeps(1 if memory.is_repeatable else 5):
            return None
        # Counts mostly tie where one outcome is nearly certain, which says nothing new of a known noise.
        is_known = memory.has_spikes or memory.two_point or (memory.is_calibrated and memory.noise.random)
        values = yield from self._repeat(memory, 5)
        if diagnosis.has_strays(values, memory) and not is_known:
            return Event.STRAY_VALUES
        if not (values := values[values < math.inf]).size > 1:
            return None
        width, steps, size = self.approximation.width, self.approximation.steps, memory.free.size
        noise, fall = float(np.ptp(values)) / 2.3, self.first_value - float(np.median(values))
        if not memory.two_point and noise > 0:
            width.noise = follow(width.noise, noise, 0.5)
        is_light = not count_unequal(values) or _LIGHT * noise < min(width.difference, fall)
        # Where even the widest pairs show nothing, ranks are worth trying on a smaller budget.
        is_hopeless = width.is_flat and memory.can_pay_for_sweeps(15) and not memory.two_point
        is_due = (
            self.looks > 1 or memory.is_calibrated
            if size <= FEW_VARIABLES
            else self.looks == 1 or steps > size * size
        )
        is_open = not is_light and (is_hopeless or (is_due and memory.can_pay_for_evolution))
        if is_open and (yield from diagnosis.does_noise_grow(memory, max(noise, width.noise), rng)):
            return Event.NO_PARABOLA
        # Early sweeps are also a cheap way to learn the scale of each of a few variables.
        is_cheap = size <= FEW_VARIABLES and steps < 10 * size and memory.can_pay_for_sweeps(15)
        if memory.is_calibrated:
            may_descend = is_light and fall > CLEAR * max(memory.sigma, noise)
        else:
            may_descend = is_light or (
                is_cheap and fall > 4 * max(noise, width.noise) and not memory.two_point
            )
        # Sweeps probe outside a set, so they are no use if f was found to fail there.
        directions = self.approximation.directions
        if not may_descend or (directions.keeps_feasible and memory.region.interior is None and noise > 0):
            return None
        yield from self._settle(memory)
        memory.gained += max(fall, 0.0)
        memory.widen_sizes(directions.sizes * max(width.unit, 3 * directions.tau))
        return Event.VISIBLE_STEPS

    def _repeat(self, memory: Memory, count: int) -> Asking[Floats]:
        values = yield from diagnosis.repeat(memory, memory.x, count)
        if count_unequal(values):
            memory.noise = memory.noise.found_random()
        return values

    def _test_end(self, memory: Memory, stop: StoppingTest) -> Asking[Outcome]:
        if not memory.is_calibrated or stop.tol == 0 or self.approximation.steps < _MATURE * memory.free.size:
            return None
        prediction = Prediction(self.approximation.predicted_fall(memory), 0.0, math.inf, is_reliable=True)
        if stop.is_met(prediction, memory):
            return (yield from self._confirm(Status.CONVERGED, memory, stop))
        if not memory.noise.random and stop.is_below_noise(prediction, memory):
            return (yield from self._confirm(Status.STALLED, memory, stop))
        return None

    def _settle(self, memory: Memory) -> Asking[None]:
        x = self.point(memory).copy()
        if not math.isnan(value := (yield from memory.value_at(x))):
            memory.x, memory.value = x, value
        if memory.is_calibrated and (second := self.approximation.width.second_difference):
            # The next probes suit the curvature seen here, and a kink that hides in the noise is let pass.
            memory.second_difference = 3 * memory.sigma
            memory.curvature.reset(
                second / memory.free.size * self.approximation.directions.inverse_variances
            )
