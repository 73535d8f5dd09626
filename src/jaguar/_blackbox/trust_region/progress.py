"""How the steps have fared: the radius that follows from that, and when the run may end."""

import math
from dataclasses import dataclass

from jaguar._base.status import Status
from jaguar._base.typing import Floats
from jaguar._blackbox.noise import EPSILON
from jaguar._blackbox.trust_region.step import Step
from jaguar._engine.options import Options

DEFAULT_TOL = 1e-6
# Lengths of offsets: the first probes, and the limits of all.
FIRST_PROBE, SHORTEST, _LONGEST = 0.1, 1e-11, 1e30
# A step has failed, or done well, at these shares of the predicted fall.
_FAILED, _DONE_WELL = 0.1, 0.7
SHRINK, GROW = 0.6, 2.0
# Probes for each variable after a step that failed, and after one that noise hides.
_AFTER_FAILED, _AFTER_HIDDEN = 0.3, 0.5
# Noise ends a run after this many steps in a row that promise this share of it. It is light at that share of
# the change in f.
_PATIENCE, _BELOW_NOISE, _LIGHT = 6, 0.1, 1e-3
_LIGHT_AT_KINK = 1e-9  # In a single repeatable value, what passes for noise may be a kink.
# After so many calls for each variable and worker without a lower value, that is doubted, and the run stalls.
_SUSPECT, _STALL = 2, 20


@dataclass
class Progress:
    mean: Floats  # Of the ends of the recent steps, once noise hides what they gain.
    radius: float = 0.5
    probe: float = FIRST_PROBE  # The length of the last probes.
    owed: float = 0.0  # Probes for each variable before the next step.
    noise: float = 0.0  # The standard deviation of a value.
    first_value: float = math.nan
    change: float = 0.0  # The most that f has fallen, or else how much it varied at the start.
    lowest: float = math.inf  # f when it last fell by more than the default tolerance.
    lowest_at: int = 0  # The count of calls then.
    is_checked: bool = False  # Whether that value has been asked for again.
    hidden: int = 0  # Steps in a row that noise hid.
    idle: int = 0  # Steps in a row that promised far less than the noise.

    def judge(self, step: Step, fall: float) -> None:
        """Takes what a step gained, or NaN.

        The radius follows the step's length, so steps that fail side by side shrink it only once.
        """
        # With the noise on both sides, a step that it hides does not count as a failure.
        gained, expected = fall + self.noise, step.fall + self.noise
        has_failed = not gained > _FAILED * abs(expected)
        if self.hidden and not has_failed:
            self.mean = self.mean + (step.point - self.mean) * min(4 / self.hidden, 1.0)
        if has_failed:
            self.radius = max(min(self.radius, SHRINK * max(step.length, self.radius / 5)), SHORTEST)
            self.owed = _AFTER_FAILED
        elif gained < _DONE_WELL * expected:
            self.radius = max(SHRINK * self.radius, step.length)
        elif step.fall > self.noise:
            self.radius = min(max(0.8 * self.radius, GROW * step.length), _LONGEST)
        if self.hidden:
            self.owed = _AFTER_HIDDEN

    def note_value(self, value: float, calls: int) -> None:
        self.change = max(self.change, self.first_value - value)
        if value < self.lowest - DEFAULT_TOL**2 * self.change:
            self.lowest, self.lowest_at, self.is_checked = value, calls, False

    def note_step(self, step: Step, centre: Floats) -> None:
        self.hidden = self.hidden + 1 if step.fall < self.noise * (3 if self.hidden > _PATIENCE else 1) else 0
        self.idle = self.idle + 1 if step.fall < _BELOW_NOISE * self.noise else 0
        self.mean = self.mean if self.hidden > 1 else centre

    def is_suspect(self, waited: float) -> bool:
        """Whether the lowest value may be a glitch, or two counts may have tied by chance."""
        return (self.idle > 1 or waited > _SUSPECT) and not self.is_checked

    def is_negligible(self, step: Step, value: float, options: Options, *, is_random: bool) -> bool:
        # Residuals that fall to 0 do so in a few more steps.
        least = 10 * SHORTEST if options.has_residuals and step.fall > value / 2 else DEFAULT_TOL
        is_small = step.length < least if options.tol is None else self.is_within(step.fall, options.tol)
        is_unseen = step.fall <= 4 * EPSILON * abs(value)
        is_clear = not is_random or self.is_within(self.noise, options.tol)
        return ((step.is_inside and is_small) or is_unseen) and is_clear and options.tol != 0

    def is_within(self, fall: float, tol: float | None) -> bool:
        """The tolerance is on the gradient, hence the square."""
        return fall <= (tol or DEFAULT_TOL) ** 2 * self.change

    def verdict(self, waited: float, options: Options, *, is_random: bool) -> Status | None:
        """How the run ends, if steps no longer help it."""
        if self.idle < _PATIENCE:
            return Status.STALLED if waited > _STALL and not is_random else None
        # Averages go on improving while a budget lasts.
        may_end = options.tol is None and not (is_random and options.has_budget)
        light = _LIGHT if is_random or options.has_residuals else _LIGHT_AT_KINK
        if self.is_within(self.noise, options.tol) or (may_end and self.noise < light * self.change):
            return Status.CONVERGED
        return None if is_random else Status.STALLED
