"""One large fit: its time in SciPy's products, and what size, threads, hashing and a NumPy loss do to it."""

import tracemalloc
import warnings
from functools import partial

import numpy as np
from common import argument_parser, best_time, binary_task, click_log, dense_table, print_table
from scipy import sparse
from sklearn import svm
from threadpoolctl import threadpool_limits

import jaguar

HASHED_COLUMNS = 1 << 24


def fit(X, y, loss="logistic", n_jobs=1):
    """With C = 1 and an intercept, to a proven relative error of 1e-6."""
    model = jaguar.fit(X, y, loss, alpha=1 / y.size, tol=1e-6, n_jobs=n_jobs, seed=0)
    assert model.status == jaguar.Status.CONVERGED


def hashed(X):
    """The same matrix, with its columns at random places among many empty ones."""
    places = np.random.default_rng(0).choice(HASHED_COLUMNS, X.shape[1], replace=False).astype(np.int32)
    wide = sparse.csr_matrix((X.data.copy(), places[X.indices], X.indptr), shape=(X.shape[0], HASHED_COLUMNS))
    wide.sort_indices()
    return wide


def extra_bytes(action):
    tracemalloc.start()
    action()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main(entries, turns):
    (X, y), (small, labels) = click_log(entries), click_log(entries // 10)
    w = np.ones(X.shape[1])
    actions = {
        "product": lambda: X.T @ (X @ w),
        "large": partial(fit, X, y),
        "threads": partial(fit, X, y, n_jobs=2),
        "large hashed": partial(fit, hashed(X), y),
        "small": partial(fit, small, labels),
        "small hashed": partial(fit, hashed(small), labels),
        "function": partial(fit, small, labels, lambda y, z: np.logaddexp(0, -y * z)),
    }
    # They take turns, so that a slow spell of the machine falls on all.
    times = np.min([[best_time(action, 1) for action in actions.values()] for _ in range(turns)], axis=0)
    seconds = dict(zip(actions, times.tolist(), strict=True))
    size = X.data.nbytes + X.indices.nbytes + X.indptr.nbytes
    rows = {
        f"Seconds for {X.nnz:,} entries": seconds["large"],
        "The same in units of `X.T @ (X @ w)`": seconds["large"] / seconds["product"],
        "Time for each entry, over that at a tenth of the size": seconds["large"] / seconds["small"] / 10,
        "Speed on two threads over one": seconds["large"] / seconds["threads"],
        "Hashed over unhashed": seconds["large hashed"] / seconds["large"],
        "The same at a tenth of the size": seconds["small hashed"] / seconds["small"],
        "A NumPy loss over the built-in one, at a tenth of the size": seconds["function"] / seconds["small"],
        "Peak extra memory, over the matrix's size": extra_bytes(actions["large"]) / size,
    }
    print_table(["A generated click log", "measured"], rows.items())


def dense(turns):
    rows = []
    for shape, kind in [((1_000_000, 28), np.float64), ((60_000, 512), np.float32)]:
        X, y = dense_table(*shape, kind)
        for order in "CF":
            action = partial(fit, np.asarray(X, order=order), y > 0)
            one, two = (best_time(partial(action, n_jobs=count), turns) for count in (1, 2))
            rows.append(
                [
                    f"{shape[0]:,} × {shape[1]}, {X.dtype}, {order}",
                    one,
                    one / two,
                    extra_bytes(action) / X.nbytes,
                ]
            )
    print_table(["A generated array", "seconds", "two threads over one", "extra memory over its size"], rows)


def rare_class(folder):
    """The hinge with an intercept, at each solver's defaults. LinearSVC stops at its limit of passes."""
    (X, y), rows = binary_task(folder, "ipinyou"), []
    for C in (0.1, 1.0, 10.0):
        own = best_time(partial(jaguar.fit, X, y, "hinge", alpha=1 / (C * y.size)), 1)
        other = best_time(partial(svm.LinearSVC(loss="hinge", C=C, random_state=0).fit, X, y), 1)
        rows.append([C, own, other, own / other])
    print_table(["The hinge on ipinyou: C", "jaguar, s", "LinearSVC, s", "ratio"], rows)


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    parser.add_argument("--entries", type=int, default=30_000_000)
    parser.add_argument("--turns", type=int, default=3)
    arguments = parser.parse_args()
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        main(arguments.entries, arguments.turns)
        dense(arguments.turns)
        rare_class(arguments.data)
