"""Checks the arguments `constraint` and `bounds`, in all their forms, and makes one region of them."""

import itertools
import math
from collections.abc import Sequence, Sized
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from jaguar._constraints.linear import Monotone, make_polyhedron
from jaguar._constraints.polyhedron import Polyhedron
from jaguar._constraints.region import SLACK, Region
from jaguar._constraints.sets import Box, Constraint, L1Ball, L2Ball, LpBall, Simplex, box_limits

_OneConstraint: TypeAlias = Constraint | LinearConstraint | Monotone
Constraints: TypeAlias = _OneConstraint | Sequence[_OneConstraint]


def make_region(size: int, constraint: Constraints | None, bounds: Any, *, intercept: int = 0) -> Region:
    """The checked region for `size` coordinates, of which the last few may be an `intercept` and the like."""
    coupled, note = size - intercept, " (the intercept takes none)" if intercept else ""
    shape, boxes = _combine(constraint, coupled, note)
    if (box := _as_box(bounds, coupled)) is not None:
        boxes.append(box)
    if shape is None and not boxes:
        return Region(np.broadcast_to(-math.inf, size), np.broadcast_to(math.inf, size), None, coupled)
    lower, upper = np.full(size, -math.inf), np.full(size, math.inf)
    for box_lower, box_upper in map(box_limits, boxes):
        if box_lower.size not in (1, coupled):
            raise ValueError(f"there are bounds for {box_lower.size} coordinates, not {coupled}{note}")
        np.maximum(lower[:coupled], box_lower, out=lower[:coupled])
        np.minimum(upper[:coupled], box_upper, out=upper[:coupled])
    return checked(Region(lower, upper, shape, coupled))


def checked(region: Region) -> Region:
    """Raises ValueError if it holds no point."""
    if region.has_bounds:
        _check_overlap(region)
    if region.polyhedron is not None:
        region.polyhedron.check(region.centre(), region.box)
    return region


def _combine(
    constraint: Constraints | None, size: int, note: str
) -> tuple[Constraint | Polyhedron | None, list[Box]]:
    """The one set that couples the coordinates, and the boxes."""
    is_list = isinstance(constraint, list | tuple) and not hasattr(constraint, "lmo")
    given: Any = constraint if is_list else [constraint]
    parts = [_simplest_form(part) for part in given if part is not None]
    boxes = [part for part in parts if isinstance(part, Box)]
    linear = [part for part in parts if isinstance(part, LinearConstraint | Monotone)]
    sets = [part for part in parts if not isinstance(part, Box | LinearConstraint | Monotone)]
    if len(sets) == 1 and not linear:
        return sets[0], boxes
    for part in sets:
        if not isinstance(part, Simplex):
            raise ValueError(
                f"{part!r} must stand alone; a list may hold LinearConstraint, Monotone, Simplex and Box"
            )
        linear.append(LinearConstraint(np.ones(size), part.total, part.total))
        boxes.append(Box(0.0))
    return make_polyhedron(linear, size, note), boxes


def _simplest_form(constraint: Any) -> Any:
    match constraint:
        case LpBall(1, radius):
            return L1Ball(radius)
        case LpBall(2, radius):
            return L2Ball(radius)
        case LpBall(math.inf, radius):
            return Box(-radius, radius)
        case Bounds():
            return Box(constraint.lb, constraint.ub)
        case LinearConstraint() | Monotone():
            return constraint
        case NonlinearConstraint() | dict():
            kind = "a constraint given as a dict" if isinstance(constraint, dict) else "a NonlinearConstraint"
            raise ValueError(
                f"jaguar cannot honour {kind}. Give a linear one as scipy.optimize.LinearConstraint(A, lb, "
                "ub), and another convex one as a set, such as jaguar.L2Ball(radius) or an object with an lmo"
            )
    if isinstance(constraint, type) or not hasattr(constraint, "lmo"):
        raise TypeError(
            "constraint must be a set such as jaguar.Simplex() or jaguar.L2Ball(radius), an object with an "
            f"lmo method, a LinearConstraint, a Monotone or a list of linear ones, not {constraint!r}"
        )
    return constraint


def _as_box(bounds: Any, size: int) -> Box | None:
    """A box from SciPy's forms, or from one (lower, upper) pair for all coordinates."""
    if bounds is None or isinstance(bounds, Box):
        return bounds
    if isinstance(bounds, Bounds):
        return Box(bounds.lb, bounds.ub)
    try:
        entries = list(itertools.islice(bounds, size + 2))
        lengths = [len(entry) if _is_sequence(entry) else None for entry in entries]
        if entries and all(length == 2 for length in lengths):
            if len(entries) not in (1, size):
                count = len(bounds) if isinstance(bounds, Sized) else len(entries)
                raise ValueError(f"there are bounds for {count} coordinates, not {size}")
            return Box(*([_one_number(entry[side]) for entry in entries] for side in (0, 1)))
        if len(entries) == 2:
            return Box(*entries)
    except TypeError:
        pass
    raise ValueError(
        "bounds must be a scipy.optimize.Bounds, a (lower, upper) pair for each coordinate, or one such pair"
    )


def _is_sequence(entry: Any) -> bool:
    return isinstance(entry, list | tuple) or np.ndim(entry) > 0


def _one_number(limit: Any) -> Any:
    """SciPy takes an array of one for a limit."""
    return np.ravel(limit)[0] if np.size(limit) == 1 else limit


def _check_overlap(region: Region) -> None:
    if region.is_users or isinstance(region.shape, LpBall):
        raise ValueError(
            "bounds combine with a Simplex, an L1Ball, an L2Ball or linear constraints, "
            f"not with {region.shape!r}"
        )
    floor, upper = region.floor, region.upper
    if (floor > upper).any():
        overlap = False
    elif isinstance(region.shape, Simplex):
        overlap = region.excess(floor) <= SLACK and region.excess(upper) >= -SLACK
    else:
        overlap = region.excess(np.clip(0.0, floor, upper)) <= SLACK
    if not overlap:
        raise ValueError(f"the bounds and {region.shape or 'the box'} share no point")
