"""Minimises the remembered quadratic over the region. It costs no call."""

from dataclasses import dataclass, replace

import numpy as np

from jaguar._base.typing import Floats
from jaguar._blackbox.quasi_newton.curvature import Curvature, Mask
from jaguar._constraints.region import Region
from jaguar._constraints.sets import L1Ball, L2Ball, Simplex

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

    def _times(self, step: Floats) -> Floats:
        return self.curvature.times(step) + self.damping * step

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
        if region.minimises_quadratics:
            return region.minimise_quadratic(self.x, self.gradient, self._times)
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
        gradient = self.gradient_at(z)
        if isinstance(region.shape, L2Ball):
            step = self._step_in_ball(z, gradient, free, region.coupled, region.shape.radius)
        else:
            step, across = self._solve([-gradient, normal], free)
            if across.any():
                step -= across * (normal @ step) / (normal @ across)
        room = np.where(step > 0, face.upper - z, z - face.lower)
        return self._descend(z, step, face, float(np.min(room / np.abs(step), where=step != 0, initial=1.0)))

    def _step_in_ball(self, z: Floats, gradient: Floats, free: Mask, coupled: int, radius: float) -> Floats:
        """As in a trust region: Newton's method finds the multiplier at which 1/length is 1/radius."""
        inside = (np.arange(z.size) < coupled).astype(np.float64)
        normal = inside * free * z
        multiplier = max(-float(gradient @ normal), 0.0) / radius / radius
        for _ in range(_MAX_FACES):
            (step,) = self._solve([-gradient - multiplier * normal], free, multiplier * inside)
            end = inside * (z + step) / radius
            length = float(np.linalg.norm(end))
            if not abs(length - 1) > _ON_SURFACE or (length < 1 and multiplier == 0):
                break
            (give,) = self._solve([end], free, multiplier * inside)
            multiplier = max(multiplier + float((length - 1) * length * length / (end @ give)), 0.0)
        return step

    def _solve(self, rights: list[Floats], free: Mask, shift: Floats | float = 0.0) -> list[Floats]:
        """Solutions for the damped and shifted curvature, which are 0 where not `free`."""
        solutions = np.zeros((len(rights), free.size))
        diagonal = np.zeros(free.size) + shift + self.damping
        solutions[:, free] = self.curvature.solve(np.transpose(rights)[free], free, diagonal).T
        return list(solutions)


def _face(z: Floats, region: Region) -> tuple[Region, Floats]:
    """The region with each coordinate held that is at a limit, and the normal of a flat face that z is on."""
    lower, upper, normal = region.floor, region.upper, np.zeros(z.size)
    coupled = np.arange(z.size) < region.coupled
    if isinstance(region.shape, Simplex):
        normal[coupled] = 1.0
    elif isinstance(region.shape, L1Ball) and region.excess(z) > -_ON_SURFACE:
        normal = np.sign(coupled * z)
        lower = np.where(coupled & (z >= 0), np.maximum(lower, 0.0), lower)
        upper = np.where(coupled & (z <= 0), np.minimum(upper, 0.0), upper)
    free = (lower < z) & (z < upper)
    return replace(region, lower=np.where(free, lower, z), upper=np.where(free, upper, z)), normal
