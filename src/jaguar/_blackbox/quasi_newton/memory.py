"""What the quasi-Newton method remembers about f, and how it refreshes that from probes."""

import math
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np

from jaguar._base.typing import Floats, Integers, State
from jaguar._blackbox.noise import EPSILON, Noise, measure_noise
from jaguar._blackbox.quasi_newton.curvature import DENSE_LIMIT, Frame, Mask, make_curvature
from jaguar._blackbox.quasi_newton.probes import Differences, Prober
from jaguar._blackbox.quasi_newton.quadratic import Quadratic
from jaguar._blackbox.replay import Asking
from jaguar._blackbox.search import Request
from jaguar._blackbox.sizes import variable_sizes
from jaguar._constraints.region import Region

# Keeps what is divided by the noise finite.
_LEAST_NOISE = 1e-280
_CHUNK_ENTRIES = 2**15
# A value this many times f's own size is a penalty that marks a failure.
_PENALTY = 1e5
# Noise above this share of the value is more than round-off.
_ROUND_OFF = 1e3 * EPSILON
# Bounds this many times wider than x may stand for no limit, if the noise falls this much at smaller sizes.
_TOO_WIDE, _QUIETER = 100.0, 30.0
_CALLS_AROUND_SWEEPS = 30  # for measuring the noise, and for line searches
# In up to this many variables the first step of a sweep comes within a few dozen calls.
FEW_VARIABLES = 10
# A change in f of this many times the noise is beyond doubt.
CLEAR = 10.0
_STORED_ARRAYS = "x", "gradient", "failed_sides"
_STORED_NUMBERS = (
    "value",
    "second_difference",
    "max_tau",
    "first_magnitude",
    "gained",
    "is_calibrated",
    "has_spikes",
)


class Origin(NamedTuple):
    """The first point with a value, and the most that its noise lets the true value be."""

    x: Floats
    at_most: float


