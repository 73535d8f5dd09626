"""When a round reads the curvature too, of which block of columns, and how much is added to it."""

import numpy as np

from jaguar._base.typing import Integers
from jaguar._linear.sharded.setting import Setting
from jaguar._problem.likelihood import Likelihood
from jaguar._problem.probe import Probe

# A Gram block that leaves features out is worth its work only every so many steps.
_PARTIAL_BLOCK_STEPS = 8
# Each row's added curvature, relative to the mean slope: at first where a loss may be straight, and the least
# that is not 0. Any at all would hold back a column with a huge cell.
_FIRST_DAMPING, _LEAST_DAMPING = 1e-2, 1e-8
# Rows enter and leave a smoothed kink between two readings, so all get this share of the mean curvature.
_KINK_DAMPING = 0.1
# A partial block is not read again until the rows' total curvature has changed by this share.
_SAME = 0.05


class CurvaturePlan:
    def __init__(self, setting: Setting) -> None:
        self._setting, loss = setting, setting.problem.loss
        self._damping = (
            _FIRST_DAMPING if loss.has_corners or (loss.function is not None and loss.is_scalar) else 0.0
        )
        self._steepness, self._floor, self._steps, self._due = 1.0, 0.0, 0, 0
        self._total, self._is_settled = 0.0, False  # the rows' curvature at the last reading, and if it holds
        self.moving: Integers | None = None  # the working set, if some features may rest
        self.is_exact = False  # whether the last block held the whole Hessian of those

    def block(self) -> Integers | None:
        """The columns for the next round, if it is to read the curvature."""
        is_due = self._steps + 1 >= self._due and not self._is_settled
        return self._setting.block_among(self.moving) if is_due else None

    def damping(self) -> float:
        if isinstance(self._setting.problem.loss, Likelihood) and not self._setting.problem.loss.is_scalar:
            return 0.0
        return max(self._damping * self._steepness / self._setting.problem.scale, self._floor)

    def restart(self) -> None:
        self._steps = self._due = 0
        self._is_settled = False

    def note_step(self, length: float) -> None:
        self._steps += 1
        if length < 1:
            self._damping = max(self._damping * min(1 / length, 4), _LEAST_DAMPING)
        else:
            self._damping = self._damping / 2 if self._damping > _LEAST_DAMPING else 0.0

    def note_round(self, probe: Probe, members: Integers | None) -> None:
        """Of an accepted point. `members` are the coordinates of its block, if it has one."""
        setting, total = self._setting, float(np.abs(probe.curvatures).sum())
        if members is not None:
            is_whole = members.size == setting.region.size or (
                self.moving is not None
                and self.moving.size <= members.size
                and np.isin(self.moving, members).all()
            )
            self.is_exact = bool(is_whole) and setting.problem.is_plain
            cost = int(setting.block_cost(members[members < setting.region.coupled]))
            # The curvature changes fastest at first: it is read after 1, 2, 4 and 8 steps.
            self._due = self._steps + max(
                1, min(self._steps, cost if is_whole else max(2 * cost, _PARTIAL_BLOCK_STEPS))
            )
            self._total = total
        is_plain = setting.is_smooth and not (self.is_exact or probe.shows_kinks or self._damping)
        self._is_settled = is_plain and abs(total - self._total) < _SAME * self._total
        self._steepness = probe.steepness or self._steepness
        self._floor = (
            _KINK_DAMPING * probe.curvatures.item() if probe.shows_kinks and not self.is_exact else 0.0
        )
