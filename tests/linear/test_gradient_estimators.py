"""The baseline estimators: their steps against a dense transcription, their means, and their calls."""

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

import jaguar

TAU = 1e-2
DIRECTIONS = ("l2-smoothing", "l1-smoothing", "gaussian")
RANDOM = ("coordinates", *DIRECTIONS)
BASELINES = ("full", *RANDOM)
REGIONS = {
    "gradient-descent": None,
    "frank-wolfe": jaguar.L2Ball(0.8),
    "stochastic-frank-wolfe": jaguar.L2Ball(0.8),
}
SETS = [jaguar.Simplex(2.0), jaguar.L1Ball(1.5), jaguar.L2Ball(0.8), jaguar.LpBall(3.0), jaguar.Box(-9, 8)]


def drawn_probes(estimator, d, steps, batch=1, seed=0):
    """Each step's directions, as rows, read off the points at which a function is called."""
    f = reference.Recorder(np.sum)
    options = {"estimator": estimator, "batch": batch, "max_iter": steps, "seed": seed}
    jaguar.minimize(f, np.zeros(d), method="gradient-descent", step=0, tau=1.0, tol=0, **options)
    count = d if estimator == "full" else batch
    return np.array(f.points[: 2 * count * steps : 2]).reshape(steps, count, d)


def estimate(estimator, f, x, probes):
    slopes = np.array([(f(x + TAU * e) - f(x - TAU * e)) / (2 * TAU) for e in probes])
    responses = np.sign(probes) if estimator == "l1-smoothing" else probes
    return (1 if estimator == "gaussian" else x.size) * slopes @ responses / len(probes)


def dense_descent(estimator, f, x, steps, gamma):
    for probes in steps:
        h = estimate(estimator, f, x, probes)
        x = x - gamma * h
    return x, h


def dense_frank_wolfe(estimator, f, x, steps, lmo, is_stochastic):
    g = np.zeros(x.size)
    for k, probes in enumerate(steps):
        time = k + 8 * (x.size / len(probes)) ** 1.5
        is_classic = estimator == "full" and not is_stochastic
        gamma, eta = (2 / (k + 2), 1) if is_classic else (4 / time, 4 / time ** (2 / 3))
        g = (1 - eta) * g + eta * estimate(estimator, f, x, probes)
        x = x + gamma * (lmo(g) - x)
    return x, g


def assert_both_oracles_reach(x, g, problem, f, x0, **options):
    for oracle in (problem, f):
        result = jaguar.minimize(oracle, x0, tau=TAU, tol=0, seed=0, **options)
        assert result.nit == options["max_iter"]
        assert_allclose(result.x, x, atol=1e-8)
        assert_allclose(result.jac, g, atol=1e-8)


@pytest.mark.parametrize("batch", [1, 3])
@pytest.mark.parametrize("constraint", SETS, ids=repr)
@pytest.mark.parametrize("method", ["frank-wolfe", "stochastic-frank-wolfe"])
@pytest.mark.parametrize("estimator", BASELINES)
def test_frank_wolfe_follows_the_transcription(estimator, method, constraint, batch):
    X, y = reference.make_data()
    f, x0 = reference.objective(X, y, alpha=0.1), np.full(9, 2 / 9 if constraint is SETS[0] else 0.0)
    # `full` lands on a corner of the box, where a callable's probes are one-sided.
    steps = 1 if estimator == "full" and constraint is SETS[-1] else 30
    probes = drawn_probes(estimator, 9, steps, batch)
    x, g = dense_frank_wolfe(estimator, f, x0, probes, constraint.lmo, method != "frank-wolfe")
    options = {"method": method, "constraint": constraint, "estimator": estimator, "batch": batch}
    assert_both_oracles_reach(x, g, jaguar.LinearProblem(X, y, alpha=0.1), f, x0, max_iter=steps, **options)


@pytest.mark.parametrize("batch", [1, 3])
@pytest.mark.parametrize("loss", ["logistic", "hinge", "poisson"])
@pytest.mark.parametrize("estimator", BASELINES)
def test_gradient_descent_follows_the_transcription(estimator, loss, batch, kernel):
    X, y = reference.make_data(loss)
    rng = np.random.default_rng(1)
    settings = {"loss": loss, "alpha": 0.1, "l1_ratio": 0.2, "fit_intercept": True}
    settings |= {"sample_weight": rng.integers(0, 4, 60), "penalty_weight": rng.random(9)}
    f, x0 = reference.objective(X, y, **settings), rng.normal(size=10) / 3
    x, h = dense_descent(estimator, f, x0, drawn_probes(estimator, 10, 30, batch), 0.01)
    options = {"method": "gradient-descent", "estimator": estimator, "batch": batch, "step": 0.01}
    assert_both_oracles_reach(x, h, jaguar.LinearProblem(X, y, **settings), f, x0, max_iter=30, **options)


