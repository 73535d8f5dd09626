"""When the quadratic model says that a run may end."""

from dataclasses import dataclass
from typing import NamedTuple

from jaguar._blackbox.quasi_newton.memory import Memory

DEFAULT_TOL = 1e-6
# Distances to the minimiser, in units of the variables' sizes. The default tolerance also needs the first,
# since a start far up makes any tolerance on the gradient loose. On exact values the second is enough alone.
_NEAR, _AT_MINIMUM = 1e-6, 1e-9
# No comparison of values shows a fall of this many times the noise.
_UNSEEN = 4.0
# An error of this share of the noise is well below it.
_BELOW_NOISE = 1 / 30
# Noise ends a run only if it is this small beside what the run gained, or leaves x this certain.
_LIGHT = 1e-3


class Prediction(NamedTuple):
    """What a sweep says is left to do."""

    decrease: float  # The fall in f that the memory predicts.
    noise_decrease: float  # The fall that noise alone would predict.
    distance: float  # How far the minimiser may be, in units of the variables' sizes.
    is_reliable: bool  # Whether all of this was measured, and nothing contradicts it.

    @property
    def left(self) -> float:
        return self.decrease + self.noise_decrease


@dataclass
class StoppingTest:
    tol: float | None
    may_end_at_noise: bool  # A run with a budget spends it, as averages go on improving.
    streak: int = 0  # Sweeps in a row that met the test.
    is_at_noise: bool = False  # Whether the last one did so by an error well below the noise.

    def negligible(self, memory: Memory) -> float:
        """The fall in f that a user's tolerance leaves open. That is on the gradient, hence the square."""
        return (self.tol or 0.0) ** 2 * memory.gained

    def is_met(self, prediction: Prediction, memory: Memory) -> bool:
        """Takes a sweep's prediction, and says whether it is the second in a row to meet the test."""
        is_within = self._is_within_tolerance(prediction, memory)
        self.is_at_noise = not is_within and bool(self._may_end_at_noise(prediction, memory))
        self.streak = self.streak + 1 if is_within or self.is_at_noise else 0
        return self.streak >= 2

    def is_below_noise(self, prediction: Prediction, memory: Memory) -> bool:
        return prediction.is_reliable and prediction.left < _BELOW_NOISE * memory.sigma

    def _is_within_tolerance(self, prediction: Prediction, memory: Memory) -> bool:
        if not prediction.is_reliable or self.tol == 0:
            return False
        left, tol = prediction.left, self.tol or DEFAULT_TOL
        is_met = left < tol * tol * memory.gained or left == prediction.distance == 0
        if self.tol is not None:
            return is_met
        is_settled = prediction.distance < _NEAR or left < _UNSEEN * memory.sigma
        is_exact = memory.noise.exact and memory.noise.level > 0
        return (is_met and is_settled) or (is_exact and prediction.distance < _AT_MINIMUM)

    def _may_end_at_noise(self, prediction: Prediction, memory: Memory) -> bool:
        if not (self.may_end_at_noise and self.tol is None and memory.noise.random):
            return False
        least_rise = float((memory.curvature.diagonal * memory.sizes**2)[memory.free].min())
        return self.is_below_noise(prediction, memory) and memory.sigma < _LIGHT * max(
            memory.gained, _LIGHT * least_rise
        )
