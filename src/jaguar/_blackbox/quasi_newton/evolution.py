"""An evolution strategy, for functions that no parabola fits: kinks, jumps, and noise of any kind.

It solves min f(x) over the region from the ranks of values alone, so the size and the law of the noise do
not matter to it. The mean, the path and the covariance follow Hansen, "The CMA evolution strategy: a
tutorial", with the covariance kept as a factor. Samples come in opposite pairs along orthogonal
directions, as the probes of a sweep do. Two things differ, both for the sake of noise. The width is set
by how many samples beat the mean, which keeps their differences above the noise. And where the path asks
for a narrower width than that, the population grows instead.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from jaguar._base.typing import Floats
from jaguar._blackbox.quasi_newton.curvature import DENSE_LIMIT
from jaguar._blackbox.quasi_newton.diagnosis import repeat
from jaguar._blackbox.quasi_newton.memory import Memory
from jaguar._blackbox.replay import Asking

# The share of samples that should beat the mean. With noise alone, half would.
_SUCCESS_RATE = 0.25
_MAX_GROWTH = 100  # of the population
# Under noise the mean is evaluated once for this many samples.
_SAMPLES_PER_REPEAT = 10
_MAX_WIDTH = 3.0  # in units of the variables' sizes
# How quickly the width and the population follow their signals. At 1 they jitter under noise.
_WIDTH_GAIN, _GROWTH_GAIN = 0.6, 0.6
# The mean moves toward the better half and away from the worse. The better alone would favour wide noise.
_MEAN_GAIN = 0.65


class Generation(NamedTuple):
    """Feasible samples and their values, in which a failure is infinity."""

    points: Floats
    values: Floats


@dataclass
class Evolution:
    """Samples are `mean + width * factor @ z` for a standard normal z, projected on the region."""

    mean: Floats
    width: float
    factor: Floats  # A matrix, or beyond `DENSE_LIMIT` variables its diagonal.
    path: Floats  # The recent steps of the mean, in z. It is standard normal if they are random.
    growth: float = 1.0  # The population, over the least one.
    at_mean: Floats = field(default_factory=lambda: np.empty(0))  # The last values there.

    @classmethod
    def around(cls, x: Floats, width: float, memory: Memory) -> Self:
        sizes = memory.sizes[memory.free]
        factor = np.diag(sizes) if sizes.size <= DENSE_LIMIT else sizes
        evolution = cls(x.copy(), width, factor, np.zeros(sizes.size))
        evolution._confine(memory)
        return evolution

    def generation(self, memory: Memory, rng: np.random.Generator) -> Asking[Generation]:
        """Samples, moves, and evaluates the new mean."""
        if not self.at_mean.size:
            yield from self._evaluate_mean(memory)
        half = _orthogonal_normals(self._pairs(memory), self.path.size, rng)
        normals = np.stack([half, -half], axis=1).reshape(-1, self.path.size)
        steps = self._stretch(normals)
        points = np.tile(self.mean, (len(steps), 1))
        points[:, memory.free] += self.width * steps
        points = _feasible(points, memory)
        values = yield from memory.prober.values(points, 2)
        values[np.isnan(values)] = np.inf
        if values.min() < values.max():
            self._update(normals, steps, values, memory)
        else:
            self.width *= 1.5 if values[0] <= self.at_mean.min() else 0.5
        self._confine(memory)
        yield from self._evaluate_mean(memory)
        return Generation(points, values)

    def _pairs(self, memory: Memory) -> int:
        least = 2 + 1.5 * math.log(self.path.size)
        return memory.batch * math.ceil(max(least, 3) * self.growth / memory.batch)

    def _evaluate_mean(self, memory: Memory) -> Asking[None]:
        count = max(2, round(2 * self._pairs(memory) / _SAMPLES_PER_REPEAT)) if memory.noise.random else 1
        self.at_mean = yield from repeat(memory, self.mean, count)

    def _stretch(self, normals: Floats) -> Floats:
        return normals @ self.factor.T if self.factor.ndim == 2 else normals * self.factor

    def _update(self, normals: Floats, steps: Floats, values: Floats, memory: Memory) -> None:
        size = self.path.size
        best, worst, parents = _rank_weights(values)
        weights = _MEAN_GAIN * ((best - worst)[::2] - (best - worst)[1::2])
        rate = (parents + 2) / (size + parents + 5)
        if weights.any():
            step = self._move(weights @ normals[::2], memory) / math.sqrt(weights @ weights)
            self.path = (1 - rate) * self.path + math.sqrt(rate * (2 - rate)) * step
        self._adapt_factor(normals, steps, best - worst * size / np.square(normals).sum(axis=1), parents)
        random_length = math.sqrt(size) * (1 - 1 / (4 * size) + 1 / (21 * size * size))
        by_path = rate / (1 + rate) * (math.sqrt(self.path @ self.path) / random_length - 1)
        by_success = _WIDTH_GAIN * (share_below(values, self.at_mean) - _SUCCESS_RATE)
        growth = min(max(self.growth * math.exp(_GROWTH_GAIN * (by_success - by_path)), 1.0), _MAX_GROWTH)
        self.width *= math.exp(min(by_path + math.log(growth / self.growth) / _GROWTH_GAIN, 1.0))
        self.growth = growth

    def _adapt_factor(self, normals: Floats, steps: Floats, weights: Floats, parents: float) -> None:
        """Widens the distribution along good samples and the path, and narrows it along bad samples."""
        size = self.path.size
        path = self.path * min(1.0, math.sqrt(2 * size / (self.path @ self.path or 1.0)))
        by_path = 2 / ((size + 1.3) ** 2 + parents)
        by_ranks = min(2 * (parents - 1.75 + 1 / parents) / ((size + 2) ** 2 + parents), 0.5)
        # The diagonal has fewer entries to learn, so it may change faster.
        faster = min((size + 2) / 3, 0.5 / by_ranks - 1)
        diagonal = by_ranks * (weights @ np.square(normals)) + by_path * (path * path - 1)
        if self.factor.ndim == 2:
            ranked = by_ranks * (steps.T * weights) @ normals
            self.factor = (
                self.factor + (ranked + by_path * (np.outer(self.factor @ path, path) - self.factor)) / 2
            )
        self.factor = self.factor * np.exp(np.clip(faster * diagonal / 2, -0.5, 0.5))

    def deviations(self) -> Floats:
        """The samples' standard deviation in each free coordinate."""
        lengths = np.sqrt(np.square(self.factor).sum(axis=1)) if self.factor.ndim == 2 else self.factor
        return self.width * lengths

    def _move(self, step: Floats, memory: Memory) -> Floats:
        """Moves the mean by a step in z, as far as the region lets it, and returns the step made."""
        aim = self.mean.copy()
        aim[memory.free] += self.width * self._stretch(step)
        self.mean = _feasible(aim[None], memory)[0]
        back = (aim - self.mean)[memory.free] / self.width
        if back.any():
            # Else a push against a limit would stay in the path, and pass for progress.
            with suppress(np.linalg.LinAlgError):
                step = step - (
                    np.linalg.solve(self.factor, back) if self.factor.ndim == 2 else back / self.factor
                )
        return step

    def _confine(self, memory: Memory) -> None:
        """Narrows the samples in each coordinate where they are too wide."""
        room = _widest(self.mean, memory)[memory.free] / self.deviations()
        common = min(1.0, float(room.max()))
        own = np.minimum(room / common, 1.0)
        self.width *= common
        self.factor = self.factor * (own[:, None] if self.factor.ndim == 2 else own)

    def return_to(self, x: Floats) -> None:
        """After a move that led uphill: a narrower and larger population is less easily misled."""
        self.mean, self.path, self.at_mean = x.copy(), np.zeros_like(self.path), np.empty(0)
        self.width, self.growth = self.width / 2, min(self.growth * 1.5, _MAX_GROWTH)


