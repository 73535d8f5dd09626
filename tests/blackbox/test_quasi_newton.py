"""What the finite-difference quasi-Newton method reaches, with default settings."""

import numpy as np
import pytest
from black_boxes import CENTRE, START, bowl, noisy
from reference import Recorder
from scipy import optimize

import jaguar
from jaguar import Status


def logistic(size, rows=200):
    """A penalised logistic loss, over all rows or over eight that a seed draws."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, size)) + 0.5
    X *= np.sign(X @ rng.standard_normal(size) + rng.standard_normal(rows))[:, None]

    def loss(w, seed=None):
        batch = X if seed is None else X[np.random.default_rng(seed).integers(rows, size=8)]
        return float(np.logaddexp(0, -batch @ w).mean() + 0.05 * w @ w)

    return loss


def relative_error(f, x, x0, least):
    return (f(x) - least) / (f(x0) - least)


def least_value(f, x0, constraint=None, bounds=(None, None)):
    """SLSQP's, on exact values. The L1 ball is written in the positive and negative parts of x."""
    size, limits = x0.size, []
    if isinstance(constraint, jaguar.L1Ball):
        parts = [(0, bounds[1])] * size + [(0, bounds[0] and -bounds[0])] * size
        limits = {"type": "ineq", "fun": lambda z: constraint.radius - z.sum()}
        return optimize.minimize(
            lambda z: f(z[:size] - z[size:]), np.zeros(2 * size), bounds=parts, constraints=limits, tol=1e-13
        ).fun
    if isinstance(constraint, jaguar.Simplex):
        limits, bounds = {"type": "eq", "fun": lambda w: w.sum() - constraint.total}, (0, bounds[1])
    elif constraint is not None:
        limits = {"type": "ineq", "fun": lambda w: constraint.radius**2 - w @ w}
    return optimize.minimize(f, x0, method="SLSQP", bounds=[bounds] * size, constraints=limits, tol=1e-13).fun


def assert_feasible(x, constraint):
    if isinstance(constraint, jaguar.Simplex):
        assert x.min() >= 0
        assert x.sum() == pytest.approx(constraint.total, abs=1e-12)
    elif constraint is not None:
        assert (
            np.linalg.norm(x, 1 if isinstance(constraint, jaguar.L1Ball) else 2) <= constraint.radius + 1e-12
        )


each_set = pytest.mark.parametrize(
    "constraint", [None, jaguar.Simplex(), jaguar.L1Ball(1.5), jaguar.L2Ball(0.7)], ids=repr
)


@pytest.mark.parametrize(("size", "calls"), [(2, 300), (10, 2000)])
@pytest.mark.parametrize("seed", range(3))
def test_rosenbrock(size, calls, seed):
    result = jaguar.minimize(optimize.rosen, np.resize([-1.2, 1], size), seed=seed)
    assert (result.success, result.method) == (True, "coordinate-newton")
    assert result.nfev < calls
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


@each_set
@pytest.mark.parametrize("bounds", [(None, None), (-0.1, 0.2)])
def test_the_optimum_on_each_set_with_and_without_bounds(constraint, bounds):
    f, x0 = logistic(10), np.full(10, 0.1)
    result = jaguar.minimize(f, x0, constraint=constraint, bounds=bounds, seed=0)
    assert result.success
    assert abs(relative_error(f, result.x, x0, least_value(f, x0, constraint, bounds))) < 1e-7
    assert_feasible(result.x, constraint)
    assert result.gap is None or result.gap < 1e-4


@each_set
@pytest.mark.parametrize(
    ("disturb", "calls", "error"),
    [
        pytest.param(lambda value, draw: round(value, 5), 400, 3e-4, id="rounded"),
        pytest.param(lambda value, draw: value * (1 + 1e-4 * draw), 500, 1e-3, id="relative"),
        pytest.param(lambda value, draw: value + 0.1 * draw, 2000, 0.1, id="heavy"),
    ],
)
def test_noise_is_found_and_overcome(constraint, disturb, calls, error):
    f, x0, rng = logistic(10), np.full(10, 0.1), np.random.default_rng(0)
    result = jaguar.minimize(
        lambda x: disturb(f(x), rng.standard_normal()), x0, constraint=constraint, max_evals=calls, seed=0
    )
    assert relative_error(f, result.x, x0, least_value(f, x0, constraint)) < error
    assert_feasible(result.x, constraint)


