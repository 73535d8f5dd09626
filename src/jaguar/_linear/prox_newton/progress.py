"""Estimates what is left to gain, from how the gains have been falling."""

import math
from dataclasses import dataclass, field

from jaguar._linear.prox_newton.model import Proposal
from jaguar._problem.probe import Probe

# A sweep's gain swings with its order, so a forecast needs at least this many on each side.
_SWEEP_SPAN = 2
# `Proposal.hidden_gain` takes every column to be as flat as the ridge alone, which overstates by far.
_HIDDEN_SHARE = 0.01
# Gains at the level of rounding do not fall. So what is left is at most this many times the last gain of a
# step that solves the model, of a sweep, and of the model where no step length helped.
_MOST_NEWTON_GAINS, _MOST_SWEEP_GAINS, _MOST_STUCK_GAINS = 1e3, 1e6, 10


@dataclass
class Progress:
    gains: list[float] = field(default_factory=list)

    def remaining(self, proposal: Proposal, probe: Probe, solves_model: bool, is_stuck: bool) -> float:
        """The forecast, kept within what the last proposal makes plausible."""
        forecast, _ = self._forecast(1 if solves_model and not probe.shows_kinks else _SWEEP_SPAN)
        if solves_model:
            remaining = min(forecast, _MOST_NEWTON_GAINS * proposal.gain) + proposal.hidden_gain
            if _MOST_NEWTON_GAINS * probe.roughness > proposal.gain:
                remaining = max(remaining, proposal.gain)
        else:
            remaining = max(
                min(forecast, _MOST_SWEEP_GAINS * self.gains[-1]), _HIDDEN_SHARE * proposal.hidden_gain
            )
        if is_stuck:
            return min(
                remaining, _MOST_STUCK_GAINS * proposal.gain + (proposal.hidden_gain if solves_model else 0)
            )
        return remaining

    def lately(self, rounds: int) -> float:
        """What the last third of a run's `rounds` gained, at the pace of those that are remembered.

        On a kink sweeps converge as a power of their number, and then about as much is still to come.
        """
        recent = self.gains[-max(_SWEEP_SPAN, rounds // 3) :]
        return sum(recent) / len(recent) * max(_SWEEP_SPAN, rounds // 3)

    def rounds_to(self, target: float) -> float:
        """How many more sweeps it will take until only `target` is left, or 0 if it is too early to say."""
        if len(self.gains) < 2 * _SWEEP_SPAN:
            return 0.0
        remaining, rate = self._forecast(_SWEEP_SPAN)
        if remaining <= target:
            return 0.0
        return math.log(target / remaining) / math.log(rate) if rate < 1 and target > 0 else len(self.gains)

    def _forecast(self, least_span: int) -> tuple[float, float]:
        """What all later rounds will gain, and the factor by which each one's gain will fall.

        The last quarter of the rounds is compared with the one before, which evens out the swings of
        shuffling and momentum.
        """
        span = max(least_span, len(self.gains) // 4)
        if len(self.gains) < 2 * span:
            return math.inf, 1.0
        recent, earlier = sum(self.gains[-span:]), sum(self.gains[-2 * span : -span])
        if recent >= earlier:
            return (math.inf, 1.0) if recent else (0.0, 0.0)
        ratio = recent / earlier
        return recent * ratio / (1 - ratio), ratio ** (1 / span)
