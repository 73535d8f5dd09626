"""The values near the best point, and the quadratic model of the objective that is fitted to them."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from jaguar._base.typing import Floats, Integers
from jaguar._blackbox.trust_region.regression import (
    CUBIC,
    DEGREES,
    NOISE,
    PRODUCTS,
    SEED,
    SQUARES,
    Design,
    Regression,
)

# The ridges of a fit, and of the choice of probes, which must compare unknown directions with known ones.
_FIT_RIDGE, _DESIGN_RIDGE = 1e-8, 1e-3
# A fit costs the cube of its points, so there are no more than this unless the variables need them.
_MOST_POINTS = 150
_FEWEST_POINTS, _FEWEST_UNDER_NOISE = 30, 100
# The variances stay as they are against evidence of less than this many degrees of freedom.
_INERTIA = 0.5
# The range of each variance, in units of the radius, beside the quadratic terms' 1.
_LEAST_NOISE, _MOST_NOISE = 1e-14, 1e8
# A variable's axis is long enough to move the residuals by this share of what the median one does.
_LEAST_EFFECT = 0.1


class Estimate(NamedTuple):
    """The objective at each point without its noise, and the standard errors of that and of one value."""

    values: Floats
    errors: Floats
    noise: float


@dataclass
class Model(ABC):
    """A point is `x + axes @ s` for an offset s, in which the trust region is a ball."""

    has_bowl: ClassVar[bool]

    x: Floats
    axes: Floats
    inverse: Floats  # of `axes`
    sizes: Floats  # of the variables, as the start and the region show them
    points: Floats
    outputs: Floats = field(default_factory=lambda: np.empty((0, 0)))
    seeds: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    is_feasible: NDArray[np.bool_] = field(default_factory=lambda: np.empty(0, np.bool_))
    excess: Floats = field(default_factory=lambda: np.empty(0))
    variances: Floats = field(default_factory=lambda: np.array([0.5, 0.5, 0.03, 0.0, 0.0]))
    is_random: bool = False  # Whether a second call at one point gave another value.
    fresh: int = 0  # Values since the axes last changed.

    @classmethod
    def around(cls, x0: Floats, sizes: Floats) -> Self:
        """With an axis for each variable whose size is not 0."""
        rows, lengths = np.eye(x0.size)[sizes > 0], cls._first_lengths(x0, sizes)[sizes > 0]
        return cls(x0.copy(), rows.T * lengths, rows / lengths[:, None], sizes, np.empty((0, x0.size)))

    @staticmethod
    def _first_lengths(x0: Floats, sizes: Floats) -> Floats:
        return sizes

    @abstractmethod
    def objective(self, outputs: Floats) -> Floats:
        """For each row."""

    @abstractmethod
    def _sensitivities(self, outputs: Floats) -> Floats:
        """The objective's derivatives by the outputs."""

    @abstractmethod
    def derivatives(self, fit: "Fit") -> tuple[Floats, Floats]:
        """The objective's gradient and Hessian by the offset."""

    @abstractmethod
    def _turn(self, fit: "Fit", stretch: Floats) -> Floats:
        """The new axes, as offsets in columns. `stretch` is what the evidence says of their lengths."""

    @abstractmethod
    def _useful_points(self) -> int: ...

    @property
    def noise_length(self) -> float:
        """The offset at which the terms beyond the linear ones grow as large as the noise."""
        noise = float(self.variances[NOISE])
        return float(min(noise ** (1 / 4), (noise / self.variances[CUBIC]) ** (1 / 6)))

    @property
    def lengths(self) -> Floats:
        """How far each variable can move within an offset of 1."""
        return np.asarray(np.linalg.norm(self.axes, axis=1))

    def offsets(self, points: Floats) -> Floats:
        return (points - self.x) @ self.inverse.T

    def row(self, point: Floats) -> int | None:
        rows = np.flatnonzero((self.points == point).all(axis=1))
        return int(rows[-1]) if rows.size else None

    def add(self, point: Floats, outputs: Floats, seed: int, is_feasible: bool) -> None:
        if not self.is_random and (row := self.row(point)) is not None:
            if np.array_equal(self.outputs[row], outputs):
                self.is_feasible[row] |= is_feasible
                return
            self.expect_noise(is_shared=False)
        self.points = np.vstack([self.points, point])
        self.outputs = np.vstack([self.outputs.reshape(-1, outputs.size), outputs])
        self.seeds, self.excess = np.append(self.seeds, seed), np.append(self.excess, 0.0)
        self.is_feasible, self.fresh = np.append(self.is_feasible, is_feasible), self.fresh + 1

    def expect_noise(self, *, is_shared: bool) -> None:
        self.is_random = True
        self.variances[NOISE:] = self.variances[NOISE] or 1e-4, 1e-2 * is_shared

    def forget(self) -> None:
        """Drops the points that the window has no room for: the farthest, and of those the oldest."""
        fewest = max(_FEWEST_UNDER_NOISE if self.is_random else _FEWEST_POINTS, 2 * len(self.inverse) + 5)
        room = max(min(self._useful_points(), _MOST_POINTS), fewest)
        if (count := len(self.points)) > room:
            distances = np.linalg.norm(self.offsets(self.points), axis=1) + self.noise_length
            distances *= np.linspace(3, 1, count)
            distances[self.row(self.x)] = 0.0
            kept = np.sort(np.argsort(distances, kind="stable")[:room])
            for name in ("points", "outputs", "seeds", "is_feasible", "excess"):
                setattr(self, name, getattr(self, name)[kept])

    def _scaled_variances(self, unit: float) -> Floats:
        variances: Floats = self.variances * unit ** (DEGREES - 4)
        variances[NOISE] = min(max(variances[NOISE], _LEAST_NOISE), _MOST_NOISE)
        variances[SEED] = min(variances[SEED], _MOST_NOISE**2)
        return variances

    def fit(self, unit: float) -> "Fit":
        """With offsets counted in `unit`s, and outputs as shares of their largest change from the centre."""
        base = self.outputs[self.row(self.x) or 0]
        changes = self.outputs - base
        scale = float(np.abs(changes).max()) or 1.0
        design = Design(self.offsets(self.points) / unit, self.seeds, self.excess / unit**4, self.has_bowl)
        regression = Regression(design, self._scaled_variances(unit), changes / scale, _FIT_RIDGE)
        return Fit(regression, unit, base, scale)

    def with_pending(self, pending: list[Floats], unit: float) -> Regression:
        """A fit for its uncertainties alone, which do not depend on the values."""
        offsets, count = self.offsets(np.vstack([self.points, *pending])) / unit, len(pending)
        seeds, excess = np.append(self.seeds, -1 - np.arange(count)), np.append(self.excess, np.zeros(count))
        design = Design(offsets, seeds, excess / unit**4, self.has_bowl)
        variances = self._scaled_variances(unit) * (np.arange(len(DEGREES)) != SEED)
        return Regression(design, variances, np.zeros((len(offsets), 1)), _DESIGN_RIDGE)

    def estimate(self, fit: "Fit") -> Estimate:
        regression = fit.regression
        changes, variances = regression.smoothed()
        outputs = fit.base + fit.scale * changes
        # An outlier may be a true rise, but a fall must be one that the other values bear out.
        doubted = outputs - fit.scale * regression.design.excess[:, None] * regression.weights
        deviations = fit.scale * np.sqrt(np.square(self._sensitivities(outputs)) @ regression.amplitudes)
        noise = deviations[self.row(self.x) or 0] * math.sqrt(regression.variances[NOISE])
        values = np.maximum(self.objective(outputs), self.objective(doubted))
        return Estimate(values, deviations * np.sqrt(variances), float(noise))

    def learn(self, fit: "Fit") -> Floats:
        """Moves the variances toward the greatest marginal likelihood, and returns a factor for each axis."""
        regression = fit.regression
        if not (self.fresh and regression.freedom > _INERTIA and 0 < regression.amplitudes.sum() < math.inf):
            return np.ones(len(self.inverse))
        evidence = regression.evidence()
        # Noise that is far too low explains nothing, and must still be able to rise.
        shown, expected = evidence.sources + _INERTIA * np.where(DEGREES > 0, 1.0, 1e-6)
        # Where values repeat, what looks like noise is more often a poor fit.
        expected[NOISE] *= 1 if self.is_random else 2
        variances = regression.variances * shown / expected
        variances[SQUARES] = np.clip(variances[SQUARES], variances[PRODUCTS] / 30, variances[PRODUCTS] * 30)
        total = variances[PRODUCTS] + variances[SQUARES]
        variances /= total * fit.unit ** (DEGREES - 4)
        variances[CUBIC] = np.clip(variances[CUBIC], 1e-4, 1e4)
        # Values that tie all around are rounded, and a plateau must not pass for a minimum.
        ties = self.offsets(self.points[(self.outputs == fit.base).all(axis=1)])
        if len(ties) > len(self.inverse) and fit.base.any():
            length = 5 * np.linalg.norm(ties, axis=1).max()
            variances[NOISE] = max(variances[NOISE], length**4, variances[CUBIC] * length**6)
        if np.isfinite(variances).all():
            self.variances, self.excess = variances, evidence.excess * fit.unit**4 / total
        shown, expected = evidence.axes + _INERTIA
        stretch = np.log(expected / shown) / 4
        return np.asarray(np.exp(stretch - stretch.mean()))

    def adapt_axes(self, fit: "Fit", stretch: Floats) -> None:
        turn = self._turn(fit, stretch) if self.fresh else np.array(np.nan)
        if np.isfinite(turn).all():
            self.axes, self.inverse = self.axes @ turn, np.linalg.solve(turn, self.inverse).astype(np.float64)
        self.fresh = 0

    def scale_axes(self, factor: float) -> None:
        self.axes, self.inverse, self.sizes = self.axes * factor, self.inverse / factor, self.sizes * factor


