"""Fits from disk and on a Dask cluster: their rounds, their memory and their time.

The loss is logistic, with C = 1.
An error is (f - f*) / (f(cold start) - f*), with f* from a fit in memory.
"""

import json
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import psutil
from common import argument_parser, binary_task, click_log, print_table
from scipy import sparse, special

import jaguar
from jaguar._linear.forcing import force

TOL = 1e-6
DATA_SETS = ("a9a", "news20", "ipinyou", "imdb_tfidf", "20ng_tfidf_bigram")


def click_file(folder, entries):
    path = folder / f"clicks-{entries}.svm"
    if not path.exists():
        jaguar.save_libsvm(path, *click_log(entries))
    return path, entries // 30


def cold_value(y):
    share = np.mean(y > 0)
    return special.entr([share, 1 - share]).sum()


def rounds(arguments, folder):
    """The rounds until the fit itself stops, the bound's included, and the error that is then left."""
    rows = []
    for name in (*DATA_SETS, "click log, 9M entries"):
        X, y = binary_task(arguments.data, name) if name in DATA_SETS else click_log(9_000_000)
        jaguar.save_libsvm(folder / "rounds.svm", X, y)
        data, row = jaguar.open_libsvm(folder / "rounds.svm"), [name]
        for l1_ratio, tol in ((0.0, TOL), (1.0, 1e-4)):
            settings = {"alpha": 1 / y.size, "l1_ratio": l1_ratio}
            best = jaguar.fit(X, y, tol=tol / 100, **settings).objective[0]
            with force("streamed"):
                model = jaguar.fit(data, tol=tol, **settings)
            row += [model.n_iter[0], max(model.objective[0] - best, 0.0) / (cold_value(y) - best)]
        rows.append(row)
    print_table(["Data", "Ridge to 1e-6: rounds", "Error", "L1 to 1e-4: rounds", "Error"], rows)


def memory(arguments, folder):
    """Each fit runs in a process of its own, from the text."""
    path, rows = click_file(folder, arguments.entries or 200_000_000)
    table = []
    cases = ("In memory", "", 0), ("memory='500MB'", "500MB", 0), ("The same, L1 to 1e-4", "500MB", 1)
    for label, limit, l1_ratio in cases[: 2 + arguments.l1]:
        command = [sys.executable, __file__, "--child", json.dumps([str(path), rows, limit, l1_ratio])]
        seconds, reading, peak, model = json.loads(subprocess.check_output(command))
        table.append([label, seconds, reading, round(peak / 1e6), *model])
    print_table(
        ["Fit", "Seconds", "Reading", "Peak MB, mapped files aside", "Iterations", "Objective"], table
    )


def fit_in_child(path, rows, limit, l1_ratio):
    process, peak = psutil.Process(), [0]

    def watch():
        while True:
            used = process.memory_info()
            peak[0] = max(peak[0], used.rss - getattr(used, "shared", 0))
            time.sleep(0.005)

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    data = (jaguar.open_libsvm(path, memory=limit),) if limit else jaguar.load_libsvm(path)
    if limit:
        data[0].stored()
    reading = time.perf_counter() - start
    model = jaguar.fit(*data, alpha=1 / rows, l1_ratio=l1_ratio, tol=1e-4 if l1_ratio else TOL)
    ending = [int(model.n_iter[0]), f"{model.objective[0]:.8f}"]
    print(json.dumps([time.perf_counter() - start, reading, peak[0], ending]))


