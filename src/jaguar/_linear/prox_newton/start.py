"""The first point of a run, and the first τ."""

import math
from collections.abc import Iterator

import numpy as np

from jaguar._base.typing import Floats
from jaguar._linear.prox_newton.model import Point, Setting
from jaguar._linear.prox_newton.rows import Rows


def first_point(setting: Setting, x0: Floats, tau: float | None) -> tuple[Point, int]:
    """x0, or a tamer point if the loss overflows there; and the number of probes that it took."""
    points, probes = [], 0
    for w in _candidates(setting, x0):
        predictions = setting.columns.times(w)
        if tau is None:
            rows, count = _first_rows(setting, predictions)
        else:
            rows, count = setting.probe(predictions, tau), 1
        probes += count
        points.append(Point(w, rows, setting.penalty(w)))
        if rows.is_finite:
            return points[-1], probes
    return points[0], probes


def _candidates(setting: Setting, x0: Floats) -> Iterator[Floats]:
    """exp overflows at the centre of a simplex if one column is large, but not where that has no weight."""
    yield x0
    columns, region = setting.columns, setting.region
    if not x0.any():
        return
    squares = columns.power_sums(np.ones(columns.n_rows), 2)[: x0.size]
    tame = region.project(np.zeros(x0.size), np.maximum(squares, 1e-30 * (squares.max() or 1.0)))
    if setting.objective.has_intercept:
        tame[-1] = -columns.times(tame).max()
    yield tame


def _first_rows(setting: Setting, predictions: Floats) -> tuple[Rows, int]:
    objective = setting.objective
    data, loss = objective.data, objective.loss
    if loss.shift is not None:
        return setting.probe(predictions, loss.shift), 1
    tau = objective.scale
    if not loss.classifies:
        tau = max(tau, data.mean(np.abs(data.targets - predictions)))
    tau = 2.0 ** math.frexp(tau / 1.5)[1]  # a power of two, which shifts a prediction exactly
    for probes in range(1, 32):
        rows = setting.probe(predictions, tau)
        # A user's loss may grow exponentially or have a domain, and then a wide probe says nothing.
        is_tame = rows.curvatures.sum() * tau**2 <= max(2 * abs(rows.bend), rows.steepness * tau)
        if rows.is_finite and (loss.function is None or is_tame):
            return rows, probes
        tau /= 4
    return rows, probes
