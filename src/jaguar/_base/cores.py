"""How many threads to use."""

import math
import os
from functools import cache
from pathlib import Path

from jaguar._base import cgroups, checks


def available_cores(process: Path = cgroups.PROCESS) -> int:
    """Those that the process may run on, within its container's quota of processor time."""
    cores = (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()) or 1
    return math.ceil(min(cores, _quota(process)))


def thread_count(n_jobs: int | None) -> int:
    """None and -1 mean one for each core."""
    return available_cores() if n_jobs in (None, -1) else checks.integer("n_jobs", n_jobs, 1)


@cache  # A small fit would notice the time that it takes to read.
def _quota(process: Path) -> float:
    return min(cgroups.cpu_limits(process), default=math.inf)
