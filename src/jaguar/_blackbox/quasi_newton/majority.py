"""Makes a function repeatable that is so but for spikes, by asking for each value until two calls agree."""

from typing import TypeVar

import numpy as np

from jaguar._base.typing import Floats
from jaguar._blackbox.noise import EXACT
from jaguar._blackbox.quasi_newton.diagnosis import repeat
from jaguar._blackbox.quasi_newton.memory import Memory
from jaguar._blackbox.replay import Asking
from jaguar._blackbox.search import Request

_T = TypeVar("_T")

# With one spike in five calls, no two of this many agree once in 600 times. Their median then stands in.
_MAX_CALLS = 6
_NEAR = 1e-3  # in units of the variables' sizes


def by_majority(steps: Asking[_T]) -> Asking[_T]:
    """Passes on the requests of `steps`, and answers them with values that came twice."""
    try:
        request = next(steps)
        while True:
            request = steps.send((yield from _agreed_values(request.points)))
    except StopIteration as end:
        result: _T = end.value
        return result


def has_spikes(memory: Memory, rng: np.random.Generator) -> Asking[bool]:
    """Whether values at a point mostly agree, and change with x. Outcomes of 0 or 1 do only the first."""
    commonest = set()
    for _ in range(3):
        x = memory.region.project(memory.x + _NEAR * memory.sizes * rng.standard_normal(memory.x.size))
        values, counts = np.unique((yield from repeat(memory, x, _MAX_CALLS)), return_counts=True)
        if counts.max() < 2:
            return False
        commonest.add(values[counts.argmax()])
    return len(commonest) == 3


def _agreed_values(points: Floats) -> Asking[Floats]:
    table = (yield Request(np.repeat(points, 2, axis=0), 1)).reshape(-1, 2)
    agreed, unsettled = np.empty(len(points)), np.arange(len(points))
    while True:
        last = table[:, -1:]
        is_equal = (np.abs(table[:, :-1] - last) <= EXACT * np.abs(last)) | np.isnan(
            table[:, :-1]
        ) & np.isnan(last)
        is_settled = is_equal.any(axis=1)
        agreed[unsettled] = np.where(is_settled, last[:, 0], np.sort(table)[:, table.shape[1] // 2])
        table, unsettled = table[~is_settled], unsettled[~is_settled]
        if not unsettled.size or table.shape[1] == _MAX_CALLS:
            return agreed
        table = np.column_stack([table, (yield Request(points[unsettled], 1))])
