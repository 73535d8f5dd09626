"""How many threads to use."""

import os

from jaguar._base import checks


def available_cores() -> int:
    return (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()) or 1


def thread_count(n_jobs: int | None) -> int:
    """None and -1 mean one for each core."""
    return available_cores() if n_jobs in (None, -1) else checks.integer("n_jobs", n_jobs, 1)
