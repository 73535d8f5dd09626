"""The time of a whole fit, from CSR on one core, over that of the fastest other solver to the same error."""

import itertools
import pickle
import subprocess
import sys
import warnings
from functools import cache

import numpy as np
import peers
from common import argument_parser, binary_task, click_log, print_table
from peers import Task
from threadpoolctl import threadpool_limits

import jaguar

CLASSIFIED = [
    "mushrooms",
    "a9a",
    "mnist.t",
    "news20",
    "imdb_tfidf",
    "20ng_tfidf_bigram",
    "ipinyou",
    "click log",
]
MANY_CLASSES = "news20, 20 classes"
CLASSIFIERS = [("logistic", 0), ("logistic", 1), ("hinge", 0), ("squared_hinge", 0), ("squared_hinge", 1)]
REGRESSIONS = [("insteval", "squared_error"), ("news20", "squared_error"), ("bemtpl97", "poisson")]
STRENGTHS = [0.1, 1.0, 10.0, 100.0]
# A ratio counts as no less than this, so a peer need not be followed for longer.
LEAST_RATIO = 0.1


def cases(is_whole):
    """Each data set, loss and penalty. Unless the grid `is_whole`, C and the intercept take turns."""
    pairs = [(name, *kind) for name in CLASSIFIED for kind in CLASSIFIERS]
    pairs += [(name, loss, l1_ratio) for name, loss in REGRESSIONS for l1_ratio in (0, 1, 0, 1)]
    settings = list(itertools.product([True, False], STRENGTHS))
    chosen = [
        (name, Task(loss, l1_ratio, C, intercept))
        for number, (name, loss, l1_ratio) in enumerate(pairs)
        for intercept, C in (settings if is_whole else [settings[3 * number % len(settings)]])
    ]
    # The cases in which the dual solvers and conjugate gradients of others are at their best.
    chosen += [(name, Task("hinge")) for name in ("news20", "ipinyou", "imdb_tfidf", MANY_CLASSES)]
    chosen += [("news20", Task("squared_hinge")), ("news20", Task()), ("click log", Task())]
    chosen += [("insteval", Task("squared_error", 0, 0.1, True))]
    return sorted(set(chosen))


@cache
def load(folder, name):
    if name == "click log":
        return click_log(3_000_000)
    if name in CLASSIFIED:
        return binary_task(folder, name)
    X, y = jaguar.load_libsvm(folder / f"{name.split(',')[0]}.svm.bz2")
    return (load(folder, "news20")[0] if name == MANY_CLASSES else X), y


def fit(X, y, tol, task, **options):
    return jaguar.fit(X, y, task.loss, tol=tol, seed=0, **task.settings(y.size), **options)


def ours(X, y, tol, task):
    model = fit(X, y, tol, task)
    return np.squeeze(np.c_[model.coef, model.intercept].T if task.intercept else model.coef.T)


def span_of(X, y, task, limit):
    """The objective at the optimum, and at the cold start, which has the best intercept if there is one."""
    best, cold = (
        fit(X, y, task.goal / 30, task, max_time=2 * limit),
        fit(np.zeros((y.size, 1)), y, None, task),
    )
    return float(best.objective.sum()), float(cold.objective.sum())


def time_peer(name, solve, X, y, task, span, limit, adelie):
    if name != "adelie":
        peers.warm_up(solve, task)
        return peers.seconds_to_reach(solve, X, y, task, span, limit)
    arrays = [(array.tobytes(), array.dtype.str) for array in (X.data, X.indices, X.indptr, y)]
    trial = pickle.dumps((arrays, X.shape, tuple(task), span, limit))
    return float(
        subprocess.run([adelie, peers.__file__], input=trial, stdout=subprocess.PIPE, check=True).stdout
    )


