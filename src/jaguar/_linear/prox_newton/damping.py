"""How far the model is trusted, where the loss has little curvature of its own."""

import math
from dataclasses import dataclass

import numpy as np

from jaguar._base.typing import Floats
from jaguar._linear.prox_newton.line_search import Step
from jaguar._linear.prox_newton.model import Proposal, Setting
from jaguar._linear.prox_newton.rows import Rows
from jaguar._problem.objective import Objective
from jaguar_c.differences import inner

_SCALE_RATIO = 8
# At this level the row_model lie above a loss with corners, so more could only slow the run.
_SAFE_LEVEL = 4.0
# A sweep's shift is read back from the model's offsets, which lose digits as the level falls.
_LEAST_FOR_SWEEPS, _LEAST_FOR_JOINT = 1e-4, 1e-10


@dataclass
class Damping:
    """Raises each row's curvature to `level` times a floor that would keep its step safe."""

    span: float  # the least reach
    reach: float  # how far the predictions are expected to move
    has_corners: bool  # whether the loss bends at a few places, and is straight between them
    level: float = 0.0

    def __post_init__(self) -> None:
        self.level = self.level or (1.0 if self.has_corners else 1e-2)

    def curvatures(self, setting: Setting, rows: Rows) -> Floats:
        objective = setting.objective
        weights, count = objective.data.weights, rows.slopes.size
        typical = max(rows.steepness, 1e-100) / count
        floor = np.abs(rows.slopes, out=setting.row_arrays.empty())
        np.maximum(floor, typical if weights is None else typical * weights + 1e-200, out=floor)
        if self.has_corners:
            # A row near a corner must not be sent far past it, and one that is far off may move freely.
            floor /= _SCALE_RATIO * self.reach
            bends = _sharpest_bends(objective, rows.predictions, self._scales(rows.tau)) / count
            np.maximum(floor, bends if weights is None else bends * weights, out=floor)
            floor *= min(self.level, _SAFE_LEVEL)
        else:
            floor *= self.level / self.reach
        return np.maximum(floor, rows.curvatures, out=floor)

    def values_asked(self, tau: float) -> int:
        """By `curvatures`."""
        return 2 * len(self._scales(tau)) + 1 if self.has_corners else 0

    def learn(self, proposal: Proposal, step: Step, is_joint: bool, had_momentum: bool) -> None:
        if step.share == 1:
            relief = (3 if is_joint else 1.5) if self.has_corners else (8 if is_joint else 2)
            self.level = max(self.level / relief, _LEAST_FOR_JOINT if is_joint else _LEAST_FOR_SWEEPS)
        elif step.share and self.has_corners and not had_momentum:
            self.level = min(self.level * min(1.5 / step.share, 10), _SAFE_LEVEL)
        elif step.share and not had_momentum:
            self.level = min(self.level * min(2 / step.share, 30), 1e12)
        # Long steps that succeed allow longer ones, however far the optimum is.
        length = step.share * math.sqrt(inner(proposal.shift, proposal.shift) / proposal.shift.size)
        self.reach = max(self.span, length) if math.isfinite(length) else self.span

    def switch(self, to_joint: bool) -> None:
        self.level = max(self.level, _LEAST_FOR_SWEEPS) / (100 if to_joint and not self.has_corners else 1)

    def _scales(self, tau: float) -> list[float]:
        count = math.ceil(math.log(self.reach / tau, _SCALE_RATIO)) if self.reach > tau else 0
        return [3 * tau * _SCALE_RATIO**power for power in range(min(count, 16) + 1)]


def _sharpest_bends(objective: Objective, predictions: Floats, scales: list[float]) -> Floats:
    """Each row's largest curvature at these scales: about a corner's angle over 6 times its distance."""
    loss, y = objective.loss, objective.data.targets
    twice_here, sharpest = 2 * loss.values(y, predictions), np.zeros(y.size)
    for scale in scales:
        bends = loss.values(y, predictions, scale) + loss.values(y, predictions, -scale) - twice_here
        np.maximum(sharpest, bends / scale**2, out=sharpest, where=np.isfinite(bends))
    return sharpest
