"""Seeded small problems that cross all the options of a fit, and what an independent optimum says of each."""

import itertools
import re
import tempfile
import time
import warnings
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from awkward import targets
from barrier import LOSSES
from convex_sets import KSparse, Ordered
from primal_dual import PIECES, Problem, row_losses
from scipy import sparse
from scipy.optimize import LinearConstraint

import jaguar

ALL_LOSSES = [*LOSSES, "multinomial", "insensitive"]
# Rows and features. The wide and the tall one are rare, since their optima take longest.
SHAPES = [(6, 2), (12, 5), (30, 3), (30, 10), (15, 20), (60, 6), (100, 10), (80, 25)] * 5 + [
    (40, 120),
    (200, 50),
]
REFUSAL = re.compile("cannot take|must stand alone|bounds combine with")
# A success is false if its error is this many times what `tol` allows.
FALSE_SUCCESS = 10
FAULTS = "false success", "wrong bound", "infeasible", "inexact zeros", "below the independent optimum"


@dataclass
class Combination(Problem):
    route: str = "memory"
    as_function: bool = False
    is_sparse: bool = False
    is_warm: bool = False

    def __str__(self):
        parts = self.constraint if isinstance(self.constraint, list) else [self.constraint]
        names = [type(part).__name__ for part in parts if part is not None]
        names += [name for name in ("as_function", "is_sparse", "is_warm") if getattr(self, name)]
        names += [name for name in ("bounds", "sample_weight", "offset") if getattr(self, name) is not None]
        names += ["free features"] * bool(self.alpha and not self.strengths.all())
        penalty = f"alpha={self.alpha:.1g}, l1_ratio={self.l1_ratio}"
        return ", ".join(map(str, [self.route, self.X.shape, self.loss, penalty, *names]))

    def fit(self):
        options = {field.name: getattr(self, field.name) for field in fields(Problem)} | {
            "seed": 0,
            "n_jobs": 1,
        }
        if self.as_function or self.loss == "insensitive":
            options["loss"] = partial(row_losses, self.loss)
            options["task"] = "classification" if set(self.y) == {-1, 1} else "regression"
        if self.is_sparse:
            options["X"] = sparse.csr_matrix(self.X)
        if self.is_warm:  # from a model that is outside the set, and fits other rows
            task = {name: options[name] for name in ("loss", "task") if name in options}
            options["warm_start"] = jaguar.fit(self.X[::-1], self.y, alpha=0.1, tol=0, max_iter=3, **task)
        if self.route == "path":
            alphas = (options.pop("alpha") or 1e-3) * np.geomspace(100, 3, 4)
            return jaguar.fit_path(alphas=[*alphas, self.alpha], **options).model(self.alpha)
        if self.route == "memory":
            return jaguar.fit(**options)
        with tempfile.TemporaryDirectory() as folder:
            jaguar.save_libsvm(file := Path(folder, "rows.svm"), options.pop("X"), options.pop("y"))
            rows = jaguar.open_libsvm(file, n_features=self.X.shape[1], zero_based=False, cache=folder)
            return jaguar.fit(rows, **options)


class Verdict(NamedTuple):
    warning: str
    error: float  # over what `tol` allows; below 0 if the fit is better than the independent optimum
    is_bound_wrong: bool
    is_feasible: bool
    inexact_zeros: int
    seconds: float

    @property
    def faults(self):
        is_false = not (self.warning or self.error <= FALSE_SUCCESS)
        found = (
            is_false,
            self.is_bound_wrong,
            not self.is_feasible,
            self.inexact_zeros,
            self.error < -FALSE_SUCCESS,
        )
        return list(itertools.compress(FAULTS, found))


def judge(problem):
    """Fits a `Combination`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaguar.ConvergenceWarning)
        start, model = time.process_time(), problem.fit()
        seconds = time.process_time() - start
    warning = " ".join(str(each.message) for each in caught if each.category is jaguar.ConvergenceWarning)
    best, value, has_kinks = (
        problem.optimum(),
        problem.value(model.coef, model.intercept),
        problem.loss in PIECES,
    )
    size = 1 + abs(best.value)
    allowed = (1e-9 if has_kinks else 1e-11) * size  # what values can show, and the optimum's own error
    if value - best.value > allowed:
        allowed += (2e-4 if has_kinks else 1e-8) * max(problem.cold_value() - best.value, 0)
    # At a kink the tolerance leaves room for another support, but never for a weight that is rounding error.
    is_rounding = (np.abs(model.coef) < 1e-13) & (problem.l1_ratio * problem.strengths > 0)
    must_be_zero = is_rounding | (best.is_zero & (not has_kinks and not warning))
    return Verdict(
        warning,
        (value - best.value) / allowed,
        bool(model.lower_bound.sum() > min(best.value, value) + 1e-13 * size),
        bool(problem.miss(model.coef) < 1e-11),
        int(np.count_nonzero(model.coef[must_be_zero])),
        seconds,
    )


def trial(seed):
    """The seed's first problem that has an optimum and that jaguar takes, and the verdict on its fit."""
    for attempt in itertools.count():
        problem = draw(np.random.default_rng([seed, attempt]), ALL_LOSSES[seed % len(ALL_LOSSES)])
        try:
            if problem.has_optimum():
                return problem, judge(problem)
        except ValueError as error:
            if not REFUSAL.search(str(error)):
                raise


