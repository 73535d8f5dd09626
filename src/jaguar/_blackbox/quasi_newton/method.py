"""The default solver for a callable: a finite-difference quasi-Newton method.

It solves min f(x) over the region, from values that may be rounded or noisy. The method is BFGS on
differences whose steps suit the measured noise, as in Berahas, Byrd and Nocedal, "Derivative-free
optimization of noisy functions via quasi-Newton methods". Its public name is "coordinate-newton".

Each round belongs to one of three stages:

- `Descent`, while values can tell a good step from a bad one.
- `Averaging`, once noise of one size hides what a step gains.
- `Restarts` of an evolution strategy, once a test shows that no parabola fits the values. It is the last.
"""

import math
from dataclasses import asdict
from typing import NamedTuple

import numpy as np

from jaguar._base.status import Status
from jaguar._base.typing import Floats, State
from jaguar._blackbox.noise import Noise
from jaguar._blackbox.quasi_newton import diagnosis, start
from jaguar._blackbox.quasi_newton.averaging import VISIBLE, Averaging
from jaguar._blackbox.quasi_newton.curvature import Mask
from jaguar._blackbox.quasi_newton.descent import Descent, Prediction
from jaguar._blackbox.quasi_newton.diagnosis import Finding
from jaguar._blackbox.quasi_newton.majority import by_majority, has_spikes
from jaguar._blackbox.quasi_newton.memory import Memory
from jaguar._blackbox.quasi_newton.restarts import FEWEST_VALUES, NARROW, WIDE, Restarts, is_lower
from jaguar._blackbox.quasi_newton.stop import StoppingTest
from jaguar._blackbox.replay import Asking, Replayable
from jaguar._blackbox.search import Request, reopened
from jaguar._constraints.region import Region
from jaguar._engine.options import Options

# Line searches may fail this many times in a row.
_PATIENCE = 6
# A predicted fall within this factor of what noise alone would predict says nothing.
_IN_NOISE = 3.0
# A curvature that grows by this factor in one sweep shows that τ was far too wide, and is still settling.
_NARROWING = 50.0
# Rounding errors stay within this many times their standard deviation, with room for a poor measurement.
_NOISE_RANGE = 20.0
# Noise that grows by this share of a rise in f misleads a line search from the start, and by this, averages.
_MISLEADS_DESCENT, _MISLEADS_AVERAGING = 0.03, 0.25
# In more variables than this, averages beat ranks unless the noise misleads them.
_FEW_VARIABLES = 50
# Averaging tests the noise again at these ages, as x nears the minimum and growth becomes easier to see.
_TEST_AGES = (16, 64, 256)


class Origin(NamedTuple):
    """The first point with a value, and the most that its noise lets the true value be."""

    x: Floats
    at_most: float


