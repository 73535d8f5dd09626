"""The column oracle and the paper's methods on it: exact probes, caches, convergence and Theorem 1."""

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from optimum import optimum
from scipy import special

import jaguar
from jaguar._constraints.arguments import make_region
from jaguar._engine.drive import drive
from jaguar._engine.options import make_options
from jaguar._linear.paper_run import PaperRun

SETS = [jaguar.Simplex(1.5), jaguar.L1Ball(0.8), jaguar.L2Ball(0.4)]
CASES = [("gradient-descent", None)] + [
    (method, shape) for method in ("frank-wolfe", "stochastic-frank-wolfe") for shape in SETS
]


@pytest.mark.parametrize("weights", [None, 1 + np.arange(37) % 3], ids=["unweighted", "weighted"])
@pytest.mark.parametrize("margin", [0, 30, -30, 1000, -1000])
@pytest.mark.parametrize("loss", reference.LOSSES, ids=str)
def test_a_probe_is_the_difference_of_two_whole_values(loss, margin, weights, kernel):
    X, y = reference.make_data(loss, rows=37, features=20)
    # Columns of every length up to 20 try each masked tail; the last one sets the margins.
    X = np.column_stack([np.triu(X.toarray() + 0.1), y if loss in reference.CLASSIFICATION else np.ones(37)])
    x = np.append(np.linspace(-0.3, 0.3, 20), min(margin, 30) if loss == "poisson" else margin)
    settings = {"loss": loss, "alpha": 1e-3, "l1_ratio": 0.3, "sample_weight": weights}
    f, problem = reference.objective(X, y, **settings), jaguar.LinearProblem(X, y, **settings)
    for tau in (1e-6, 1e-4, 1e-2, 1.0, 10.0):
        probes = jaguar.minimize(problem, x, method="gradient-descent", tau=tau, max_iter=0).jac
        rounding = 2e-15 * (1 + abs(f(x))) / tau
        assert_allclose(probes, reference.full_sweep(f, x, tau), rtol=1e-12, atol=rounding)
    assert problem(x) == pytest.approx(f(x), rel=1e-13)


def test_a_short_logistic_probe_keeps_13_digits_at_any_margin(kernel):
    margins, tau = np.random.default_rng(0).uniform(-1, 1, 500) ** 3 * 250, 1e-4
    y = np.resize([1.0, -1.0], 500)
    problem = jaguar.LinearProblem(np.eye(500), y, alpha=0)
    probes = jaguar.minimize(problem, y * margins, method="gradient-descent", tau=tau, max_iter=0).jac
    change = np.log1p(np.expm1(-2 * tau) * special.expit(tau - margins))
    assert_allclose(probes, y * change / (2 * tau) / 500, rtol=1e-13)


@pytest.mark.parametrize(
    ("method", "constraint"),
    [*CASES, ("frank-wolfe", jaguar.LpBall(1.5)), ("frank-wolfe", jaguar.Box(-0.1, 0.2))],
    ids=str,
)
def test_the_caches_still_hold_after_millions_of_steps(method, constraint):
    X, y = reference.make_data(rows=30, features=50, density=0.1)
    objective = jaguar.LinearProblem(X, y, alpha=1e-3, noise=jaguar.Gaussian(1e-3))._objective
    region = make_region(50, constraint, None)
    options = make_options(region, {"method": method, "max_iter": 2_000_003, "tol": 0, "seed": 0})
    run = PaperRun(objective, region.centre(), region, options)
    drive(run)
    iterate = run.method.iterate
    assert run.iterations == 2_000_003
    assert_allclose(iterate.margins(), objective.data.matrix.times(iterate.point()), atol=1e-11)
    assert run.value() == pytest.approx(reference.objective(X, y, alpha=1e-3)(run.point()), abs=1e-12)


@pytest.mark.parametrize(("method", "constraint"), CASES, ids=str)
@pytest.mark.parametrize("loss", ["logistic", "squared_hinge", "squared_error", "hinge"])
def test_runs_converge_to_the_optimum(loss, method, constraint):
    X, y = reference.make_data(loss, rows=40)
    settings = {"alpha": 0.1, "fit_intercept": True}
    problem = jaguar.LinearProblem(X, y, loss, **settings)
    best = problem(optimum(X, y, loss, constraint, **settings))
    result = jaguar.minimize(problem, method=method, constraint=constraint, max_iter=100_000, tol=0, seed=0)
    assert abs(result.fun - best) <= (1e-2 if loss == "hinge" else 1e-4) * (result.trace.fun[0] - best)


def test_the_memorys_error_falls_as_theorem_1_says():
    """The mean of |h - gradient|^2 is O(d^2 L^2 D^2 / (k + 8d)^2)."""
    X, y = reference.make_data()
    problem, d = jaguar.LinearProblem(X, y, alpha=0.1), 9
    lipschitz, diameter = np.linalg.eigvalsh((X.T @ X).toarray())[-1] / 240 + 0.1, 2.0

    def squared_error(steps, seed):
        options = {"constraint": jaguar.L1Ball(), "max_iter": steps, "tol": 0, "seed": seed}
        result = jaguar.minimize(problem, method="frank-wolfe", **options)
        gradient = X.T @ (-y * special.expit(-y * (X @ result.x))) / 60 + 0.1 * result.x
        return np.sum((result.jac - gradient) ** 2)

    steps = np.array([1_000, 4_000, 16_000])
    errors = np.array([np.mean([squared_error(k, seed) for seed in range(20)]) for k in steps])
    assert np.all(errors <= (4 * d * lipschitz * diameter / (steps + 8 * d)) ** 2)
    assert np.polyfit(np.log(steps + 8 * d), np.log(errors), 1)[0] < -1.8


@pytest.mark.parametrize("noise", [None, jaguar.Rounding(5), jaguar.Gaussian(1e-5)], ids=str)
def test_tau_suits_the_noise_and_each_columns_scale(noise):
    X, y = reference.make_data(density=1)
    scales = np.logspace(-4, 4, 9)
    problem = jaguar.LinearProblem(X.toarray() * scales, y, alpha=0, noise=noise)
    probes = jaguar.minimize(problem, method="gradient-descent", max_iter=0, seed=0).jac
    assert_allclose(probes / scales, X.T @ -y / 120, atol=1e-9 if noise is None else 1e-3)