class Memory:
    """The point x, and f's value, gradient, curvature and noise there.

    Each τ is set so that the second difference along its direction comes to `second_difference`.
    """

    def __init__(
        self, x0: Floats, region: Region, *, batch: int, tau: Floats | None, two_point: bool
    ) -> None:
        self.region, self.batch, self.two_point = region, batch, two_point
        self.free = np.flatnonzero(region.lower < region.upper)
        self.fixed_tau = tau
        sizes = variable_sizes(x0, region)
        self._first_sizes = np.where(sizes > 0, sizes, 1.0)
        self.x, self.value = x0.copy(), math.nan
        self.gradient = np.zeros(x0.size)
        self.curvature = make_curvature(self._first_sizes**-2)
        self.noise = Noise()
        self.second_difference = EPSILON
        self.max_tau = 3.0  # The longest τ, in units of the variables' sizes.
        self.failed_sides = np.zeros(x0.size)
        self.first_magnitude = math.inf  # The size of f at the start, once that is known.
        self.origin = Origin(x0.copy(), math.inf)
        self.gained = 0.0  # What all steps gained, beyond noise.
        self.is_calibrated = False  # Whether the noise has been measured as sweeps need it.
        self.calls_left = math.inf
        self.has_spikes = False  # Whether f is repeatable but for them, so that values are voted on.
        if region.interior is not None:
            self.free = region.interior.basis(x0, self._first_sizes).probed

    @property
    def sizes(self) -> Floats:
        return np.maximum(self._first_sizes, np.abs(self.x))

    @property
    def held(self) -> Mask:
        """Which coordinates are at a limit."""
        return (self.x <= self.region.floor) | (self.x >= self.region.upper)

    @property
    def sigma(self) -> float:
        """The noise at x, which is at least what the rounding of x itself causes."""
        round_off = EPSILON * float(np.abs(self.gradient) @ np.abs(self.x))
        return max(self.noise.at(self.value), round_off, _LEAST_NOISE)

    @property
    def ceiling(self) -> float:
        """A value above this is no measurement, but a penalty that marks a failure."""
        return _PENALTY * max(self.first_magnitude, abs(self.value), 1.0)

    @property
    def is_repeatable(self) -> bool:
        return not (self.noise.random or self.has_spikes)

    @property
    def repeats(self) -> int:
        """How often to ask for one value: once for each worker, if the answers would differ."""
        return self.batch if self.noise.random else 1

    @property
    def model(self) -> Quadratic:
        return Quadratic(self.x, self.gradient, self.curvature)

    @property
    def prober(self) -> Prober:
        return Prober(self.x, self.value, self.region, self.batch)

    def can_pay_for_sweeps(self, count: int) -> bool:
        return self.calls_left > count * 2 * self.free.size + _CALLS_AROUND_SWEEPS

    @property
    def can_pay_for_evolution(self) -> bool:
        """It needs some d² calls to learn its covariance. Under two-point feedback pairs do better."""
        size = self.free.size
        return size <= DENSE_LIMIT and self.calls_left > max(4 * size * size, 300) and not self.two_point

    def open_region(self, leeway: float = 0.0) -> Region:
        """The region, less the sides of x on which the last probes failed, but for `leeway` times τ."""
        if not self.failed_sides.any():
            return self.region
        region = self.region
        edge = np.clip(self.x + leeway * self.failed_sides * self.tau(), region.lower, region.upper)
        lower = np.where(self.failed_sides < 0, edge, region.lower)
        return replace(region, lower=lower, upper=np.where(self.failed_sides > 0, edge, region.upper))

    def frame(self, *, may_turn: bool = True) -> Frame:
        """The next sweep's directions. Those that could meet a limit or a failure stay on the axes."""
        if self.region.interior is not None:
            rows, self.free = self.region.interior.basis(self.x, self.tau())
            inverse = np.linalg.inv(rows).astype(np.float64)
            return Frame(self.curvature.along(rows), rows, inverse, in_turn=self.noise.exact)
        room = np.minimum(self.x - self.region.lower, self.region.upper - self.x)
        may_turn &= self.fixed_tau is None and self.region.shape is None and not self.failed_sides.any()
        return self.curvature.frame((room > 2 * self.tau()) & may_turn)

    def tau(self, frame: Frame | None = None) -> Floats:
        """The difference step along each direction of a frame, by default each axis."""
        if self.fixed_tau is not None:
            return self.fixed_tau.copy()
        frame = frame or Frame(self.curvature.diagonal)
        # A shorter step would be lost in the rounding of x.
        shortest = frame.reach(1e3 * EPSILON * np.maximum(np.abs(self.x), EPSILON * self._first_sizes))
        return np.clip(
            np.sqrt(self.second_difference / frame.curvatures),
            shortest,
            frame.reach(self.max_tau * self.sizes),
        )

    def forget_curvature(self) -> None:
        """Goes back to the guess that f changes by its own size as a variable does."""
        self.curvature.reset((self.first_magnitude or 1.0) / self.sizes**2)

    def widen_sizes(self, sizes: Floats) -> None:
        """Takes these sizes where they are far larger, and flattens the curvature to suit."""
        if (sizes > 2 * self.sizes).any():
            self._first_sizes = np.maximum(self._first_sizes, sizes)
            self.forget_curvature()

    def move(self, x: Floats, value: float) -> None:
        self.gradient = self.model.gradient_at(x)
        self.x, self.value = x, value

    def value_at(self, x: Floats) -> Asking[float]:
        """The mean of `repeats` values, or NaN if all fail."""
        values = yield Request(np.tile(x, (self.repeats, 1)), 1)
        values = values[~np.isnan(values)]
        return float(values[0] + (values - values[0]).mean()) if values.size else math.nan

    def measure_noise(self, rng: np.random.Generator) -> Asking[float]:
        """The noise, from a table that starts well within τ."""
        sizes = np.minimum(self.sizes, 1e5 * self.tau()) if self.noise.level else self.sizes
        return (yield from measure_noise(self.x, sizes, self.region, rng))

    def measure_first_noise(self, rng: np.random.Generator) -> Asking[float]:
        """Wide bounds may only stand for no limit. Then f's own shape passes for noise, and sizes shrink."""
        level = yield from self.measure_noise(rng)
        if level == 0 and ((from_zero := variable_sizes(0 * self.x, self.region)) > 2 * self.sizes).any():
            # A start near 0 made the sizes too small for any change to show.
            self.widen_sizes(from_zero)
            level = yield from self.measure_noise(rng)
        least = np.minimum(self.sizes, np.maximum(np.abs(self.x), 1.0))
        while level > _ROUND_OFF * abs(self.value) and (self.sizes > _TOO_WIDE * least).any():
            sizes = np.maximum(self.sizes / 1e4, least)
            nearer = yield from measure_noise(self.x, sizes, self.region, rng)
            if not 0 < nearer < level / _QUIETER:
                break
            self._first_sizes, level = sizes, nearer
        return level

    def probe(
        self, frame: Frame, indices: Integers, *, forward: bool = False, tau: Floats | None = None
    ) -> Asking[Differences]:
        """Probes these directions of a frame, `batch` to a request."""
        prober, tau = self.prober, self.tau(frame) if tau is None else tau
        parts = []
        # Workers that the last request would leave idle probe directions again, a little nearer each time.
        padded = np.resize(indices, indices.size + -indices.size % -(-self.batch // 2))
        laps = np.arange(padded.size) // indices.size
        steps = tau[padded] * (1 - laps / (4 * laps[-1] + 4) if self.fixed_tau is None else 1.0)
        # Points are built for many requests at once, which is quicker, but not so many as to fill the cache.
        chunk = self.batch * max(_CHUNK_ENTRIES // (self.batch * self.x.size), 1)
        for first in range(0, padded.size, chunk):
            part, near = padded[first : first + chunk], steps[first : first + chunk]
            if forward:
                near = np.minimum(near, np.sqrt(100 * self.sigma / frame.curvatures[part]))
                found = yield from prober.forward(frame.directions(part), near, frame.curvatures[part])
            else:
                found = yield from prober.central(frame.directions(part), near)
            if self.region.interior is not None:
                found.failed_side[:] = 0  # A failure along such a direction blames no coordinate.
            parts.append(found)
        return Differences(*np.concatenate(parts, axis=1)).pooled(indices.size)

    def state(self) -> State:
        return {
            **{name: getattr(self, name).copy() for name in _STORED_ARRAYS},
            **{name: getattr(self, name) for name in _STORED_NUMBERS},
            "curvature": self.curvature.state(),
            "noise": asdict(self.noise),
            "origin": self.origin._asdict(),
            "sizes": self._first_sizes.copy(),
            "hull": self.region.hull and self.region.hull.state(),
        }

    def restore(self, state: State) -> None:
        vars(self).update({name: np.array(state[name]) for name in _STORED_ARRAYS})
        vars(self).update({name: state[name] for name in _STORED_NUMBERS})
        self.origin, self._first_sizes = Origin(**state["origin"]), np.array(state["sizes"])
        self.curvature.restore(state["curvature"])
        self.noise = Noise(**state["noise"])
        if self.region.hull is not None:
            self.region.hull.restore(state["hull"])
