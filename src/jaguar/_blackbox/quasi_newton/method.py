"""Coordinate Newton for a callable."""

import math
from dataclasses import asdict

import numpy as np

from jaguar._base.status import Status
from jaguar._base.typing import Floats, State
from jaguar._blackbox.noise import EPSILON, Noise, measure_noise_around
from jaguar._blackbox.quasi_newton.averaging import Averaging
from jaguar._blackbox.quasi_newton.curvature import Mask
from jaguar._blackbox.quasi_newton.descent import Descent, Prediction
from jaguar._blackbox.quasi_newton.memory import Memory
from jaguar._blackbox.replay import Asking, Replayable
from jaguar._blackbox.search import Request, reopened
from jaguar._constraints.region import Region

DEFAULT_TOL = 1e-6
# Line searches may fail this many times in a row.
_PATIENCE = 6


class QuasiNewton(Replayable):
    """Each round is a sweep: of `Descent` while values can judge a step, and then of `Averaging`."""

    def __init__(
        self,
        x0: Floats,
        region: Region,
        *,
        seed: int,
        batch: int,
        tau: Floats | None,
        tol: float | None,
        two_point: bool,
    ) -> None:
        super().__init__()
        self._seed, self._tol = seed, tol
        self._memory = Memory(x0, region, batch=batch, tau=tau, two_point=two_point)
        self._descent = Descent(np.zeros(x0.size))
        self._averaging: Averaging | None = None
        self._sampled = False  # Whether differences depend on the seed of two-point feedback.
        self._streak = 0  # Sweeps in a row that met the tolerance.
        self._is_finite: Mask = np.ones(0, dtype=bool)  # For each point last asked.
        self.iterations = 0
        self.status: Status | None = None

    @property
    def value(self) -> float:
        return (self._averaging or self._memory).value

    @property
    def noise_margin(self) -> float:
        noise = self._memory.noise
        if noise.random or self._memory.two_point:
            return math.inf
        return 20 * min(noise.least, noise.level) if self._averaging else 0.0

    def point(self) -> Floats:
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
        span, diagonal = self._memory.max_tau, self._memory.curvature.diagonal.copy()
        prediction = yield from (self._averaging or self._descent).sweep(self._memory, rng)
        self.iterations += 1
        if self._tol and prediction.decrease < self._tol**2 * self._descent.gained:
            self._descent.cheap_sweeps = 0  # Only a full sweep can confirm that.
        self._streak = self._streak + 1 if self._meets_tolerance(prediction) else 0
        if self._streak == 2:
            self.status = Status.CONVERGED
        elif not math.isfinite(self._memory.sigma):
            self.status = Status.NOT_FINITE
        elif self._is_stalled(prediction):
            self.status = Status.STALLED
        else:
            is_narrowing = (self._memory.curvature.diagonal > 50 * diagonal).any()
            self._choose_sweep(prediction, self._memory.max_tau > span or bool(is_narrowing))

    def _start_up(self, rng: np.random.Generator) -> Asking[None]:
        """Finds a point with a finite value, and the size and kind of the noise there."""
        memory = self._memory
        x = memory.x
        value = yield from memory.value_at(x)
        for reach in np.geomspace(1e-3, 30, 60):
            if not math.isnan(value):
                break
            x = memory.region.project(memory.x + reach * memory.sizes * rng.standard_normal(x.size))
            value = yield from memory.value_at(x)
        if math.isnan(value):
            self.status = Status.NOT_FINITE
            return
        memory.x, memory.value = x, value
        if not memory.free.size:
            self.status = Status.CONVERGED
            return
        level = yield from memory.measure_first_noise(rng)
        level = level if level > 0 else EPSILON * abs(value)
        if memory.two_point:
            near = memory.region.project(x + 0.01 * memory.sizes * rng.standard_normal(x.size))
            repeats = yield from memory.prober.values(np.tile(near, (max(4, memory.batch), 1)), 1)
            self._sampled = bool(np.ptp(repeats) > 1e3 * level)
            random = level > 1e-11 * abs(value)
        else:
            random = not abs((yield from memory.value_at(x)) - value) <= level / 1e6
            if not random and (
                around := (yield from measure_noise_around(x, level, memory.sizes, memory.region, rng))
            ):
                level, random = around, True
        exact = level <= 1e-11 * (abs(value) or 1.0)
        memory.noise = Noise(level, abs(value), relative=exact, random=random and not exact, exact=exact)
        memory.first_magnitude = max(abs(value), 10 * level)
        memory.curvature.reset((memory.first_magnitude or 1.0) / memory.sizes**2)
        if self._sampled:
            yield from self._start_on_samples()

    def _start_on_samples(self) -> Asking[None]:
        """No line search can judge a step by one sample, so averaging starts at once, and warily."""
        memory = self._memory
        sizes = memory.sizes
        memory.second_difference = max(10 * memory.sigma, 1e-4 * (memory.first_magnitude or 1.0))
        found = yield from memory.probe(memory.frame(), memory.free)
        # One sample may show far less curvature than the mean has, or none, and that would give wild steps.
        units = sizes[memory.free]
        slopes, bends = np.nan_to_num([found.slope * units, found.curvature * units * units])
        least = max(np.abs(bends).mean(), 2 * math.hypot(*slopes) / math.sqrt(slopes.size))
        if 0 < least < math.inf:
            scaled = np.full(sizes.size, least)
            scaled[memory.free] = np.maximum(bends, least)
            memory.curvature.reset(scaled / sizes**2)
        self._averaging = Averaging.starting_at(memory)

    def _meets_tolerance(self, prediction: Prediction) -> bool:
        if not prediction.is_reliable or self._tol == 0:
            return False
        left, tol = prediction.decrease + prediction.noise_decrease, self._tol or DEFAULT_TOL
        # The tolerance is on the gradient, and what is left to gain goes as its square.
        met = left < tol * tol * self._descent.gained or left == prediction.distance == 0
        if self._tol is not None:
            return met
        noise = self._memory.noise
        settled = prediction.distance < 1e-6 or left < 4 * self._memory.sigma
        return (met and settled) or (noise.exact and noise.level > 0 and prediction.distance < 1e-9)

    def _is_stalled(self, prediction: Prediction) -> bool:
        if self._tol == 0:
            return False
        if self._averaging is None:
            return self._descent.failures >= _PATIENCE and self._memory.noise.exact
        memory = self._memory
        if memory.noise.random or self._sampled:
            return False
        return prediction.is_reliable and prediction.decrease + prediction.noise_decrease < memory.sigma / 30

    def _choose_sweep(self, prediction: Prediction, is_tau_moving: bool) -> None:
        """Turns to averaging when noise defeats the line search, and back when f falls far after all."""
        memory, descent, averaging = self._memory, self._descent, self._averaging
        if averaging is not None:
            fall = averaging.first_value - averaging.value
            if not memory.two_point and fall > 10 * memory.sigma:
                self._descent = Descent(np.zeros(memory.x.size), gained=descent.gained + fall)
                self._averaging = None
            return
        drowned = descent.failures >= 2 and prediction.decrease < 3 * prediction.noise_decrease
        lost = (drowned or descent.failures >= _PATIENCE) and not is_tau_moving
        if lost and not memory.noise.exact:
            self._averaging = Averaging.starting_at(memory)
        elif descent.failures == _PATIENCE // 2 and memory.noise.exact:
            memory.curvature.reset(memory.curvature.diagonal)

    def _snapshot(self) -> State:
        return {
            "sweeps": self.iterations,
            "status": None if self.status is None else int(self.status),
            "tol": self._tol,
            "streak": self._streak,
            "sampled": self._sampled,
            "memory": self._memory.state(),
            "descent": asdict(self._descent),
            "averaging": None if self._averaging is None else asdict(self._averaging),
        }

    def _load(self, snapshot: State) -> None:
        self.iterations, self._streak, self._sampled = (snapshot[k] for k in ("sweeps", "streak", "sampled"))
        self.status = None if snapshot["status"] is None else Status(snapshot["status"])
        if snapshot["tol"] != self._tol:
            self.status, self._streak = reopened(self.status), 0
        self._memory.restore(snapshot["memory"])
        self._descent = Descent(**snapshot["descent"])
        self._averaging = None if snapshot["averaging"] is None else Averaging(**snapshot["averaging"])
