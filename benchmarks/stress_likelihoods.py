"""Whether likelihoods reach a local optimum, on seeded problems of random shapes, options and routes."""

import argparse
import sys
import tempfile
import time
import warnings
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from common import print_table

import jaguar
from jaguar._linear.forcing import force

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from likelihood_problems import LIMITS, LOG_LIKELIHOODS, local_optimum, loss_of, save, targets

NAMES = list(LOG_LIKELIHOODS)


def trial(seed, folder):
    """What became of a fit, and its description."""
    rng, name = np.random.default_rng(seed), NAMES[seed % len(NAMES)]
    rows, features = int(rng.choice([120, 400, 4000], p=[0.5, 0.47, 0.03])), int(rng.integers(4, 8))
    X = rng.normal(size=(rows, features)) + rng.choice([0, 3]) * rng.normal(size=(rows, 1))
    X *= rng.random(X.shape) < rng.choice([0.3, 1])
    z = X @ rng.normal(size=features)
    y, limits = targets(name, rng.choice([0.2, 1]) * z / z.std(), rng), rng.choice(list(LIMITS))
    X = X * 10 ** rng.uniform(-1, 1, features)
    settings = {"alpha": 10 ** rng.uniform(-4, -1), "l1_ratio": rng.choice([0, 0.5, 1])}
    if rng.random() < 0.5:
        settings |= {"sample_weight": rng.integers(4, size=rows) / 2, "offset": rng.normal(size=rows) / 5}
    route = (
        rng.choice(["memory", "memory", "streamed", "streamed L-BFGS"]) if limits != "l3 ball" else "memory"
    )
    (arguments, slack), began = LIMITS[limits], time.process_time()
    with ExitStack() as stack:
        data = (X, y) if route == "memory" else (save(folder / f"{seed}.svm", X, y), None)
        if route != "memory":
            stack.enter_context(force(route))
        model = jaguar.fit(*data, loss_of(name), **settings, **arguments)
    seconds = time.process_time() - began
    excess = model.objective[0] - local_optimum(name, X, y, model, slack, **settings)
    if slack is not None and min(np.min(slack(w, np.abs(w))) for w in model.coef) < -1e-11:
        outcome = "infeasible"
    elif model.status != jaguar.Status.CONVERGED:
        outcome = "warning"
    else:
        outcome = "SLSQP found a lower value" if excess > 1e-5 else "success"
    return outcome, seconds, f"{name}, {X.shape}, {limits}, {route}, {excess:.1e}, {model.n_iter[0]} rounds"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=280)
    arguments, outcomes, slowest = parser.parse_args(), Counter(), 0.0
    with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as folder:
        for seed in range(arguments.first, arguments.first + arguments.count):
            outcome, seconds, description = trial(seed, Path(folder))
            outcomes[outcome], slowest = outcomes[outcome] + 1, max(slowest, seconds)
            if outcome != "success" or seconds > 2:
                print(f"seed {seed}: {outcome}, {seconds:.1f} s: {description}", file=sys.stderr)
    print_table(["outcome", "problems"], [*outcomes.items(), ("seconds of the slowest", slowest)])
