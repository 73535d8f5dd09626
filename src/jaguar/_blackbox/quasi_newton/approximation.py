"""Stochastic approximation along random directions: the arithmetic of the averaging stage.

Each pair of calls at x ± u gives a slope, and x steps against it at once, as in Spall's SPSA. Nothing is
tuned: τ follows the noise and the curvature, and the step follows tests along the recent drift of x.
A set is met by dual averaging, with JAGUAR's memory of the gradient as a control variate.
"""

import math
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple, Self

import numpy as np

from jaguar._base.typing import Floats, State
from jaguar._blackbox.quasi_newton.directions import Directions, Line
from jaguar._blackbox.quasi_newton.memory import CLEAR, Memory
from jaguar._blackbox.quasi_newton.width import Width, follow, longest_tau

_FIRST_TAU = 0.08  # in units of the variables' sizes
_CALLS_PER_STEP = 2.5
# The requests between two reviews of τ, and between two tests of the drift, once a run is under way.
_REVIEW_EVERY, _TEST_EVERY = 12, 8
# A difference counts for at most this many times the usual one, so that wild values do little harm.
_OUTLYING = 1.5
# How far the first steps would take x by chance alone: each coordinate in its size, or all in a set's.
_REACH, _REACH_IN_SET = 1.6, 0.5
# The usual step is at most this share of Newton's, and as a rule this share of τ.
_NEWTON_SHARE, _TAU_SHARE = 0.9, 0.26
# The drift is tested this far from the average toward x. Further out, tests would favour shorter steps.
_TEST_PLACE = 0.7


class Kind(Enum):
    """What a group of probes is for. The value gives their places on the line."""

    SLOPE = (1.0, -1.0)
    DRIFT = (-1.0, 1.0)
    CURVATURE = (1.0, -1.0, 0.0)
    NOISE = (1.0, -1.0, 0.0, 0.04)  # Not at 0 again, where rounding would not show.
    SHAPE = (1.0, -1.0, 0.0, 0.04, 0.5, -0.5)


class Probes(NamedTuple):
    """Groups of one kind. Each has its line, and an equal run of the rows of `points`, which share a seed."""

    kind: Kind
    lines: list[Line]
    points: Floats


