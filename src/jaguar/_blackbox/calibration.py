"""Chooses the difference step of the paper's methods, and estimates L for gradient descent."""

import math

import numpy as np

from jaguar._base.typing import Floats, State
from jaguar._blackbox.noise import EPSILON, inward, measure_noise, measure_noise_around
from jaguar._blackbox.replay import Asking, Replayable
from jaguar._blackbox.search import Request
from jaguar._blackbox.sizes import variable_sizes
from jaguar._constraints.region import Region

# A second difference of this many times the noise gives the curvature to about a tenth.
_CLEAR = 30.0
# Lengths tried for a second difference, in units of the variables' sizes.
_REACHES = (1e-4, 1e-3, 1e-2, 0.1, 0.3, 1.0)
_POWER_STEPS = 3
# With the two points that they share, this many coordinates make a request of 16.
_CHUNK = 7


class Calibration(Replayable):
    """Spends a few calls near x0, and then offers `noise`, `tau` and, if `curvature`, `lipschitz`.

    `tau` costs at most 74 calls, and `lipschitz` about 7d more. What was not measured is NaN.
    Values are compared only within a group, so two-point feedback needs no special case.
    """

    def __init__(self, x0: Floats, region: Region, *, seed: int, tau: Floats | None, curvature: bool) -> None:
        super().__init__()
        self._x0, self._region, self._seed = x0.copy(), region, seed
        self._wants_tau, self._wants_lipschitz = tau is None, curvature
        self._sizes = variable_sizes(x0, region)
        self.noise = self.lipschitz = math.nan
        self.tau = self._steps(EPSILON) if tau is None else tau.copy()
        self.done = tau is not None and not curvature

    def _round(self) -> Asking[None]:
        rng = np.random.default_rng(self._seed)
        self.noise = yield from measure_noise(self._x0, self._sizes, self._region, rng)
        around = yield from measure_noise_around(self._x0, self.noise, self._sizes, self._region, rng)
        self.noise = around or self.noise
        reach, variation = yield from self._measure_variation(rng)
        if self._wants_tau and variation > 0 and self.noise > 0:
            self.tau = self._steps(self.noise / variation)
        if self._wants_lipschitz:
            largest = yield from self._largest_curvature(reach, rng)
            # Where f is straight, a step of 1/L should still move x by no more than its size.
            length = float(self._sizes.max()) or 1.0
            self.lipschitz = largest or variation / length / length or 1.0
        self.done = True

    def _steps(self, relative_noise: float) -> Floats:
        """The τ that balances the error from noise, σ/τ, against that from the third derivative, τ²f‴."""
        share = min(max(relative_noise, EPSILON) ** (1 / 3), 1.0)
        return share * np.where(self._sizes > 0, self._sizes, 1.0)

    def _measure_variation(self, rng: np.random.Generator) -> Asking[tuple[float, float]]:
        """A length at which curvature shows, and how much f changes as one variable moves by its size.

        That change, by the slope or the curvature along a random line, stands in for f‴.
        """
        lower, upper = self._region.lower, self._region.upper
        signs = rng.choice([-1.0, 1.0], self._x0.size)
        direction = self._sizes * signs / math.sqrt(np.count_nonzero(self._sizes) or 1)
        found = _REACHES[0], 0.0
        for reach in _REACHES:
            step = reach * direction
            middle = np.clip(self._x0, lower + np.abs(step), upper - np.abs(step))
            points = np.clip([middle - step, middle, middle + step], lower, upper)
            behind, here, ahead = yield Request(points, 3)
            bend = abs(ahead - 2 * here + behind)
            if not math.isfinite(bend):
                break
            found = reach, float(max(bend / reach**2, abs(ahead - behind) / (2 * reach)))
            if bend > _CLEAR * self.noise:
                break
        return found

    def _largest_curvature(self, reach: float, rng: np.random.Generator) -> Asking[float]:
        """The Hessian's norm by the power method, or 0 if no curvature shows."""
        free = np.flatnonzero(self._sizes)
        # The shift leans toward the vector of ones, near which data of one sign has its top eigenvector.
        vector = (rng.standard_normal(self._x0.size) + 1) * (self._sizes > 0)
        largest = 0.0
        for _ in range(_POWER_STEPS if free.size else 0):
            # Half the reach for the shift and half for the probes keep the two together inside a box.
            shift = vector * (reach / 2 / np.abs(vector[free] / self._sizes[free]).max())
            vector = yield from self._gradient_change(shift, reach / 2 * self._sizes)
            if not vector.any():
                break
            largest = max(largest, math.hypot(*vector) / math.hypot(*shift))
        return largest

    def _gradient_change(self, shift: Floats, steps: Floats) -> Asking[Floats]:
        """How forward differences with these steps change over `shift`, near x0; 0 where they fail."""
        lower, upper = self._region.lower, self._region.upper
        margin = np.abs(shift) + steps
        start = np.clip(self._x0, lower + margin, upper - margin)
        steps = inward(start, steps, self._region)
        free = np.flatnonzero(steps)
        change = np.zeros_like(shift)
        for first in range(0, free.size, _CHUNK):
            chunk = free[first : first + _CHUNK]
            near = np.tile(start, (chunk.size + 1, 1))
            near[np.arange(chunk.size) + 1, chunk] += steps[chunk]
            points = np.clip(np.vstack([near, near + shift]), lower, upper)
            before, after = (yield Request(points, len(points))).reshape(2, -1)
            mixed = (after[1:] - after[0]) - (before[1:] - before[0])
            # A sum of four values has twice their noise, and what is within twice that again says nothing.
            change[chunk] = np.where(np.abs(mixed) > 4 * self.noise, mixed / steps[chunk], 0.0)
        return change

    def _snapshot(self) -> State:
        return {"done": self.done, "noise": self.noise, "tau": self.tau.copy(), "lipschitz": self.lipschitz}

    def _load(self, snapshot: State) -> None:
        self.done, self.noise, self.lipschitz = snapshot["done"], snapshot["noise"], snapshot["lipschitz"]
        self.tau = np.array(snapshot["tau"], dtype=np.float64)