class Fit(NamedTuple):
    """A regression of `(outputs - base) / scale` on `offsets / unit`."""

    regression: Regression
    unit: float
    base: Floats
    scale: float


class ResidualModel(Model):
    """The Gauss-Newton model, from the Jacobian of the fit. Its axes stay those of the variables."""

    has_bowl = False

    @staticmethod
    def _first_lengths(x0: Floats, sizes: Floats) -> Floats:
        """Rates and constants differ in size by their units, and not by chance."""
        return np.minimum(np.where(x0, np.abs(x0), np.inf), sizes)

    def objective(self, outputs: Floats) -> Floats:
        return np.asarray(np.square(outputs).sum(axis=-1))

    def _sensitivities(self, outputs: Floats) -> Floats:
        return 2 * outputs

    def derivatives(self, fit: Fit) -> tuple[Floats, Floats]:
        coefficients = fit.scale * fit.regression.coefficients
        residuals, columns = fit.base + coefficients[0], coefficients[1:] / fit.unit
        return 2 * columns @ residuals, 2 * columns @ columns.T

    def _turn(self, fit: Fit, stretch: Floats) -> Floats:
        effects = np.linalg.norm(fit.regression.coefficients[1:], axis=1)
        largest = np.abs(self.inverse) @ np.maximum(self.sizes, np.abs(self.x))
        least = np.fmin(_LEAST_EFFECT * np.median(effects * stretch) / effects, largest)
        return np.diag(np.minimum(np.maximum(stretch, least), 3 * largest))

    def _useful_points(self) -> int:
        return 6 * len(self.inverse)