@pytest.mark.parametrize("estimator", BASELINES)
def test_rounding_rounds_the_whole_values_of_a_baseline(estimator):
    X, y = reference.make_data()
    exact, x0 = reference.objective(X, y, alpha=0.1), np.zeros(9)

    def rounded(w):
        return np.round(exact(w), 4)

    x, h = dense_descent(estimator, rounded, x0, drawn_probes(estimator, 9, 40), 0.1)
    problem = jaguar.LinearProblem(X, y, alpha=0.1, noise=jaguar.Rounding(4))
    options = {"method": "gradient-descent", "estimator": estimator, "step": 0.1, "max_iter": 40}
    assert_both_oracles_reach(x, h, problem, rounded, x0, **options)


@pytest.mark.parametrize("estimator", RANDOM)
def test_a_long_run_keeps_its_cached_margins(estimator):
    problem = jaguar.LinearProblem(*reference.make_data(), alpha=0.1, fit_intercept=True)
    optimum = jaguar.minimize(problem, constraint=jaguar.L2Ball(0.5), tol=1e-9).fun
    options = {"method": "frank-wolfe", "constraint": jaguar.L2Ball(0.5), "estimator": estimator}
    result = jaguar.minimize(problem, max_iter=20_000, seed=0, **options)
    assert result.fun == pytest.approx(problem(result.x), abs=1e-12)
    assert result.fun - optimum < 0.02 * (problem(np.zeros(10)) - optimum)


@pytest.mark.parametrize("oracle", ["columns", "callable"])
@pytest.mark.parametrize("batch", [1, 2])
@pytest.mark.parametrize("estimator", RANDOM)
def test_the_mean_of_a_random_estimator_is_the_gradient(estimator, batch, oracle):
    # x stands still, and a momentum of 1 / (k + 1) makes g the mean of the estimates.
    gradient = np.array([3.0, -2.0, 0.0, 0.5])
    problem = jaguar.LinearProblem(2 * np.eye(4), -2 * gradient, "squared_error", alpha=0)
    steps = 12_000 if oracle == "columns" else 3000
    result = jaguar.minimize(
        problem if oracle == "columns" else lambda x: x @ x / 2 + gradient @ x,
        np.zeros(4),
        constraint=jaguar.L2Ball(),
        estimator=estimator,
        batch=batch,
        tau=0.1,
        step=0,
        momentum=lambda k: 1 / (k + 1),
        max_iter=steps,
        seed=0,
    )
    # No estimate's mean square is above 2d times the gradient's.
    standard_error = np.linalg.norm(gradient) * np.sqrt(2 * 4 / (steps * batch))
    assert np.linalg.norm(result.jac - gradient) < 2 * standard_error


@pytest.mark.parametrize(("estimator", "order"), [("l2-smoothing", 2), ("l1-smoothing", 1)])
def test_directions_are_uniform_on_their_sphere(estimator, order):
    directions = drawn_probes(estimator, 3, 1, batch=6000)[0]
    assert_allclose(np.linalg.norm(directions, order, axis=1), 1)
    # In three dimensions an entry's size is uniform on the L2 sphere, and Beta(1, 2) on the L1 sphere.
    shares = np.linspace(0.1, 0.9, 9)
    quantiles = shares if order == 2 else 1 - np.sqrt(1 - shares)
    assert_allclose(np.quantile(np.abs(directions), shares), quantiles, atol=0.015)
    assert_allclose(np.mean(directions > 0, axis=0), 0.5, atol=0.025)


def test_a_batch_of_coordinates_has_no_repeats():
    counts = drawn_probes("coordinates", 7, 700, batch=4).sum(axis=1)
    assert counts.max() == 1
    assert_allclose(counts.sum(axis=0), 400, rtol=0.1)


