"""The time of a whole fit, from CSR, beside other solvers: C = 1, one core."""

import time
import tracemalloc
import warnings
from collections import defaultdict
from functools import partial

import numpy as np
import peers
from common import argument_parser, best_time, binary_task, print_table, text_like
from threadpoolctl import threadpool_limits

import jaguar

DATA_SETS = ["mushrooms", "a9a", "news20", "imdb_tfidf", "20ng_tfidf_bigram", "mnist.t"]
TOLERANCES = 10.0 ** -np.arange(0.5, 12.5, 0.5)
PRIMAL = "LIBLINEAR primal"
# The rows and features of generated data, from its non-zeros.
SHAPES = {
    "100 in a row, as many features as rows": lambda entries: (entries // 100, entries // 100),
    "50 in a row, 100,000 features": lambda entries: (entries // 50, 100_000),
    "20 in a row, a feature for ten rows": lambda entries: (entries // 20, entries // 200),
}


def ours(X, y, tol, task):
    model = jaguar.fit(X, y, task.loss, tol=tol, seed=0, constraint=task.constraint, **task.settings(y.size))
    return np.append(model.coef, model.intercept) if task.intercept else model.coef[0]


def time_to_error(solve, error_of, goal, limit):
    """The best time at the loosest tolerance that reaches the goal; infinite if that takes over `limit`."""

    def attempt(tol):
        start = time.perf_counter()
        w = solve(tol)
        return error_of(w) <= goal, time.perf_counter() - start

    for coarse in range(1, TOLERANCES.size, 2):
        is_reached, seconds = attempt(TOLERANCES[coarse])
        if is_reached:
            tol = TOLERANCES[coarse - 1] if attempt(TOLERANCES[coarse - 1])[0] else TOLERANCES[coarse]
            return best_time(lambda tol=tol: solve(tol), 5 if seconds < 0.3 else 2 if seconds < 3 else 1)
        if seconds > limit:
            break
    return np.inf


def relative_error(problem, best, w):
    return (problem(w) - best) / (problem(0 * w) - best)


def race(X, y, task, limit):
    problem = jaguar.LinearProblem(X, y, task.loss, **task.settings(y.size))
    best = problem(ours(X, y, task.goal * (1e-5 if task.loss == "logistic" else 1e-2), task))

    def error_of(w):
        error = relative_error(problem, best, w)
        assert error > -task.goal / 10, "a solver went below the supposed optimum"
        return error

    times = {}
    for name, solve in ({"jaguar": ours} | peers.solvers_for(task)).items():
        solve(X[::50], y[::50], 0.1, task)  # compiles skglm
        times[name] = time_to_error(partial(solve, X, y, task=task), error_of, task.goal, limit)
    return times


def compare(title, tasks, arguments):
    results = {}
    for name in arguments.sets:
        X, y = binary_task(arguments.data, name)
        results |= {(name, label): race(X, y, task, arguments.limit) for label, task in tasks.items()}
    solvers = list(dict.fromkeys(solver for times in results.values() for solver in times))
    table, to_primal, to_fastest = [], [], []
    for (name, label), times in results.items():
        to_fastest.append(times["jaguar"] / min(list(times.values())[1:]))
        to_primal.append(times["jaguar"] / times.get(PRIMAL, np.nan))
        cells = [times.get(solver, "") for solver in solvers]
        table.append(
            [name, label, *("not reached" if cell == np.inf else cell for cell in cells), to_fastest[-1]]
        )
    print(f"{title}, in seconds\n")
    print_table(["data", "case", *solvers, "jaguar / fastest peer"], table)
    for peer, ratios in ((PRIMAL, to_primal), ("the fastest peer", to_fastest)):
        if ratios := [ratio for ratio in ratios if ratio > 0]:
            mean = np.exp(np.mean(np.log(ratios)))
            print(
                f"Against {peer}, {len(ratios)} cases: geometric mean {mean:.2f}, worst {max(ratios):.2f}\n"
            )


def l1_ball(arguments):
    table = []
    for name in arguments.sets:
        X, y = binary_task(arguments.data, name)
        # The ball holds half the norm of the L1-penalised fit, so it binds on any data.
        radius = np.abs(ours(X, y, 1e-6, peers.Task(l1_ratio=1))).sum() / 2
        task, problem = peers.Task(constraint=jaguar.L1Ball(radius)), jaguar.LinearProblem(X, y, alpha=0)
        solve = partial(ours, X, y, task=task)
        best = problem(solve(1e-11))
        error_of = partial(relative_error, problem, best)
        seconds, values = peers.frank_wolfe_trace(X, y, radius, 2 * arguments.limit)
        errors = (values - best) / (np.log(2) - best)
        times = [time_to_error(solve, error_of, goal, arguments.limit) for goal in (1e-3, 1e-6)]
        table.append([name, *times, next(iter(seconds[errors <= 1e-3]), "not reached"), errors.min()])
    print("Logistic loss on an L1 ball, in seconds\n")
    last = f"copt's error after {2 * arguments.limit:g} s"
    print_table(["data", "jaguar to 1e-3", "jaguar to 1e-6", "copt to 1e-3", last], table)


def numpy_loss(arguments):
    X, y = binary_task(arguments.data, "imdb_tfidf")
    seconds = [
        best_time(lambda loss=loss: jaguar.fit(X, y, loss, seed=0, **peers.Task().settings(y.size)))
        for loss in ("logistic", lambda y, z: np.logaddexp(0, -y * z))
    ]
    print_table(
        ["imdb_tfidf, built-in", "as a NumPy function", "ratio"], [[*seconds, seconds[1] / seconds[0]]]
    )


def scaling(title, shape, turns=5):
    tasks = [text_like(*shape(entries), entries) for entries in (10**7, 10**8)]
    sweeps = defaultdict(list)

    def fit(X, y):
        """Each fit of a size takes the next seed, since the order of a sweep can add or save one."""
        counts = sweeps[X.nnz]
        counts.append(jaguar.fit(X, y, seed=len(counts), **peers.Task().settings(y.size)).n_iter[0])

    def nanoseconds(X, y):
        """For each non-zero, over about a hundred million of them."""
        return np.median([best_time(partial(fit, X, y), 1) for _ in range(10**8 // X.nnz)]) * 1e9 / X.nnz

    # The sizes take turns, so that a slow spell of the machine falls on both.
    times = np.array([[nanoseconds(X, y) for X, y in tasks] for _ in range(turns)])
    table = []
    for (X, y), each in zip(tasks, np.median(times, axis=0), strict=True):
        tracemalloc.start()
        fit(X, y)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        product = best_time(lambda X=X: X.T @ (X @ np.ones(X.shape[1])))
        count = np.mean(sweeps[X.nnz])
        table.append([f"{X.nnz:,}", count, each * X.nnz / 1e9, each, peak / X.nnz, 1e9 * product / X.nnz])
    print(f"Generated data: {title}\n")
    header = ["non-zeros", "mean sweeps", "seconds", "ns for each", "peak bytes for each"]
    print_table([*header, "X.T @ (X @ w), ns for each"], table)
    lowest, median, highest = np.quantile(times[:, 1] / times[:, 0], [0, 0.5, 1])
    print(f"Time for a non-zero, large over small: {median:.2f} ({lowest:.2f} to {highest:.2f})\n")


def penalties(**settings):
    return {"L2": peers.Task(**settings), "L1": peers.Task(l1_ratio=1, **settings)}


def main(arguments):
    if "logistic" in arguments.parts:
        compare("Logistic loss to a relative error of 1e-6", penalties(), arguments)
    if "intercept" in arguments.parts:
        compare("The same with a free intercept", penalties(intercept=True), arguments)
    if "hinge" in arguments.parts:
        compare("Hinge loss to 1e-3", {"L2": peers.Task("hinge", goal=1e-3)}, arguments)
    if "ball" in arguments.parts:
        l1_ball(arguments)
    if "numpy" in arguments.parts:
        numpy_loss(arguments)
    if "scaling" in arguments.parts:
        for title, shape in SHAPES.items():
            scaling(title, shape)


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    parser.add_argument("--sets", nargs="+", default=DATA_SETS)
    parser.add_argument(
        "--parts", nargs="+", default=["logistic", "intercept", "hinge", "ball", "numpy", "scaling"]
    )
    parser.add_argument(
        "--limit", type=float, default=3, help="give up on a solver after a fit of this many seconds"
    )
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        main(parser.parse_args())
