"""Processor time of the further models, paths and cross-validation, beside the strongest other solvers.

Each solver gets the loosest tolerance, in steps of √10, at which it meets the goal. All use one thread.
"""

import multiprocessing
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from common import argument_parser, binary_task, print_table
from scipy import sparse, special
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.model_selection import StratifiedKFold
from threadpoolctl import threadpool_limits

import jaguar
from jaguar.sklearn import JaguarClassifierCV

GOAL = 1e-6  # the error in the objective, as a share of the gain from the cold start
SCORE_GOAL = 1e-4  # the error in any fold's held-out loss
REFERENCE_TOL = 1e-10
# A peer may take this many times as long as we do, and no solver more than this many seconds.
PATIENCE, LONGEST = 20, 300
BRIEF = 2  # a time under this many seconds is the best of three


class Timed(NamedTuple):
    answer: Any
    seconds: float


def timed(solve, tol):
    """A solver in another process has timed itself."""
    start = time.process_time()
    answer = solve(tol)
    return answer if isinstance(answer, Timed) else Timed(answer, time.process_time() - start)


def trial(solve, tol, is_accurate, give_up):
    """Whether it meets the goal, and its time. It runs in a fork, which ends after `give_up` seconds."""

    def report():
        signal.setitimer(signal.ITIMER_PROF, give_up)
        answer, seconds = timed(solve, tol)
        signal.setitimer(signal.ITIMER_PROF, 0)
        sender.send((is_accurate(answer), seconds))

    receiver, sender = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.get_context("fork").Process(target=report)
    child.start()
    child.join()
    if child.exitcode not in (0, -signal.SIGPROF):
        raise RuntimeError("a solver failed")
    return (False, np.inf) if child.exitcode else receiver.recv()


def time_to_goal(solve, is_accurate, give_up):
    """Infinite if the solver takes `give_up` seconds without meeting the goal."""
    for digits in range(1, 17):
        tol = 10.0**-digits
        is_met, seconds = trial(solve, tol, is_accurate, give_up)
        if is_met or seconds > give_up:
            is_met_sooner, sooner = (
                trial(solve, tol * 10**0.5, is_accurate, give_up) if digits > 1 else (False, 0)
            )
            if is_met_sooner:
                tol, seconds = tol * 10**0.5, sooner
            elif not is_met:
                break
            return min([seconds, *(timed(solve, tol).seconds for _ in range(2 if seconds < BRIEF else 0))])
    return np.inf


def race(name, ours, peers, is_accurate):
    own, times = time_to_goal(ours, is_accurate, LONGEST), {}
    patience = min(PATIENCE * own, LONGEST)
    for peer, solve in peers.items():
        # A fork is a little slower, so a peer may take somewhat longer than the best so far.
        times[peer] = time_to_goal(
            solve, is_accurate, min([patience, *(1.5 * each for each in times.values())])
        )
    print(name, own, times, file=sys.stderr)
    best = min(times, key=times.get)
    if times[best] == np.inf:
        return name, own, "none met the goal", f"in {patience:.3g}", ""
    return name, own, best, times[best], own / times[best]


def near_optimum(objective, reference, cold):
    least = objective(reference)
    return lambda answer: np.max(objective(answer) - least) <= GOAL * np.max(objective(cold) - least)


def penalty(w, l1_ratio):
    return l1_ratio * np.abs(w).sum() + (1 - l1_ratio) / 2 * np.square(w).sum()


def insurance(arguments):
    folder = arguments.data
    X, claims = jaguar.load_libsvm(folder / "bemtpl97.svm.bz2")
    years, euros = (np.loadtxt(folder / f"bemtpl97.{name}.txt.bz2") for name in ("exposure", "amount"))
    some = claims > 0
    tasks = {
        "Poisson": (X, claims, 1, {"offset": np.log(years)}),
        "Gamma": (X[some], euros[some] / claims[some], 2, {"sample_weight": claims[some]}),
        "Tweedie": (X, euros / years, 1.5, {"sample_weight": years}),
    }
    for name, task in tasks.items():
        for l1_ratio in (0, 1):
            yield race_glum(f"{name}, {'L1' if l1_ratio else 'ridge'}", *task, l1_ratio)


def race_glum(name, X, y, power, rows, l1_ratio, alpha=1e-4):
    import glum
    import pandas as pd

    def ours(tol, alpha=alpha):
        model = jaguar.fit(
            X, y, jaguar.Tweedie(power), alpha=alpha, l1_ratio=l1_ratio, tol=tol, n_jobs=1, seed=0, **rows
        )
        return model.coef[0], model.intercept[0]

    def theirs(table, columns, tol):
        family, w = glum.TweedieDistribution(power), np.zeros(X.shape[1])
        model = glum.GeneralizedLinearRegressor(
            family=family, link="log", alpha=alpha, l1_ratio=l1_ratio, gradient_tol=tol
        )
        w[columns] = model.fit(table, y, **rows).coef_
        return w, model.intercept_

    def objective(answer):
        mean = np.exp(X @ answer[0] + answer[1] + rows.get("offset", 0))
        weights = rows.get("sample_weight", np.ones(y.size))
        deviance = glum.TweedieDistribution(power).deviance(y, mean, weights) / weights.sum()
        return deviance / 2 + alpha * penalty(answer[0], l1_ratio)

    # The table is one-hot, and glum has a faster layout for factors than for a sparse matrix.
    factors = pd.DataFrame(X.indices.reshape(y.size, -1)).rename(columns=str).astype("category")
    peers = {
        "glum, factors": partial(theirs, factors, np.unique(X.indices)),
        "glum, sparse": partial(theirs, X.tocsc(), slice(None)),
    }
    return race(name, ours, peers, near_optimum(objective, ours(REFERENCE_TOL), ours(None, 1e12)))


