"""Eight workers whose calls take log-normal times, on a simulated clock: asynchronous against batches.

The asynchronous run spends a budget of calls. Runs in batches get the same time, at their best `batch`. A run
on one worker gets the same calls, and shows how useful those were.
"""

import argparse
import heapq
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from common import print_table
from scipy.optimize import rosen

import jaguar

WORKERS, SIGMA, BATCHES = 8, 0.7, (4, 8, 16)
NEGLIGIBLE = 1e-12  # Errors are counted as at least this share of the first.


def ellipsoid(size, condition, rng):
    rows = np.linalg.qr(rng.standard_normal((size, size)))[0] * np.geomspace(condition**-0.5, 1, size)
    return lambda x: float(np.square((x - 1) @ rows).sum())


def robust_fit(size, rng):
    rows = rng.standard_normal((2 * size, size)) * np.geomspace(0.3, 3, size) / size**0.5
    return lambda x: float((np.sqrt(1 + np.square(rows @ (x - 1))) - 1).sum())


def soft_maximum(size, rng):
    rows = rng.standard_normal((2 * size, size))
    return lambda x: float(np.logaddexp.reduce(np.outer([1, -1], rows @ (x - 1)).ravel()) - np.log(4 * size))


def well(size, rng):
    bowl = ellipsoid(size, 30, rng)
    return lambda x: 1 - 1 / (1 + bowl(x))


def absolute_errors(size, rng):
    rows = rng.standard_normal((2 * size, size))
    return lambda x: float(np.abs(rows @ (x - 1)).sum())


def valley(size, rng):
    return rosen


# The function, whose least value is 0, its variables, the calls, and the noise as a share of the first value.
PROBLEMS = [
    (valley, 5, 400, 0),
    (soft_maximum, 10, 400, 0),
    (well, 20, 600, 0),
    (absolute_errors, 6, 400, 0),
    (robust_fit, 60, 1500, 0),
    (robust_fit, 400, 4000, 0),
    (soft_maximum, 6, 500, 0.01),
    (well, 15, 1000, 0.01),
    (robust_fit, 50, 1500, 0.01),
    (robust_fit, 400, 4000, 0.003),
]


def asynchronously(f, x0, calls, seed):
    """The point, the time, and the share of it that the workers were busy."""
    optimizer = jaguar.Optimizer(x0, asynchronous=True, max_evals=calls, seed=seed)
    rng, running, now, busy = np.random.default_rng(seed), [], 0.0, 0.0
    while not optimizer.done or running:
        for point in optimizer.ask(WORKERS - len(running)):
            busy += (seconds := rng.lognormal(0, SIGMA))
            heapq.heappush(running, (now + seconds, point.tolist()))
        now, point = heapq.heappop(running)
        optimizer.tell([f(np.array(point))], points=[point])
    return optimizer.result().x, now, busy / now / WORKERS


def in_batches(f, x0, calls, seed, batch, seconds):
    """The point, the calls made within the time, and the share of it that the workers were busy."""
    optimizer = jaguar.Optimizer(x0, batch=batch, max_evals=calls, seed=seed)
    rng, now, busy = np.random.default_rng(seed), 0.0, 0.0
    while not optimizer.done and now < seconds:
        points, ends = optimizer.ask(), np.zeros(WORKERS)
        for taken in rng.lognormal(0, SIGMA, len(points)):
            ends[ends.argmin()] += taken
        optimizer.tell([f(x) for x in points])
        now, busy = now + ends.max(), busy + ends.sum()
    return optimizer.result().x, optimizer.result().nfev, busy / now / WORKERS


def measure(make, size, calls, noise, seed):
    """The error and the busy share of the asynchronous run and of each batch, and the error on one worker."""
    rng = np.random.default_rng(seed)
    exact, x0 = make(size, rng), np.zeros(size)

    def f(x):
        return exact(x) + noise * exact(x0) * rng.standard_normal()

    def error(x):
        return max(exact(x) / exact(x0), NEGLIGIBLE)

    x, seconds, busy = asynchronously(f, x0, calls, seed)
    found = [(error(x), busy)]
    for batch in BATCHES:
        # The method plans by its budget, so a first run finds the calls that fit into the time.
        fitting = in_batches(f, x0, calls, seed, batch, seconds)[1]
        x, _, busy = in_batches(f, x0, fitting, seed, batch, np.inf)
        found.append((error(x), busy))
    return [*found, (error(jaguar.minimize(f, x0, max_evals=calls, seed=seed).x), 1.0)]


def busy_on_real_workers(workers, median, **options):
    """The share of a run's wall time that its workers sleep, in calls whose median is so many seconds."""
    start = time.perf_counter()
    options |= {"workers": workers, "max_evals": 600, "tol": 0, "history": True}
    result = jaguar.minimize(slow_valley, np.zeros(10), (median,), **options)
    return sum(duration(x, median) for x in result.history.x) / (time.perf_counter() - start) / WORKERS


def duration(x, median):
    return median * np.random.default_rng(x.view(np.uint64)).lognormal(0, SIGMA)


def slow_valley(x, median):
    time.sleep(duration(x, median))
    return rosen(x)


def real_workers(median):
    from distributed import Client

    local = {"n_workers": 1, "threads_per_worker": WORKERS, "processes": False, "dashboard_address": None}
    with ThreadPoolExecutor(WORKERS) as threads, Client(**local) as client:
        kinds = {"Threads": threads, "Processes": WORKERS, "Dask": client}
        rows = [[name, busy_on_real_workers(kind, median, asynchronous=True)] for name, kind in kinds.items()]
        rows.append(["Threads, in batches", busy_on_real_workers(threads, median, batch=WORKERS)])
    print_table(["Workers", "Busy"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument(
        "--real", type=float, metavar="SECONDS", help="use real workers, and this median call"
    )
    arguments = parser.parse_args()
    if arguments.real:
        return real_workers(arguments.real)
    seeds, rows = range(arguments.seeds), []
    warnings.simplefilter("ignore", jaguar.ConvergenceWarning)
    for make, *settings in PROBLEMS:
        ours, *batches, alone = np.median([measure(make, *settings, seed) for seed in seeds], axis=0)
        batches = min(batches, key=lambda found: found[0])
        rows.append([make.__name__, *settings, f"{ours[1]:.0%}", f"{batches[1]:.0%}"])
        rows[-1] += [f"{found[0]:.1e}" for found in (ours, batches, alone)]
    header = ["Busy", "in batches", "Error", "in batches, equal time", "on one worker, equal calls"]
    print_table(["Function", "d", "Calls", "Noise", *header], rows)


if __name__ == "__main__":
    main()
