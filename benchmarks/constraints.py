"""The corrective step, linear constraints and feasible probes, beside the paper's method, copt and SLSQP."""

import contextlib
import io
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from common import argument_parser, best_time, binary_task, print_table
from scipy import optimize, special
from threadpoolctl import threadpool_limits

import jaguar

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from convex_sets import KOfThem, KSparse, Ordered, random_rows, smooth_function

ALPHA, ACCURACY, COPT_SECONDS = 1e-4, 1e-6, 1.0
SETS = {"L3 ball": jaguar.LpBall(3), "ordered": Ordered(), "10-sparse": KSparse(10)}


def logistic(X, y):
    """The objective and its true gradient, without an intercept."""
    transposed = X.T.tocsr()

    def value_and_gradient(w):
        margins = y * (X @ w)
        value = np.logaddexp(0, -margins).mean() + ALPHA * (w @ w) / 2
        return value, transposed @ (-y * special.expit(-margins)) / y.size + ALPHA * w

    return value_and_gradient


def timed_fit(X, y, repeats=3, **options):
    models = []
    options = {"alpha": ALPHA, "seed": 0, "n_jobs": 1} | options
    seconds = best_time(lambda: models.append(jaguar.fit(X, y, **options)), repeats)
    return seconds, models[-1]


def run_copt(objective, size, constraint, variant, goal):
    """Seconds and the value reached, with backtracking steps. It stops at the goal or the time limit."""
    import copt

    def vanilla(u, x, _):
        return constraint.lmo(-u) - x, None, None, 1.0

    def pairwise(u, x, weights):
        names = [name for name, weight in weights.items() if weight > 0]
        away = names[np.argmin(np.frombuffer(b"".join(names)).reshape(-1, size) @ u)]
        toward = constraint.lmo(-u)
        return toward - np.frombuffer(away), toward.tobytes(), away, weights[away]

    def goes_on(state):
        return bool(state["f_t"] > goal and time.perf_counter() - start < COPT_SECONDS)

    start = time.perf_counter()
    x0 = constraint.lmo(objective(np.zeros(size))[1])
    lmo, options = vanilla if variant == "vanilla" else pairwise, {"max_iter": 10**7, "callback": goes_on}
    with contextlib.redirect_stdout(io.StringIO()):
        x = copt.minimize_frank_wolfe(objective, x0, lmo, x0.tobytes(), variant, jac=True, **options).x
    return time.perf_counter() - start, objective(x)[0]


def corrective_row(X, y, constraint):
    """Errors are measured from a value that the true gradient's Frank-Wolfe gap puts below the optimum."""
    objective, options = logistic(X, y), {"constraint": constraint, "fit_intercept": False}
    best = timed_fit(X, y, 1, tol=1e-12, **options)[1].coef[0]
    value, gradient = objective(best)
    least = value - gradient @ (best - constraint.lmo(gradient))
    scale = np.log(2) - least
    fits = [timed_fit(X, y, tol=ACCURACY, **options)]
    fits.append(timed_fit(X, y, 1, tol=ACCURACY, method="frank-wolfe", **options))
    runs = [(seconds, objective(model.coef[0])[0]) for seconds, model in fits]
    goal = least + ACCURACY * scale
    peers = [
        run_copt(objective, X.shape[1], constraint, variant, goal) for variant in ("vanilla", "pairwise")
    ]
    runs.append(min(peers, key=lambda run: (max(run[1], goal), run[0])))
    cells = [f"{seconds:.3f} s, {(value - least) / scale:.0e}" for seconds, value in runs]
    return [*cells, runs[0][0] / runs[1][0], runs[0][0] / runs[2][0]]


def corrective(folder):
    tasks = {name: binary_task(folder, name) for name in ("mushrooms", "a9a")}
    print_table(
        ["Data", "Set", "Corrective", "The paper's", "copt", "Time / the paper's", "Time / copt's"],
        ([name, kind, *corrective_row(*tasks[name], SETS[kind])] for name in tasks for kind in SETS),
    )