def race(X, y, task, arguments):
    """Our seconds, the fastest peer and its seconds. A peer is stopped once it cannot be the fastest."""
    span = span_of(X, y, task, arguments.limit)
    own = peers.seconds_to_reach(ours, X, y, task, span, arguments.limit)
    fastest, least, classes = "none", np.inf, np.unique(y).size if task.loss == "hinge" else 2
    for name, solve in peers.solvers_for(task, X.shape[1], classes).items():
        if name != "adelie" or arguments.adelie:
            limit = min(own / LEAST_RATIO, least, arguments.limit)
            seconds = time_peer(name, solve, X, y, task, span, limit, arguments.adelie)
            fastest, least = min((fastest, least), (name, seconds), key=lambda entry: entry[1])
    return own, fastest, least


def ratio_of(own, least, limit):
    """If no peer arrived, its time is taken to be the limit that it had."""
    return max(own / (least if least < np.inf else min(own / LEAST_RATIO, limit)), LEAST_RATIO)


def plot(results, path):
    import matplotlib.pyplot as plt

    names = list(dict.fromkeys(name for name, _, _ in results))
    figure, axes = plt.subplots(figsize=(8, 0.42 * len(names) + 1.6), layout="constrained")
    for number, loss in enumerate(peers.LOSSES):
        for l1_ratio, marker in enumerate("ox"):
            points = [
                (ratio, names.index(name) + (number - 2) / 9)
                for name, task, ratio in results
                if task[:2] == (loss, l1_ratio)
            ]
            if points:
                label = f"{loss.replace('_', ' ')}, {'L1' if l1_ratio else 'ridge'}"
                axes.plot(*np.transpose(points), marker, color=f"C{number}", label=label)
    axes.axvline(1, color="black", linewidth=1)
    axes.set(
        xscale="log",
        yticks=range(len(names)),
        yticklabels=names,
        xlabel="jaguar's time over the fastest peer's",
    )
    axes.set_xticks([0.1, 0.2, 0.5, 1, 2], ["0.1 or less", "0.2", "0.5", "1", "2"])
    axes.set_xticks([], minor=True)
    axes.grid(axis="y", alpha=0.3)
    axes.invert_yaxis()
    figure.legend(loc="outside lower center", ncols=5, frameon=False, fontsize="small")
    figure.savefig(path, dpi=110)


def main(arguments):
    results = []

    def rows():
        for name, task in cases(arguments.all):
            if not arguments.sets or name in arguments.sets:
                own, fastest, least = race(*load(arguments.data, name), task, arguments)
                ratio = ratio_of(own, least, arguments.limit) if min(own, least) < np.inf else np.nan
                results.append((name, task, ratio))
                yield [
                    name,
                    task.loss,
                    ["ridge", "L1"][task.l1_ratio],
                    task.C,
                    ["no", "yes"][task.intercept],
                    own,
                    fastest,
                    least,
                    ratio,
                ]

    print_table(
        ["data", "loss", "penalty", "C", "intercept", "jaguar, s", "fastest peer", "its s", "ratio"], rows()
    )
    ratios = np.array([ratio for _, _, ratio in results if not np.isnan(ratio)])
    print(f"{ratios.size} of {len(results)} cases were solved by someone.", end=" ")
    mean = np.exp(np.log(ratios).mean())
    print(f"Geometric mean {mean:.2f}, worst {ratios.max():.2f}, {(ratios > 1).sum()} lost.")
    if arguments.plot:
        plot(results, arguments.plot)


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    parser.add_argument("--sets", nargs="+", help="only these data sets")
    parser.add_argument("--all", action="store_true", help="every C, with and without an intercept")
    parser.add_argument("--limit", type=float, default=10, help="give up after a fit of this many seconds")
    parser.add_argument(
        "--adelie", metavar="PYTHON", help="an interpreter that has adelie, which needs NumPy 1"
    )
    parser.add_argument("--plot", metavar="FILE")
    if sys.platform == "win32":
        parser.error("this benchmark forks a process for each solver")
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        main(parser.parse_args())
