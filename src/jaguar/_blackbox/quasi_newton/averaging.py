"""The sweep of the quasi-Newton method once noise hides what a step gains."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from jaguar._base.status import Status
from jaguar._base.typing import Floats, Integers
from jaguar._blackbox.quasi_newton import diagnosis
from jaguar._blackbox.quasi_newton.curvature import Frame
from jaguar._blackbox.quasi_newton.memory import Memory
from jaguar._blackbox.quasi_newton.probes import Differences
from jaguar._blackbox.quasi_newton.quadratic import Quadratic
from jaguar._blackbox.quasi_newton.stage import Event, Outcome
from jaguar._blackbox.quasi_newton.stop import Prediction, StoppingTest
from jaguar._blackbox.quasi_newton.sweeps import Sweeps
from jaguar._blackbox.replay import Asking

# A move costs a call and the solution of the model, so there are few, with enough probes between them.
_MOVES_PER_SWEEP = 4
_PROBES_PER_MOVE = 10
_DRIFT_EVERY = 4
# Fewer sweeps than this say too little about their own scatter.
_MATURE = 8
# One probe counts for at most this many times the usual error, so that wild values do little harm.
_OUTLYING = 3.0
# A sweep's errors move a coordinate by at most this share of its size, over the root of the age.
_STRAY = 0.7
# The average lags if the fall predicted from it is this many times what noise would predict.
_LAGGING = 4.0
# x wanders a few times the noise above the minimum, but a value this many times higher is a wrong move.
_TOO_HIGH = 20.0
# A fall of this many times the noise is one that a line search can see.
_VISIBLE = 10.0
# A probe on a concave direction is believed if it is that much lower this many times more.
_CONFIRMATIONS = 3
# Rounding errors stay within this many times their standard deviation, with room for a poor measurement.
_NOISE_RANGE = 20.0
# The noise is tested again at these ages, as x nears the minimum and growth becomes easier to see.
_TEST_AGES = (16, 64, 256)


@dataclass
class Averaging(Sweeps):
    """Stochastic approximation: each probe corrects the memory a little, and x follows the memory.

    The means are over the sweeps, and weigh the later ones more.
    """

    name = "averaging"

    mean_x: Floats
    mean_gradient: Floats
    mean_value: float
    first_value: float
    anchor: Floats  # The average when its drift was last probed.
    age: float = 0.0  # The sweeps averaged.
    scatter: float = 0.0  # The fall in f that one sweep's errors would predict.

    @classmethod
    def starting_at(cls, memory: Memory) -> Self:
        return cls(memory.x.copy(), memory.gradient.copy(), memory.value, memory.value, memory.x.copy())

    def point(self, memory: Memory) -> Floats:
        return (
            memory.origin.x if self.mean_value > memory.origin.at_most else memory.region.project(self.mean_x)
        )

    def value(self, memory: Memory) -> float:
        return self.mean_value

    def gradient(self, memory: Memory) -> Floats:
        return self.mean_gradient

    def noise_margin(self, memory: Memory) -> float:
        return (
            _NOISE_RANGE * min(memory.noise.least, memory.noise.level) if memory.is_repeatable else math.inf
        )

    def advance(self, memory: Memory, stop: StoppingTest, rng: np.random.Generator) -> Asking[Outcome]:
        prediction = yield from self._sweep(memory, rng)
        if not math.isfinite(memory.sigma):
            return Status.NOT_FINITE
        if stop.is_met(prediction, memory):
            return (yield from self._confirm(Status.CONVERGED, memory, stop))
        may_stall = not (memory.noise.random or memory.is_sampled) and stop.tol != 0
        if may_stall and stop.is_below_noise(prediction, memory):
            return (yield from self._confirm(Status.STALLED, memory, stop))
        if memory.two_point:
            return None
        if (fall := self.first_value - self.mean_value) > _VISIBLE * memory.sigma:
            memory.gained += fall
            return Event.VISIBLE_STEPS
        if self.age not in _TEST_AGES:
            return None
        if self.mean_value > memory.origin.at_most:
            return Event.NO_PARABOLA
        return (yield from self.test_noise(memory, rng))

    def test_noise(self, memory: Memory, rng: np.random.Generator) -> Asking[Event | None]:
        """Whether the noise is of another kind than averages can overcome."""
        is_slight = memory.noise.relative and memory.sigma < diagnosis.SLIGHT_GROWTH * abs(memory.value)
        if memory.two_point or memory.has_spikes or is_slight:
            return None
        values = yield from diagnosis.repeat(memory, memory.x, diagnosis.FEWEST_VALUES)
        if diagnosis.has_strays(values, memory):
            return Event.STRAY_VALUES
        return Event.NO_PARABOLA if (yield from diagnosis.does_noise_mislead(memory, rng)) else None

    def _settle(self, memory: Memory) -> Asking[None]:
        x = self.point(memory).copy()
        memory.move(x, (yield from memory.value_at(x)))

    def _sweep(self, memory: Memory, rng: np.random.Generator) -> Asking[Prediction]:
        self.age += 1
        if math.log2(self.age).is_integer() and memory.noise.random:
            memory.noise = memory.noise.updated((yield from memory.measure_noise(rng)), self.mean_value)
        frame = self._choose_probes(memory, rng)
        slopes, errors = frame.slopes(memory.gradient), np.zeros(memory.x.size)
        curvatures, order = frame.curvatures.copy(), rng.permutation(memory.free)
        size = memory.batch * math.ceil(max(order.size / _MOVES_PER_SWEEP, _PROBES_PER_MOVE) / memory.batch)
        if memory.region.interior is not None:
            size = order.size  # The directions have room only at this x.
        for first in range(0, order.size, size):
            block = order[first : first + size]
            found = yield from memory.probe(frame, block)
            if (yield from self._leave_saddle(memory, frame, block, found)):
                return Prediction(math.inf, 0.0, math.inf, is_reliable=False)
            self._correct(memory, frame, block, found, slopes, curvatures, errors)
            yield from self._move(memory, rng)
        # The longest probe cannot show less curvature than this.
        curvatures = np.maximum(
            curvatures, memory.second_difference / 2 / frame.reach(memory.max_tau * memory.sizes) ** 2
        )
        memory.curvature.rescale(frame, curvatures)
        scatter = float((errors / curvatures * errors)[~memory.held].sum()) / 2
        prediction = self._average(memory, frame.gradient(slopes), scatter)
        if self.age % _DRIFT_EVERY == 0 and not memory.two_point:
            yield from self._probe_drift(memory)
        if prediction.is_reliable and prediction.decrease > _LAGGING * prediction.noise_decrease:
            # The average lags behind, so its past should weigh less.
            self.age //= 2
        return prediction

    def _choose_probes(self, memory: Memory, rng: np.random.Generator) -> Frame:
        """Sets τ, and returns the directions."""
        # τ narrows as the average grows exact enough to show its bias. It varies so that rounding errors do.
        memory.second_difference = (
            8 * memory.sigma * (1 + self.age / 20) ** (-1 / 3) * math.exp(rng.uniform(-0.3, 0.3))
        )
        if memory.two_point:
            # x wanders about this far, so a τ as wide adds no bias, and it shows the curvature of kinks.
            memory.second_difference = max(
                memory.second_difference, self._usual_error(memory) ** 2 / self.age / 2
            )
        frame = memory.frame(rng)
        # The biases along random directions partly cancel, so τ can be wider where there are many.
        memory.second_difference *= 1 + 1.5 * frame.mixed / (frame.mixed + 40)
        return frame

    def _leave_saddle(
        self, memory: Memory, frame: Frame, block: Integers, found: Differences
    ) -> Asking[bool]:
        """Moves to a far lower probe on a concave direction, if there is one. Slopes would not lead there."""
        sigma = memory.sigma
        limit = min(self.first_value, self.mean_value, memory.value) - _VISIBLE * sigma
        is_concave = found.curvature < -_OUTLYING * sigma * found.curvature_error
        values = np.where(is_concave, memory.value + found.best_rise, np.inf)
        best = int(values.argmin())
        if memory.two_point or not values[best] < limit:
            return False
        x = memory.region.project(memory.x + found.best_offset[best] * frame.directions(block[[best]])[0])
        for _ in range(_CONFIRMATIONS):
            if not (value := (yield from memory.value_at(x))) < limit:
                return False
        memory.move(x, value)
        self.mean_x, self.mean_value = x, value
        return True

    def _correct(
        self,
        memory: Memory,
        frame: Frame,
        block: Integers,
        found: Differences,
        slopes: Floats,
        curvatures: Floats,
        errors: Floats,
    ) -> None:
        """Moves the memory toward what a block of directions showed, and fills in the three arrays."""
        memory.failed_sides[block] = found.failed_side
        known = np.isfinite(found.slope + found.curvature)
        block, gain = block[known], 2 / (self.age + 2)
        believed = frame.slopes(memory.gradient)
        limit = self._residual_limit(memory, frame)[block]
        residual = np.clip(found.slope[known] - believed[block], -limit, limit)
        slopes[block] = believed[block] + residual
        errors[block] = np.clip(memory.sigma * found.slope_error[known], np.abs(residual), limit)
        believed[block] += np.minimum(gain, self._safe_gain(memory, frame, block, residual)) * residual
        memory.gradient = frame.gradient(believed)
        change = np.clip(found.curvature[known] / curvatures[block] - 1, -_OUTLYING, _OUTLYING)
        curvatures[block] *= 1 + np.maximum(max(gain, 0.05) * change, -0.5)

    def _safe_gain(self, memory: Memory, frame: Frame, block: Integers, residual: Floats) -> Floats | float:
        """Where no set holds x, errors must not throw it so far that they grow in turn."""
        if memory.region.shape is not None or not block.size:
            return 1.0
        roots = np.sqrt(frame.curvatures[block])
        error = max(self._usual_error(memory), float(np.sqrt(np.square(residual / roots).mean())))
        return _STRAY / math.sqrt(self.age) * roots / error / frame.lengths(memory.sizes)[block]

    def _usual_error(self, memory: Memory) -> float:
        """The error of a slope along a direction whose curvature is 1."""
        return math.sqrt(2 * self.scatter / (np.count_nonzero(~memory.held) or 1))

    def _move(self, memory: Memory, rng: np.random.Generator) -> Asking[None]:
        """Goes to the model's minimiser, unless f fails there or is higher than noise can explain."""
        # Failures begin somewhere within τ, so x creeps toward them by trial.
        for leeway in (2 ** -rng.uniform(1, 7), 0.0) if memory.failed_sides.any() else (0.0,):
            target = memory.model.trusted_minimiser(memory.open_region(leeway), memory.sizes)
            value = yield from memory.value_at(target)
            if not math.isnan(value):
                break
        else:
            return
        if (
            memory.noise.random
            and not memory.two_point
            and value < self.mean_value - _OUTLYING * memory.sigma
        ):
            # One wild value would make a bad average look good.
            value = max(value, (yield from memory.value_at(target)))
        if memory.two_point or value < max(self.mean_value, memory.value) + _TOO_HIGH * memory.sigma:
            memory.move(target, value)
        else:
            # With this gradient the model asks for half the step.
            memory.gradient = memory.model.gradient_at((memory.x + target) / 2)

    def _residual_limit(self, memory: Memory, frame: Frame) -> Floats:
        """How far a slope may miss the memory before it is taken for an outlier."""
        if memory.two_point or not self.scatter:
            # A rare sample's slope is far out, and yet it belongs in the mean.
            return np.full(memory.x.size, np.inf)
        usual = self._usual_error(memory) * np.sqrt(frame.curvatures)
        return _OUTLYING * np.maximum(usual, memory.sigma / memory.tau(frame))

    def _average(self, memory: Memory, gradient: Floats, scatter: float) -> Prediction:
        weight = 2 / (self.age + 1)
        self.mean_x = self.mean_x + weight * (memory.x - self.mean_x)
        self.mean_gradient = self.mean_gradient + weight * (gradient - self.mean_gradient)
        self.mean_value += weight * (memory.value - self.mean_value)
        self.scatter += weight * (scatter - self.scatter)
        model = Quadratic(memory.region.project(self.mean_x), self.mean_gradient, memory.curvature)
        decrease = -model(model.minimiser(memory.region))
        return Prediction(decrease, self.scatter * weight, math.inf, self.age >= _MATURE)

    def _probe_drift(self, memory: Memory) -> Asking[None]:
        """The average creeps along a valley that B takes for too stiff, so this measures its curvature."""
        drift, self.anchor = self.mean_x - self.anchor, self.mean_x
        expected = memory.curvature.times(drift)
        believed = curvature = float(drift @ expected)
        if not believed > 0:
            return
        longest = memory.max_tau / float(np.abs(drift / memory.sizes).max())
        # The slopes' scatter shows noise that is larger at the probes than at x.
        noise = max(memory.sigma, self._usual_error(memory) * math.sqrt(memory.second_difference))
        for _ in range(3):
            tau = min(math.sqrt(4 * memory.second_difference / curvature), longest)
            found = yield from memory.prober.central(drift[None], np.array([tau]))
            at_most = abs(found.curvature[0]) + noise * found.curvature_error[0]
            if not 0 < at_most < curvature / 2:
                break
            curvature = at_most
        if curvature < believed:
            memory.curvature.learn(drift, expected * (curvature / believed))
