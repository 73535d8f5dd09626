"""The tolerances of a linear problem."""

import math
from dataclasses import dataclass
from functools import cached_property

from jaguar._problem.problem import Problem

SMOOTH_TOL, KINK_TOL = 1e-8, 2e-4
# The least share of the objective's size that its values, and those of a smoothed kink, can show.
_FINEST, _FINEST_AT_KINKS = 1e-15, 1e-10
# Without a ridge a gap is about the root of the error, and so shows half of a double's digits.
_FINEST_LOOSE_GAP = 1e-8
# At a kink the best intercept is found to this share of the size, and so no smaller gain can be measured.
_COLD_START_ERROR = 1e-9
# Where the classes separate, the objective nears 0, and the tolerance stops following it here.
_SEPARATED = 1e-2
# For an exact fit it stops at this share of the gain, which counts up to this many squared scales.
_EXACT_FIT, _LARGEST_GAIN = 1e-10, 1e6


@dataclass
class StoppingRule:
    """`value` is the objective at the best point, and `size` the mean absolute loss plus the penalty there.

    A run succeeds if its gap `is_proven`. Where the bound cannot get that far, because there is no ridge or
    rounding hides it, the run succeeds if its forecast `is_confirmed` by the gap.
    """

    problem: Problem
    tol: float | None
    cold_value: float  # at the default start with the best intercept, whatever the run's own start
    has_kinks: bool

    @property
    def share(self) -> float:
        return (KINK_TOL if self.has_kinks else SMOOTH_TOL) if self.tol is None else self.tol

    def reference(self, value: float, size: float) -> float:
        """What `tol` is a share of: the gain so far, unless a start far off would make the fit careless."""
        gained, scale = max(min(self.cold_value, 1e300) - value, 0.0), self.problem.scale
        least = _EXACT_FIT * min(gained, _LARGEST_GAIN * (1 + scale * scale))
        return min(max(10 * size, least, _SEPARATED * self.problem.loss.classifies), gained)

    def target(self, value: float, size: float) -> float:
        """How much may be left to gain. With a `tol` of 0 it is 0, and the run goes on to its budget."""
        return max(self.share * self.reference(value, size), self.finest(size)) if self.share else 0.0

    def finest(self, size: float) -> float:
        """The least change of the objective that is more than rounding."""
        return (_FINEST_AT_KINKS if self.has_kinks else _FINEST) * size + self._resolution

    @property
    def _resolution(self) -> float:
        """What the last digit of the predictions does to an exact fit."""
        return 1e-300 + (self._digit if self.has_kinks else self._digit * self._digit)

    @cached_property
    def _digit(self) -> float:
        loss = self.problem.loss
        has_units = loss.in_target_units or loss.function is not None
        return _FINEST * max(map(abs, self.problem.data.target_range)) if has_units else 0.0

    def is_proven(self, value: float, size: float, gap: float) -> bool:
        reference = self.reference(value, size)
        is_start_optimal = self.has_kinks and max(gap, reference) <= _COLD_START_ERROR * size
        return self.share > 0 and (gap <= self.share * reference or is_start_optimal)

    def loose_target(self, value: float, size: float, rounding: float = 0.0) -> float:
        """The gap that confirms a forecast: about √tol."""
        rounding = max(_FINEST_LOOSE_GAP * size, 4 * rounding, self._resolution)
        return max(math.sqrt(self.share) * self.reference(value, size), rounding)

    def is_confirmed(
        self, value: float, size: float, gap: float, forecast: float, rounding: float = 0.0
    ) -> bool:
        is_met = self.share > 0 and forecast <= self.target(value, size)
        return is_met and gap <= self.loose_target(value, size, rounding)
