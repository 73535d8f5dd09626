"""Runs that save a checkpoint, and a script that kills each of them: killed_runs.py FOLDER."""

import itertools
import os
import signal
import sys
import time

import numpy as np
from black_boxes import METHODS, START, rough, settings

import jaguar

NAMES = [*METHODS, *(f"linear-{method}" for method in METHODS if method != "coordinate-newton")]
KILLS = [*((name, "running") for name in NAMES), ("coordinate-newton", "saving")]


def linear_problem(noise=None):
    # Whole numbers, so that the data is the same on every processor and NumPy.
    X = (np.arange(120).reshape(30, 4) ** 2 % 7 - 2.0) * (np.arange(120).reshape(30, 4) % 3 > 0)
    return jaguar.LinearProblem(X, X @ [1, 2, -1, 1] + np.arange(30) % 5 > 2, alpha=0.1, noise=noise)


def run(name, **options):
    method = name.removeprefix("linear-")
    if method == name:
        return jaguar.minimize(rough, START, **settings(method, max_evals=600, tol=0) | options)
    problem = linear_problem(jaguar.Gaussian(1e-3))
    return jaguar.minimize(problem, **settings(method, max_evals=2000, tol=0) | options)


def kill_at(count):
    """A function that kills this process when it is called for that time."""
    calls = itertools.count(1)
    return lambda *_: next(calls) == count and os.kill(os.getpid(), signal.SIGKILL)


def main(folder):
    """Each run dies in a fork, which spares it the imports. Prints the signals that ended them."""
    # On a clock that stands still a save takes no time, so one is always due.
    time.perf_counter = lambda: 0.0
    for name, when in KILLS:
        if not os.fork():
            if when == "saving":
                os.fsync = kill_at(25)
            callback = kill_at(11) if when == "running" else lambda x: None
            run(name, checkpoint=os.path.join(folder, f"{name} {when}"), callback=callback)
            os._exit(0)
        print(os.waitstatus_to_exitcode(os.wait()[1]), flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