def test_relative_noise_is_followed_down():
    rng = np.random.default_rng(0)
    result = jaguar.minimize(
        lambda x: optimize.rosen(x) * (1 + 1e-3 * rng.standard_normal()), [-1.2, 1], seed=0
    )
    assert optimize.rosen(result.x) < 1e-10


@pytest.mark.parametrize("seed", range(3))
def test_tau_widens_until_a_far_minimum_shows_through_the_noise(seed):
    result = jaguar.minimize(
        noisy(lambda x: np.square(x / 1e4 - 1).sum(), 1e-2, seed), np.zeros(3), max_evals=600, seed=seed
    )
    np.testing.assert_allclose(result.x, 1e4, rtol=0.05)


@pytest.mark.parametrize("shown_by", ["x0", "bounds"])
@pytest.mark.parametrize("factor", [1e-12, 1, 1e12])
@pytest.mark.parametrize("units", [(1, 1, 1, 1), (1e-6, 1, 1e6, 1), (1e-6,) * 4, (1e6,) * 4])
@pytest.mark.parametrize(("decimals", "accuracy"), [(16, 1e-6), (6, 2e-3)])
def test_units_do_not_change_the_accuracy(shown_by, factor, units, decimals, accuracy):
    units = np.array(units)
    x0, bounds = (START * units, None) if shown_by == "x0" else (np.zeros(4), (-units, units))
    result = jaguar.minimize(
        lambda x: factor * round(bowl(x / units), decimals), x0, bounds=bounds, max_evals=300, seed=0
    )
    np.testing.assert_allclose(result.x / units, CENTRE, atol=accuracy)
    assert result.success or decimals == 6


def test_many_variables_need_no_full_matrix():
    size = 300
    weights = np.geomspace(1, 1e4, size)
    result = jaguar.minimize(lambda x: weights @ (x - 1) ** 2 + (x - 1).sum() ** 2, np.zeros(size), seed=0)
    assert result.success
    assert result.nfev < 50 * size
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


def test_a_saddle_is_left():
    result = jaguar.minimize(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [0, 0], seed=0)
    np.testing.assert_allclose(np.abs(result.x), [0, 1], atol=1e-6)


def test_a_start_at_the_minimum_is_a_quick_success():
    result = jaguar.minimize(bowl, CENTRE, seed=0)
    assert result.success
    assert result.nfev < 100


@pytest.mark.parametrize("fun", [lambda x: 3.0, lambda x: 0.0, lambda x: round(bowl(x), 3)])
def test_coarse_or_flat_values_end_the_run_before_its_budget(fun):
    result = jaguar.minimize(fun, START, seed=0)
    assert result.status == Status.STALLED
    assert result.nfev < 1000


def test_a_function_without_a_minimum_is_no_success():
    result = jaguar.minimize(np.sum, START, max_evals=3000, seed=0)
    assert not result.success
    assert -np.inf < result.fun < -1e6


def test_a_function_that_fails_at_negative_weights_is_minimised_on_the_simplex():
    costs = np.array([0.0, 1.0, 3.0, 6.0])

    def free_energy(w):
        return float(costs @ w + w @ np.log(w)) if w.min() > 0 else np.nan

    result = jaguar.minimize(free_energy, START, constraint=jaguar.Simplex(), seed=0)
    np.testing.assert_allclose(result.x, np.exp(-costs) / np.exp(-costs).sum(), atol=1e-5)


@pytest.mark.parametrize("limit", [1e6, 1e10, 1e20])
@pytest.mark.parametrize(("sigma", "error"), [(0, 1e-12), (1e-3, 0.02)])
def test_bounds_that_stand_for_no_limit_do_no_harm(limit, sigma, error):
    f = noisy(optimize.rosen, sigma)
    result = jaguar.minimize(f, [0, 0], bounds=(-limit, limit), max_evals=500, seed=0)
    assert optimize.rosen(result.x) < error


@pytest.mark.parametrize("failure", [np.nan, 1e10])
@pytest.mark.parametrize(("sigma", "distance"), [(0, 1e-4), (0.02, 0.05)])
def test_a_minimum_at_the_edge_of_a_failing_region_is_neared_but_is_no_success(failure, sigma, distance):
    f = noisy(lambda x: np.square(x - 1).sum() if x[0] < 0.5 else failure, sigma)
    result = jaguar.minimize(f, np.zeros(3), max_evals=800, seed=0)
    np.testing.assert_allclose(result.x, [0.5, 1, 1], atol=distance)
    assert result.x[0] < 0.5
    assert not result.success


