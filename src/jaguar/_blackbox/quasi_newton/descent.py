"""The sweep of the quasi-Newton method while values can tell a good step from a bad one."""

import math
from dataclasses import dataclass

import numpy as np

from jaguar._base.status import Status
from jaguar._base.typing import Floats
from jaguar._blackbox.noise import count_unequal
from jaguar._blackbox.quasi_newton import diagnosis
from jaguar._blackbox.quasi_newton.curvature import Frame
from jaguar._blackbox.quasi_newton.line_search import search_line
from jaguar._blackbox.quasi_newton.memory import FEW_VARIABLES, Memory
from jaguar._blackbox.quasi_newton.probes import Differences
from jaguar._blackbox.quasi_newton.stage import Event, Outcome
from jaguar._blackbox.quasi_newton.stop import Prediction, StoppingTest
from jaguar._blackbox.quasi_newton.sweeps import Sweeps
from jaguar._blackbox.replay import Asking

# On exact values one sweep in this many measures curvature, and the others cost half as much.
_CURVATURE_EVERY = 4
_TAU_LIMIT_MIN, _TAU_LIMIT_MAX = 1e-5, 1e4  # in units of the variables' sizes
# Steps creep if they gain a sixth of what is predicted, in the geometric mean of about 12 sweeps.
_CREEPING, _CREEP_SWEEPS = 0.8, 12
# A fall of this many times the noise is measured to three digits, and of this many, bears forward probes.
_WELL_MEASURED, _FAR_ABOVE_NOISE = 1e3, 1e6
# In standard deviations of the noise: what a difference of two values stays within, mostly and nearly always.
_LIKELY, _CERTAIN = 2.0, 4.0
_HIDDEN = 3.0  # A probe that shows no more than this many deviations shows nothing.
# Until a run has gained this many times the noise, its steps are shortened by their share of noise.
_FIRST_GAIN = 10.0
# Powell's damping lets one update lower the curvature along a step to this share, and no further.
_LEAST_CURVATURE = 0.1
# A model is trusted if its step stays within this share of the radius.
_WELL_INSIDE = 0.25
# Line searches may fail this many times in a row.
_PATIENCE = 6
# A predicted fall within this factor of what noise alone would predict says nothing.
_IN_NOISE = 3.0
# A curvature that grows by this factor in one sweep shows that τ was far too wide, and is still settling.
_NARROWING = 50.0