class QuasiNewton(Replayable):
    def __init__(self, x0: Floats, region: Region, options: Options) -> None:
        super().__init__()
        self._seed = options.seed
        self._memory = Memory(x0, region, batch=options.batch, tau=options.tau, two_point=options.two_point)
        self._stop = StoppingTest(options.tol, may_end_at_noise=not options.has_budget)
        self._origin = Origin(x0.copy(), math.inf)
        self._descent = Descent(np.zeros(x0.size))
        self._averaging: Averaging | None = None
        self._restarts: Restarts | None = None
        self._sampled = False  # Whether differences depend on the seed of two-point feedback.
        self._has_spikes = False  # Whether f is repeatable but for them, so that values are voted on.
        self._is_finite: Mask = np.ones(0, dtype=bool)  # For each point last asked.
        self.iterations = 0
        self.status: Status | None = None

    @property
    def value(self) -> float:
        if self._restarts:
            return self._restarts.value(self._memory)
        return (self._averaging or self._memory).value

    @property
    def noise_margin(self) -> float:
        noise = self._memory.noise
        if noise.random or self._memory.two_point or self._has_spikes:
            return math.inf
        return _NOISE_RANGE * min(noise.least, noise.level) if self._averaging else 0.0

    @property
    def ended_at_noise(self) -> bool:
        """Whether a success means an error well below the noise, rather than within the tolerance."""
        return self._stop.is_at_noise and not self._restarts

    def point(self) -> Floats:
        if self._restarts:
            return self._restarts.point(self._memory)
        if self.value > self._origin.at_most:
            return self._origin.x.copy()
        if self._averaging:
            return self._memory.region.project(self._averaging.point)
        return self._memory.x.copy()

    def gradient(self) -> Floats:
        return (self._averaging or self._memory).gradient.copy()

    def tau(self) -> Floats:
        with np.errstate(all="ignore"):
            return self._memory.tau()

    def ask(self) -> Request:
        points, group = request = super().ask()
        self._is_finite = np.asarray(np.isfinite(points).all(axis=1))
        # A point that overflowed has failed. The function is spared it, and gets x in its place.
        if self._is_finite.all():
            return request
        return Request(np.where(self._is_finite[:, None], points, self._memory.x), group)

    def tell(self, values: Floats) -> None:
        super().tell(np.where(self._is_finite & (values <= self._memory.ceiling), values, np.nan))

    def _round(self) -> Asking[None]:
        rng = np.random.default_rng([self._seed, self.iterations])
        if self.iterations == 0:
            yield from self._start_up(rng)
            if self.status is not None:
                return
        steps = (
            self._restarts.advance(self._memory, self._stop.tol, rng) if self._restarts else self._sweep(rng)
        )
        status = yield from (by_majority(steps) if self._has_spikes else steps)
        self.iterations += 1
        self.status = None if self._stop.tol == 0 and status != Status.NOT_FINITE else status

    def _start_up(self, rng: np.random.Generator) -> Asking[None]:
        memory = self._memory
        if not (yield from start.find_finite_value(memory, rng)):
            self.status = Status.NOT_FINITE
        elif not memory.free.size:
            self.status = Status.CONVERGED
        elif memory.two_point:
            self._sampled = yield from start.measure_two_point_noise(memory, rng)
            if self._sampled:
                # No line search can judge a step by one sample.
                yield from start.guess_curvature_from_samples(memory)
                self._averaging = Averaging.starting_at(memory)
        else:
            values = yield from start.measure_one_point_noise(memory, rng)
            at_most = math.inf if memory.noise.exact else memory.value + 2 * memory.sigma
            self._origin = Origin(memory.x.copy(), at_most)
            if diagnosis.has_strays(values, memory):
                yield from self._meet_stray_values(rng)
            elif (yield from self._does_noise_mislead(_MISLEADS_DESCENT, rng)):
                self._restarts = Restarts.starting_at(memory.x.copy(), values, WIDE, memory)

    def _sweep(self, rng: np.random.Generator) -> Asking[Status | None]:
        memory, descent = self._memory, self._descent
        max_tau, diagonal = memory.max_tau, memory.curvature.diagonal.copy()
        prediction = yield from (self._averaging or descent).sweep(memory, rng)
        if not math.isfinite(memory.sigma):
            return Status.NOT_FINITE
        if descent.failures and self.noise_margin == 0:
            # A line search fails at a point whose value was too low by accident.
            again = yield from diagnosis.repeat(memory, memory.x, 1)
            if diagnosis.count_unequal(np.append(again, memory.value)):
                yield from self._meet_stray_values(rng)
                return None
        if prediction.decrease < self._stop.negligible(descent.gained):
            descent.cheap_sweeps = 0  # Only a full sweep can confirm that.
        if self._stop.is_met(prediction, memory, descent.gained):
            return (yield from self._confirm(Status.CONVERGED, rng))
        if self._is_stalled(prediction):
            return (yield from self._confirm(Status.STALLED, rng))
        if self._averaging:
            yield from self._review_averaging(self._averaging, rng)
        else:
            is_narrowing = bool((memory.curvature.diagonal > _NARROWING * diagonal).any())
            yield from self._review_descent(prediction, memory.max_tau > max_tau or is_narrowing, rng)
        return None

    def _is_stalled(self, prediction: Prediction) -> bool:
        memory = self._memory
        if self._averaging is None:
            return self._descent.failures % _PATIENCE == 0 < self._descent.failures and memory.noise.exact
        is_repeatable = not (memory.noise.random or self._sampled)
        return is_repeatable and self._stop.tol != 0 and self._stop.is_below_noise(prediction, memory)

    def _confirm(self, status: Status, rng: np.random.Generator) -> Asking[Status | None]:
        """The status, if a closer look agrees with the model. Else the run goes on in a better way."""
        memory, descent = self._memory, self._descent
        if self._sampled:
            return status
        if status is Status.STALLED and self.noise_margin < math.inf:
            # Spikes that went unnoticed stall a run too.
            values = yield from diagnosis.repeat(memory, memory.x, 2 * FEWEST_VALUES)
            if diagnosis.count_unequal(values):
                yield from self._meet_stray_values(rng)
                return None
        if self._averaging:
            x = self.point()
            memory.move(x, (yield from memory.value_at(x)))
        before = memory.value
        finding = yield from diagnosis.examine_minimum(memory, self._stop.negligible(descent.gained))
        if finding is Finding.SMOOTH:
            return status
        self._stop.streak = 0
        if finding is Finding.LOWER:
            self._descend_afresh(descent.gained + before - memory.value)
        elif memory.two_point:
            return Status.STALLED  # Ranks need values that compare across seeds.
        else:
            yield from self._turn_to_evolution()
        return None

    def _review_descent(
        self, prediction: Prediction, is_tau_moving: bool, rng: np.random.Generator
    ) -> Asking[None]:
        """Leaves the stage when noise defeats the line search, or when the model keeps failing."""
        memory, descent = self._memory, self._descent
        is_in_noise = descent.failures >= 2 and prediction.decrease < _IN_NOISE * prediction.noise_decrease
        if descent.is_creeping and not memory.two_point:
            yield from self._turn_to_evolution()
        elif memory.noise.exact:
            if descent.failures == _PATIENCE // 2:
                memory.curvature.reset(memory.curvature.diagonal)
        elif (is_in_noise or descent.failures >= _PATIENCE) and not is_tau_moving:
            self._averaging = Averaging.starting_at(memory)
            yield from self._test_noise(rng)

    def _review_averaging(self, averaging: Averaging, rng: np.random.Generator) -> Asking[None]:
        """Leaves the stage when f falls far after all, or when the noise proves to be of another kind."""
        if self._memory.two_point:
            return
        fall = averaging.first_value - averaging.value
        if fall > VISIBLE * self._memory.sigma:
            self._descend_afresh(self._descent.gained + fall)
        elif averaging.age in _TEST_AGES and averaging.value > self._origin.at_most:
            yield from self._turn_to_evolution()
        elif averaging.age in _TEST_AGES:
            yield from self._test_noise(rng)

    def _test_noise(self, rng: np.random.Generator) -> Asking[None]:
        memory = self._memory
        is_slight = memory.noise.relative and memory.sigma < diagnosis.SLIGHT_GROWTH * abs(memory.value)
        if memory.two_point or self._has_spikes or is_slight:
            return
        if diagnosis.has_strays((yield from diagnosis.repeat(memory, memory.x, FEWEST_VALUES)), memory):
            yield from self._meet_stray_values(rng)
        elif (yield from self._does_noise_mislead(diagnosis.SLIGHT_GROWTH, rng)):
            yield from self._turn_to_evolution()

    def _does_noise_mislead(self, growth: float, rng: np.random.Generator) -> Asking[bool]:
        """Whether it grows with f by more than `growth`, or is both heavy and skewed."""
        memory = self._memory
        if not memory.noise.random:
            return False
        profile = yield from diagnosis.profile_noise(memory, rng)
        is_start = self.iterations == 0
        if is_start and profile.is_flat and (yield from diagnosis.find_scale(memory, rng)):
            return False
        if memory.free.size > _FEW_VARIABLES:
            return profile.growth > _MISLEADS_AVERAGING
        if profile.growth > growth:
            return True
        # Skew takes many calls to see, so a short run first gets what descent can give.
        return not is_start and profile.is_heavy and (yield from diagnosis.is_skewed(memory))

    def _meet_stray_values(self, rng: np.random.Generator) -> Asking[None]:
        """Spikes are voted down, and what they did to the memory is undone. Any other strays need ranks."""
        memory = self._memory
        self._has_spikes = yield from has_spikes(memory, rng)
        if not self._has_spikes:
            memory.noise = memory.noise.found_random()
            yield from self._turn_to_evolution()
            return
        points = np.array([self._origin.x, memory.x])
        values = np.nan_to_num((yield from by_majority(memory.prober.values(points, 1))), nan=np.inf)
        memory.x, memory.value, memory.noise = points[values.argmin()], float(values.min()), Noise()
        yield from by_majority(start.measure_one_point_noise(memory, rng))
        self._origin = Origin(self._origin.x, math.inf)
        self._descend_afresh(0.0)

    def _descend_afresh(self, gained: float) -> None:
        self._descent = Descent(np.zeros(self._memory.x.size), gained=gained)
        self._averaging = None

    def _turn_to_evolution(self) -> Asking[None]:
        """From the point reached, unless fresh values show that the start was lower."""
        memory, x = self._memory, self.point()
        count = FEWEST_VALUES if memory.noise.random else 1
        values = yield from diagnosis.repeat(memory, x, count)
        if memory.noise.random:
            at_start = yield from diagnosis.repeat(memory, self._origin.x, count)
            if not is_lower(values, at_start):
                x, values = self._origin.x.copy(), at_start
        width = WIDE if np.array_equal(x, self._origin.x) and memory.noise.random else NARROW
        self._restarts = Restarts.starting_at(x, values, width, memory)

    def _snapshot(self) -> State:
        return {
            "sweeps": self.iterations,
            "status": None if self.status is None else int(self.status),
            "stop": asdict(self._stop),
            "sampled": self._sampled,
            "has_spikes": self._has_spikes,
            "origin": self._origin._asdict(),
            "memory": self._memory.state(),
            "descent": asdict(self._descent),
            "averaging": self._averaging and asdict(self._averaging),
            "restarts": self._restarts and asdict(self._restarts),
        }

    def _load(self, snapshot: State) -> None:
        self.iterations, self._sampled, self._has_spikes = (
            snapshot[k] for k in ("sweeps", "sampled", "has_spikes")
        )
        self.status = None if snapshot["status"] is None else Status(snapshot["status"])
        stored = StoppingTest(**snapshot["stop"])
        if stored.tol == self._stop.tol and (self._stop.may_end_at_noise or not stored.is_at_noise):
            self._stop.streak, self._stop.is_at_noise = stored.streak, stored.is_at_noise
        else:
            self.status, self._stop.streak, self._stop.is_at_noise = reopened(self.status), 0, False
        self._origin = Origin(**snapshot["origin"])
        self._memory.restore(snapshot["memory"])
        self._descent = Descent(**snapshot["descent"])
        self._averaging = snapshot["averaging"] and Averaging(**snapshot["averaging"])
        self._restarts = snapshot["restarts"] and Restarts.from_state(snapshot["restarts"])
