"""The sweep of coordinate Newton once noise hides what a step gains."""

import math
from dataclasses import dataclass

import numpy as np

from jaguar._blackbox.descent import Outlook
from jaguar._blackbox.memory import Memory
from jaguar._blackbox.quadratic import Quadratic
from jaguar._blackbox.replay import Asking
from jaguar._typing import Floats


@dataclass
class Averaging:
    """Stochastic approximation: each probe corrects the memory a little, and x follows the memory."""

    point: Floats
    gradient: Floats
    value: float
    first_value: float
    age: float = 0.0
    scatter: float = 0.0

    def sweep(self, memory: Memory, rng: np.random.Generator) -> Asking[Outlook]:
        self.age += 1
        age = self.age
        if math.log2(age).is_integer() and memory.noise.random:
            level = yield from memory.measure_noise(rng)
            old = memory.noise.at(memory.value)
            memory.noise = memory.noise.updated(math.sqrt((2 * old**2 + level**2) / 3), memory.value)
        sigma = memory.sigma
        memory.bend = sigma * 8 * (1 + age / 100) ** (-1 / 3) * math.exp(rng.uniform(-0.3, 0.3))
        a = 2
        gain = a / (age + a - 1 + 1)
        frame = memory.frame()
        slopes, curvatures = frame.slopes(memory.gradient), frame.curvatures.copy()
        measured = slopes.copy()
        errors = np.zeros(slopes.size)
        surprise = errors.copy()
        order = rng.permutation(memory.free)
        size = memory.batch * -(-order.size // (8 * memory.batch))
        for first in range(0, order.size, size):
            block = order[first : first + size]
            found = yield from memory.probe(frame, block)
            known = np.isfinite(found.slope + found.curvature)
            memory.walls[block] = found.wall
            block = block[known]
            slopes = frame.slopes(memory.gradient)
            measured[block], errors[block] = found.slope[known], sigma * found.slope_error[known]
            surprise[block] = measured[block] - slopes[block]
            slopes[block] += gain * surprise[block]
            memory.gradient = frame.gradient(slopes)
            curvatures[block] = np.maximum(
                curvatures[block] + max(gain, 0.05) * (found.curvature[known] - curvatures[block]),
                curvatures[block] / 2,
            )
            target = memory.model.trusted_minimiser(memory.open_region(), memory.sizes)
            value = yield from memory.value_at(target)
            if not math.isnan(value):
                memory.move(target, value)
        curvatures = np.maximum(curvatures, 0.5 * memory.bend / frame.reach(memory.span * memory.sizes) ** 2)
        memory.curvature.rescale(frame, curvatures)
        w = 2
        weight = w / (age + w - 1)
        self.point = self.point + weight * (memory.x - self.point)
        self.gradient = self.gradient + weight * (frame.gradient(measured) - self.gradient)
        self.value += weight * (memory.value - self.value)
        held = (memory.x <= memory.region.floor) | (memory.x >= memory.region.upper)
        scatter = float((np.maximum(errors, np.abs(surprise)) ** 2 / curvatures)[~held].sum()) / 2
        self.scatter += weight * (scatter - self.scatter)
        model = Quadratic(memory.region.project(self.point), self.gradient, memory.curvature)
        promise = -model(model.minimiser(memory.region))
        doubt = self.scatter * weight
        if age >= 8 and promise > 4 * doubt:
            self.age = age // 2
        return Outlook(promise, doubt, math.inf, age >= 8)
