"""Other solvers of a linear task, and the time that one takes to reach an error.

Each solver maps (X, y, tol, task) to weights, followed by any intercept. This file does not import jaguar, so
it also runs in a peer's own environment: there it reads a pickled trial from stdin, and writes the result.
"""

import os
import pickle
import signal
import sys
import time
import warnings
from contextlib import redirect_stdout, suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn import linear_model, svm

TOLERANCES = 10.0 ** -np.arange(0.5, 14.5, 0.5)
# Solvers that factor a matrix over the features are left out beyond this many.
NARROW = 5000
LOSSES = {
    "logistic": lambda y, z: np.logaddexp(0, -y * z),
    "hinge": lambda y, z: np.maximum(0, 1 - y * z),
    "squared_hinge": lambda y, z: np.maximum(0, 1 - y * z) ** 2,
    "squared_error": lambda y, z: (z - y) ** 2 / 2,
    "poisson": lambda y, z: np.exp(z) - y * z,
}
TIMER = getattr(signal, "ITIMER_PROF", None)


class Task(NamedTuple):
    loss: str = "logistic"
    l1_ratio: int = 0
    C: float = 1.0
    intercept: bool = False

    def goal(self, X):
        """The relative error to reach."""
        return 1e-3 if self.loss == "hinge" else 1e-4 if X.dtype == np.float32 else 1e-6

    def alpha(self, rows):
        return 1 / (self.C * rows)

    def settings(self, rows):
        return {"alpha": self.alpha(rows), "l1_ratio": self.l1_ratio, "fit_intercept": self.intercept}

    def objective(self, X, y, w):
        """With several classes, w has a column for each, and their objectives are added."""
        if w.ndim == 2:
            return sum(
                self.objective(X, 2.0 * (y == label) - 1, one)
                for label, one in zip(np.unique(y), w.T, strict=True)
            )
        coef = w[: X.shape[1]]
        penalty = np.abs(coef).sum() if self.l1_ratio else coef @ coef / 2
        return LOSSES[self.loss](y, X @ coef + w[coef.size :].sum()).mean() + self.alpha(y.size) * penalty


class Trial(NamedTuple):
    X: Any
    y: Any
    task: Task
    span: tuple  # the objective at the optimum, and at the cold start
    limit: float  # in seconds
    rung: int | None = None  # the place in TOLERANCES, if it is known

    def solvers(self):
        classes = np.unique(self.y).size if self.task.loss == "hinge" else 2
        return solvers_for(self.task, self.X, classes)

    def seconds_to_reach(self, solve):
        """The best time at the loosest tolerance that reaches the goal, and its rung; or infinity.

        The fits run in a child process, which is killed if one runs well past the limit.
        """
        reading, writing = os.pipe()
        if not (child := os.fork()):
            try:
                with warnings.catch_warnings(action="ignore"), redirect_stdout(None):
                    for seconds, rung in self._search(solve):
                        os.write(writing, b"%f %d\n" % (seconds, rung))
            except Exception as error:
                name = getattr(solve, "func", solve).__name__
                print(f"{name} failed on {self.task}: {error!r:.150}", file=sys.stderr)
            finally:
                os._exit(0)
        os.close(writing)
        with open(reading, "rb") as lines:
            found = [(float(seconds), int(rung)) for seconds, rung in map(bytes.split, lines)]
        os.waitpid(child, 0)
        return min(found, default=(np.inf, None))

    def _attempt(self, solve, rung):
        """The relative error over the goal, and the seconds."""
        X, y, task, span = self[:4]
        signal.setitimer(TIMER, 1.3 * self.limit + 0.1)
        start = time.thread_time()  # A timer makes the process's clock coarse.
        w = solve(X, y, TOLERANCES[rung], task)
        seconds = time.thread_time() - start
        signal.setitimer(TIMER, 0)
        error = task.objective(X, y, np.asarray(w, dtype=float)) - span[0]
        return error / max(np.ptp(span), 1e-6 * abs(span[1])) / task.goal(X), seconds

    def _search(self, solve):
        """Yields the seconds and the rung of each fit that reaches the goal."""
        failed, rung = (-1, 3) if self.rung is None else (self.rung - 1, self.rung)
        last_miss, (miss, seconds) = np.inf, self._attempt(solve, rung)
        while not miss <= 1:
            is_late = seconds > self.limit and (failed >= 0 or seconds > 0.1)  # the first fit may be cold
            if is_late or rung == TOLERANCES.size - 1 or (rung > 14 and not miss < last_miss):
                return
            # An error falls at most as the square of the tolerance, so these rungs cannot do.
            jump = int(np.clip(np.log10(np.nan_to_num(miss)), 2, 6))
            failed, rung = rung, min(rung + jump, TOLERANCES.size - 1)
            last_miss, (miss, seconds) = miss, self._attempt(solve, rung)
        yield seconds, rung
        while rung - 1 > failed and (looser := self._attempt(solve, rung - 1))[0] <= 1:
            rung -= 1
            yield looser[1], rung
        for _ in range(4 if seconds < 0.05 else 1 if seconds < 1 else 0):
            yield self._attempt(solve, rung)[1], rung

    def pack(self):
        """In plain lists and bytes, since the reader may have another NumPy."""
        X, y, task, *rest = self
        arrays = [y, *((X.data, X.indices, X.indptr) if sparse.issparse(X) else [X.ravel("K")])]
        order = None if sparse.issparse(X) else "F" if np.isfortran(X) else "C"
        return pickle.dumps(([(a.tobytes(), a.dtype.str) for a in arrays], X.shape, order, tuple(task), rest))

    @classmethod
    def unpack(cls, file):
        arrays, shape, order, task, rest = pickle.load(file)
        y, *parts = (np.frombuffer(content, kind).copy() for content, kind in arrays)
        X = parts[0].reshape(shape, order=order) if order else sparse.csr_matrix(tuple(parts), shape=shape)
        return cls(X, y, Task(*task), *rest)


