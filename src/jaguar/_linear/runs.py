"""Chooses the run for a linear objective."""

from jaguar._linear.objective import Objective
from jaguar._linear.paper_run import PaperRun
from jaguar._options import Options
from jaguar._region import Region
from jaguar._run import DrivenRun
from jaguar._typing import Floats


def make_linear_run(objective: Objective, x0: Floats, region: Region, options: Options) -> DrivenRun:
    return PaperRun(objective, x0, region, options)
