"""Seeded linear problems of the kinds that mislead a stopping test, and their optima by other means."""

import warnings
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from barrier import LOSSES, barrier_optimum
from scipy import sparse

import jaguar

KINDS = [
    "sentinel",
    "heavy tails",
    "raw scales",
    "near repeats",
    "powers",
    "warm start",
    "far targets",
    "plain",
]
CLASSIFIERS = ("logistic", "hinge", "squared_hinge")
LOG_LINKS = ("poisson", "gamma", jaguar.Tweedie(1.5))


@dataclass
class Awkward:
    kind: str
    X: np.ndarray
    y: np.ndarray
    loss: object
    alpha: float = 1e-4
    l1_ratio: float = 0.0
    fit_intercept: bool = True
    sample_weight: np.ndarray | None = None
    constraint: object = None
    bounds: tuple | None = None
    x0: np.ndarray | None = None
    tol: float | None = None
    form: object = field(default=np.asarray, repr=False)
    as_function: bool = False

    def __str__(self):
        region = self.constraint or self.bounds or "free"
        loss = f"{self.loss}{' as a function' * self.as_function}"
        return (
            f"{self.kind}, {loss}, alpha={self.alpha:.1g}, l1_ratio={self.l1_ratio}, {region}, tol={self.tol}"
        )

    def value(self, w):
        """In extended precision, where the platform has it."""
        w, d = w.astype(np.longdouble), self.X.shape[1]
        with np.errstate(all="ignore"):
            losses = LOSSES[self.loss](self.y, self.X @ w[:d] + w[d:].sum(), 0)[0]
        weights = np.ones(self.y.size) if self.sample_weight is None else self.sample_weight
        penalty = self.l1_ratio * np.abs(w[:d]).sum() + (1 - self.l1_ratio) * w[:d] @ w[:d] / 2
        return np.average(losses[weights > 0], weights=weights[weights > 0]) + self.alpha * penalty

    def solve(self):
        loss = (lambda y, z: LOSSES[self.loss](y, z, 0)[0]) if self.as_function else self.loss
        settings = {
            name: getattr(self, name) for name in ("alpha", "l1_ratio", "fit_intercept", "sample_weight")
        }
        problem = jaguar.LinearProblem(self.form(self.X), self.y, loss, **settings)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "x0 is not feasible")
            return jaguar.minimize(
                problem, self.x0, constraint=self.constraint, bounds=self.bounds, tol=self.tol, seed=0
            )

    def reference(self):
        """The objective at the optimum, and at the cold start with the best intercept."""
        d = self.X.shape[1]
        centre = np.full(d, self.constraint.total / d if isinstance(self.constraint, jaguar.Simplex) else 0.0)
        if self.fit_intercept:
            alone = Awkward(
                "", np.empty((self.y.size, 0)), self.y, self.loss, sample_weight=self.sample_weight
            )
            centre = np.append(centre, barrier_optimum(alone, offset=self.X @ centre))
        return self.value(barrier_optimum(self)), self.value(centre)


class Verdict(NamedTuple):
    success: bool
    error: float  # over what `tol` allows
    overshoot: float  # of the bound above the optimum, or of any value that was found


def judge(problem, result, reference):
    best, cold = reference
    value = problem.value(result.x)
    best = min(best, value)
    has_kink = problem.loss in ("hinge", jaguar.Pinball(0.3))
    tol = problem.tol or (2e-4 if has_kink else 1e-8)
    # No solver can see less than the values' own rounding.
    allowed = tol * (min(np.nan_to_num(cold, nan=np.inf), 1e300) - best) + 1e-14 * abs(best)
    return Verdict(
        result.success, float((value - best) / (allowed or 1e-300)), float(result.lower_bound - best)
    )


def awkward_problem(seed):
    rng = np.random.default_rng(seed)
    kind, loss = KINDS[seed % len(KINDS)], list(LOSSES)[seed // len(KINDS) % len(LOSSES)]
    m, d = int(rng.choice([60, 200, 500])), int(rng.integers(2, 9))
    X = rng.normal(size=(m, d))
    y = targets(rng, loss, X[:, 0] + 0.5 * X[:, 1])
    problem = Awkward(kind, X, y, loss, alpha=10 ** rng.uniform(-6, -1), fit_intercept=rng.random() < 0.8)
    _make_awkward(rng, problem)
    problem.l1_ratio = rng.choice([0, 0, 0.5, 1, 1])
    problem.alpha *= rng.random() > 0.15
    problem.sample_weight = rng.integers(0, 4, m) if rng.random() < 0.2 else None
    sets = [
        jaguar.Simplex(rng.uniform(0.5, 2)),
        jaguar.L1Ball(rng.uniform(0.3, 3)),
        jaguar.L2Ball(rng.uniform(0.3, 2)),
    ]
    region = rng.integers(8)
    problem.constraint = sets[region] if region < len(sets) else None
    problem.bounds = [(0.0, np.inf), (-0.3, 0.6)][rng.integers(2)] if region == len(sets) else None
    problem.tol = [None, None, None, 1e-4, 1e-6][rng.integers(5)]
    problem.form = [np.asarray, sparse.csr_matrix][rng.integers(2)]
    problem.as_function = rng.random() < 0.2
    return problem


def targets(rng, loss, z):
    if loss in CLASSIFIERS:
        return np.sign(2 * z + rng.logistic(size=z.size))
    if loss not in LOG_LINKS:
        return z + rng.standard_t(3, z.size)
    counts = rng.poisson(np.exp(z / 2)).astype(float)
    return counts if loss == "poisson" else rng.gamma(2 * counts + (loss == "gamma"))


def _make_awkward(rng, problem):
    X, (m, d) = problem.X, problem.X.shape
    match problem.kind:
        case "sentinel":
            rows = rng.choice(m, rng.integers(1, 4), replace=False)
            X[rows, rng.integers(2, size=rows.size)] = rng.choice([-1, 1, 1]) * 10.0 ** rng.integers(4, 13)
        case "heavy tails":
            X[:, 0] = np.exp(rng.uniform(2, 5) * X[:, 0])
            X[:, 1] *= np.abs(rng.standard_cauchy(m))
        case "raw scales":
            X[:] = (X + 10 ** rng.uniform(-1, 3, d) * (rng.random(d) < 0.4)) * 10 ** rng.uniform(-3, 5, d)
        case "near repeats":
            X[:, 1] = X[:, 0] + 10 ** rng.uniform(-7, -2) * X[:, 1]
            X *= 10 ** rng.uniform(0, 3)
        case "powers":
            X[:, : min(d, 3)] = np.round(2008 + 8 * X[:, :1]) ** np.arange(1, min(d, 3) + 1)
        case "warm start":
            problem.x0 = rng.normal(size=d + problem.fit_intercept) * 10 ** rng.uniform(-1, 3)
            X[rng.integers(m), 0] = rng.choice([-1, 1]) * 10 ** rng.uniform(1, 3)
        case "far targets" if problem.loss in LOG_LINKS:
            problem.y *= 10 ** rng.uniform(-3, 5)
        case "far targets" if problem.loss not in CLASSIFIERS:
            problem.y[rng.integers(m, size=2)] *= 10 ** rng.uniform(0, 6)
            problem.y += 10 ** rng.uniform(0, 6) * problem.fit_intercept
        case "far targets":  # a rare class
            problem.y = np.where(np.cumsum(problem.y > 0) <= 6, problem.y, -1.0)