def solvers_for(task, X, classes=2):
    """Those that apply, the likely fastest first."""
    loss, is_l1, is_narrow = task.loss, bool(task.l1_ratio), X.shape[1] <= NARROW
    is_sparse = sparse.issparse(X)
    if classes > 2:
        return {"LinearSVC": partial(by_linear_svc, 1)}
    dual = {"logistic": 7, "hinge": 3, "squared_hinge": 1, "squared_error": 12}
    primal = (
        {"logistic": 6, "squared_hinge": 5}
        if is_l1
        else {"logistic": 0, "squared_hinge": 2, "squared_error": 11}
    )
    is_glm = loss in ("logistic", "squared_error", "poisson")
    applicable = {
        "newton-cholesky": (
            partial(by_scikit_learn, "newton-cholesky"),
            is_narrow and loss in ("logistic", "poisson") and not is_l1,
        ),
        "Ridge": (partial(by_scikit_learn, "auto"), loss == "squared_error" and not (is_l1 or is_sparse)),
        "sparse_cg": (partial(by_scikit_learn, "sparse_cg"), loss == "squared_error" and not is_l1),
        # The dual solvers penalise the bias, so only a coarse goal is in their reach with an intercept.
        "LIBLINEAR dual": (
            partial(by_liblinear, dual.get(loss), 1),
            loss in dual and not is_l1 and (loss == "hinge" or not task.intercept),
        ),
        "LIBLINEAR dual, -B 10": (partial(by_liblinear, 3, 10), loss == "hinge" and task.intercept),
        "LIBLINEAR primal": (partial(by_liblinear, primal.get(loss), 1), loss in primal),
        "lbfgs": (partial(by_scikit_learn, "lbfgs"), loss in ("logistic", "poisson") and not is_l1),
        "Lasso": (by_lasso, loss == "squared_error" and is_l1),
        "newton-cg": (partial(by_scikit_learn, "newton-cg"), loss == "logistic" and not is_l1),
        "skglm": (by_skglm, is_glm and is_l1),
        "celer": (
            by_celer,
            is_l1 and (loss == "squared_error" or (loss == "logistic" and not task.intercept)),
        ),
        "glum": (by_glum, is_glm and is_narrow),
        "Cyanure": (by_cyanure, loss in ("logistic", "squared_hinge", "squared_error")),
        "adelie": (by_adelie, is_glm and (is_l1 or is_narrow)),
    }
    return {name: solve for name, (solve, applies) in applicable.items() if applies}


def by_liblinear(solver, bias, X, y, tol, task):
    from liblinear import liblinear, liblinearutil

    is_regression = task.loss == "squared_error"  # whose loss is twice ours
    flags = f"-q -s {solver} -c {task.C / (1 + is_regression)} -e {tol} -p 0"
    flags += f" -B {bias}" * task.intercept + " -R" * (task.intercept and solver != 3)
    if not sparse.issparse(X):  # far quicker than SciPy's conversion, which looks for zeros
        indices = np.tile(np.arange(X.shape[1], dtype=np.int32), len(X))
        X = sparse.csr_matrix(
            (X.astype(float, copy=False).ravel(), indices, np.arange(len(X) + 1) * X.shape[1])
        )
    model = liblinearutil.train(liblinear.problem(y, X), liblinear.parameter(flags))
    w = np.ctypeslib.as_array(model.w, [X.shape[1] + task.intercept]) * (
        1 if is_regression else model.get_labels()[0]
    )
    w[X.shape[1] :] *= bias
    return w


