"""Steers τ in the averaging stage, from running measurements of the noise and the curvature."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from jaguar._blackbox.quasi_newton.memory import Memory
from jaguar._blackbox.sizes import variable_sizes
from jaguar._constraints.sets import L1Ball, Simplex

# A second difference of this many times the noise is the least that shows the curvature.
_VISIBLE = 4.5
# The second difference that balances noise against bias is this factor times (σ² F d / steps)^⅓, where F is
# what it would be over the whole distance to go. A set holds x in, so a bias does less harm there,
# though more at the sparse points of a simplex or an L1 ball.
_BALANCE, _BALANCE_IF_SPARSE, _BALANCE_IN_SET = 1.35, 2.7, 7.0
# What counts as noise is at least the first share of the usual difference. Under two-point feedback, where
# differences carry the noise of the sample's gradient, it is up to the second.
_LEAST_NOISE, _SAMPLE_NOISE = 0.077, 0.45
# In so many first reviews τ is still looking for its scale.
_EARLY = 12
# The standard deviation of normal values, over the mean absolute difference of two.
_DEVIATION = 0.886


def longest_tau(memory: Memory) -> float:
    """As a share of the distance to go. In few variables each may move further."""
    return max(0.32, 1.5 / math.sqrt(memory.free.size + 1))


def follow(estimate: float, observed: float, gain: float) -> float:
    """One update of the running mean of a positive quantity, on which an outlier has little effect."""
    if observed >= 1e8 * estimate:
        return observed  # So far there was nothing, or only round-off.
    return estimate + gain * (min(observed, 4 * estimate) - estimate)


def _follow_pair(estimate: float, observed: float, last: float, gain: float) -> float:
    """For a mean that may have begun at an outlier. Two far lower values in a row bring it down at once."""
    return min(follow(estimate, observed, gain), 10 * max(observed, last) or math.inf)


@dataclass
class Width:
    """Distances, τ among them, are in units of the variables' sizes."""

    noise: float  # Within a group.
    spread: float  # Between the values at successive x, each with its own seed.
    last_values: list[float]  # The last two of those.
    unit: float  # How far x may have to go,
    flat_unit: float  # and how far if nothing shows within that.
    difference: float = 0.0  # Half the usual one in a pair.
    second_difference: float = 0.0
    last_difference: float = 0.0
    last_second: float = 0.0
    ceiling: float = math.inf  # The second difference beyond which f was no parabola.
    is_flat: bool = False  # Whether f shows no curvature at the longest τ.
    reviews: int = 0

    @classmethod
    def starting_at(cls, memory: Memory) -> Self:
        sizes, free, noise = memory.sizes, memory.free, memory.noise.at(memory.value)
        # Very wide bounds may stand for no limit, and a start near 0 says little about the sizes.
        unit = min(float(np.median((10 * np.maximum(np.abs(memory.x), 1) / sizes)[free])), 1.0)
        from_zero = float(np.median((variable_sizes(np.zeros(sizes.size), memory.region) / sizes)[free]))
        return cls(0.0 if memory.two_point else noise, noise, [memory.value] * 2, unit, max(from_zero, 1.0))

    @property
    def newton_step(self) -> float:
        """The usual one along a line, as a share of τ."""
        return (
            self.difference / self.second_difference
            if self.second_difference and self.difference
            else math.inf
        )

    @property
    def wants_noise(self) -> bool:
        return self.reviews % 2 == 1 or not self.noise

    def wants_shape(self, memory: Memory) -> bool:
        """A misfit shows only in a large second difference."""
        is_due = self.reviews < _EARLY or self.reviews % 4 == 0
        return is_due and self.second_difference > 15 * max(self._noise(memory), self.difference / 5)

    def extend(self, distance: float) -> None:
        """f has been seen to fall clearly over this distance."""
        self.unit, self.flat_unit = max(self.unit, distance), max(self.flat_unit, distance)

    def note_difference(self, memory: Memory, difference: float, steps: int) -> None:
        self.difference = _follow_pair(
            self.difference, difference, self.last_difference, max(1 / steps, 0.15)
        )
        self.last_difference = difference
        if memory.is_repeatable and memory.is_calibrated:
            self.difference = max(self.difference, memory.sigma / 2)  # Rounded values often tie.

    def note_value(self, memory: Memory, value: float) -> None:
        """Takes a value at x, and brings the memory's estimate up to date."""
        if math.isnan(value):
            return
        self.spread = follow(
            self.spread, _DEVIATION * abs(value - self.last_values[1]), max(1 / (self.reviews + 2), 0.2)
        )
        memory.value += max(1 / (self.reviews + 2), 0.4) * (
            sorted([*self.last_values, value])[1] - memory.value
        )
        self.last_values = [self.last_values[1], value]
        self.noise = min(self.noise, 3 * self.spread or math.inf)  # The spread follows a falling f sooner.

    def review(self, memory: Memory, tau: float, values: list[float], share: float) -> float:
        """The next τ, from values at 1, -1, 0, and perhaps just off 0 and at ±1/2. `share` is d / steps."""
        self.reviews += 1
        self._note_noise(values)
        ahead, behind, here, *others = values
        if not math.isfinite(second := ahead + behind - 2 * here):
            return tau
        gain = max(1 / self.reviews, 0.3)
        self.second_difference = _follow_pair(self.second_difference, abs(second), self.last_second, gain)
        self.last_second = abs(second)
        noise, seen = self._noise(memory), max(abs(second), self.second_difference / 5, self.difference)
        if len(others) == 3:
            misfit = abs(second - 4 * (others[1] + others[2] - 2 * here))
            is_parabola = not misfit > 0.6 * abs(second) + 12 * noise
            self.ceiling = 1.2 * self.ceiling if is_parabola else min(self.ceiling, seen) / 2
        longest = longest_tau(memory) * self.flat_unit
        self.is_flat = 2 * tau >= longest and self.second_difference <= _VISIBLE * noise
        if memory.fixed_tau is not None:
            return tau
        if not (seen > 0 and noise > 0):
            return min(3 * tau, longest)
        # A single second difference is rough, so τ goes only part of the way.
        power = max((self.reviews + 1) ** -0.3 / 2, 0.04)
        visible = tau * (_VISIBLE * noise / seen) ** power
        floor = self.noise if memory.two_point else max(self.noise, self.spread)
        if self.reviews < _EARLY and seen < _VISIBLE * floor and 10 * tau < longest:
            visible = 3 * tau
        shape = memory.region.shape
        in_set = _BALANCE_IF_SPARSE if isinstance(shape, Simplex | L1Ball) else _BALANCE_IN_SET
        balance, widest = (_BALANCE, 1.0) if shape is None else (in_set, 1.5)
        wanted = (
            balance * noise * (seen / noise * min(share, 4)) ** (1 / 3) * max(self.unit / tau, 3) ** (2 / 3)
        )
        balanced = min(
            tau * (min(wanted, self.ceiling) / seen) ** power, widest * longest_tau(memory) * self.unit
        )
        return min(max(balanced, min(visible, longest), tau / 10), 3 * tau)

    def _noise(self, memory: Memory) -> float:
        of_samples = min(self.spread, _SAMPLE_NOISE * self.difference) if memory.two_point else 0.0
        of_rounding = 0.0 if memory.noise.random else memory.sigma
        return max(self.noise, of_samples, of_rounding, _LEAST_NOISE * self.difference)

    def _note_noise(self, values: list[float]) -> None:
        ahead, behind, here, *others = values
        if others and math.isfinite(change := abs(others[0] - here)):
            # A tie shows rounding, whose step is at most the least change seen.
            change = change or min(
                (c / 3 for end in (ahead, behind) if (c := abs(end - here)) > 0), default=0.0
            )
            self.noise = follow(self.noise, _DEVIATION * change, max(2 / (self.reviews + 2), 0.2))
