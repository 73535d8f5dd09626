"""Searches along a step for a lower value."""

import math
from collections.abc import Callable

import numpy as np

from jaguar._base.typing import Floats
from jaguar._blackbox.quasi_newton.probes import Prober
from jaguar._blackbox.replay import Asking

_MAX_TRIALS = 10
_GROWTH = 4.0
# In units of the noise: a fall that a comparison of two values would miss, and a rise that may be luck.
_UNSEEN_FALL, _UNSEEN_RISE = 4.0, 3.0


def search_line(
    prober: Prober, path: Callable[[float], Floats], slope: float, noise: float, batch: int
) -> Asking[tuple[float, float]]:
    """The best t found for the point `path(t)`, and the value there; t is 0 if no point will do.

    f falls at the rate `slope` at 0. The search starts at 1, and tries `batch` points at a time.
    """
    values, t = {0.0: prober.value}, 1.0
    # A batch spans a factor of at most 64 around the trial, most of it below.
    spread = 2.0 ** ((np.arange(batch) - 2 * batch // 3) * min(1.0, 6 / batch))
    for _ in range(_MAX_TRIALS):
        trials: list[float] = (t * spread).tolist()
        found = yield from prober.values(np.array([path(trial) for trial in trials]), 1)
        values.update(zip(trials, np.where(np.isnan(found), np.inf, found).tolist(), strict=True))
        if -slope < _UNSEEN_FALL * noise and values[1.0] < prober.value + _UNSEEN_RISE * noise:
            # The values cannot judge so small a step, and the slopes that chose it are more exact.
            return 1.0, values[1.0]
        t, decrease = _next_trial(values, slope)
        fall = prober.value - min(values.values())
        # A sweep gained `fall` for about 2d calls, and another trial must look as good for each call.
        if not decrease > max(fall * min(batch / (2 * prober.x.size + 2), 0.5), noise):
            break
    best = min(values, key=values.__getitem__)
    return best, values[best]


def _next_trial(values: dict[float, float], slope: float) -> tuple[float, float]:
    """The safeguarded minimiser of a parabola through the best trial, and the further fall it promises."""
    ts = sorted(values)
    best = ts.index(min(values, key=values.__getitem__))
    if best == 0:
        bend = ((values[ts[1]] - values[0.0]) / ts[1] - slope) / ts[1]
        trial = max(-slope / (2 * bend), ts[1] / 10) if 0 < bend < math.inf else ts[1] / _GROWTH
        return trial, -slope * trial / 2
    t, beyond = ts[best], ts[best + 1 : best + 2]
    # The node at 0 counts twice, since its slope is known.
    nodes = [0.0, *(node for node in ts[: best + 2] if values[node] < math.inf)]
    a, b, c = nodes[-3:]
    left = (values[b] - values[a]) / (b - a) if b > a else slope
    bend = ((values[c] - values[b]) / (c - b) - left) / (c - a)
    low, high = (ts[best - 1] + t) / 2, (t + beyond[0]) / 2 if beyond else _GROWTH * t
    trial = min(max((a + b - left / bend) / 2, low), high) if bend > 0 else high
    return trial, values[t] - values[a] - (trial - a) * (left + bend * (trial - b))