class ValueModel(Model):
    """A quadratic in one output. Its axes turn toward those in which the Hessian is a multiple of I."""

    has_bowl = True

    def objective(self, outputs: Floats) -> Floats:
        return outputs[..., 0]

    def _sensitivities(self, outputs: Floats) -> Floats:
        return np.ones_like(outputs)

    def derivatives(self, fit: Fit) -> tuple[Floats, Floats]:
        regression, rate = fit.regression, fit.scale / fit.unit
        _, *slopes, bowl = regression.coefficients[:, 0]
        hessian = regression.hessian(regression.weights[:, 0]) + bowl * np.eye(len(slopes))
        return rate * np.array(slopes), rate / fit.unit * hessian

    def _turn(self, fit: Fit, stretch: Floats) -> Floats:
        curvatures, vectors = np.linalg.eigh(np.nan_to_num(self.derivatives(fit)[1]))
        logs = np.log(np.maximum(np.abs(curvatures) / np.abs(curvatures).max(), 1e-3))
        rate = min(self.fresh / len(logs), 2) / 8
        return np.asarray(vectors * np.exp(rate * (logs.mean() - logs)) @ vectors.T)

    def _useful_points(self) -> int:
        return (len(self.inverse) + 1) * (len(self.inverse) + 2) * 3 // 4
