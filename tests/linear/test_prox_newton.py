"""Coordinate Newton on linear problems, against SciPy's optimum."""

import itertools
from functools import partial

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal
from optimum import LINES, excess, optimum
from scipy import optimize, sparse
from scipy.sparse import linalg

import jaguar
from jaguar import Status

REGIONS = [
    (None, None),
    (None, (-0.1, 0.25)),
    (jaguar.Simplex(1.5), None),
    (jaguar.L1Ball(0.8), None),
    (jaguar.L2Ball(0.4), None),
    (jaguar.Simplex(1.5), (0.02, 0.3)),
    (jaguar.L1Ball(0.8), (-0.05, 0.2)),
    (jaguar.L2Ball(0.4), (0.0, 0.2)),
]


@pytest.fixture(params=["joint steps", "sweeps alone", "packed sweeps"])
def steps(request, force):
    """Small problems take joint steps, so the sweeps that large ones take must be forced."""
    if request.param != "joint steps":
        force(request.param.removesuffix(" alone"))
    return request.param


def check_optimum(X, y, loss, constraint=None, bounds=None, as_function=False, kink_error=1e-3, **settings):
    f, d = reference.objective(X, y, loss, **settings), X.shape[1]
    problem = jaguar.LinearProblem(X, y, reference.LOSSES[loss] if as_function else loss, **settings)
    result = jaguar.minimize(problem, constraint=constraint, bounds=bounds, seed=0)
    start = jaguar.minimize(problem, constraint=constraint, bounds=bounds, max_iter=0).x
    best = f(optimum(X, y, loss, constraint, bounds, **settings))
    assert (result.method, result.status) == ("coordinate-newton", Status.CONVERGED)
    assert result.fun == pytest.approx(f(result.x), rel=1e-9)
    assert excess(result.x[:d], constraint, bounds) <= 1e-12
    # A start that is far off must not flatter the result.
    gained = min(f(start) - best, 10 * abs(best))
    assert abs(result.fun - best) <= (kink_error if loss in LINES else 1e-6) * gained
    return result


@pytest.mark.parametrize(("constraint", "bounds"), REGIONS, ids=str)
@pytest.mark.parametrize("loss", reference.LOSSES, ids=str)
def test_each_loss_penalty_and_region_reaches_the_optimum(loss, constraint, bounds, steps):
    rng = np.random.default_rng(1)
    X, y = reference.make_data(loss, rows=40)
    weights = {"sample_weight": rng.integers(0, 4, 40), "penalty_weight": 2 * rng.random(9)}
    # With so few rows a kink leaves narrow valleys, which is why such problems take joint steps.
    check = partial(
        check_optimum, X, y, loss, constraint, bounds, kink_error=1e-3 if steps == "joint steps" else 3e-3
    )
    check(alpha=1e-2)
    check(alpha=1e-2, l1_ratio=1, fit_intercept=True)
    check(alpha=0.05, l1_ratio=0.4, fit_intercept=True, **weights)


@pytest.mark.parametrize("loss", reference.LOSSES, ids=str)
def test_a_numpy_loss_reaches_the_optimum(loss, steps):
    X, y = reference.make_data(loss, rows=40)
    check_optimum(X, y, loss, as_function=True, alpha=1e-2, l1_ratio=0.5, fit_intercept=True)


def test_each_kernel_reaches_the_optimum(kernel, steps):
    check_optimum(*reference.make_data(rows=150, features=40), "logistic", alpha=1e-3, fit_intercept=True)


def raw_table(loss, seed):
    """Columns that are unscaled, uncentred and strongly correlated."""
    rng = np.random.default_rng(seed)
    base = rng.normal(size=(50, 1)) + 0.05 * rng.normal(size=(50, 6))
    z = base[:, 0] + 10 * (base[:, 1] - base[:, 2])
    X = base * [1e4, 1, 1e-2, 30, 1, 500] + [0, 1e4, 0, 2000, 5, 0]
    if loss in reference.CLASSIFICATION:
        return X, np.sign(z + rng.logistic(size=50))
    return X, rng.poisson(np.exp(z / 2)) if loss == "poisson" else 100 + z + rng.standard_t(3, 50)


@pytest.mark.parametrize("as_function", [False, True])
@pytest.mark.parametrize("loss", reference.LOSSES, ids=str)
def test_raw_tables_reach_the_optimum_on_defaults(loss, as_function):
    for seed, l1_ratio in itertools.product(range(2), (0, 1)):
        check_optimum(
            *raw_table(loss, seed), loss, None, None, as_function, l1_ratio=l1_ratio, fit_intercept=True
        )


def test_a_raw_table_keeps_the_constraint_as_stated():
    X, y = raw_table("logistic", 0)
    result = check_optimum(X, y, "logistic", jaguar.L2Ball(0.5), fit_intercept=True)
    assert np.linalg.norm(result.x[:-1]) == pytest.approx(0.5)


