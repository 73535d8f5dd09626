"""The sweep of coordinate Newton once noise hides what a step gains."""

import math
from dataclasses import dataclass

import numpy as np

from jaguar._blackbox.curvature import Frame
from jaguar._blackbox.descent import Outlook
from jaguar._blackbox.memory import Memory
from jaguar._blackbox.quadratic import Quadratic
from jaguar._blackbox.replay import Asking
from jaguar._typing import Floats, Integers

# A move costs a call and the solution of the model, so there are few, with enough probes between them.
_MOVES_PER_SWEEP = 4
_PROBES_PER_MOVE = 10
_DRIFT_EVERY = 4
# Fewer sweeps than this say too little about their own scatter.
_MATURE = 8


@dataclass
class Averaging:
    """Stochastic approximation: each probe corrects the memory a little, and x follows the memory.

    `point`, `gradient` and `value` are averages over the sweeps, which weigh the later ones more.
    """

    point: Floats
    gradient: Floats
    value: float
    first_value: float
    anchor: Floats  # The average when its drift was last probed.
    age: float = 0.0  # The sweeps averaged.
    scatter: float = 0.0  # The fall in f that one sweep's errors would predict.

    def sweep(self, memory: Memory, rng: np.random.Generator) -> Asking[Outlook]:
        self.age += 1
        if math.log2(self.age).is_integer() and memory.noise.random:
            memory.noise = memory.noise.updated((yield from memory.measure_noise(rng)), self.value)
        frame = self._choose_probes(memory, rng)
        slopes, errors = frame.slopes(memory.gradient), np.zeros(memory.x.size)
        curvatures, order = frame.curvatures.copy(), rng.permutation(memory.free)
        size = memory.batch * math.ceil(max(order.size / _MOVES_PER_SWEEP, _PROBES_PER_MOVE) / memory.batch)
        for first in range(0, order.size, size):
            yield from self._correct(memory, frame, order[first : first + size], slopes, curvatures, errors)
            target = memory.model.trusted_minimiser(memory.open_region(), memory.sizes)
            value = yield from memory.value_at(target)
            if not math.isnan(value):
                memory.move(target, value)
        # The longest probe cannot show less curvature than this.
        curvatures = np.maximum(curvatures, memory.bend / 2 / frame.reach(memory.span * memory.sizes) ** 2)
        memory.curvature.rescale(frame, curvatures)
        held = (memory.x <= memory.region.floor) | (memory.x >= memory.region.upper)
        scatter = float((errors / curvatures * errors)[~held].sum()) / 2
        outlook = self._average(memory, frame.gradient(slopes), scatter)
        if self.age % _DRIFT_EVERY == 0:
            yield from self._probe_drift(memory)
        if outlook.sound and outlook.promise > 4 * outlook.doubt:
            # The average lags behind, so its past should weigh less.
            self.age //= 2
        return outlook

    def _choose_probes(self, memory: Memory, rng: np.random.Generator) -> Frame:
        """Sets τ, and returns the directions."""
        # τ narrows as the average grows exact enough to show its bias. It varies so that rounding errors do.
        memory.bend = 8 * memory.sigma * (1 + self.age / 50) ** (-1 / 3) * math.exp(rng.uniform(-0.3, 0.3))
        frame = memory.frame(rng)
        # The biases along random directions partly cancel, so τ can be wider where there are many.
        memory.bend *= 1 + 1.5 * frame.mixed / (frame.mixed + 40)
        return frame

    def _correct(
        self,
        memory: Memory,
        frame: Frame,
        block: Integers,
        slopes: Floats,
        curvatures: Floats,
        errors: Floats,
    ) -> Asking[None]:
        """Probes a block of directions, moves the memory toward the result, and fills in the three arrays."""
        found = yield from memory.probe(frame, block)
        memory.walls[block] = found.wall
        known = np.isfinite(found.slope + found.curvature)
        block, gain = block[known], 2 / (self.age + 2)
        believed = frame.slopes(memory.gradient)
        slopes[block] = found.slope[known]
        surprise = slopes[block] - believed[block]
        errors[block] = np.maximum(memory.sigma * found.slope_error[known], np.abs(surprise))
        believed[block] += gain * surprise
        memory.gradient = frame.gradient(believed)
        change = max(gain, 0.05) * (found.curvature[known] - curvatures[block])
        curvatures[block] += np.maximum(change, -curvatures[block] / 2)

    def _average(self, memory: Memory, gradient: Floats, scatter: float) -> Outlook:
        weight = 2 / (self.age + 1)
        self.point = self.point + weight * (memory.x - self.point)
        self.gradient = self.gradient + weight * (gradient - self.gradient)
        self.value += weight * (memory.value - self.value)
        self.scatter += weight * (scatter - self.scatter)
        model = Quadratic(memory.region.project(self.point), self.gradient, memory.curvature)
        promise = -model(model.minimiser(memory.region))
        return Outlook(promise, self.scatter * weight, math.inf, self.age >= _MATURE)

    def _probe_drift(self, memory: Memory) -> Asking[None]:
        """The average creeps along a valley that B takes for too stiff, so this measures its curvature."""
        drift, self.anchor = self.point - self.anchor, self.point
        expected = memory.curvature.times(drift)
        believed = curvature = float(drift @ expected)
        if not believed > 0:
            return
        longest = memory.span / float(np.abs(drift / memory.sizes).max())
        for _ in range(3):
            tau = min(math.sqrt(4 * memory.bend / curvature), longest)
            found = yield from memory.prober.parabolas(drift[None], np.array([tau]))
            at_most = abs(found.curvature[0]) + memory.sigma * found.curvature_error[0]
            if not 0 < at_most < curvature / 2:
                break
            curvature = at_most
        if curvature < believed:
            memory.curvature.learn(drift, expected * (curvature / believed))