def by_linear_svc(bias, X, y, tol, task):
    fitted = svm.LinearSVC(
        loss=task.loss, C=task.C, tol=tol, fit_intercept=task.intercept, intercept_scaling=bias
    ).fit(X, y)
    return np.c_[fitted.coef_, fitted.intercept_].T if task.intercept else fitted.coef_.T


def by_scikit_learn(solver, X, y, tol, task):
    kind, strength = {
        "logistic": (linear_model.LogisticRegression, {"C": task.C}),
        "squared_error": (linear_model.Ridge, {"alpha": 1 / task.C}),
        "poisson": (linear_model.PoissonRegressor, {"alpha": task.alpha(y.size)}),
    }[task.loss]
    return weights_of(
        kind(solver=solver, tol=tol, fit_intercept=task.intercept, max_iter=10_000, **strength).fit(X, y),
        task,
    )


def by_lasso(X, y, tol, task):
    is_tall = not sparse.issparse(X) and X.shape[0] > X.shape[1]
    options = {"fit_intercept": task.intercept, "precompute": is_tall, "max_iter": 100_000}
    return weights_of(linear_model.Lasso(task.alpha(y.size), tol=tol, **options).fit(X, y), task)


def by_skglm(X, y, tol, task):
    from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers

    datafit = {
        "logistic": datafits.Logistic,
        "squared_error": datafits.Quadratic,
        "poisson": datafits.Poisson,
    }
    solver = solvers.AndersonCD if task.loss == "squared_error" else solvers.ProxNewton
    parts = (
        datafit[task.loss](),
        penalties.L1(task.alpha(y.size)),
        solver(tol=tol, fit_intercept=task.intercept, max_iter=100),
    )
    return weights_of(GeneralizedLinearEstimator(*parts).fit(X, y), task)


def by_celer(X, y, tol, task):
    import celer

    if task.loss == "logistic":
        return weights_of(celer.LogisticRegression(C=task.C, tol=tol, max_iter=100).fit(X, y), task)
    return weights_of(celer.Lasso(task.alpha(y.size), tol=tol, fit_intercept=task.intercept).fit(X, y), task)


def by_glum(X, y, tol, task):
    import glum

    family = {"logistic": "binomial", "squared_error": "normal", "poisson": "poisson"}[task.loss]
    model = glum.GeneralizedLinearRegressor(family=family, gradient_tol=tol, **task.settings(y.size))
    return weights_of(model.fit(X, np.maximum(y, 0) if task.loss == "logistic" else y), task)


def by_cyanure(X, y, tol, task):
    from cyanure import estimators

    kind = {
        "logistic": partial(estimators.Classifier, loss="logistic"),
        "squared_hinge": partial(estimators.Classifier, loss="sqhinge"),
        "squared_error": estimators.Regression,
    }
    model = kind[task.loss](
        penalty="l1" if task.l1_ratio else "l2",
        lambda_1=task.alpha(y.size) / (1 + (task.loss == "squared_hinge")),  # its squared hinge is half ours
        fit_intercept=task.intercept,
        tol=tol,
        n_threads=1,
        verbose=False,
    )
    return weights_of(model.fit(X, y), task)


def by_adelie(X, y, tol, task):
    import adelie

    family = {
        "logistic": adelie.glm.binomial,
        "squared_error": adelie.glm.gaussian,
        "poisson": adelie.glm.poisson,
    }
    state = adelie.grpnet(
        adelie.matrix.sparse(X.tocsc(), method="naive")
        if sparse.issparse(X)
        else np.asfortranarray(X, float),
        family[task.loss](np.maximum(y, 0) if task.loss == "logistic" else y),
        lmda_path=np.array([task.alpha(y.size)]),
        alpha=float(task.l1_ratio),
        intercept=task.intercept,
        tol=tol,
        irls_tol=tol,
        early_exit=False,
        progress_bar=False,
    )
    return np.append(state.betas[-1].toarray(), state.intercepts[-1:] if task.intercept else [])


def weights_of(estimator, task):
    return np.append(estimator.coef_, estimator.intercept_) if task.intercept else np.ravel(estimator.coef_)


def warm_up(solve, trial):
    """Imports and compiles a solver, on a tiny problem of the same types."""
    X, task = np.random.default_rng(0).random((40, 5)).astype(trial.X.dtype), trial.task
    y = np.resize([1.0, 0.0 if task.loss == "poisson" else -1.0], 40)
    with warnings.catch_warnings(action="ignore"), redirect_stdout(None), suppress(Exception):
        solve(sparse.csr_matrix(X) if sparse.issparse(trial.X) else X, y, 1e-3, task._replace(C=100.0))


if __name__ == "__main__":
    given = Trial.unpack(sys.stdin.buffer)
    warm_up(by_adelie, given)
    pickle.dump(given.seconds_to_reach(by_adelie), sys.stdout.buffer)
