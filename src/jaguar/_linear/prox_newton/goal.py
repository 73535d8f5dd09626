"""How much may be left to gain when the run ends."""

from dataclasses import dataclass

from jaguar._linear.prox_newton.model import Point
from jaguar._problem.losses import Loss

SMOOTH_TOL, KINK_TOL = 1e-8, 2e-4
# Where the classes separate, the objective nears 0, and the tolerance stops following it here.
_SEPARATED = 1e-2


@dataclass
class Goal:
    loss: Loss
    tol: float | None
    cold_value: float  # at the default start, so that a warm start asks for no more digits than a cold one
    has_kinks: bool
    # A cheap problem with no `tol` goes on, up to this round, to all the digits that its values hold.
    polish_until: int = 0

    def target(self, point: Point) -> float:
        gained, size = max(self.cold_value - point.value, 0.0), point.rows.size + point.penalty
        # A start that is far off, as when y has a large mean, must not make the fit careless.
        reference = min(max(10 * size, 1e-10 * gained, _SEPARATED * self.loss.classifies), gained)
        if self.polish_until:
            return max(1e-9 * reference, 1e-11 * size) if point.rows.shows_kinks else 1e-22 * size
        default, finest = (KINK_TOL, 1e-10) if self.has_kinks else (SMOOTH_TOL, 1e-15)
        tol = default if self.tol is None else self.tol
        return max(tol * reference, finest * size) if tol else 0.0
