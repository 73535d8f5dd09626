"""What a call of a black box costs beyond the function itself, and what workers gain."""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from common import best_time, print_table
from distributed import Client, LocalCluster

import jaguar

SIZE = 100
CENTRE = np.linspace(-1, 1, SIZE)
SLEEP = 0.05
WORKERS = 8
METHODS = {
    "gradient-descent": None,
    "frank-wolfe": jaguar.L2Ball(),
    "stochastic-frank-wolfe": jaguar.Simplex(),
    "coordinate-newton": None,
}


def bowl(x):
    shift = x - CENTRE[: x.size]
    return float(shift @ shift)


def slow(x):
    time.sleep(SLEEP)
    return bowl(x) + float(np.cos(x.cumsum()).sum())


def overhead(method, constraint, calls=20_000):
    """Microseconds for each call."""
    x0 = np.full(SIZE, 1 / SIZE)
    run = partial(
        jaguar.minimize, bowl, x0, method=method, constraint=constraint, max_evals=calls, tol=0, seed=0
    )
    calls = run().nfev
    repeats = 3 if method == "coordinate-newton" else 15
    return 1e6 * (best_time(run, repeats) - best_time(lambda: [bowl(x0) for _ in range(calls)], 15)) / calls


def call_rate(method, workers, calls, batch=WORKERS):
    """Calls per second of a whole run, the start of any processes and the calibration included."""
    start = time.perf_counter()
    result = jaguar.minimize(
        slow, np.zeros(20), method=method, batch=batch, workers=workers, max_evals=calls, tol=0, seed=0
    )
    return result.nfev / (time.perf_counter() - start)


def speed_ups(pools):
    for method in ("coordinate-newton", "gradient-descent"):
        alone = call_rate(method, None, 60)
        rates = [call_rate(method, workers, 800) for workers in pools]
        rates.append(call_rate(method, pools[-1], 800, 2 * WORKERS))
        yield method, alone, *(rate / alone for rate in rates)


def main():
    print_table(
        ["method", f"µs per call at d = {SIZE}"], ((name, overhead(name, c)) for name, c in METHODS.items())
    )
    print(f"A function that sleeps {SLEEP:g} s: the gain in calls per second from {WORKERS} workers\n")
    with (
        ThreadPoolExecutor(WORKERS) as threads,
        LocalCluster(
            n_workers=2, threads_per_worker=WORKERS // 2, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster) as client,
    ):
        print_table(
            ["method", "calls/s alone", "processes", "threads", "Dask", "Dask, twice the batch"],
            speed_ups([WORKERS, threads, client]),
        )


if __name__ == "__main__":
    main()
