"""The constraint sets. Each is known to Frank-Wolfe through its linear minimiser, `lmo`."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from jaguar._base import checks
from jaguar._base.typing import Floats


class Constraint(Protocol):
    """Any bounded convex set."""

    def lmo(self, g: Floats, /) -> ArrayLike:
        """The point s of the set that minimises ``s @ g``."""


@dataclass(frozen=True)
class Simplex:
    """The points with ``x >= 0`` and ``x.sum() == total``.

    Parameters
    ----------
    total : float, default 1
        The sum of the coordinates. It must be positive.
    """

    total: float = 1.0

    def __post_init__(self) -> None:
        checks.positive("total", self.total)

    def lmo(self, g: ArrayLike) -> Floats:
        """The point s of the set that minimises ``s @ g``. Of tied vertices, the first."""
        g = np.asarray(g, dtype=np.float64)
        s = np.zeros_like(g)
        s[np.argmin(g)] = self.total
        return s


@dataclass(frozen=True)
class L1Ball:
    """The points with ``abs(x).sum() <= radius``.

    Parameters
    ----------
    radius : float, default 1
        It must be positive.
    """

    radius: float = 1.0

    def __post_init__(self) -> None:
        checks.positive("radius", self.radius)

    def lmo(self, g: ArrayLike) -> Floats:
        """The point s of the set that minimises ``s @ g``. Of tied vertices, the first; 0 if g is 0."""
        g = np.asarray(g, dtype=np.float64)
        s = np.zeros_like(g)
        steepest = np.argmax(np.abs(g))
        s[steepest] -= self.radius * np.sign(g[steepest])
        return s


@dataclass(frozen=True)
class L2Ball:
    """The points whose Euclidean norm is at most `radius`.

    Parameters
    ----------
    radius : float, default 1
        It must be positive.
    """

    radius: float = 1.0

    def __post_init__(self) -> None:
        checks.positive("radius", self.radius)

    def lmo(self, g: ArrayLike) -> Floats:
        """The point s of the set that minimises ``s @ g``; 0 if g is 0."""
        g = np.asarray(g, dtype=np.float64)
        largest = max(g.max(), -g.min())
        if not largest:
            return np.zeros_like(g)
        s: Floats = g / largest  # so that the squares stay in range
        s *= -self.radius / math.sqrt(np.einsum("i,i", s, s))
        return s


@dataclass(frozen=True)
class LpBall:
    """The points with ``(abs(x) ** p).sum() ** (1 / p) <= radius``.

    Parameters
    ----------
    p : float
        From 1 to ``numpy.inf``.
    radius : float, default 1
        It must be positive.
    """

    p: float
    radius: float = 1.0

    def __post_init__(self) -> None:
        if self.p != math.inf:
            checks.number("p", self.p, 1)
        checks.positive("radius", self.radius)

    def lmo(self, g: ArrayLike) -> Floats:
        """The point s of the set that minimises ``s @ g``; 0 if g is 0."""
        if self.p == 1:
            return L1Ball(self.radius).lmo(g)
        g = np.asarray(g, dtype=np.float64)
        if not g.any():
            return np.zeros_like(g)
        # Dividing by the largest entry keeps the power in range when p is near 1.
        s: Floats = -np.sign(g) * (np.abs(g) / np.abs(g).max()) ** (1 / (self.p - 1))
        return s * (self.radius / lp_norm(s, self.p))


@dataclass(frozen=True, eq=False)
class Box:
    """The points with ``lower <= x <= upper``.

    Parameters
    ----------
    lower, upper : float or array_like or None
        One limit for all coordinates, or one for each. None and infinity mean no limit.
        The Frank-Wolfe methods need finite limits.
    """

    lower: ArrayLike | None = None
    upper: ArrayLike | None = None

    def __post_init__(self) -> None:
        box_limits(self)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Box) and all(map(np.array_equal, box_limits(self), box_limits(other)))

    def __hash__(self) -> int:
        return hash(tuple(tuple(limit.flat) for limit in box_limits(self)))

    def lmo(self, g: ArrayLike) -> Floats:
        """The point s of the set that minimises ``s @ g``. Where g is 0, the value nearest 0."""
        g = np.asarray(g, dtype=np.float64)
        lower, upper = box_limits(self)
        return np.where(g > 0, lower, np.where(g < 0, upper, np.clip(0.0, lower, upper)))


def lp_norm(x: Floats, p: float) -> float:
    """The Lp norm, without overflow at a large p."""
    largest = float(np.abs(x).max())
    if largest == 0 or p == math.inf:
        return largest
    return largest * float(np.sum((np.abs(x) / largest) ** p) ** (1 / p))


def lp_norms(rows: Floats, p: float) -> Floats:
    """`lp_norm` of each row, for a finite p."""
    sizes = np.abs(rows)
    largest = sizes.max(axis=1, keepdims=True)
    return np.asarray(largest[:, 0] * ((sizes / np.where(largest, largest, 1.0)) ** p).sum(axis=1) ** (1 / p))


def box_limits(box: Box) -> tuple[Floats, Floats]:
    """The checked limits of a box, as two arrays of one shape with at most one axis."""
    lower, upper = _limit("lower", box.lower, -math.inf), _limit("upper", box.upper, math.inf)
    if lower.size != upper.size and 1 not in (lower.size, upper.size):
        raise ValueError(f"there are {lower.size} lower bounds but {upper.size} upper bounds")
    lower, upper = np.broadcast_arrays(lower, upper)
    empty = np.flatnonzero((lower > upper) | (lower == math.inf) | (upper == -math.inf))
    if empty.size:
        j = empty[0]
        where = f" at coordinate {j}" if lower.size > 1 else ""
        raise ValueError(f"no point lies between the bounds {lower.flat[j]:g} and {upper.flat[j]:g}{where}")
    return lower, upper


def _limit(name: str, limit: ArrayLike | None, missing: float) -> Floats:
    try:
        entries = np.asarray(limit)
        if entries.dtype == object:
            filled = [missing if entry is None else entry for entry in entries.flat]
            entries = np.reshape(filled, entries.shape)
        values = entries.astype(np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"the {name} bounds must be numbers or None, not {limit!r}") from None
    if values.ndim > 1:
        raise ValueError(f"the {name} bounds must be a number or a vector, not of shape {values.shape}")
    if np.isnan(values).any():
        raise ValueError(f"the {name} bounds contain NaN; use None or infinity for no limit")
    return values
