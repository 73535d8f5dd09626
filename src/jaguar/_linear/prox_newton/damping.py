"""How far the model is trusted, where the loss has little curvature of its own."""

import math
from dataclasses import dataclass

import numpy as np

from jaguar._base.typing import Floats
from jaguar._linear.prox_newton.model import Move, Proposal
from jaguar._problem.probe import CountedLoss, Probe
from jaguar_c.differences import inner

# A corner is looked for at distances that grow by this factor, and at most at this many.
_SCALE_RATIO, _MOST_SCALES = 8, 16
# At this level the parabolas lie above a loss with corners, so more could only slow the run.
_SAFE_LEVEL = 4.0
_FIRST_LEVEL = 1e-2
# A sweep's shift is read back from the model's offsets, which lose digits as the level falls.
_LEAST_FOR_SWEEPS, _LEAST_FOR_NEWTON = 1e-4, 1e-10
# The level enters a column's curvature times the square of its largest cell, which may be 1e30 times others.
_LOWEST_LEVEL, _RELAXATION = 1e-70, 1e-4

# In a loss's exponential tail a Newton step leaves 1/e of the slope, and with L1 or bounds no line search can
# make it longer. After a step that left this share the next are stretched, while they leave that share.
_TAIL_SLOPE, _STRETCHED_TAIL_SLOPE, _STRETCH = 0.25, 0.03, 2.0


@dataclass
class Damping:
    """Raises each row's curvature to `level` times a floor that would keep its step safe."""

    span: float  # the least reach
    reach: float  # how far the predictions are expected to move
    has_corners: bool  # whether the loss bends at a few places, and is straight between them
    level: float = 0.0
    stretch: float = 1.0  # divides the curvatures, and so makes a step longer

    def __post_init__(self) -> None:
        self.level = self.level or (1.0 if self.has_corners else _FIRST_LEVEL)

    def curvatures(self, loss: CountedLoss, probe: Probe, spares_flat_rows: bool) -> Floats:
        """With `spares_flat_rows`, a row of constant loss keeps a curvature of 0, and products skip it."""
        if probe.hessians is not None:  # their step has a damping of its own
            return probe.curvatures
        weights, count = loss.weights, probe.slopes.size
        typical = max(probe.steepness, 1e-100) / count
        floor = np.abs(probe.slopes, out=loss.buffers.empty())
        np.maximum(floor, typical if weights is None else typical * weights + 1e-200, out=floor)
        if self.has_corners:
            # A row near a corner must not be sent far past it, and one that is far off may move freely.
            floor /= _SCALE_RATIO * self.reach
            bends = _sharpest_bends(loss, probe.predictions, self._scales(probe.tau)) / count
            np.maximum(floor, bends if weights is None else bends * weights, out=floor)
            floor *= min(self.level, _SAFE_LEVEL)
        else:
            floor *= self.level / self.reach
            if spares_flat_rows and self.level < _FIRST_LEVEL and probe.bend > 0:
                floor *= probe.slopes != 0
        np.maximum(floor, probe.curvatures, out=floor)
        return floor if self.stretch == 1 else np.divide(floor, self.stretch, out=floor)

    def learn(self, proposal: Proposal, move: Move, solves_model: bool, had_momentum: bool) -> None:
        if move.share >= 1:
            relief = (3 if solves_model else 1.5) if self.has_corners else (8 if solves_model else 2)
            least = _LEAST_FOR_NEWTON if solves_model else _LEAST_FOR_SWEEPS
            self.level = max(self.level / relief, min(least, self.level))
        elif move.share and self.has_corners and not had_momentum:
            self.level = min(self.level * min(1.5 / move.share, 10), _SAFE_LEVEL)
        elif move.share and not had_momentum:
            self.level = min(self.level * min(2 / move.share, 30), 1e12)
        is_in_tail = move.slope_left > (_TAIL_SLOPE if self.stretch == 1 else _STRETCHED_TAIL_SLOPE)
        self.stretch = _STRETCH if solves_model and is_in_tail and not self.has_corners else 1.0
        # Long steps that succeed allow longer ones, however far the optimum is.
        length = move.share * math.sqrt(inner(proposal.shift, proposal.shift) / proposal.shift.size)
        self.reach = max(self.span, length) if math.isfinite(length) else self.span

    def relax(self) -> bool:
        """For steps that gain nothing though the optimum is not near. Says whether the level could fall."""
        self.level, before = max(self.level * _RELAXATION, _LOWEST_LEVEL), self.level
        return self.level < before

    def switch(self, solves_model: bool) -> None:
        self.level = max(self.level, _LEAST_FOR_SWEEPS) / (
            100 if solves_model and not self.has_corners else 1
        )

    def _scales(self, tau: float) -> list[float]:
        count = math.ceil(math.log(self.reach / tau, _SCALE_RATIO)) if self.reach > tau else 0
        return [3 * tau * _SCALE_RATIO**power for power in range(min(count, _MOST_SCALES) + 1)]


def _sharpest_bends(loss: CountedLoss, predictions: Floats, scales: list[float]) -> Floats:
    """Each row's largest curvature at these scales: about a corner's angle over 6 times its distance."""
    twice_here, sharpest = 2 * loss.values(predictions), np.zeros(predictions.size)
    for scale in scales:
        bends = loss.values(predictions, scale) + loss.values(predictions, -scale) - twice_here
        np.maximum(sharpest, bends / scale**2, out=sharpest, where=np.isfinite(bends))
    return sharpest