@dataclass
class Approximation:
    """Moves the memory's x, value and gradient. Several draws may be out at once, and return in any order."""

    directions: Directions
    width: Width
    aim: Floats  # The sum of the steps. x is its projection.
    mean_x: Floats
    safe_x: Floats  # The best average so far,
    safe_value: float  # its value,
    margin: float  # and how far above that a value is clearly worse.
    milestone: float  # The value when f had last fallen clearly.
    gain: float  # What tests of the drift have made of the first step length.
    horizon: float = 1.0  # The steps expected in all.
    drift_difference: float = 0.0  # The usual one in those tests.
    level: float = 0.0  # The usual sum of a pair's values,
    level_spread: float = 0.0  # and by how much one pair's differs from it.
    failures: float = 0.0  # The recent share of pairs in which both values failed.
    has_fallen: bool = False  # past a milestone
    steps: int = 0
    draws: int = 0
    tests: int = 0
    review_due: float = 0.0
    test_due: float = 3.0

    @classmethod
    def starting_at(cls, memory: Memory, *, after_sweeps: bool = False) -> Self:
        """From the memory's x and value. Sweeps leave x near a minimum, and know the curvature there."""
        x, value, width = memory.x, memory.value, Width.starting_at(memory)
        if memory.fixed_tau is not None:
            directions = Directions.of_widths(memory.fixed_tau, memory)
        elif after_sweeps:
            directions = Directions.from_curvature(memory, longest_tau(memory) * width.flat_unit)
        else:
            directions = Directions.of_widths(_FIRST_TAU * width.unit * memory.sizes, memory)
        gain = 0.03 if after_sweeps else 1.0
        approximation = cls(directions, width, x, x, x, value, 3 * memory.sigma, value, gain)
        approximation._plan(memory)
        return approximation

    @classmethod
    def from_state(cls, state: State) -> Self:
        parts: State = {"directions": Directions(**state["directions"]), "width": Width(**state["width"])}
        return cls(**state | parts)

    def point(self, memory: Memory) -> Floats:
        is_worse = memory.value > self.safe_value + self.margin
        return self.directions.project(self.safe_x if is_worse else self.mean_x, memory)

    def draw(self, memory: Memory, count: int, rng: np.random.Generator) -> Probes:
        """The next `count` groups of probes."""
        directions, requests = self.directions, self.draws / memory.batch
        if requests >= self.test_due and (length := directions.length(drift := memory.x - self.mean_x)) > 0:
            self.test_due = requests + min(_TEST_EVERY, 2 + requests / 4)
            # A drift too short to show through the noise is prolonged.
            middle, step = self.mean_x + _TEST_PLACE * drift, drift * max(2, directions.tau / length / 2)
            ends = [directions.allowed(middle + place * step, memory) for place in Kind.DRIFT.value]
            return Probes(Kind.DRIFT, [Line(middle, drift)] * count, np.array(ends * count))
        lines = [directions.draw(memory, self.draws + index, rng) for index in range(count)]
        self.draws += count
        kind = Kind.CURVATURE if any(line.shift for line in lines) else Kind.SLOPE
        if requests >= self.review_due:
            self.review_due = requests + min(_REVIEW_EVERY, 1 + requests / 8)
            kind = Kind.NOISE if self.width.wants_noise else Kind.CURVATURE
            kind = Kind.SHAPE if self.width.wants_shape(memory) else kind
        points = np.concatenate([line.middle + np.multiply.outer(kind.value, line.step) for line in lines])
        if memory.region.has_bounds:
            np.clip(points, memory.region.lower, memory.region.upper, out=points)
        return Probes(kind, lines, points)

    def absorb(self, memory: Memory, probes: Probes, values: Floats) -> None:
        """Takes the values at some probes, with NaN for a failure."""
        table = values.reshape(len(probes.lines), -1).tolist()
        if probes.kind is Kind.DRIFT:
            self._test_drift(memory, probes.lines[0].step, table)
        else:
            for line, row in zip(probes.lines, table, strict=True):
                self._step(memory, line, row)
        if not np.isfinite(self.aim).all():
            self.aim = memory.x
        memory.x = self.directions.project(self.aim, memory)
        share = len(table) / (self.steps + len(table))
        if memory.x is not self.aim:
            # An old push against a limit fades. In a set it does so slowly, as that keeps x sparse.
            fading = share * (10 if memory.region.shape is None else 0.3)
            self.aim = self.aim + fading / (1 + fading) * (memory.x - self.aim)
        if probes.kind is not Kind.DRIFT:
            # The average spans the last 17th of the steps at first, and half of them in a long run.
            weight = share * (2 + 15 / (1 + self.steps / (20 * memory.free.size)))
            self.mean_x = self.mean_x + weight / (1 + weight) * (memory.x - self.mean_x)

    def take_stock(self, memory: Memory) -> None:
        """For the end of a round. Keeps the average if it is the best so far, or goes back to the best."""
        self._plan(memory)
        self.directions.refresh()
        width, margin = self.width, 3 * max(self.width.spread, self.width.noise)
        if memory.value > self.safe_value + self.margin:
            for_noise, for_curvature = self._step_limits(memory, self.directions.tau)
            self.gain *= min(for_curvature / for_noise, 1) / 2
            self.aim = self.mean_x = memory.x = self.point(memory)
            # One high value stays, so that the next high one is believed at once.
            memory.value, width.last_values = self.safe_value, [max(width.last_values), self.safe_value]
            self.margin = max(2 * self.margin, margin / 100)  # That value may have been a lucky one.
        elif memory.value + margin < self.safe_value + self.margin:
            self.safe_x, self.safe_value, self.margin = self.mean_x, memory.value, margin
        elif max(memory.value, width.last_values[1]) < self.safe_value + self.margin / 2:
            self.safe_x = self.mean_x  # Among averages that look alike, the later is the better.
        if self.milestone - memory.value > CLEAR * (width.spread if memory.two_point else width.noise):
            # Only a fall in f shows that x has travelled for a reason, and so lets τ grow.
            self.milestone, self.has_fallen = memory.value, True
            width.extend(self.directions.length(self.mean_x - memory.origin.x))

    def jump_to(self, memory: Memory, x: Floats) -> None:
        """Goes on from a far lower point, at the scale that its distance shows."""
        self.width.extend(4 * self.directions.length(x - memory.x))
        self.aim, self.gain, self.tests = x, 1.0, 0
        if memory.fixed_tau is None:
            self.directions.tau = longest_tau(memory) * self.width.unit

    def predicted_fall(self, memory: Memory) -> float:
        """What a Newton step on the memory would gain, if the curvature is the same along all lines."""
        if not self.width.second_difference:
            return math.inf
        step = self.directions.covariance_times(memory.gradient) * (
            memory.free.size / self.width.second_difference
        )
        return float(memory.gradient @ (memory.x - self.directions.project(memory.x - step, memory))) / 2

    def _plan(self, memory: Memory) -> None:
        """The budget is read only between rounds, so that a stored round replays under any other."""
        planned = self.steps + memory.calls_left / _CALLS_PER_STEP
        self.horizon = max(min(planned, max(40 * memory.free.size, 4 * self.steps)), 1.0)

    def _step(self, memory: Memory, line: Line, values: list[float]) -> None:
        self.steps += 1
        directions, width, (ahead, behind, *others) = self.directions, self.width, values
        tau, step = directions.tau, line.stretch * line.step
        difference = (ahead - behind) / 2 - (line.shift and line.shift * (ahead + behind - 2 * others[0]))
        expected = float(memory.gradient @ step)
        # The memory takes out the noise that a large gradient causes. Only in a set does one stay large.
        has_set = memory.region.shape is not None
        signal = line.stretch * difference - expected if has_set else difference
        if math.isfinite(signal):
            width.note_difference(memory, abs(signal), self.steps)
            # A rare sample's slope is far out, and yet it belongs in the mean, so in time it counts in full.
            patience = min(1 + self.steps / (20 * memory.free.size), 5) if memory.two_point else 1
            signal = _clipped(signal, patience * _OUTLYING * width.difference)
            change = (signal if has_set else signal - expected) / (2 + self.steps / memory.free.size / 2)
            memory.gradient = memory.gradient + change * directions.gradient_for(step)
        else:
            # x backs away from a failure, but ever less, so that it can near a minimum at the edge.
            push = _OUTLYING * width.difference / (1 + self.steps / (4 * memory.free.size))
            signal = push * (math.isnan(ahead) - math.isnan(behind))
        if others:
            width.note_value(memory, behind if line.shift else others[0])
            directions.tau = width.review(memory, tau, values, memory.free.size / self.horizon)
            if max(ahead, behind) < others[0] - 3 * width.noise and abs(difference) <= width.noise / 10:
                # At a saddle both sides are lower, and their difference shows nothing.
                self.aim = self.aim + line.step
        if signal and directions.tau > tau / 4:
            limits = self._step_limits(memory, tau)
            rate = min(limits) / math.hypot(1, min(limits) / max(limits))
            self.aim = self.aim - rate * (signal / width.difference) * step
            if has_set:
                self.aim -= rate * directions.covariance_times(memory.gradient / width.difference)
        if not 0.55 < directions.tau / tau < 1.8:
            # They were measured at another scale.
            width.difference, width.second_difference, self.review_due = 0.0, 0.0, 0.0
            if directions.tau > 2 * tau and self.steps < 30 and not memory.is_calibrated:
                self.gain, self.tests = 1.0, 0  # The tests so far saw nothing.
        self._note_sum(memory, line, ahead + behind)
        self._note_failures(memory, math.isnan(ahead) and math.isnan(behind))

    def _step_limits(self, memory: Memory, tau: float) -> tuple[float, float]:
        """The usual step over τ: what suits the noise and the budget, and what the curvature bears."""
        width, size = self.width, memory.free.size
        reach = (
            _REACH * max(width.unit, 5 * tau)
            if memory.region.shape is None
            else _REACH_IN_SET / math.sqrt(size)
        )
        for_noise = self.gain * min(reach / tau, 30) / (self.horizon * self.steps) ** 0.25
        # Longer steps need a clear fall in f, or a slope that stands out from both noise and curvature.
        newton, is_steep = width.newton_step, width.difference > 5 * width.noise and not memory.two_point
        lifted = max(self.gain * self.has_fallen, min(newton, 8) if is_steep and newton < math.inf else 0, 1)
        for_curvature = min(_NEWTON_SHARE * newton, _TAU_SHARE * lifted)
        # The steps of a batch are added up, so each must be shorter.
        return for_noise, for_curvature / max(memory.batch**0.25, memory.batch / size)

    def _note_sum(self, memory: Memory, line: Line, total: float) -> None:
        """A pair with high values shows a direction of high curvature, in which probes are then narrowed."""
        if line.normal is None:
            return
        excess = math.inf if math.isnan(total) else total - self.level
        if excess < math.inf:
            self.level += max(1 / self.steps, 0.2) * _clipped(excess, 3 * self.level_spread or math.inf)
            if self.steps > 1:
                self.level_spread = follow(self.level_spread, abs(excess), 0.05 + 1 / self.steps)
        sweeps = self.steps / memory.free.size
        if sweeps > 1 and self.level_spread and not self.width.is_flat:
            self.directions.narrow(
                line.normal, 0.3 * _clipped(excess / self.level_spread, 2) / (math.sqrt(sweeps) + 3)
            )

    def _note_failures(self, memory: Memory, has_failed: bool) -> None:
        self.failures += (has_failed - self.failures) / 10
        if self.failures < 0.4:
            return
        self.failures, directions = 0.25, self.directions
        if memory.region.shape is not None and not directions.keeps_feasible:
            directions.keeps_feasible = True  # Many functions on a set fail outside it.
            return
        self.aim = self.mean_x = self.safe_x
        if memory.fixed_tau is None:
            directions.tau = max(directions.tau / 3, 1e-12)

    def _test_drift(self, memory: Memory, drift: Floats, table: list[list[float]]) -> None:
        """If f still falls along the drift the steps are too short, and if it rises they are too long."""
        falls = [behind - ahead for behind, ahead in table if math.isfinite(behind - ahead)]
        fall = sum(falls) / len(falls) if falls else 0.0
        self.tests += 1
        self.drift_difference = follow(self.drift_difference, abs(fall), max(1 / self.tests, 0.1))
        score = _clipped(fall / self.drift_difference, 2) if fall else 0.0
        # Beyond what the curvature bears, a gain would only take long to undo.
        if score < 0 or self._step_limits(memory, self.directions.tau)[0] < 3 * min(
            self.width.newton_step, 3
        ):
            self.gain *= math.exp(0.8 * score / math.sqrt(self.tests + 1))
        if not self.has_fallen and self.tests < 10:
            self.gain = min(self.gain, 2.0)
        self.aim = self.aim + score / 8 * drift


def _clipped(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)