def draw(rng, loss):
    m, d = _one_of(rng, SHAPES)
    X = rng.normal(size=(m, d)) + rng.normal(size=(m, 1)) * _one_of(rng, [0, 0, 2])
    X = X * (rng.random((m, d)) < _one_of(rng, [1, 1, 0.4]))
    z = X @ (rng.normal(size=d) * (rng.random(d) < 0.6)) / np.sqrt(d)
    if loss == "multinomial":
        y = np.argmax(z[:, None] * [-1, 0, 1] + rng.gumbel(size=(m, 3)), axis=1).astype(float)
        y[:3] = range(3)
    else:
        y = targets(rng, loss, z)
        y[:2] = (-1, 1) if set(y) <= {-1, 1} else (y[0] + 1, y[1] + 2)
    if rng.random() < 0.2:
        X = np.round(X)  # ties, and columns that are empty or repeat
    elif rng.random() < 0.3:
        X = (X + rng.normal(size=d)) * 10 ** rng.uniform(-1, 1, d)
    problem = Combination(X, y, loss, alpha=10 ** rng.uniform(-4, 0) * (rng.random() > 0.1))
    problem.l1_ratio, problem.fit_intercept = _one_of(rng, [0, 0.5, 1, 1]), bool(rng.random() < 0.75)
    if rng.random() < 0.4:
        problem.penalty_weight = rng.uniform(0.2, 3, d) * (rng.random(d) > _one_of(rng, [0, 0.1, 0.4]))
    if rng.random() < 0.3:
        problem.sample_weight = rng.uniform(0.1, 3, m) * ((rng.random(m) > 0.2) | (np.arange(m) < 3))
    if rng.random() < 0.3:
        problem.offset = rng.normal(size=(m, 3) if loss == "multinomial" else m) / 2
    problem.constraint, problem.bounds = draw_region(rng, d)
    problem.route = _one_of(rng, ["memory", "memory", "disk", "disk", "path"])
    problem.is_sparse, problem.is_warm = (rng.random(2) < 0.3).tolist()
    problem.as_function = loss != "multinomial" and rng.random() < 0.2
    return problem


def draw_region(rng, d):
    """A constraint and bounds. They all hold, with room to spare, at one point."""
    kind, radius = rng.integers(12), 10 ** rng.uniform(-0.7, 0.7)
    inside = rng.normal(size=d) * _one_of(rng, [0.1, 0.5])
    if kind < 3:
        constraint = None
    elif kind == 3:
        constraint, inside = jaguar.Simplex(radius), rng.dirichlet(np.full(d, 5.0)) * radius
    elif kind < 7:
        balls = jaguar.L1Ball(radius), jaguar.L2Ball(radius), jaguar.LpBall(_one_of(rng, [1.3, 3, 6]), radius)
        constraint, inside = balls[kind - 4], inside * radius / np.abs(inside).sum() / 2
    elif kind == 7:
        constraint = _one_of(rng, [Ordered(radius), KSparse(max(d // 3, 1), radius)])
    else:
        chain = rng.permutation(d)[: rng.integers(2, d + 1)]
        order = jaguar.Monotone(chain[np.argsort(inside[chain])])
        order = order if rng.random() < 0.5 else jaguar.Monotone(order.indices[::-1], increasing=False)
        rows = _rows_around(rng, inside)
        constraint = [order, rows, [rows, order], [rows, order]][kind - 8]
    if rng.random() < 0.6:
        return constraint, None
    lower, upper = inside - rng.uniform(0.02, 0.6, d), inside + rng.uniform(0.02, 0.6, d)
    lower, upper = np.where(inside > 0.01, np.maximum(lower, 0), lower), np.where(inside < -0.01, 0, upper)
    lower[rng.random(d) < 0.3], upper[rng.random(d) < 0.3] = -np.inf, np.inf
    return constraint, jaguar.Box(lower, upper)


def _rows_around(rng, inside):
    """Limits on one side or both, through 0 or not, and perhaps an equality."""
    count, d = int(rng.integers(1, 9)), inside.size
    A = rng.normal(size=(count, d)) * (rng.random((count, d)) < _one_of(rng, [1, 0.3]))
    A = np.sign(A) if rng.random() < 0.3 else A * 10 ** rng.uniform(-1, 1, (count, 1))
    A[np.arange(count), rng.integers(d, size=count)] = 1.0
    images, widths = A @ inside, np.abs(A).max(axis=1) * rng.uniform(0.02, 0.5, (2, count))
    lower, upper = images - widths[0], images + widths[1]
    lower[(images > 0.01) & (rng.random(count) < 0.3)] = 0.0
    lower[rng.random(count) < 0.4], upper[rng.random(count) < 0.4] = -np.inf, np.inf
    if rng.random() < 0.3:
        lower[0] = upper[0] = images[0]
    return LinearConstraint(A, lower, upper)


def _one_of(rng, options):
    return options[rng.integers(len(options))]
