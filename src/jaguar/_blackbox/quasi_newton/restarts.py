"""Runs the evolution strategy again and again, and keeps the point that is safe to report."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from jaguar._base.status import Status
from jaguar._base.typing import Floats, State
from jaguar._blackbox.noise import EPSILON, count_unequal
from jaguar._blackbox.quasi_newton.diagnosis import FEWEST_VALUES, repeat
from jaguar._blackbox.quasi_newton.evolution import Evolution, Generation, share_below
from jaguar._blackbox.quasi_newton.memory import Memory
from jaguar._blackbox.quasi_newton.stage import Outcome, Stage
from jaguar._blackbox.quasi_newton.stop import StoppingTest
from jaguar._blackbox.replay import Asking

# Widths to start from, in units of the variables' sizes: for a search, and for a look at a likely minimum.
WIDE, NARROW = 1.0, 0.03
# A run has converged once its samples have drawn together by this factor.
_CONTRACTION = 1e-7
# Two runs agree if their values differ by this many times what the contraction leaves open.
_AGREEMENT = 100.0
_MAX_MISSES = 2
# Under noise, points are compared by at most this many values of each.
_MOST_VALUES = 64
# Standard scores of a rank sum: one to act on, and one that is enough to hold a point back from the result.
_SIGNIFICANT, _SUSPECT = 2.0, 1.0
_REVIEW_EVERY = 8  # generations
_CALLS_PER_VARIABLE = 40  # that a run on repeatable values may go without a lower one


@dataclass
class Progress:
    """How one run of the strategy is going."""

    width: float  # at its start
    scale: float = 0.0  # How much f differed between its first samples and their mean.
    generations: int = 0
    lowest: float = math.inf
    idle_calls: int = 0  # since `lowest` fell
    recent: Floats = field(default_factory=lambda: np.empty(0))  # The values at the last few means.

    def note(self, values: Floats, least: int = FEWEST_VALUES) -> None:
        recent = np.append(self.recent, values)
        # An outcome of two kinds says little, so more of those are kept.
        self.recent = recent[-max(_MOST_VALUES if np.unique(recent).size <= 2 else least, values.size) :]


@dataclass
class Restarts(Stage):
    """The incumbent `x` gives way only to a point that is shown to be lower.

    A strategy can converge on the side of a sharp ridge, but not twice to the same value. So success
    needs a run that ends at the value that the incumbent had before it.
    """

    name = "evolution"

    x: Floats
    values: Floats  # at x
    evolution: Evolution
    progress: Progress
    target: float  # The incumbent's value when this run began.
    misses: int = 0  # Runs in a row that found nothing lower.

    @classmethod
    def starting_at(cls, x: Floats, values: Floats, width: float, memory: Memory) -> Self:
        return cls(x, values, Evolution.around(x, width, memory), Progress(width), float(np.median(values)))

    def point(self, memory: Memory) -> Floats:
        return self.evolution.mean if self._trusts_mean(memory) else self.x

    def value(self, memory: Memory) -> float:
        return float(np.median(self.progress.recent if self._trusts_mean(memory) else self.values))

    def tau(self, memory: Memory) -> Floats:
        tau = memory.tau()
        if memory.fixed_tau is None:
            tau[memory.free] = self.evolution.deviations()
        return tau

    def advance(self, memory: Memory, stop: StoppingTest, rng: np.random.Generator) -> Asking[Outcome]:
        """One generation. The result is a status if the search may end."""
        samples = yield from self.evolution.generation(memory, rng)
        progress, at_mean = self.progress, self.evolution.at_mean
        progress.note(at_mean)
        if not progress.scale:
            # The lower quartile leaves out jumps and failures.
            differences = np.abs(samples.values - np.median(at_mean))
            progress.scale = float(np.nan_to_num(np.sort(differences)[differences.size // 4], posinf=0.0))
        if not memory.noise.random:
            yield from self._take_lowest(samples, memory)
        else:
            yield from self._review_mean(memory)
        contraction = max(stop.tol or 0.0, _CONTRACTION)
        extent = np.ptp(samples.points, axis=0) / np.maximum(memory.sizes, np.abs(self.evolution.mean))
        has_converged = not extent.max() > contraction * progress.width
        if not has_converged and progress.idle_calls <= _CALLS_PER_VARIABLE * (memory.free.size + 2):
            return None
        # On a plateau, in rounding or beside failures, a run ends without having seen a minimum.
        is_minimum = has_converged or (progress.scale > 0 and memory.noise.exact)
        is_minimum = is_minimum and bool(np.isfinite(samples.values).all())
        return self._restart(memory, float(np.median(at_mean)), contraction, is_minimum)

    def _trusts_mean(self, memory: Memory) -> bool:
        """Under noise the mean is the best guess, unless its values are clearly above the incumbent's."""
        recent = self.progress.recent
        if not memory.noise.random or recent.size < FEWEST_VALUES:
            return False
        if not self.evolution.at_mean.min() < math.inf:
            return False
        if np.unique(np.append(recent, self.values)).size <= 2:
            # Outcomes of two kinds are never clearly above others, however far uphill the mean has gone.
            is_mostly_low = recent.size == _MOST_VALUES and np.median(recent[-16:]) < recent.max()
            return share_below(recent, self.values) > (0.45 if is_mostly_low else 0.5)
        return not is_lower(self.values, recent, _SUSPECT)

    def _review_mean(self, memory: Memory) -> Asking[None]:
        """For random values. Now and then the mean becomes the incumbent, or is sent back to it."""
        progress, evolution = self.progress, self.evolution
        if not self._trusts_mean(memory) and self.values.size < _MOST_VALUES:
            # The incumbent's values may have been lucky ones.
            self.values = np.append(self.values, (yield from repeat(memory, self.x, 1)))
        progress.generations += 1
        if progress.generations % _REVIEW_EVERY:
            return
        more = yield from repeat(memory, evolution.mean, max(FEWEST_VALUES - evolution.at_mean.size, 1))
        values = np.append(evolution.at_mean, more)
        progress.note(more, values.size)
        if is_lower(values, self.values):
            self.x, self.values = evolution.mean, values
        elif is_lower(self.values, values):
            evolution.return_to(self.x)
            progress.recent = np.empty(0)

    def _take_lowest(self, samples: Generation, memory: Memory) -> Asking[None]:
        """For repeatable values. A new incumbent is evaluated twice, in case they are not."""
        progress = self.progress
        values = np.append(samples.values, self.evolution.at_mean)
        best = int(values.argmin())
        lowest = float(values[best])
        resolution = 4 * EPSILON * abs(lowest) if memory.noise.exact else memory.noise.level
        progress.idle_calls += values.size
        if lowest + resolution < progress.lowest:
            progress.lowest, progress.idle_calls = lowest, 0
        if lowest + resolution < self.values[0]:
            x = samples.points[best] if best < len(samples.points) else self.evolution.mean
            again = yield from repeat(memory, x, 1)
            if count_unequal(np.append(again, lowest)):
                memory.noise = memory.noise.found_random()
            else:
                self.x, self.values = x, np.array([lowest])

    def _restart(self, memory: Memory, end: float, contraction: float, is_minimum: bool) -> Status | None:
        """Begins another run at the incumbent, and judges the one that ended at the value `end`."""
        progress, evolution = self.progress, self.evolution
        tolerance = _AGREEMENT * contraction * progress.scale + 8 * EPSILON * abs(self.target)
        if memory.noise.random and self._trusts_mean(memory):
            self.x, self.values = evolution.mean, progress.recent
        value = float(np.median(self.values))
        has_fallen = value < self.target - tolerance
        agrees = abs(end - self.target) <= tolerance and not has_fallen
        self.misses = 0 if has_fallen else self.misses + 1
        self.target = value
        self.evolution, self.progress = Evolution.around(self.x, NARROW, memory), Progress(NARROW)
        if agrees:
            return Status.CONVERGED if is_minimum else Status.STALLED
        return Status.STALLED if self.misses >= _MAX_MISSES else None

    @classmethod
    def from_state(cls, state: State) -> Self:
        parts: State = {
            "evolution": Evolution(**state["evolution"]),
            "progress": Progress(**state["progress"]),
        }
        return cls(**state | parts)


def is_lower(values: Floats, others: Floats, score: float = _SIGNIFICANT) -> bool:
    """Whether `values` lie clearly below `others`, by the rank-sum test of Mann and Whitney."""
    error = math.sqrt((values.size + others.size + 1) / (12 * values.size * others.size))
    return share_below(values, others) > 0.5 + score * error