def test_a_poisson_fit_recovers_from_a_start_that_overflows():
    X, y = raw_table("poisson", 0)
    result = jaguar.minimize(
        jaguar.LinearProblem(X, y, "poisson", fit_intercept=True), constraint=jaguar.Simplex()
    )
    best = optimum(X, y, "poisson", jaguar.Simplex(), fit_intercept=True)
    assert result.success
    assert result.fun == pytest.approx(
        reference.objective(X, y, "poisson", fit_intercept=True)(best), abs=1e-6
    )


@pytest.mark.parametrize("loss", ["logistic", "squared_hinge", "squared_error"])
def test_australian_reaches_the_optimum(loss, data_folder):
    check_optimum(*jaguar.load_libsvm(data_folder / "australian.svm.bz2"), loss, fit_intercept=True)


def test_wide_sparse_data_reaches_the_optimum():
    X, y = reference.make_data(rows=500, features=5000, density=0.004)
    result = jaguar.minimize(jaguar.LinearProblem(X, y, alpha=1e-3), seed=0)

    def value_and_gradient(w):
        margins = y * (X @ w)
        gradient = X.T @ (-y / (1 + np.exp(margins))) / 500 + 1e-3 * w
        return np.logaddexp(0, -margins).mean() + 1e-3 / 2 * w @ w, gradient

    options = {"ftol": 1e-15, "gtol": 1e-10}
    best = optimize.minimize(value_and_gradient, np.zeros(5000), jac=True, method="L-BFGS-B", options=options)
    assert abs(result.fun - best.fun) < 1e-7 * (np.log(2) - best.fun)


@pytest.mark.parametrize("loss", ["logistic", "squared_error"])
@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-6])
def test_success_means_about_the_tolerance(loss, tol, steps):
    X, y = reference.make_data(loss, rows=120, features=25)
    X = abs(X)
    problem = jaguar.LinearProblem(X, y, loss, alpha=1e-3)
    best, result = problem(optimum(X, y, loss, alpha=1e-3)), jaguar.minimize(problem, tol=tol, seed=0)
    assert result.success
    assert result.fun - best <= 3 * tol * (problem(np.zeros(25)) - best)


def test_a_tight_tolerance_reaches_the_least_squares_solution(steps):
    rng = np.random.default_rng(0)
    X, y = 1e3 + rng.normal(size=(300, 40)), rng.normal(size=300)
    fitted = jaguar.fit(X, y, "squared_error", alpha=0, tol=1e-14, seed=0)
    best, squares, *_ = np.linalg.lstsq(X - X.mean(axis=0), y - y.mean(), rcond=None)
    assert fitted.status == Status.CONVERGED
    assert_allclose(fitted.coef[0], best, atol=1e-6)
    assert fitted.objective[0] == pytest.approx(squares[0] / 600, rel=1e-12, abs=0)


def test_many_rows_reach_the_ridge_solution():
    rng, rows, features = np.random.default_rng(0), 2**17 + 1, 3000
    entries = rng.normal(size=4 * rows), rng.integers(features, size=4 * rows), 4 * np.arange(rows + 1)
    X = sparse.csr_matrix(entries, shape=(rows, features))
    y = X @ rng.normal(size=features) + rng.normal(size=rows)
    result = jaguar.minimize(jaguar.LinearProblem(X, y, "squared_error", alpha=1e-4), tol=1e-14, seed=0)
    best = linalg.lsqr(X, y, damp=np.sqrt(1e-4 * rows), atol=1e-14, btol=1e-14)[0]
    assert result.success
    assert_allclose(result.x, best, atol=1e-6)


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
def test_rows_in_several_blocks_reach_the_optimum_of_their_weighted_originals(loss):
    X, y = reference.make_data(loss, rows=40)
    rng = np.random.default_rng(0)
    copied = np.sort(rng.integers(40, size=2**16 + 7))
    weights = rng.random(copied.size) * (1 + copied)
    settings = {"alpha": 1e-2, "sample_weight": np.bincount(copied, weights) * 40 / copied.size}
    f = reference.objective(X, y, loss, **settings)
    problem = jaguar.LinearProblem(X[copied], y[copied], loss, alpha=1e-2, sample_weight=weights)
    result = jaguar.minimize(problem, seed=0)
    assert result.fun == pytest.approx(f(result.x), rel=1e-9)
    best = f(optimum(X, y, loss, None, None, **settings))
    assert result.fun == pytest.approx(best, rel=1e-3 if loss in LINES else 1e-6)