@pytest.mark.parametrize("batch", [1, 4, 9])
@pytest.mark.parametrize("estimator", BASELINES)
def test_the_default_descent_step_is_the_best_for_the_estimates_mean_square(estimator, batch):
    # With L = 1 an unbiased step lowers the expected value most at |gradient|^2 / E|h|^2.
    gradient = np.arange(9.0)
    draws = drawn_probes(estimator, 9, 2 if estimator == "full" else 3000 // batch, batch)
    squares = [np.square(estimate(estimator, gradient.dot, np.zeros(9), probes)).sum() for probes in draws]
    problem = jaguar.LinearProblem(3 * np.eye(9), -3 * gradient, "squared_error", alpha=0)
    options = {"method": "gradient-descent", "estimator": estimator, "batch": batch}
    result = jaguar.minimize(problem, max_iter=1, seed=0, **options)
    assert_allclose(result.x, -result.jac * (gradient @ gradient) / np.mean(squares), rtol=0.12)


@pytest.mark.parametrize("batch", [1, 3])
@pytest.mark.parametrize("method", REGIONS)
@pytest.mark.parametrize("estimator", ["jaguar", *BASELINES])
def test_every_call_counts_under_every_budget(estimator, method, batch):
    X, y = reference.make_data(rows=12, features=4)
    problem = jaguar.LinearProblem(X, y, alpha=0.1)
    first_sweep, per_step = 8 * (estimator == "jaguar"), 8 if estimator == "full" else 2 * batch
    options = {"method": method, "constraint": REGIONS[method], "estimator": estimator, "batch": batch}
    options |= {"tau": TAU, "step": 0.1, "tol": 0, "seed": 0}
    for budget in [*({"max_evals": calls} for calls in range(1, 20)), {"max_iter": 1}, {"max_iter": 7}]:
        steps = budget.get("max_iter") or (budget["max_evals"] - first_sweep) // per_step
        result = jaguar.minimize(problem, **options, **budget)
        assert (result.nit, result.nfev) == (
            (steps, first_sweep + steps * per_step) if steps >= 0 else (0, 0)
        )
        assert result.trace.nfev[-1] == result.nfev

        f = reference.Recorder(problem)
        result = jaguar.minimize(f, np.zeros(4), **options, **budget)
        assert result.nfev == len(f.points) <= budget.get("max_evals", np.inf)
        # A callable's run keeps one call for the value at its last point.
        steps = budget.get("max_iter") or (budget["max_evals"] - 1 - first_sweep) // per_step
        assert (result.nit, result.nfev) == (
            (steps, first_sweep + steps * per_step + 1) if steps >= 0 else (0, 1)
        )


@pytest.mark.parametrize("method", REGIONS)
@pytest.mark.parametrize("estimator", BASELINES)
def test_defaults_make_progress_on_rounded_values_and_count_their_calibration(estimator, method):
    X, y = reference.make_data()
    exact = jaguar.LinearProblem(X, y, alpha=0.1)
    start, optimum = exact(np.zeros(9)), jaguar.minimize(exact, constraint=REGIONS[method], tol=1e-9).fun
    f = reference.Recorder(lambda w: round(exact(w), 5))
    options = {"method": method, "constraint": REGIONS[method], "estimator": estimator, "max_evals": 1500}
    for oracle in (jaguar.LinearProblem(X, y, alpha=0.1, noise=jaguar.Rounding(5)), f):
        result = jaguar.minimize(oracle, np.zeros(9), seed=0, **options)
        assert exact(result.x) - optimum < 0.2 * (start - optimum)
    assert result.nfev == len(f.points) <= 1500


@pytest.mark.parametrize("estimator", BASELINES)
def test_a_baseline_never_probes_outside_the_bounds(estimator):
    f = reference.Recorder(lambda x: np.square(x - 2).sum())
    options = {"method": "frank-wolfe", "estimator": estimator, "tau": 0.3, "max_evals": 1000, "seed": 0}
    result = jaguar.minimize(f, [0, 0, 0.5], bounds=[(0, 1), (0, 1), (0.5, 0.5)], **options)
    assert_allclose(np.min(f.points, axis=0), [0, 0, 0.5])
    assert_allclose(np.max(f.points, axis=0), [1, 1, 0.5])
    assert_allclose(result.x, [1, 1, 0.5], atol=0.05)


@pytest.mark.parametrize("method", REGIONS)
@pytest.mark.parametrize("estimator", BASELINES)
def test_a_resumed_baseline_ends_where_an_unbroken_one_does(estimator, method, tmp_path):
    problem = jaguar.LinearProblem(*reference.make_data(), alpha=0.1, noise=jaguar.Gaussian(1e-3))
    options = {"method": method, "constraint": REGIONS[method], "estimator": estimator, "batch": 2, "seed": 0}
    jaguar.minimize(problem, max_evals=101, checkpoint=tmp_path / "run", **options)
    resumed = jaguar.minimize(problem, max_evals=400, checkpoint=tmp_path / "run", **options)
    unbroken = jaguar.minimize(problem, max_evals=400, **options)
    assert resumed.nfev == unbroken.nfev
    assert_allclose(resumed.x, unbroken.x, atol=1e-12)
