"""Chooses who takes part in a comparison, and its budget, so that it ends soon.

The times are rough forecasts from the sizes alone, so a file gets the same plan on every machine.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from jaguar._engine.options import COORDINATE_NEWTON, GRADIENT_DESCENT, STOCHASTIC_FRANK_WOLFE
from jaguar._problem.noise import Gaussian, Rounding

_DIRECTIONS = ("l2-smoothing", "l1-smoothing", "gaussian")
_ALWAYS = ("jaguar", "full")
_SWEEPS = (50, 20, 10, 5)
_CALLS_ON_NARROW_DATA = 2000
_SECONDS_FOR_A_SEED, _SECONDS_FOR_A_RUN = 12.0, 6.0


@dataclass(frozen=True)
class Workload:
    rows: int
    size: int
    entries: int
    method: str
    noise: Rounding | Gaussian | None
    # Whether the set is a simplex or an L1 or L2 ball, on which a step with momentum costs one column.
    has_lazy_set: bool

    def seconds(self, name: str, calls: int) -> float:
        """Of one run."""
        return 1e-9 * calls * self._nanoseconds_per_call(name)

    def affordable(self, names: Sequence[str]) -> list[str]:
        """Those that can get through the least budget soon."""
        calls = 2 * self.size * _SWEEPS[-1]
        return [name for name in names if name in _ALWAYS or self.seconds(name, calls) <= _SECONDS_FOR_A_RUN]

    def budget(self, names: Sequence[str]) -> int:
        budgets = [2 * self.size * sweeps for sweeps in _SWEEPS]
        for calls in (max(budgets[0], _CALLS_ON_NARROW_DATA), *budgets):
            if sum(self.seconds(name, calls) for name in names) <= _SECONDS_FOR_A_SEED:
                break
        return calls

    def _nanoseconds_per_call(self, name: str) -> float:
        column = 50 + 5 * self.entries / self.size
        product = 1.3 * self.entries + 30 * self.size + 5 * self.rows
        if name == COORDINATE_NEWTON:
            return 80_000 + 10 * (self.rows + self.size)
        if name in _DIRECTIONS:
            return product
        if name == "full":
            return column
        averages = self.method == STOCHASTIC_FRANK_WOLFE or name == "coordinates"
        if averages and self.method != GRADIENT_DESCENT and not self.has_lazy_set:
            return 10_000 + product
        return column + (3 * self.rows if isinstance(self.noise, Rounding) else 0)