@contextmanager
def local_client(workers):
    """One thread on each worker, which has imported what it needs."""
    import distributed

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None, "memory_limit": 0}
    with (
        distributed.LocalCluster(n_workers=workers, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.run(lambda: __import__("jaguar._linear.sharded.cluster") and None)
        yield client


def workers(arguments, folder):
    """From the text. A round's bytes are those that all the workers' sockets carry, both ways."""
    from jaguar._linear.sharded.cluster import ClusterShards

    path, rows = click_file(folder, arguments.entries or 60_000_000)
    table, ask = [], ClusterShards.ask
    for count in (1, 2):
        passes = []

        def timed_ask(shards, question, passes=passes):
            start, sent = time.perf_counter(), psutil.net_io_counters().bytes_sent
            answer = ask(shards, question)
            if any(query.wants_gradient for query in getattr(question, "queries", ())):
                passes.append(
                    (start, time.perf_counter() - start, psutil.net_io_counters().bytes_sent - sent)
                )
            return answer

        with local_client(count) as client, mock.patch.object(ClusterShards, "ask", timed_ask):
            start = time.perf_counter()
            model = jaguar.fit(jaguar.open_libsvm(path), alpha=1 / rows, tol=TOL, workers=client)
            seconds = time.perf_counter() - start
        starts, waits, sizes = np.transpose(passes)
        figures = (
            seconds,
            starts[0] - start,
            np.median(np.diff(starts)),
            np.median(waits),
            np.median(sizes) / 1e6,
        )
        table.append(
            [
                count,
                model.n_features,
                model.n_iter[0],
                *map(float, figures),
                table[0][3] / seconds if table else 1.0,
            ]
        )
    header = [
        "Seconds",
        "Before the first round",
        "A round",
        "Of that, on the cluster",
        "MB in a round",
        "Speed",
    ]
    print_table(["Workers", "Features", "Rounds", *header], table)


class _LateError(Exception):
    pass


def sum_over_blocks(function, w, X, y):
    """ADMM gives one block, and L-BFGS gives Dask arrays."""
    import dask
    import dask.array as da

    if not isinstance(X, da.Array):
        return function(w, X, y)
    blocks = zip(X.to_delayed().ravel(), y.to_delayed(), strict=True)
    parts = [dask.delayed(function)(w.to_delayed()[0], *block) for block in blocks]
    shape = np.shape(function(np.zeros(w.size), sparse.csr_matrix((1, w.size)), np.zeros(1)))
    return da.from_delayed(dask.delayed(sum)(parts), shape, float)


# dask-glm's own logistic family cannot take SciPy's sparse blocks, which are faster than those that it can.
LOGISTIC = SimpleNamespace(
    pointwise_loss=partial(sum_over_blocks, lambda w, X, y: np.logaddexp(0, (1 - 2 * y) * (X @ w)).sum()),
    pointwise_gradient=partial(sum_over_blocks, lambda w, X, y: X.T @ (special.expit(X @ w) - y)),
)


def peer(arguments, folder):
    """From the same persisted Dask arrays, with no intercept, since dask-glm would penalise one.

    Its Newton method and gradient descent take no penalty. A peer's time is that at which it first reaches
    the error, so it pays for no stopping test.
    """
    import dask.array as da
    import distributed
    from dask_glm import algorithms, regularizers

    table = []
    with local_client(2) as client:
        for name in ("a9a", "news20", "click log, 9M entries"):
            X, y = binary_task(arguments.data, name) if name in DATA_SETS else click_log(9_000_000)
            settings, height = {"alpha": 1 / y.size, "fit_intercept": False}, -(-y.size // 2)
            best = jaguar.fit(X, y, tol=TOL / 100, **settings).objective[0]
            arrays = da.from_array(X, (height, -1), asarray=False), da.from_array((y > 0) * 1.0, height)
            distributed.wait(arrays := client.persist(arrays))
            start = time.perf_counter()
            jaguar.fit(*arrays, tol=TOL, workers=client, **settings)
            ours, points = time.perf_counter() - start, []

            def note(w, points=points, ours=ours):
                points.append((time.perf_counter(), w.copy()))
                if points[-1][0] > points[0][0] + arguments.patience * ours:
                    raise _LateError

            class Ridge(regularizers.L2):
                def proximal_operator(self, beta, t):
                    note(beta := super().proximal_operator(beta, t))
                    return beta

            def lbfgs(*given, iprint, solve=algorithms.fmin_l_bfgs_b, **options):
                return solve(*given, callback=note, factr=0, **options)

            row = [name, ours]
            for solver in (algorithms.lbfgs, algorithms.admm):
                points[:] = [(time.perf_counter(), np.zeros(X.shape[1]))]
                options = {"tol": 0, "abstol": 0, "reltol": 0, "max_iter": 10_000, "normalize": False}
                with suppress(_LateError), mock.patch.object(algorithms, "fmin_l_bfgs_b", lbfgs):
                    solver(*arrays, family=LOGISTIC, regularizer=Ridge(), lamduh=1.0, **options)
                values = [np.logaddexp(0, -y * (X @ w)).mean() + w @ w / 2 / y.size for _, w in points]
                errors = (np.array(values) - best) / (np.log(2) - best)
                seconds = points[np.argmax(errors <= TOL) if errors.min() <= TOL else -1][0] - points[0][0]
                row.append(seconds if errors.min() <= TOL else f"{errors.min():.0e} left after {seconds:.3g}")
            reached = [cell for cell in row[2:] if isinstance(cell, float)]
            table.append([*row, ours / min(reached) if reached else f"under {1 / arguments.patience:.2g}"])
    print_table(
        ["Seconds to 1e-6", "jaguar", "dask-glm L-BFGS", "dask-glm ADMM", "Ours over the best"], table
    )


def main():
    if sys.argv[1:2] == ["--child"]:
        return fit_in_child(*json.loads(sys.argv[2]))
    parts = {part.__name__: part for part in (rounds, memory, workers, peer)}
    parser = argument_parser(__doc__)
    parser.add_argument("--only", choices=parts, action="append")
    parser.add_argument(
        "--entries", type=int, help="of the click log (default: 200M for memory, 60M for workers)"
    )
    parser.add_argument("--l1", action="store_true", help="measures the memory of an L1 fit too")
    parser.add_argument(
        "--folder", type=Path, help="keeps the generated files, 7 GB (default: a temporary one)"
    )
    parser.add_argument("--patience", type=float, default=10, help="stops a peer at this many times our time")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "Sending large graph|Dask configuration key")
    with tempfile.TemporaryDirectory() as temporary:
        for name in arguments.only or parts:
            parts[name](arguments, arguments.folder or Path(temporary))


if __name__ == "__main__":
    main()