def slsqp_row(X, y, rows):
    objective, start = logistic(X, y), time.perf_counter()
    kinds = rows.lb == rows.ub, rows.lb < rows.ub
    limits = [optimize.LinearConstraint(rows.A[at], rows.lb[at], rows.ub[at]) for at in kinds if at.any()]
    options = {"jac": True, "constraints": limits, "options": {"ftol": 1e-12, "maxiter": 2000}}
    peer = optimize.minimize(objective, np.zeros(X.shape[1]), method="SLSQP", **options)
    peer_seconds = time.perf_counter() - start
    seconds, model = timed_fit(X, y, 1, constraint=rows, fit_intercept=False)
    images = rows.A @ model.coef[0]
    miss = max((rows.lb - images).max(), (images - rows.ub).max(), 0)
    above = (objective(model.coef[0])[0] - peer.fun) / (np.log(2) - peer.fun)
    return [seconds, peer_seconds, f"{above:.0e}", f"{miss:.0e}"]


def linear(folder):
    X, y = binary_task(folder, "mushrooms")
    print_table(
        ["Rows of A", "Seconds", "SLSQP's seconds", "Error above SLSQP's", "Largest miss"],
        (
            [count, *slsqp_row(X, y, random_rows(count, X.shape[1], np.random.default_rng(0), 3, 0.1)[0])]
            for count in (10, 100, 1000)
        ),
    )
    X, claims = jaguar.load_libsvm(folder / "bemtpl97.svm.bz2")
    insurance = {"loss": "poisson", "offset": np.log(np.loadtxt(folder / "bemtpl97.exposure.txt.bz2"))}
    words, labels = binary_task(folder, "news20")
    commonest = np.argsort(-words.getnnz(axis=0), kind="stable")[:30]
    cases = [
        ("bemtpl97, Poisson; 23 bonus-malus levels", X, claims, range(23), insurance),
        ("news20, logistic; the 30 commonest words", words, labels, commonest, {}),
    ]
    rows = []
    for name, X, y, indices, options in cases:
        free, ordered = (
            timed_fit(X, y, constraint=c, **options)[0] for c in (None, jaguar.Monotone(indices))
        )
        rows.append([name, free, ordered, ordered / free])
    print_table(["Coefficients in order", "Free, seconds", "In order", "Ratio"], rows)


def calls_needed(constraint, x0, seed):
    """Calls until the run's point is within 1e-5 of the optimum, with free and with feasible probes."""
    f, _ = smooth_function(x0.size, np.random.default_rng(seed))
    traces = [
        jaguar.minimize(f, x0, constraint=constraint, keep_feasible=keep, seed=seed).trace
        for keep in (False, True)
    ]
    least = min(trace.fun[-1] for trace in traces)
    return [trace.nfev[trace.fun - least <= 1e-5 * (f(x0) - least)].min(initial=10**6) for trace in traces]


def callables(_, size=60):
    zero, (rows, inside) = np.zeros(size), random_rows(size // 2, size, np.random.default_rng(0), 2)
    cases = {name: (constraint, zero) for name, constraint in SETS.items()} | {
        "3 of 60": (KOfThem(3), zero + 3 / size),
        "simplex": (jaguar.Simplex(), zero + 1 / size),
        "L1 ball": (jaguar.L1Ball(3), zero),
        "L2 ball": (jaguar.L2Ball(2), zero),
        "Monotone": (jaguar.Monotone(range(size)), zero),
        "30 rows of A": (rows, inside),
    }
    table = []
    for name, case in cases.items():
        calls = np.array([calls_needed(*case, seed) for seed in (1, 2, 3)]) / size
        table.append([name, *calls.max(axis=0), (calls[:, 1] / calls[:, 0]).max()])
    print_table(["Set", "Calls / d", "With keep_feasible", "Largest ratio"], table)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (corrective, linear, callables)}
    parser = argument_parser(__doc__)
    parser.add_argument("--only", choices=parts)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jaguar.ConvergenceWarning)
    with threadpool_limits(1):
        for name, part in parts.items():
            if arguments.only in (None, name):
                part(arguments.data)
