"""Races a whole fit against the fastest other solver to the same error, in processor time on one core."""

import argparse
import itertools
import json
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import peers
from common import print_table
from threadpoolctl import threadpool_limits

import jaguar

# A ratio counts as no less than this, so a peer need not be followed for longer.
LEAST_RATIO = 0.1


def argument_parser(description, make=argparse.ArgumentParser):
    parser = make(description=description)
    parser.add_argument("--limit", type=float, default=5, help="give up after a fit of this many seconds")
    parser.add_argument("--adelie", metavar="PYTHON", help="an interpreter with adelie, which needs NumPy 1")
    parser.add_argument(
        "--cache",
        type=Path,
        help="a folder that keeps each optimum and the fastest peers' tolerances. Their times are taken anew",
    )
    parser.add_argument("--plot", metavar="FILE")
    if sys.platform == "win32":
        parser.error("this benchmark forks a process for each solver")
    return parser


def fit(X, y, tol, task, **options):
    return jaguar.fit(X, y, task.loss, tol=tol, seed=0, n_jobs=1, **task.settings(y.size), **options)


def ours(X, y, tol, task):
    model = fit(X, y, tol, task)
    return np.squeeze(np.c_[model.coef, model.intercept].T if task.intercept else model.coef.T)


def span_of(X, y, task, limit):
    """The objective at the optimum, and at the cold start, which has the best intercept if there is one."""
    best = fit(X, y, task.goal(X) / 100, task, max_time=20 * limit)
    return float(best.objective.sum()), float(fit(np.zeros((y.size, 1)), y, None, task).objective.sum())


def time_peer(name, trial, adelie):
    if name == "adelie":
        command = [adelie, peers.__file__]
        return pickle.loads(subprocess.run(command, input=trial.pack(), stdout=subprocess.PIPE).stdout)
    solve = trial.solvers()[name]
    peers.warm_up(solve, trial)
    return trial.seconds_to_reach(solve)


def race(X, y, task, known, arguments):
    """Our seconds, and each peer's that arrived. One is stopped once it cannot be the fastest.

    `known` holds what an earlier race found of the optimum and the tolerances, and is filled in.
    """
    known["span"] = known.get("span") or span_of(X, y, task, arguments.limit)
    trial, times = peers.Trial(X, y, task, known["span"], arguments.limit), {}
    own, _ = trial.seconds_to_reach(ours)
    for name, rung in known.get("rungs", dict.fromkeys(trial.solvers())).items():
        if name != "adelie" or arguments.adelie:
            limit = min(own / LEAST_RATIO, arguments.limit, *(seconds for seconds, _ in times.values()))
            limit = limit if rung is None else arguments.limit
            times[name] = time_peer(name, trial._replace(limit=limit, rung=rung), arguments.adelie)
    arrived = sorted((*result, name) for name, result in times.items() if result[0] < np.inf)
    known["rungs"] = {name: rung for seconds, rung, name in arrived if seconds <= 1.5 * arrived[0][0]}
    return own, {name: seconds for seconds, _, name in arrived}


def run(cases, arguments):
    """Races each (name, X, y, task), prints a table, and returns each (name, task, entries, ratio)."""
    results = []

    def rows():
        for name, X, y, task in cases:
            path = arguments.cache and arguments.cache / "".join(filter(str.isalnum, f"{name}{task}"))
            known = json.loads(path.read_text()) if path and path.exists() else {}
            own, others = race(X, y, task, known, arguments)
            # If no peer arrived, its time is taken to be the limit that it had.
            limit = known.get("seconds", min(own / LEAST_RATIO, arguments.limit))
            fastest, least = next(iter(others.items()), ("none", limit))
            if path:
                path.parent.mkdir(exist_ok=True)
                path.write_text(json.dumps(known | {"seconds": least}))
            ratio = max(min(own, 2 * arguments.limit) / least, LEAST_RATIO)
            results.append((name, task, X.size, ratio if others or own < np.inf else np.nan))
            penalty, intercept = ["ridge", "L1"][task.l1_ratio], ["no", "yes"][task.intercept]
            yield [name, task.loss, penalty, task.C, intercept, own, fastest, least, results[-1][-1]]

    header = ["data", "loss", "penalty", "C", "intercept", "jaguar, s", "fastest peer", "its s", "ratio"]
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        print_table(header, rows())
    solved = [(task[:2], size, ratio) for _, task, size, ratio in results if not np.isnan(ratio)]
    groups = {
        f"{loss}, {['ridge', 'L1'][l1]}": [r for kind, _, r in solved if kind == (loss, l1)]
        for (loss, l1), _, _ in sorted(solved)
    }
    for low, high in itertools.pairwise([0, 1e4, 1e5, 1e6, np.inf]):
        groups[f"{low:,.0f} to {high:,.0f} entries"] = [r for _, size, r in solved if low <= size < high]
    groups[f"all, of {len(results)}"] = [ratio for _, _, ratio in solved]
    summary = [
        [title, len(ratios), np.exp(np.log(ratios).mean()), max(ratios), sum(ratio > 1 for ratio in ratios)]
        for title, ratios in groups.items()
        if ratios
    ]
    print_table(["cases", "solved by someone", "geometric mean", "worst", "lost"], summary)
    return results


def plot(results, path):
    """From a list of results for each title."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(8, 4), layout="constrained")
    for (title, cases), marker in zip(results.items(), "ox", strict=False):
        axes.loglog(*np.transpose([case[2:] for case in cases]), marker, label=title)
    axes.axhline(1, color="black", linewidth=1)
    axes.set(xlabel="entries of X", ylabel="jaguar's time over the fastest peer's")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower left")
    figure.savefig(path, dpi=110)
