"""What a step of the paper's methods costs on a LinearProblem: logistic loss, no noise, one core."""

import time
import tracemalloc

import numpy as np
from common import argument_parser, best_time, binary_task, print_table, text_like
from threadpoolctl import threadpool_limits

import jaguar

DATA_SETS = ["news20", "imdb_tfidf", "20ng_tfidf_bigram", "mnist"]
TURNS = 5
SETS = {"simplex": jaguar.Simplex(50), "L1 ball": jaguar.L1Ball(50), "L2 ball": jaguar.L2Ball(50)}
CASES = {"gradient descent": {"method": "gradient-descent"}}
for label, method in (("Frank-Wolfe", "frank-wolfe"), ("stochastic", "stochastic-frank-wolfe")):
    CASES |= {f"{label}, {name}": {"method": method, "constraint": shape} for name, shape in SETS.items()}


def sweep_seconds(problem, d, options, sweeps=4):
    """The time of d steps, after the set-up and the sweep that fills the memory. The stopping test is on."""
    seconds = jaguar.minimize(problem, max_iter=sweeps * d, tol=1e-12, seed=0, **options).trace.seconds
    return (seconds[-1] - seconds[1]) / sweeps


def product_seconds(X):
    w = np.ones(X.shape[1])
    return np.median([best_time(lambda: X.T @ (X @ w), 1) for _ in range(5)])


def numpy_step_seconds(X, y, alpha=1e-4, tau=1e-4, steps=10):
    """Algorithm 4 as one would first write it, with two evaluations of f for each step."""

    def f(w):
        return np.logaddexp(0, -y * (X @ w)).mean() + alpha / 2 * (w @ w)

    d = X.shape[1]
    w, h = np.zeros(d), np.zeros(d)
    start = time.perf_counter()
    for i in np.random.default_rng(0).integers(d, size=steps):
        shift = np.zeros(d)
        shift[i] = tau
        h[i] = (f(w + shift) - f(w - shift)) / (2 * tau)
        w -= h / (4 * d)
    return (time.perf_counter() - start) / steps


def real_data(folder, names):
    ratios, rates = {}, []
    for name in names:
        X, y = binary_task(folder, name)
        problem, d = jaguar.LinearProblem(X, y), X.shape[1]
        seconds = {}
        for case, options in CASES.items():
            # The two take turns, so that a slow spell of the machine falls on both.
            turns = np.array([(sweep_seconds(problem, d, options), product_seconds(X)) for _ in range(TURNS)])
            seconds[case], ratios[case, name] = np.median(turns[:, 0]), np.median(turns[:, 0] / turns[:, 1])
        ours, plain = d / seconds["gradient descent"], 1 / numpy_step_seconds(X, y)
        rates.append([name, f"{ours:,.0f}", f"{plain:,.0f}", f"{ours / plain:,.0f}"])
    print("d steps, in units of SciPy's X.T @ (X @ w)\n")
    print_table(["method", *names], [[case, *(f"{ratios[case, n]:.2f}" for n in names)] for case in CASES])
    print("Steps per second of gradient descent\n")
    print_table(["data", "jaguar", "plain NumPy", "ratio"], rates)


def scaling():
    """Ten times the rows and the columns, with 20 entries in each column."""
    sizes, nanoseconds = [2_000, 20_000, 200_000], {}
    for rows in sizes:
        X, y = text_like(rows, 5 * rows, 100 * rows, skew=0)
        problem = jaguar.LinearProblem(X, y)
        for case, options in CASES.items():
            sweeps = max(3, 200_000 // rows)
            nanoseconds[case, rows] = (
                1e9 * min(sweep_seconds(problem, 5 * rows, options, sweeps) for _ in range(2)) / (5 * rows)
            )
    print("Nanoseconds for a step, with 20 entries in a column\n")
    header = ["method", *(f"{rows:,} × {5 * rows:,}" for rows in sizes)]
    print_table(header, [[case, *(f"{nanoseconds[case, rows]:.0f}" for rows in sizes)] for case in CASES])


def memory(folder, names):
    table = []
    for name in names:
        X, y = binary_task(folder, name)
        tracemalloc.start()
        jaguar.minimize(jaguar.LinearProblem(X, y), max_iter=X.shape[1], **CASES["stochastic, L2 ball"])
        peak, copy = tracemalloc.get_traced_memory()[1], 12 * X.nnz
        tracemalloc.stop()
        table.append([name, f"{peak / 1e6:.0f}", f"{copy / 1e6:.0f}", f"{(peak - copy) / sum(X.shape):.0f}"])
    print("Peak memory beyond the caller's matrix, for the stochastic method on the L2 ball\n")
    print_table(["data", "peak, MB", "the copy by columns, MB", "the rest, bytes per row or column"], table)


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    parser.add_argument("--sets", nargs="+", default=DATA_SETS)
    parser.add_argument("--parts", nargs="+", default=["real", "scaling", "memory"])
    arguments = parser.parse_args()
    with threadpool_limits(1):
        if "real" in arguments.parts:
            real_data(arguments.data, arguments.sets)
        if "scaling" in arguments.parts:
            scaling()
        if "memory" in arguments.parts:
            memory(arguments.data, arguments.sets)