@pytest.mark.parametrize(("constraint", "bounds"), REGIONS, ids=str)
def test_every_iterate_is_feasible_and_has_its_value(constraint, bounds, steps):
    problem, seen = jaguar.LinearProblem(*reference.make_data(), alpha=1e-2), []
    jaguar.minimize(
        problem,
        constraint=constraint,
        bounds=bounds,
        callback=lambda intermediate_result: seen.append(intermediate_result),
    )
    assert len(seen) > 1
    for so_far in seen:
        assert excess(so_far.x, constraint, bounds) <= 1e-12
        assert so_far.fun == pytest.approx(problem(so_far.x), abs=1e-10)


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
def test_nfev_counts_the_losss_values_and_budgets_are_kept(loss, steps):
    X, y = reference.make_data(rows=200)
    counts = []

    def counted(y, z):
        counts.append(z.size)
        return reference.LOSSES[loss](y, z)

    problem = jaguar.LinearProblem(X, y, counted, alpha=1e-2, fit_intercept=True)
    for budget in (1, 2, 5, 20, 60, 150, 400, None):
        counts.clear()
        result = jaguar.minimize(problem, max_evals=budget, tol=0 if budget else None, seed=0)
        assert result.nfev == np.ceil(sum(counts) / 200) <= (budget or np.inf)
        assert result.status == (Status.MAX_EVALS if budget else Status.CONVERGED)
        assert result.fun == problem(result.x)
    assert jaguar.minimize(problem, max_iter=1).status == Status.MAX_ITER
    assert jaguar.minimize(problem, max_time=0).status == Status.MAX_TIME


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
@pytest.mark.parametrize(("constraint", "bounds"), REGIONS[:4], ids=str)
def test_a_resumed_run_ends_where_an_unbroken_one_does(loss, constraint, bounds, steps, tmp_path):
    problem = jaguar.LinearProblem(*reference.make_data(), loss, alpha=1e-2, l1_ratio=0.3, fit_intercept=True)
    options = {"constraint": constraint, "bounds": bounds, "seed": 0}
    unbroken = jaguar.minimize(problem, **options)
    for sweeps in (1, 2, unbroken.nit - 1, None):
        resumed = jaguar.minimize(problem, max_iter=sweeps, checkpoint=tmp_path / "run", **options)
    assert_array_equal(resumed.x, unbroken.x)
    assert (resumed.nit, resumed.nfev, resumed.status) == (unbroken.nit, unbroken.nfev, unbroken.status)


@pytest.mark.parametrize("noise", [jaguar.Rounding(5), jaguar.Gaussian(1e-4)], ids=str)
def test_under_noise_it_sees_whole_values_and_reports_exact_ones(noise, tmp_path):
    X, y = reference.make_data()
    problem, options = jaguar.LinearProblem(X, y, alpha=0.1, noise=noise), {"max_evals": 1500, "seed": 0}
    result, best = jaguar.minimize(problem, **options), problem(optimum(X, y, "logistic", alpha=0.1))
    assert result.method == "coordinate-newton"
    assert result.fun == problem(result.x)
    assert 1e-12 < result.fun - best < 1e-3 * (np.log(2) - best)
    jaguar.minimize(problem, max_iter=2, seed=0, checkpoint=tmp_path / "run")
    assert_array_equal(jaguar.minimize(problem, checkpoint=tmp_path / "run", **options).x, result.x)


def test_a_loss_that_no_probe_changes_is_no_success():
    X, y = reference.make_data("squared_error")
    result = jaguar.minimize(jaguar.LinearProblem(X, y + 1000, jaguar.Pinball()), tau=1e-20)
    assert result.status == Status.STALLED


def test_a_loss_that_is_not_convex_ends_at_a_stationary_point():
    X, y = reference.make_data("squared_error")
    problem = jaguar.LinearProblem(X, y, lambda y, z: np.log1p(4 * (y - z) ** 2), alpha=1e-2)
    result = jaguar.minimize(problem, seed=0)
    assert result.success
    assert_allclose(optimize.approx_fprime(result.x, problem, 1e-7), 0, atol=1e-5)


def test_auto_turns_to_the_papers_methods_where_it_must():
    problem = jaguar.LinearProblem(*reference.make_data())
    wide = jaguar.LinearProblem(sparse.eye(2, 3000, format="csr"), [0, 1], noise=jaguar.Gaussian(0.1))
    assert jaguar.minimize(problem, constraint=jaguar.LpBall(3), max_iter=1).method == "frank-wolfe"
    assert jaguar.minimize(problem, batch=2, max_iter=1).method == "gradient-descent"
    assert jaguar.minimize(wide, max_iter=1).method == "gradient-descent"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "coordinate-newton", "constraint": jaguar.LpBall(3)}, "cannot keep to .*'frank-wolfe'"),
        ({"method": "coordinate-newton", "step": 0.1}, "own step.*'gradient-descent'"),
        ({"method": "coordinate-newton", "batch": 2}, "no batch.*'gradient-descent'"),
        ({"method": "frank-wolfe"}, "needs a constraint.*'coordinate-newton'"),
        (
            {"method": "gradient-descent", "bounds": (0, None)},
            "cannot take a constraint.*'coordinate-newton'",
        ),
        ({"method": "frank-wolfe", "constraint": jaguar.L1Ball(), "bounds": (0, 1)}, "'coordinate-newton'"),
    ],
)
def test_a_method_that_cannot_take_an_option_names_one_that_can(options, message):
    with pytest.raises(ValueError, match=message):
        jaguar.minimize(jaguar.LinearProblem(*reference.make_data()), **options)
