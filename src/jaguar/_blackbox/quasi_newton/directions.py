"""Random directions for the averaging stage, and probes along them that keep to where f may be called."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from jaguar._base.typing import Floats
from jaguar._blackbox.quasi_newton.curvature import DENSE_LIMIT, Frame
from jaguar._blackbox.quasi_newton.memory import Memory
from jaguar._constraints.sets import Simplex

# A pair counts as central if its middle misses x by no more than this share of its reach.
_CENTRAL = 0.05
_RESOLVED = 1e-13  # Keeps the factor's square invertible.


class Line(NamedTuple):
    """Probes lie from `middle - step` to `middle + step`, and x lies at `middle - shift * step`."""

    middle: Floats
    step: Floats
    shift: float = 0.0
    stretch: float = 1.0  # How many times longer the step would be if it had room.
    normal: Floats | None = None  # The random vector that a full factor turned into the step.


@dataclass
class Directions:
    """A step is `tau * sizes * (factor @ e)` for a random e with entries of about ±1.

    The factor's rows have a root mean square length of 1. It is a full matrix only in few variables and
    without a set, since a set is projected on in a diagonal metric.
    """

    sizes: Floats
    factor: Floats  # A matrix, or its diagonal.
    tau: float
    keeps_feasible: bool  # Whether probes are projected on the set.
    precision: Floats  # The inverse of the factor's square, as it was when last refreshed.

    @classmethod
    def of_widths(cls, widths: Floats, memory: Memory) -> Self:
        """For steps `widths @ e`, or `widths * e`."""
        sizes, region = memory.sizes, memory.region
        factor = (widths.T / sizes * (region.lower < region.upper)).T
        tau = float(np.sqrt(np.square(factor).sum() / np.count_nonzero(region.lower < region.upper)))
        if factor.ndim == 1 and cls._may_be_full(memory):
            factor = np.diag(factor)
        directions = cls(sizes, factor / tau, tau, region.interior is not None, np.empty(0))
        directions.refresh()
        return directions

    @classmethod
    def from_curvature(cls, memory: Memory, longest: float) -> Self:
        """Conjugate directions of the memory, with no τ beyond `longest` times the sizes."""
        is_free = memory.region.lower < memory.region.upper
        is_full = cls._may_be_full(memory)
        frame = memory.curvature.frame(is_free) if is_full else Frame(memory.curvature.diagonal)
        widths = np.minimum(memory.tau(frame) / math.sqrt(is_free.sum()), frame.reach(longest * memory.sizes))
        return cls.of_widths(widths if frame.rows is None else frame.rows.T * widths, memory)

    @staticmethod
    def _may_be_full(memory: Memory) -> bool:
        return memory.x.size <= DENSE_LIMIT and memory.region.shape is None and memory.fixed_tau is None

    @property
    def widths(self) -> Floats:
        """The root mean square step in each coordinate."""
        lengths = self.factor if self.factor.ndim == 1 else np.sqrt(np.square(self.factor).sum(axis=1))
        return self.tau * self.sizes * lengths

    @property
    def inverse_variances(self) -> Floats:
        """Those of the steps in each coordinate, given the others."""
        diagonal = self.precision if self.precision.ndim == 1 else self.precision.diagonal()
        return diagonal / np.square(self.tau * self.sizes)

    def refresh(self) -> None:
        if self.factor.ndim == 1:
            self.precision = 1 / (np.square(self.factor) + _RESOLVED)
        else:
            square = self.factor @ self.factor.T + _RESOLVED * np.eye(len(self.factor))
            self.precision = np.asarray(np.linalg.inv(square), dtype=np.float64)

    def gradient_for(self, step: Floats) -> Floats:
        """The least gradient, in the metric of the steps, along which f rises by 1 over this step."""
        scale = self.tau * self.sizes
        scaled = step / scale
        dual = self.precision * scaled if self.precision.ndim == 1 else self.precision @ scaled
        return dual / (dual @ scaled or 1.0) / scale

    def covariance_times(self, gradient: Floats) -> Floats:
        """The mean of `step * (step @ gradient)`."""
        scale = self.tau * self.sizes
        if self.factor.ndim == 1:
            return scale * self.factor * (scale * self.factor * gradient)
        return scale * (self.factor @ (scale * gradient @ self.factor))

    def draw(self, memory: Memory, count: int, rng: np.random.Generator) -> Line:
        """A line through x. `count` is the number drawn before."""
        x, region = memory.x, memory.region
        if region.shape is not None and (self.keeps_feasible or region.has_bounds):
            return self._along_axis(memory, count)
        normal = None
        if self.factor.ndim == 2:
            normal = rng.standard_normal(x.size)
            normal *= math.sqrt(x.size / (normal @ normal))
            step = self.tau * self.sizes * (self.factor @ normal)
        else:
            step = np.copysign(self.widths, rng.random(x.size) - 0.5)
        if memory.is_repeatable and memory.fixed_tau is None:
            step *= rng.uniform(0.7, 1.3)  # so that rounding errors vary
        if isinstance(region.shape, Simplex):
            step[: region.coupled] -= step[: region.coupled].mean()
        if not region.has_bounds:
            return Line(x, step, normal=normal)
        # Near a bound the step shrinks, and is drawn on its own so that the slope there misleads no other
        # coordinate. What is left of it moves the pair off x, which is a bias, so it fades.
        widths, room = self.widths, np.minimum(x - region.lower, region.upper - x)
        least = np.minimum(widths / 2 * (1 + count / x.size) ** -0.25, region.upper / 2 - region.lower / 2)
        if (is_near := room < widths).any():
            step = np.where(is_near, np.copysign(widths, rng.random(x.size) - 0.5), step)
        reach = np.maximum(room, least)
        step = np.clip(step, -reach, reach)
        return Line(np.clip(x, region.lower + np.abs(step), region.upper - np.abs(step)), step, normal=normal)

    def _along_axis(self, memory: Memory, count: int) -> Line:
        """In a set most coordinates may be at a limit, and probes that left all those would be far off x."""
        x, axes = memory.x, np.flatnonzero(memory.region.lower < memory.region.upper)
        aim, axis = np.zeros(x.size), axes[count % axes.size]
        aim[axis] = self.widths[axis] * math.sqrt(axes.size)
        ends = [self.allowed(x + aim, memory), self.allowed(x - aim, memory)]
        far, near = sorted(ends, key=lambda end: -self.length(end - x))
        middle = far / 2 + near / 2
        is_central = self.length(middle - x) <= _CENTRAL * self.length(far - middle)
        middle = middle if is_central else far / 2 + x / 2
        stretch = self.length(aim) / max(self.length(far - middle), _CENTRAL * self.length(aim))
        return Line(middle, far - middle, float(not is_central), stretch)

    def allowed(self, point: Floats, memory: Memory) -> Floats:
        """The nearest point at which f may be called."""
        region = memory.region
        return (
            self.project(point, memory) if self.keeps_feasible else np.clip(point, region.lower, region.upper)
        )

    def project(self, point: Floats, memory: Memory) -> Floats:
        region = memory.region
        if region.shape is None:
            return np.clip(point, region.lower, region.upper) if region.has_bounds else point
        lengths = np.where(self.factor > 0, self.factor, 1.0) * self.sizes
        return region.project(point, np.square(lengths.max() / lengths))

    def length(self, step: Floats) -> float:
        """The root mean square of its coordinates, in units of their sizes."""
        scaled = step / self.sizes
        return math.sqrt(scaled @ scaled / step.size)

    def narrow(self, normal: Floats, amount: float) -> None:
        """Narrows a full factor by e^amount along the line from `normal`, and widens it elsewhere."""
        factor = self.factor + np.outer(self.factor @ normal, normal * (math.expm1(-amount) / normal.size))
        self.factor = factor * (np.linalg.norm(self.factor) / np.linalg.norm(factor))