@dataclass
class Descent(Sweeps):
    """Refreshes the whole memory at x, and then searches along the Newton step."""

    name = "descent"

    step: Floats  # The last one.
    fall: float = 0.0  # What the last step gained.
    radius: float = 0.5  # The longest trusted step, in units of the variables' sizes.
    failures: int = 0  # Sweeps in a row that found no lower point.
    cheap_sweeps: int = 0  # Sweeps left that may do without measuring curvature.
    shortfall: float = 0.0  # By how many powers of ten recent steps gained less than predicted, on average.

    def advance(self, memory: Memory, stop: StoppingTest, rng: np.random.Generator) -> Asking[Outcome]:
        max_tau, diagonal = memory.max_tau, memory.curvature.diagonal.copy()
        prediction = yield from self._sweep(memory, rng)
        if not math.isfinite(memory.sigma):
            return Status.NOT_FINITE
        if self.failures and memory.is_repeatable:
            # A line search fails at a point whose value was too low by accident.
            again = yield from diagnosis.repeat(memory, memory.x, 1)
            if count_unequal(np.append(again, memory.value)):
                return Event.STRAY_VALUES
        if prediction.decrease < stop.negligible(memory):
            self.cheap_sweeps = 0  # Only a full sweep can confirm that.
        if stop.is_met(prediction, memory):
            return (yield from self._confirm(Status.CONVERGED, memory, stop))
        if memory.noise.exact and self.failures % _PATIENCE == 0 < self.failures:
            return (yield from self._confirm(Status.STALLED, memory, stop))
        size = memory.free.size
        if (
            size > FEW_VARIABLES
            and memory.calls_left < (size if self._may_go_forward(memory) else 2 * size) + 3
        ):
            return Event.HIDDEN_STEPS  # Random directions gain from what is left of the budget.
        if self.shortfall > _CREEPING:
            return Event.NO_PARABOLA  # At a kink, steps keep gaining far less than the model predicts.
        if memory.noise.exact:
            if self.failures == _PATIENCE // 2:
                memory.curvature.reset(memory.curvature.diagonal)
            return None
        is_tau_moving = memory.max_tau > max_tau or (memory.curvature.diagonal > _NARROWING * diagonal).any()
        is_in_noise = self.failures >= 2 and prediction.decrease < _IN_NOISE * prediction.noise_decrease
        return (
            Event.HIDDEN_STEPS if (is_in_noise or self.failures >= _PATIENCE) and not is_tau_moving else None
        )

    def _sweep(self, memory: Memory, rng: np.random.Generator) -> Asking[Prediction]:
        yield from self._prepare(memory, rng)
        forward = self._may_go_forward(memory)
        self.cheap_sweeps = self.cheap_sweeps - 1 if forward else _CURVATURE_EVERY - 1
        frame = memory.frame()
        found = yield from memory.probe(frame, memory.free, forward=forward)
        if memory.noise.random:
            yield from self._replace_outliers(memory, frame, found)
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
        trusted = distance < _WELL_INSIDE * self.radius or decrease < memory.sigma
        sigma, before = memory.sigma, memory.value
        noise_decrease = float((errors / curvatures * errors).sum()) / 2
        if memory.noise.random and memory.gained < _FIRST_GAIN * sigma and decrease > 0:
            # The share of the step that noise alone would ask for leads uphill.
            step *= max(1 - noise_decrease / decrease, 0.25)
        yield from self._move(memory, step, frame, found)
        if decrease > _WELL_MEASURED * sigma:
            share = min(max((before - memory.value) / decrease, 0.01), 1.0)
            self.shortfall += (-math.log10(share) - self.shortfall) / _CREEP_SWEEPS
        is_reliable = bool(measured and trusted and (self.failures == 0 or decrease < _CERTAIN * sigma))
        return Prediction(max(decrease, before - memory.value), noise_decrease, distance, is_reliable)

    def _prepare(self, memory: Memory, rng: np.random.Generator) -> Asking[None]:
        """Brings the value, the noise and τ up to date."""
        if memory.noise.random and not self.step.any():
            value = yield from memory.value_at(memory.x)
            memory.value = memory.value if math.isnan(value) else value
        if self.failures == 1 or memory.noise.is_stale(memory.value):
            memory.noise = memory.noise.updated((yield from memory.measure_noise(rng)), memory.value)
        sigma = memory.sigma
        # If f is near a parabola for changes up to F, the slope's error is least at a bend of (9σ²F)^⅓.
        best = (9 * (memory.gained or abs(memory.value)) / sigma) ** (1 / 3)
        most = 1e5 if memory.noise.exact else 100
        # While steps are long, a wide τ costs no accuracy that matters, and it smooths over kinks.
        memory.second_difference = max(sigma * min(max(best, 10), most), 1e-3 * self.fall)

    def _replace_outliers(self, memory: Memory, frame: Frame, found: Differences) -> Asking[None]:
        """One wild value passes for a huge curvature, so such directions are probed again."""
        suspect = np.flatnonzero(np.abs(found.curvature) > _NARROWING * frame.curvatures[memory.free])
        if suspect.size:
            again = yield from memory.probe(frame, memory.free[suspect])
            is_lower = np.abs(again.curvature) < np.abs(found.curvature[suspect])
            for old, new in zip(found, again, strict=True):
                old[suspect[is_lower]] = new[is_lower]

    def _may_go_forward(self, memory: Memory) -> bool:
        clear = memory.noise.exact and self.fall > _FAR_ABOVE_NOISE * memory.sigma and not self.failures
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
        hidden = _HIDDEN * sigma
        flat = (np.abs(found.best_rise) < hidden) & (curvature <= hidden * found.curvature_error)
        if (known & flat).all() and not memory.noise.random:
            memory.max_tau = min(4 * memory.max_tau, _TAU_LIMIT_MAX)
        gradient = frame.gradient(slopes)
        change = gradient - memory.gradient + memory.curvature.times(self.step)
        memory.gradient = gradient
        memory.curvature.rescale(frame, curvatures)
        expected = memory.curvature.times(self.step)
        believed, seen = float(self.step @ expected), float(self.step @ change)
        if known.all() and believed > 2 * (errors / curvatures * errors).sum():
            if seen < _LEAST_CURVATURE * believed:
                # Powell's damping keeps B positive definite where f is not convex.
                change = expected + (change - expected) * (1 - _LEAST_CURVATURE) * believed / (
                    believed - seen
                )
            memory.curvature.learn(self.step, change)
        frame.curvatures[:] = curvatures
        return errors

    def _move(self, memory: Memory, step: Floats, frame: Frame, found: Differences) -> Asking[None]:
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
        if rises[best] < min(2 * (value - before), 0.0) - _CERTAIN * sigma:
            probe = region.project(
                start + found.best_offset[best] * frame.directions(memory.free[[best]])[0], metric
            )
            if not np.array_equal(probe, start):
                repeated = np.tile(probe, (memory.repeats, 1))
                there = float((yield from memory.prober.values(repeated, 1)).mean())
                if there < value - _LIKELY * sigma:
                    step, t, value = probe - start, 1.0, there
        confirmed = value
        if t > 0 and memory.noise.random:
            # The value that won a line search is likely to be a lucky one.
            confirmed = yield from memory.value_at(path(t))
            if not confirmed < before + _CERTAIN * sigma:
                t, value = 0.0, before
        if t > 0:
            memory.move(path(t), confirmed)
        self.step = memory.x - start
        moved = float(np.abs(self.step / memory.sizes).max())
        if before - value > sigma:
            self.fall, self.failures = before - value, 0
            memory.gained += max(self.fall - _LIKELY * sigma, 0.0)
            self.radius = 4 * moved if t < 0.5 else max(self.radius, 4 * moved)
        else:
            self.fall, self.failures = self.fall / 100, self.failures + 1
            self.radius = max(self.radius, 0.01)
