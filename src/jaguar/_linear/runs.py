"""Chooses the run for a linear objective."""

from jaguar._linear.newton.run import NewtonRun
from jaguar._linear.noisy_run import NoisyRun
from jaguar._linear.objective import Objective
from jaguar._linear.paper_run import PaperRun
from jaguar._options import COORDINATE_NEWTON, NewtonLimits, Options
from jaguar._region import Region
from jaguar._run import DrivenRun
from jaguar._typing import Floats

# Under noise a call of coordinate Newton costs O(m + d), and a step of the paper's methods need not.
_WIDE = 2000


def newton_limits(objective: Objective) -> NewtonLimits:
    is_noisy = objective.noise is not None
    return NewtonLimits(takes_batch=is_noisy, is_last_resort=is_noisy and objective.size > _WIDE)


def make_linear_run(objective: Objective, x0: Floats, region: Region, options: Options) -> DrivenRun:
    if options.method != COORDINATE_NEWTON:
        return PaperRun(objective, x0, region, options)
    return (NewtonRun if objective.noise is None else NoisyRun)(objective, x0, region, options)
