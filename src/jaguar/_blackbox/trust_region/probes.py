"""Chooses the points at which a value would tell the model most."""

from typing import NamedTuple

import numpy as np

from jaguar._base.typing import Floats
from jaguar._blackbox.trust_region.model import Model
from jaguar._blackbox.trust_region.regression import NOISE
from jaguar._constraints.region import Region

# Of each kind of direction, this many are candidates beyond the probes that are wanted.
_CHOICE = 12
# The model is good at a distance where it errs by less than this many times the noise's variance.
_QUIET = 10.0


class Prober(NamedTuple):
    """Probes lie within the bounds, and under `keep_feasible` within the set."""

    model: Model
    region: Region
    tau: Floats | None
    failures: Floats
    rng: np.random.Generator

    def along_axes(self, x: Floats, length: float) -> Floats:
        """A pair of probes on the two sides of x for each axis. The one with more room comes first."""
        lengths = length * self.model.lengths if self.tau is None else self.tau
        if (interior := self.region.interior) is None:
            pairs = self._both_sides(x, np.diag(lengths)[self.model.lengths > 0])
        else:
            rows, probed = interior.basis(x, np.where(lengths > 0, lengths, 1.0))
            reach = 1 / np.nan_to_num(np.abs(rows[probed]) / lengths).max(axis=1, keepdims=True)
            back, ahead = np.minimum(reach, interior.room(x, rows[probed])).T
            pairs = x + np.array([ahead, -back])[:, :, None] * rows[probed]
        ahead, behind = np.linalg.norm((pairs - x) @ self.model.inverse.T, axis=2)
        return np.where((behind > 1.01 * ahead)[:, None], pairs[::-1], pairs)

    def choose(
        self, pending: list[Floats], unit: float, x: Floats, length: float, count: int, within: float = 0.0
    ) -> Floats:
        """Up to `count` probes at this `length` from x, each where the model is least certain after the last.

        The `pending` points count as known. With `within`, there are only as many as make the slopes as good
        as from probes of that length.
        """
        model, choice = self.model, count + _CHOICE
        fit = model.with_pending(pending, unit)
        uncertain = fit.uncertain_directions(choice)
        mixed = self.rng.standard_normal((choice, len(uncertain))) @ (uncertain / np.abs(uncertain).max())
        offsets = np.vstack([uncertain, mixed, self.rng.standard_normal(mixed.shape)])
        offsets = np.nan_to_num(offsets / np.linalg.norm(offsets, axis=1, keepdims=True))
        steps = length * offsets @ model.axes.T
        if self.tau is not None:
            steps /= np.linalg.norm(steps / self.tau, axis=1, keepdims=True)
        points = self._both_sides(x, steps).reshape(-1, x.size)
        if not self.region.is_unconstrained:
            points = np.vstack([points, *self.along_axes(x, length)])
        covariance, noise = fit.covariance_at(model.offsets(points) / unit), fit.variances[NOISE]
        is_open = np.asarray(np.isfinite(points).all(axis=1))
        for failure in self.failures:
            is_open &= np.linalg.norm((points - failure) @ model.inverse.T, axis=1) > length / 2
        enough = (length * within / unit**2) ** 2 + _QUIET * noise if within else -np.inf
        chosen: list[int] = []
        variances, factor = covariance.diagonal().copy(), np.zeros((count, len(points)))
        for turn in range(count):
            best = int(np.where(is_open, np.nan_to_num(variances), -np.inf).argmax())
            if variances[best] < enough:
                break
            chosen.append(best)
            factor[turn] = (covariance[best] - factor[:, best] @ factor) / np.sqrt(
                abs(variances[best]) + noise
            )
            variances -= np.square(factor[turn])
            is_open[best] = False
        return np.asarray(np.where(np.isfinite(points[chosen]), points[chosen], x))

    def _both_sides(self, x: Floats, steps: Floats) -> Floats:
        region, sides = self.region, np.array([steps, -steps])
        if region.interior is not None:
            return np.array([[x + region.interior.inward(x, step) for step in side] for side in sides])
        # Many functions on a simplex fail at negative weights.
        return np.clip(x + sides, region.floor, region.upper)
