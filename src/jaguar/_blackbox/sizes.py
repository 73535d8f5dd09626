"""Guesses how large each variable is, before any call."""

import numpy as np

from jaguar._base.typing import Floats
from jaguar._constraints.region import Region
from jaguar._constraints.sets import Simplex

# An entry of x0 within this factor below the median is small by chance, not by its unit.
_CHANCE = 500.0
# Where the start fails, random points are tried at these distances from it, in units of the sizes.
REACHES = np.geomspace(1e-3, 30, 60)


def variable_sizes(x0: Floats, region: Region) -> Floats:
    """The size of each variable as x0, the bounds and the set show it, else 1. A fixed one has size 0."""
    shown = np.abs(x0)
    if shown.any():
        median = np.median(shown[shown > 0])
        shown = np.where(shown > median / _CHANCE, np.maximum(shown, median), shown)
    half_width = region.upper / 2 - region.lower / 2
    boxed = np.where(shown > 0, np.maximum(shown, 1.0), half_width)
    sizes = np.where(np.isfinite(half_width), boxed, np.where(shown > 0, shown, 1.0))
    shape = region.shape
    extent = shape.total if isinstance(shape, Simplex) else getattr(shape, "radius", None)
    if isinstance(extent, int | float):
        sizes[: region.coupled] = extent
    return np.minimum(sizes, half_width)