@pytest.mark.parametrize("wild", [100, np.nan])
def test_wild_values_among_noisy_ones_do_little_harm(wild):
    rng, f = np.random.default_rng(1), noisy(lambda x: x @ x, 0.02)
    result = jaguar.minimize(
        lambda x: wild if rng.random() < 0.03 else f(x), np.ones(5), max_evals=2000, seed=0
    )
    assert result.x @ result.x < 2e-3


def test_an_error_rate_is_minimised_though_it_is_flat_almost_everywhere():
    X = np.random.default_rng(0).standard_normal((500, 5))
    labels = X @ np.arange(1, 6) > 0
    for seed in range(3):
        result = jaguar.minimize(
            lambda w: np.mean((X @ w > 0) != labels), np.eye(5)[0], max_evals=800, seed=seed
        )
        assert result.fun < 0.03


def test_a_looser_tolerance_stops_sooner_and_zero_never():
    loose, tight, zero = (
        jaguar.minimize(logistic(10), np.zeros(10), tol=tol, max_evals=600, seed=0) for tol in (0.1, 1e-6, 0)
    )
    assert (loose.success, tight.success, zero.success) == (True, True, False)
    assert loose.nfev < tight.nfev < 590 < zero.nfev


def test_a_given_tau_is_the_one_used():
    f = Recorder(bowl)
    result = jaguar.minimize(f, START, tau=0.125, max_iter=1, seed=0)
    np.testing.assert_array_equal(result.tau, 0.125)
    assert {tuple(x) for x in START + 0.125 * np.eye(4)} <= {tuple(x) for x in f.points}


@pytest.mark.parametrize(
    "options", [{}, {"method": "stochastic-frank-wolfe", "constraint": jaguar.L2Ball(0.7), "tau": 0.02}]
)
def test_two_point_feedback_beats_one_point_on_mini_batches(options):
    f, x0, rng = logistic(10), np.zeros(10), np.random.default_rng(0)
    least = least_value(f, x0, options.get("constraint"))
    one = jaguar.minimize(lambda w: f(w, rng), x0, max_evals=3000, seed=0, **options)
    two = jaguar.minimize(f, x0, feedback="two-point", max_evals=3000, seed=0, **options)
    assert relative_error(f, two.x, x0, least) < min(relative_error(f, one.x, x0, least) / 2, 0.2)


@pytest.mark.parametrize(("loss", "rows"), [(np.abs, 16), (np.square, 1)])
def test_two_point_feedback_stays_steady_on_kinks_and_single_samples(loss, rows):
    rng = np.random.default_rng(0)
    X, best = rng.standard_normal((400, 12)) + 0.5, rng.standard_normal(12)
    X, errors = np.vstack([X, X]), rng.standard_normal(400)
    # Each row comes twice, with opposite errors, so that `best` minimises any even, convex loss.
    y = X @ best + np.concatenate([errors, -errors])

    def f(w, seed=None):
        chosen = slice(None) if seed is None else np.random.default_rng(seed).integers(800, size=rows)
        return loss(X[chosen] @ w - y[chosen]).mean()

    result = jaguar.minimize(f, np.zeros(12), feedback="two-point", max_evals=3000, seed=0)
    assert relative_error(f, result.x, np.zeros(12), f(best)) < 0.3


def test_a_function_without_a_minimum_is_never_called_at_infinity():
    f = Recorder(lambda x: -float(x[0]) * 1e200)
    result = jaguar.minimize(f, np.ones(2), max_evals=1000, tol=0, seed=0)
    assert np.isfinite(f.points).all()
    assert -np.inf < result.fun < -1e210


def test_noise_that_vanishes_at_the_start_is_overcome():
    f, x0, rng, ball = logistic(10), np.zeros(10), np.random.default_rng(0), jaguar.L2Ball(0.7)
    result = jaguar.minimize(lambda w: f(w, rng), x0, constraint=ball, max_evals=600, seed=0)
    assert relative_error(f, result.x, x0, least_value(f, x0, ball)) < 0.15
