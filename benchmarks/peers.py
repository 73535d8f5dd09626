"""Other solvers of a linear task. Each maps (X, y, tol, task) to weights."""

import time
from contextlib import redirect_stdout
from dataclasses import dataclass
from functools import partial

import numpy as np
from liblinear import liblinear, liblinearutil
from scipy import special
from sklearn.linear_model import LogisticRegression

import jaguar


@dataclass(frozen=True)
class Task:
    loss: str = "logistic"
    l1_ratio: float = 0.0
    intercept: bool = False
    constraint: jaguar.L1Ball | None = None
    goal: float = 1e-6  # the relative error to reach

    def settings(self, rows):
        alpha = 0.0 if self.constraint else 1 / rows
        return {"alpha": alpha, "l1_ratio": self.l1_ratio, "fit_intercept": self.intercept}


def solvers_for(task):
    if task.loss == "hinge":
        return {"LIBLINEAR dual": partial(by_liblinear, 3)}
    solvers = {"LIBLINEAR primal": partial(by_liblinear, 6 if task.l1_ratio else 0)}
    if not task.l1_ratio:
        # The dual solver has no free bias.
        solvers |= {} if task.intercept else {"LIBLINEAR dual": partial(by_liblinear, 7)}
        solvers["lbfgs"] = by_lbfgs
    return solvers | {"skglm": by_skglm}


def by_liblinear(solver, X, y, tol, task):
    flags = f"-q -s {solver} -c 1 -e {tol}" + (" -B 1 -R" if task.intercept else "")
    model = liblinearutil.train(liblinear.problem(y, X), liblinear.parameter(flags))
    return np.ctypeslib.as_array(model.w, [X.shape[1] + task.intercept]) * model.get_labels()[0]


def by_lbfgs(X, y, tol, task):
    return weights_of(
        LogisticRegression(tol=tol, fit_intercept=task.intercept, max_iter=10_000).fit(X, y), task
    )


def by_skglm(X, y, tol, task):
    from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers

    penalty = penalties.L1_plus_L2(1 / y.size, task.l1_ratio)
    solver = solvers.ProxNewton(tol=tol, fit_intercept=task.intercept, max_iter=100)
    return weights_of(GeneralizedLinearEstimator(datafits.Logistic(), penalty, solver).fit(X, y), task)


def frank_wolfe_trace(X, y, radius, seconds):
    """copt's objective against time on an L1 ball, from true gradients."""
    import copt

    def value_and_gradient(w):
        margins = y * (X @ w)
        return np.logaddexp(0, -margins).mean(), X.T @ (-y * special.expit(-margins)) / y.size

    def record(state):
        trace.append((time.perf_counter() - start, state["f_t"]))
        return trace[-1][0] < seconds

    trace, start, lmo = [], time.perf_counter(), copt.constraint.L1Ball(radius).lmo
    with redirect_stdout(None):
        copt.minimize_frank_wolfe(
            value_and_gradient, np.zeros(X.shape[1]), lmo, jac=True, tol=0, max_iter=10**7, callback=record
        )
    return np.array(trace).T


def weights_of(estimator, task):
    return np.append(estimator.coef_, estimator.intercept_) if task.intercept else np.ravel(estimator.coef_)
