"""Holds one level of an unpenalised categorical column at 0, since the intercept could take any shift."""

import numpy as np

from jaguar._constraints.arguments import checked
from jaguar._constraints.region import Region
from jaguar._constraints.sets import LpBall
from jaguar._problem.problem import Problem
from jaguar._tables.schema import Schema


def with_reference_levels(region: Region, problem: Problem, schema: Schema) -> Region:
    """The first level of each such column gets the bounds (0, 0), if its own bounds allow.

    Without an intercept, the first such column keeps all its levels and takes the intercept's part.
    """
    if not schema.levels or region.is_users or isinstance(region.shape, LpBall):  # which take no bounds
        return region
    penalty = problem.penalty
    is_free = np.full(schema.width, not penalty.alpha) | (
        penalty.weights is not None and penalty.weights == 0
    )
    firsts = [schema.spans[name].start for name in schema.levels if is_free[schema.spans[name]].all()]
    firsts = [at for at in firsts[not problem.has_intercept :] if region.lower[at] <= 0 <= region.upper[at]]
    if not firsts:
        return region
    lower, upper = region.lower.copy(), region.upper.copy()
    lower[firsts] = upper[firsts] = 0
    return checked(Region(lower, upper, region.shape, region.coupled))