def _widest(mean: Floats, memory: Memory) -> Floats:
    """The largest standard deviations. With wider ones, most samples would land on the region's edge."""
    region = memory.region
    is_in_set = region.has_multiplier or region.hull is not None
    share = 1 / math.sqrt(memory.free.size) if is_in_set else _MAX_WIDTH
    return np.minimum(share * np.maximum(memory.sizes, np.abs(mean)), (region.upper - region.lower) / 4)


def share_below(values: Floats, others: Floats) -> float:
    """The chance that one of `values` is below one of `others`, with a tie as a half."""
    ordered = np.sort(values)
    below = ordered.searchsorted(others, "left") + ordered.searchsorted(others, "right")
    return float(below.sum()) / (2 * values.size * others.size)


def _feasible(points: Floats, memory: Memory) -> Floats:
    region = memory.region
    if region.shape is None:
        return np.minimum(np.maximum(points, region.lower), region.upper)
    return np.array([region.project(point) for point in points])


def _orthogonal_normals(count: int, size: int, rng: np.random.Generator) -> Floats:
    """Standard normal rows, of which each `size` in turn are orthogonal."""
    block = min(count, size, DENSE_LIMIT)
    draws = rng.standard_normal((-(-count // block), size, block))
    directions = np.linalg.qr(draws)[0] * np.sqrt(np.square(draws).sum(axis=1, keepdims=True))
    rows: Floats = directions.transpose(0, 2, 1).reshape(-1, size)[:count]
    return rows


def _rank_weights(values: Floats) -> tuple[Floats, Floats, float]:
    """Weights for the better half and for the worse half, and the effective number of the better.

    Each set sums to 1, and equal values share their weights.
    """
    raw = math.log((values.size + 1) / 2) - np.log(np.arange(1, values.size + 1))
    halves = np.maximum([raw, -raw], 0.0)
    halves /= halves.sum(axis=1, keepdims=True)
    _, rank, ties = np.unique(values, return_inverse=True, return_counts=True)
    best, worst = (np.add.reduceat(halves, ties.cumsum() - ties, axis=1) / ties)[:, rank]
    return best, worst, 1 / float(halves[0] @ halves[0])