def multinomial(arguments):
    folder = arguments.data
    for name in arguments.sets or ["pendigits", "news20", "mnist"]:
        X, y = jaguar.load_libsvm(folder / f"{name}.svm.bz2")
        X = X if name == "pendigits" else binary_task(folder, name)[0]
        yield race_multinomial(f"Multinomial, {name}", X, np.unique(y, return_inverse=True)[1])


def race_multinomial(name, X, y):
    def ours(tol, alpha=1 / y.size):
        model = jaguar.fit(X, y, "multinomial", alpha=alpha, tol=tol, n_jobs=1, seed=0)
        return model.coef, model.intercept

    def theirs(solver, tol):
        rows = X if solver.startswith("sag") else dense_if_faster
        model = LogisticRegression(
            solver=solver, tol=tol, max_iter=100 if rows is X else 2000, random_state=0
        ).fit(rows, y)
        return model.coef_, model.intercept_

    def objective(answer):
        losses = -special.log_softmax(X @ answer[0].T + answer[1], axis=1)[np.arange(y.size), y]
        return losses.mean() + penalty(answer[0], 0) / y.size

    dense_if_faster = X.toarray() if X.nnz > 0.1 * X.shape[0] * X.shape[1] else X
    solvers = ["newton-cholesky"] * (X.shape[1] * int(y.max()) < 2000) + ["newton-cg", "lbfgs", "sag", "saga"]
    peers = {solver: partial(theirs, solver) for solver in solvers}
    return race(name, ours, peers, near_optimum(objective, ours(REFERENCE_TOL), ours(None, 1e12)))


def paths(arguments):
    for name in arguments.sets or ["a9a", "news20", "imdb_tfidf"]:
        X, y = binary_task(arguments.data, name)
        for loss, title in {"squared_error": "Lasso", "logistic": "Logistic L1"}.items():
            yield race_path(f"{title} path, {name}", X.tocsc(), y, loss, arguments.adelie)


@contextmanager
def adelie_in(python, X, y, loss, alphas):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        sparse.save_npz(folder / "X.npz", X, compressed=False)
        np.save(folder / "y.npy", y)
        np.save(folder / "alphas.npy", alphas)
        command = [python, Path(__file__).with_name("adelie_path.py"), folder, loss]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as server:

            def solve(tol):
                print(tol, file=server.stdin, flush=True)
                seconds = float(server.stdout.readline())
                return Timed(sparse.load_npz(folder / "coefs.npz"), seconds)

            yield solve


def race_path(name, X, y, loss, python):
    """There is no intercept, which celer's logistic regression lacks."""
    import celer

    is_logistic = loss == "logistic"
    fit_path = partial(jaguar.fit_path, X, y, loss, l1_ratio=1, fit_intercept=False, n_jobs=1, seed=0)
    reference = fit_path(tol=REFERENCE_TOL)
    alphas = reference.alphas

    def by_celer(tol):
        kind, scale = ("logreg", y.size) if is_logistic else ("lasso", 1)
        return celer.celer_path(X, y, kind, alphas=alphas * scale, tol=tol, prune=True, max_iter=100)[1].T

    def objective(coefs):
        coefs = sparse.csr_matrix(coefs).toarray()
        if len(coefs) < alphas.size:
            return np.inf
        z = (X @ coefs.T).T
        losses = np.logaddexp(0, -y * z) if is_logistic else (y - z) ** 2 / 2
        return losses.mean(axis=1) + alphas * np.abs(coefs).sum(axis=1)

    is_accurate = near_optimum(objective, reference.coefs, 0 * reference.coefs)
    with ExitStack() as stack:
        peers = {"adelie": stack.enter_context(adelie_in(python, X, y, loss, alphas))} if python else {}
        peers["celer"] = by_celer
        return race(name, lambda tol: fit_path(alphas, tol=tol).coefs, peers, is_accurate)


def cross_validation(arguments):
    for name in arguments.sets or ["a9a", "news20"]:
        yield race_cv(f"Five folds, ten C, {name}", *binary_task(arguments.data, name))


def race_cv(name, X, y):
    costs = np.logspace(-4, 4, 10)
    options = {
        "cv": list(StratifiedKFold(5, shuffle=True, random_state=0).split(X, y)),
        "scoring": "neg_log_loss",
    }

    def ours(tol):
        alphas = 1 / (costs * 0.8 * y.size)
        return JaguarClassifierCV(alphas=alphas, tol=tol, random_state=0, **options).fit(X, y).scores_

    def theirs(solver, tol):
        model = LogisticRegressionCV(
            Cs=costs,
            l1_ratios=(0,),
            solver=solver,
            tol=tol,
            max_iter=2000,
            use_legacy_attributes=False,
            **options,
        )
        return model.fit(X, y).scores_[:, 0].T

    reference, solvers = (
        ours(REFERENCE_TOL),
        ["newton-cholesky"] * (X.shape[1] < 2000) + ["newton-cg", "lbfgs"],
    )
    peers = {solver: partial(theirs, solver) for solver in solvers}
    return race(name, ours, peers, lambda scores: np.abs(scores - reference).max() <= SCORE_GOAL)


PARTS = {"insurance": insurance, "multinomial": multinomial, "paths": paths, "cv": cross_validation}


def main():
    parser = argument_parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--sets", nargs="+", help="data sets in place of each part's own")
    parser.add_argument(
        "--adelie", metavar="PYTHON", help="an interpreter that has adelie, which needs NumPy 1"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = (row for part in arguments.parts for row in PARTS[part](arguments))
    with threadpool_limits(1):
        print_table(["Task", "jaguar, s", "Fastest peer", "Peer, s", "Ratio"], rows)


if __name__ == "__main__":
    main()
