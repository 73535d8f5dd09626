"""`least_squares` finds SciPy's optimum in few calls, and takes whatever `minimize` takes."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from black_boxes import REGIONS, assert_same_run, failing
from scipy import optimize
from scipy.integrate import odeint

import jaguar

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")

MATRIX, RIGHT = np.random.default_rng(0).normal(size=(10, 4)), np.random.default_rng(1).normal(size=10)
START = np.full(4, 0.25)


def bent(x):
    """Nearly linear, with residuals that do not vanish."""
    return MATRIX @ x - RIGHT + 0.1 * np.sin(x).sum()


def valley(x):
    return [10 * (x[1] - x[0] ** 2), 1 - x[0]]


def squares(x):
    return np.square(bent(x)).sum()


BEST = optimize.least_squares(bent, START, "3-point", xtol=1e-14, ftol=1e-14)
LEAST = 2 * BEST.cost


def in_rows(points):
    return np.array([bent(x) for x in points])


def test_the_result_is_scipys_optimum_with_its_residuals():
    result = jaguar.least_squares(
        lambda x, shape: bent(x).reshape(shape), START, ((5, 2),), seed=0, history=True
    )
    assert result.success
    assert result.nfev < 60
    np.testing.assert_allclose(result.x, BEST.x, atol=1e-5)
    np.testing.assert_array_equal(result.residuals, bent(result.x))
    assert type(result.fun) is float
    assert result.fun == squares(result.x)
    assert np.abs(result.jac).max() < 1e-3
    assert result.history.fun.tolist() == [squares(x) for x in result.history.x]
    assert "residuals" not in jaguar.minimize(squares, START, max_iter=1)


@pytest.mark.parametrize("noise", [0, 0.1])
def test_an_ode_with_nine_rates_of_unlike_sizes_is_fitted_in_20d_calls(noise):
    def change(y, t, k):
        flows = k[[0, 1, 2, 3, 5, 6, 7]] * [y[0] * y[1], y[2], y[2], y[3], 1, y[1], y[0]]
        flows[3] /= k[4] + y[3]
        bound = flows[0] - flows[1] - flows[2]
        return [
            flows[1] - flows[0] - flows[6],
            flows[4] - flows[5] - bound,
            bound,
            k[8] * flows[2] - flows[3],
        ]

    def states(k):
        return odeint(change, [200, 20, 0, 0], np.linspace(0, 30, 13), (k,))[1:]

    rng, truth = np.random.default_rng(0), np.array([0.002, 0.2, 0.5, 400, 900, 1.5, 0.08, 0.01, 60])
    error = 0.02 * states(truth).max(axis=0)
    data = states(truth) + error * rng.normal(size=(12, 4))

    def residuals(k):
        return ((states(k) - data) / error).ravel()

    least = 2 * optimize.least_squares(residuals, truth, "3-point", x_scale=truth).cost
    start = truth * rng.lognormal(0, 0.5, 9)
    result = jaguar.least_squares(
        lambda k: residuals(k) + noise * rng.normal(size=48), start, bounds=(0, None), max_evals=180, seed=0
    )
    assert np.square(residuals(result.x)).sum() < least + (2 if noise else 0.2)


@pytest.mark.parametrize(
    ("residuals", "x0", "options", "expected"),
    [
        (valley, [-1.2, 1], {}, [1, 1]),
        (valley, [1, 1], {}, [1, 1]),
        (valley, [1e-9, 2], {}, [1, 1]),
        (valley, [0, 0], {"bounds": (-1e9, 1e9)}, [1, 1]),
        (valley, [-1.2, 1], {"tau": 1e-4}, [1, 1]),
        (lambda x: 1e140 * np.array(valley(x)), [-1.2, 1], {}, [1, 1]),
        (lambda x: 1e-140 * np.array(valley(x)), [-1.2, 1], {}, [1, 1]),
        (lambda x: [x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2], [1, 1], {}, [1e6, 2e-6]),
        (lambda x: x[0] ** 3 - 8, [1], {}, [2]),
    ],
)
def test_equations_are_solved_at_any_scale(residuals, x0, options, expected):
    result = jaguar.least_squares(residuals, x0, seed=0, **options)
    assert result.success
    assert result.nfev < 100
    np.testing.assert_allclose(result.x, expected, rtol=1e-6)


@pytest.mark.parametrize("keep_feasible", [False, True])
@pytest.mark.parametrize("name", REGIONS)
def test_every_region_holds_the_optimum_that_slsqp_finds(name, keep_feasible):
    options, slack = REGIONS[name]
    limit = {"type": "ineq", "fun": slack}
    expected = optimize.minimize(squares, START, method="SLSQP", constraints=limit, tol=1e-13)
    result = jaguar.least_squares(bent, START, **options, keep_feasible=keep_feasible, seed=0, history=True)
    assert result.success
    assert LEAST + 1e-3 < result.fun == pytest.approx(expected.fun, abs=1e-6)
    for x in result.history.x if keep_feasible or "constraint" not in options else [result.x]:
        assert np.min(slack(x)) > -1e-11


@pytest.mark.parametrize(
    ("fails", "x0", "expected"),
    [
        (lambda x, rng: rng.random() < 0.2, [0.3, 0.3], [1, 1]),
        (lambda x, rng: x[0] < 0, [-0.3, 0.3], [1, 1]),
        (lambda x, rng: x[0] + 2 * x[1] > 1, [0.3, -0.3], [0.6, 0.2]),
    ],
    ids=["at random", "at the start", "past a slanted edge"],
)
@pytest.mark.parametrize("failure", [np.nan, [1, np.inf], [1e10, 1e10]], ids=["NaN", "infinity", "penalty"])
def test_failed_calls_are_avoided(fails, x0, expected, failure):
    if x0[0] < 0 and np.isfinite(failure).all():
        failure = np.ma.masked_all(2)  # A penalty shows only against a value.
    rng = np.random.default_rng(0)
    result = jaguar.least_squares(lambda x: failure if fails(x, rng) else x - 1, x0, max_evals=150, seed=0)
    np.testing.assert_allclose(result.x, expected, atol=5e-3)
    assert result.success == (expected == [1, 1])


@pytest.mark.parametrize(("returned", "status"), [(np.nan, "NOT_FINITE"), ([1, 2], "STALLED")])
def test_a_function_that_shows_nothing_ends_the_run(returned, status):
    assert jaguar.least_squares(lambda x: returned, START, max_iter=10, tol=0).status.name == status


@pytest.mark.parametrize(
    "noise",
    [
        lambda r, x, rng: r + 0.1 * rng.normal(size=10),
        lambda r, x, rng: r * (1 + 0.1 * rng.normal(size=10)),
        lambda r, x, rng: r + 0.2 * rng.normal(size=(10, 4)) @ (x - START),
        lambda r, x, rng: r + 0.01 * rng.standard_cauchy(10),
        lambda r, x, rng: r * (rng.uniform(0, 3) if rng.random() < 0.1 else 1),
        lambda r, x, rng: r.round(1),
    ],
    ids=["additive", "relative", "none at the start", "Cauchy", "spikes", "rounding"],
)
def test_noise_is_averaged_out(noise):
    rng = np.random.default_rng(0)
    result = jaguar.least_squares(lambda x: noise(bent(x), x, rng), START, max_evals=200, seed=0)
    assert squares(result.x) - LEAST < 0.05 * (squares(START) - LEAST)
    assert result.fun == np.square(result.residuals).sum()


def test_two_point_feedback_cancels_the_noise_of_a_seed():
    seeds = []

    def sampled(x, seed):
        seeds.append(seed)
        return bent(x) + np.random.default_rng(seed).normal(size=10)

    result = jaguar.least_squares(sampled, START, feedback="two-point", max_evals=200, seed=0)
    assert seeds[:198:2] == seeds[1:198:2]
    assert squares(result.x) - LEAST < 0.05 * (squares(START) - LEAST)


def test_the_run_does_not_depend_on_the_workers():
    options = {"batch": 3, "seed": 0}
    expected = jaguar.least_squares(bent, START, **options)
    with ThreadPoolExecutor(3) as threads:
        for fun, more in [
            (bent, {"workers": 2}),
            (bent, {"workers": threads}),
            (in_rows, {"vectorized": True}),
        ]:
            result = jaguar.least_squares(fun, START, **options, **more)
            assert_same_run(result, expected)
            np.testing.assert_array_equal(result.residuals, expected.residuals)
        result = jaguar.least_squares(in_rows, START, workers=threads, asynchronous=True, vectorized=True)
    assert result.fun == np.square(result.residuals).sum() == pytest.approx(LEAST, abs=1e-8)


@pytest.mark.parametrize("call", [1, 5, 14, 29])
@pytest.mark.parametrize("options", [{}, {"constraint": jaguar.LpBall(3, 0.4), "batch": 3}])
def test_a_checkpoint_resumes_to_the_unbroken_run(call, options, tmp_path):
    def rough(x):
        return np.nan if x[1] > 0.3 else bent(x) + 1e-3 * np.sin(1e7 * (MATRIX @ x))

    options = options | {"x0": START, "max_evals": 40, "tol": 0, "seed": 0}
    with pytest.raises(ZeroDivisionError):
        jaguar.least_squares(failing(rough, call, lambda: 1 / 0), **options, checkpoint=tmp_path / "run")
    result = jaguar.least_squares(rough, **options, checkpoint=tmp_path / "run")
    assert_same_run(result, jaguar.least_squares(rough, **options))
    again = jaguar.least_squares(lambda x: 1 / 0, **options, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(again.residuals, rough(result.x))
    with pytest.raises(ValueError, match="differs in: objective"):
        jaguar.minimize(squares, **options, checkpoint=tmp_path / "run")


def test_limits_end_the_run():
    result = jaguar.least_squares(valley, [-1.2, 1], target=0.5, seed=0)
    assert result.message == "The target was reached."
    assert 1e-10 < result.fun == np.square(result.residuals).sum() <= 0.5
    seen = []
    assert jaguar.least_squares(valley, [-1.2, 1], max_iter=3, callback=seen.append).nit == len(seen) == 3
    with pytest.warns(jaguar.ConvergenceWarning, match="max_evals=4 allowed no step"):
        assert jaguar.least_squares(bent, START, max_evals=4).nfev <= 4


def test_a_method_of_the_paper_sees_the_sum_of_squares():
    options = {"method": "frank-wolfe", "constraint": jaguar.Simplex(), "max_evals": 200, "seed": 0}
    result = jaguar.least_squares(bent, START, **options)
    assert_same_run(result, jaguar.minimize(squares, START, **options))
    np.testing.assert_array_equal(result.residuals, bent(result.x))


@pytest.mark.parametrize(
    ("residuals", "options", "error", "message"),
    [
        (None, {}, TypeError, "residuals must be a callable"),
        (lambda x: None, {}, TypeError, "array of real residuals, but returned None"),
        (lambda x: x * 1j, {}, TypeError, "array of real residuals"),
        (lambda x: [], {}, ValueError, "at least one residual"),
        (lambda x: x[x <= 0.25], {}, ValueError, "returned 3 residuals, and 4 before"),
        (lambda points: bent(points[0]), {"vectorized": True}, ValueError, "a row of residuals for each"),
    ],
)
def test_misuse_is_named(residuals, options, error, message):
    with pytest.raises(error, match=message):
        jaguar.least_squares(residuals, START, **options)
