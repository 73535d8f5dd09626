"""Holds one level of an unpenalised categorical column at 0, since the intercept could take any shift."""

from dataclasses import replace

import numpy as np

from jaguar._constraints.arguments import checked
from jaguar._constraints.region import Region
from jaguar._engine.options import COORDINATE_NEWTON, Options
from jaguar._models.settings import describe_bounds
from jaguar._models.training import Training
from jaguar._problem.problem import Problem
from jaguar._tables.schema import Schema


def at_alpha(training: Training, alpha: float) -> Training:
    """The training with another penalty. If that is none, its categorical columns get reference levels."""
    training = training.with_alpha(alpha)
    region = with_reference_levels(training.region, training.problem, training.task.schema, training.options)
    if alpha or region is training.region:
        return training
    starts = [np.apply_along_axis(region.project, -1, start) for start in training.starts]
    return replace(
        training, region=region, starts=starts, settings=training.settings | describe_bounds(region)
    )


def with_reference_levels(region: Region, problem: Problem, schema: Schema, options: Options) -> Region:
    """The first level of each such column gets the bounds (0, 0), if its own bounds allow.

    Where other columns have a penalty, that is done only if it cannot change the optimum.
    Without an intercept, the first such column keeps all its levels and takes the intercept's part.
    """
    if (
        not schema.levels or options.method != COORDINATE_NEWTON
    ):  # The others take no bounds, or not with a set.
        return region
    penalty = problem.penalty
    is_free = np.full(schema.width, not penalty.alpha) | (
        penalty.weights is not None and penalty.weights == 0
    )
    spans = (schema.spans[name] for name in schema.levels if is_free[schema.spans[name]].all())
    firsts = [span.start for span in spans if not penalty.alpha or _may_shift(region, span)]
    firsts = [at for at in firsts[not problem.has_intercept :] if region.lower[at] <= 0 <= region.upper[at]]
    if not firsts:
        return region
    lower, upper = region.lower.copy(), region.upper.copy()
    lower[firsts] = upper[firsts] = 0
    return checked(Region(lower, upper, region.shape, region.coupled))


def _may_shift(region: Region, span: range) -> bool:
    """Whether adding one number to all these weights keeps every feasible point feasible."""
    if np.isfinite(region.lower[span]).any() or np.isfinite(region.upper[span]).any():
        return False
    if region.polyhedron is None:
        return region.shape is None
    return not region.polyhedron.rows_on(np.array(span)).sum(axis=1).any()
