"""Minimises the remembered quadratic over the region. It costs no call."""

from dataclasses import dataclass, replace

import numpy as np

from jaguar._blackbox.curvature import Curvature
from jaguar._region import Region
from jaguar._sets import L1Ball, L2Ball, Simplex
from jaguar._typing import Floats

_MAX_FACES = 30
_MAX_DAMPINGS = 30
# The model is only an estimate, so a face that adds less than this share of the fall is the last.
_ENOUGH = 1e-3
# A point this close to a ball's surface, relative to the radius, is on it.
_ON_SURFACE = 1e-10


@dataclass(frozen=True)
class Quadratic:
    """The change in f that the memory predicts, from the feasible point x, plus a diagonal `damping`."""

    x: Floats
    gradient: Floats
    curvature: Curvature
    damping: Floats | float = 0.0

    def __call__(self, z: Floats) -> float:
        return float((z - self.x) @ (self.gradient + self.gradient_at(z))) / 2

    @property
    def diagonal(self) -> Floats:
        return self.curvature.diagonal + self.damping

    def gradient_at(self, z: Floats) -> Floats:
        return self.gradient + self.curvature.times(z - self.x) + self.damping * (z - self.x)

    def trusted_minimiser(self, region: Region, reach: Floats) -> Floats:
        """The minimiser, damped until no coordinate moves by more than its `reach`."""
        z, weight = self.minimiser(region), 0.0
        for _ in range(_MAX_DAMPINGS):
            move = (z - self.x) / reach
            length = float(np.abs(move).max())
            if not length > 1:
                break
            weight = (weight or -2 * self(z) / float(move @ move)) * max(2.0, length / 2)
            z = replace(self, damping=weight / reach / reach).minimiser(region)
        return z

    def minimiser(self, region: Region) -> Floats:
        """Projected gradient steps find a face of the region, and Newton steps cross it."""
        if region.shape is None and not region.has_bounds:
            return self._cross_face(self.x, region)
        z, lowest = self.x, 0.0
        for _ in range(_MAX_FACES):
            z = self._descend(z, -self.gradient_at(z) / self.diagonal, region)
            if self.curvature.is_diagonal:
                break
            z = self._cross_face(z, region)
            before, lowest = lowest, self(z)
            if not before - lowest > -_ENOUGH * lowest:
                break
        return z

    def _descend(self, z: Floats, step: Floats, region: Region, shortest: float = 0.0) -> Floats:
        """The first lower point as the projected step is cut back, to no less than `shortest` of it."""
        if np.isfinite(step).all():
            here = self(z)
            for share in 0.25 ** np.arange(6):
                share = max(share, shortest) if share > 0.25**5 else shortest or share
                trial = region.project(z + share * step, self.diagonal)
                if self(trial) < here:
                    return trial
                if share == shortest or np.array_equal(trial, z):
                    break
        return z

    def _cross_face(self, z: Floats, region: Region) -> Floats:
        """A Newton step in the coordinates that are off their limits, along the set's surface."""
        face, normal = _face(z, region)
        free = face.lower < face.upper
        if not free.any():
            return z
        gradient, shift = self.gradient_at(z), np.zeros(z.size)
        if isinstance(region.shape, L2Ball) and normal[free].any():
            # The sphere's own curvature, times the multiplier.
            multiplier = -float(gradient[free] @ normal[free] / (normal[free] @ normal[free]))
            shift[: region.coupled] = max(multiplier, 0.0)
        newton, across = self.curvature.solve(
            np.stack([-gradient, normal], axis=1)[free], free, shift + self.damping
        ).T
        step = np.zeros(z.size)
        step[free] = newton
        if across.any():
            step[free] -= across * (normal[free] @ newton) / (normal[free] @ across)
        room = np.where(step > 0, face.upper - z, z - face.lower)
        return self._descend(z, step, face, float(np.min(room / np.abs(step), where=step != 0, initial=1.0)))


def _face(z: Floats, region: Region) -> tuple[Region, Floats]:
    """The region with each coordinate held that is at a limit, and the set's normal (0 if z is inside)."""
    lower, upper, normal = region.floor, region.upper, np.zeros(z.size)
    coupled = np.arange(z.size) < region.coupled
    if isinstance(region.shape, Simplex):
        normal[coupled] = 1.0
    elif region.shape is not None and region.excess(z) > -_ON_SURFACE:
        normal = coupled * z
        if isinstance(region.shape, L1Ball):
            normal = np.sign(normal)
            lower = np.where(coupled & (z >= 0), np.maximum(lower, 0.0), lower)
            upper = np.where(coupled & (z <= 0), np.minimum(upper, 0.0), upper)
    free = (lower < z) & (z < upper)
    return replace(region, lower=np.where(free, lower, z), upper=np.where(free, upper, z)), normal
