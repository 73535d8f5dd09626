"""Chooses the run for a linear objective."""

from jaguar._linear.newton.run import NewtonRun
from jaguar._linear.objective import Objective
from jaguar._linear.paper_run import PaperRun
from jaguar._options import COORDINATE_NEWTON, Options
from jaguar._region import Region
from jaguar._run import DrivenRun
from jaguar._typing import Floats


def make_linear_run(objective: Objective, x0: Floats, region: Region, options: Options) -> DrivenRun:
    if options.method == COORDINATE_NEWTON:
        return NewtonRun(objective, x0, region, options)
    return PaperRun(objective, x0, region, options)
