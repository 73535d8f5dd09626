"""The sweep of coordinate Newton while values can tell a good step from a bad one."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaguar._base.typing import Floats
from jaguar._blackbox.quasi_newton.curvature import Frame
from jaguar._blackbox.quasi_newton.line_search import search_line
from jaguar._blackbox.quasi_newton.memory import Memory
from jaguar._blackbox.quasi_newton.probes import Differences
from jaguar._blackbox.replay import Asking

# On exact values one sweep in this many measures curvature, and the others cost half as much.
_CURVATURE_EVERY = 4
_TAU_LIMIT_MIN, _TAU_LIMIT_MAX = 1e-5, 1e4


class Prediction(NamedTuple):
    """What a sweep says is left to do."""

    decrease: float  # The fall in f that the memory predicts.
    noise_decrease: float  # The fall that noise alone would predict.
    distance: float  # How far the minimiser may be, in units of the variables' sizes.
    is_reliable: bool  # Whether all of this was measured, and nothing contradicts it.


@dataclass
class Descent:
    """Refreshes the whole memory at x, and then searches along the Newton step."""

    step: Floats  # The last one.
    fall: float = 0.0  # What the last step gained.
    gained: float = 0.0  # What all steps gained, beyond noise.
    radius: float = 0.5  # The longest trusted step, in units of the variables' sizes.
    failures: int = 0  # Sweeps in a row that found no lower point.
    cheap_sweeps: int = 0  # Sweeps left that may do without measuring curvature.

    def sweep(self, memory: Memory, rng: np.random.Generator) -> Asking[Prediction]:
        yield from self._prepare(memory, rng)
        forward = self._may_go_forward(memory)
        self.cheap_sweeps = self.cheap_sweeps - 1 if forward else _CURVATURE_EVERY - 1
        frame = memory.frame()
        found = yield from memory.probe(frame, memory.free, forward=forward)
        errors = self._remember(memory, frame, found)
        model, region = memory.model, memory.open_region()
        target = model.trusted_minimiser(region, self.radius * memory.sizes)
        decrease, step = -model(target), target - memory.x
        errors[(target <= region.floor) | (target >= region.upper)] = 0.0
        if region.minimises_quadratics and memory.noise.exact and abs(decrease) < memory.sigma:
            errors[:] = 0.0  # Where constraints hold x, an error in a slope does not move it.
        curvatures = frame.curvatures
        blur = errors / curvatures / frame.reach(memory.sizes)
        distance = float(np.abs(step / memory.sizes).max() + blur.max())
        # A failure below a simplex's zero hides no feasible point.
        is_blocked = (memory.failed_sides > 0).any() or not np.array_equal(region.floor, memory.region.floor)
        measured = not (forward or is_blocked) and np.isfinite(found.slope).all()
        trusted = distance < self.radius / 4 or decrease < memory.sigma
        sigma, before = memory.sigma, memory.value
        noise_decrease = float((errors / curvatures * errors).sum()) / 2
        if memory.noise.random and self.gained < 10 * sigma and decrease > 0:
            # The share of the step that noise alone would ask for leads uphill.
            step *= max(1 - noise_decrease / decrease, 0.25)
        yield from self._advance(memory, step, frame, found)
        is_reliable = bool(measured and trusted and (self.failures == 0 or decrease < 4 * sigma))
        return Prediction(max(decrease, before - memory.value), noise_decrease, distance, is_reliable)

    def _prepare(self, memory: Memory, rng: np.random.Generator) -> Asking[None]:
        """Brings the value, the noise and τ up to date."""
        if memory.noise.random or memory.two_point:
            # The value that won a line search is likely to be a lucky one.
            value = yield from memory.value_at(memory.x)
            memory.value = memory.value if math.isnan(value) else value
        if self.failures == 1 or memory.noise.is_stale(memory.value):
            memory.noise = memory.noise.updated((yield from memory.measure_noise(rng)), memory.value)
        sigma = memory.sigma
        # If f is near a parabola for changes up to F, the slope's error is least at a bend of (9σ²F)^⅓.
        best = (9 * (self.gained or abs(memory.value)) / sigma) ** (1 / 3)
        most = 1e5 if memory.noise.exact else 100
        # While steps are long, a wide τ costs no accuracy that matters, and it smooths over kinks.
        memory.second_difference = max(sigma * min(max(best, 10), most), 1e-3 * self.fall)

    def _may_go_forward(self, memory: Memory) -> bool:
        clear = memory.noise.exact and self.fall > 1e6 * memory.sigma and not self.failures
        return clear and self.cheap_sweeps > 0 and memory.batch == 1 and not memory.failed_sides.any()

    def _remember(self, memory: Memory, frame: Frame, found: Differences) -> Floats:
        """Writes a sweep into the memory, and returns each slope's error."""
        sigma, free = memory.sigma, memory.free
        # Negative curvature counts by its size, and curvature hidden in the noise as the most it could be.
        curvature = np.maximum(np.abs(found.curvature), 2 * sigma * found.curvature_error)
        known = np.isfinite(found.slope) & (curvature > 0) & (curvature < math.inf)
        slopes, curvatures, errors = np.zeros(memory.x.size), frame.curvatures, np.zeros(memory.x.size)
        slopes[free] = np.where(known, found.slope, 0.0)
        errors[free] = np.where(known, sigma * found.slope_error, 0.0)
        curvatures = curvatures.copy()
        curvatures[free] = np.where(known, curvature, 100 * curvatures[free])
        memory.failed_sides[free] = found.failed_side
        if found.failed_side.any() and memory.noise.exact:
            # Shorter probes may find room between x and the failures.
            reach = (memory.tau(frame) / frame.reach(memory.sizes))[memory.failed_sides != 0]
            memory.max_tau = max(float(reach.max()) / 8, _TAU_LIMIT_MIN)
        flat = (np.abs(found.best_rise) < 3 * sigma) & (curvature <= 3 * sigma * found.curvature_error)
        if (known & flat).all():
            memory.max_tau = min(4 * memory.max_tau, _TAU_LIMIT_MAX)
        gradient = frame.gradient(slopes)
        change = gradient - memory.gradient + memory.curvature.times(self.step)
        memory.gradient = gradient
        memory.curvature.rescale(frame, curvatures)
        expected = memory.curvature.times(self.step)
        believed, seen = float(self.step @ expected), float(self.step @ change)
        if known.all() and believed > 2 * (errors / curvatures * errors).sum():
            if seen < believed / 10:
                # Powell's damping keeps B positive definite where f is not convex.
                change = expected + (change - expected) * 0.9 * believed / (believed - seen)
            memory.curvature.learn(self.step, change)
        frame.curvatures[:] = curvatures
        return errors

    def _advance(self, memory: Memory, step: Floats, frame: Frame, found: Differences) -> Asking[None]:
        """Moves along the step, or else to the best probe, which leaves a saddle or follows a kink."""
        start, before, sigma = memory.x, memory.value, memory.sigma
        region, metric, slope = memory.open_region(), memory.curvature.diagonal, float(memory.gradient @ step)

        def path(t: float) -> Floats:
            return region.along(start, step, t, metric)

        t, value = 0.0, before
        if slope < 0:
            t, value = yield from search_line(memory.prober, path, slope, sigma, memory.batch)
        rises = np.nan_to_num(found.best_rise)
        best = int(rises.argmin())
        if rises[best] < min(2 * (value - before), 0.0) - 4 * sigma:
            probe = region.project(
                start + found.best_offset[best] * frame.directions(memory.free[[best]])[0], metric
            )
            if not np.array_equal(probe, start):
                repeated = np.tile(probe, (memory.repeats, 1))
                there = float((yield from memory.prober.values(repeated, 1)).mean())
                if there < value - 2 * sigma:
                    step, t, value = probe - start, 1.0, there
        if t > 0:
            memory.move(path(t), value)
        self.step = memory.x - start
        moved = float(np.abs(self.step / memory.sizes).max())
        if before - value > sigma:
            self.fall, self.failures = before - value, 0
            self.gained += max(self.fall - 2 * sigma, 0.0)
            self.radius = 4 * moved if t < 0.5 else max(self.radius, 4 * moved)
        else:
            self.fall, self.failures = self.fall / 100, self.failures + 1
            self.radius = max(self.radius, 0.01)
