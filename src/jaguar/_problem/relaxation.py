"""Takes linear constraints into the lower bound, by Lagrange multipliers.

For any multipliers y of the right signs, y'Aw less its largest value in the polyhedron is at most 0 there. So
adding that to a minorant leaves it a minorant, whose least value within the bounds alone has a closed form.
"""

import numpy as np

from jaguar._base.typing import Floats
from jaguar._constraints.region import Region
from jaguar._problem.bound import SUM_ROUNDING, Minorant
from jaguar._problem.penalty import Penalty


def relaxed_region(region: Region) -> Region:
    """A box that holds the region, if it has linear constraints."""
    if region.polyhedron is None:
        return region
    if not region.has_bounds:
        return region.without_shape
    return Region(*region.polyhedron.enclosure(region.box), None, region.coupled)


def relaxed_minorant(minorant: Minorant, penalty: Penalty, region: Region, near: Floats) -> Minorant:
    """The multipliers are the best under a ridge. Without one they are those of a short step from `near`."""
    polyhedron = region.polyhedron
    if polyhedron is None or not np.isfinite(minorant.gradient).all():
        return minorant
    at = polyhedron.columns
    w, slopes = near[at], minorant.gradient[at]
    ridge, thresholds = penalty.ridges[at], penalty.thresholds[at]
    stand_in = float(np.abs(slopes).max() + thresholds.max()) / (float(np.abs(w).max()) or 1.0) or 1.0
    found = polyhedron.solve(
        np.where(ridge > 0, ridge, stand_in), slopes + ridge * w, w, region.box.at(at), thresholds=thresholds
    )
    multipliers = found.multipliers[: polyhedron.lower.size]
    limits = np.where(multipliers > 0, polyhedron.upper, polyhedron.lower)
    multipliers, limits = (np.where(np.isfinite(limits), part, 0.0) for part in (multipliers, limits))
    gradient = minorant.gradient.copy()
    gradient[at] += polyhedron.rows.T @ multipliers
    size = float(np.abs(multipliers) @ (np.abs(limits) + abs(polyhedron.rows) @ np.abs(w)))
    constant = minorant.constant - float(multipliers @ limits)
    return Minorant(constant, gradient, minorant.rounding + SUM_ROUNDING * size)
