"""What `minimize` promises for any callable: bounds, budgets, failures, seeds and return values."""

import signal
import time

import numpy as np
import pytest
from black_boxes import (
    CENTRE,
    METHODS,
    START,
    assert_same_run,
    bowl,
    failing,
    noisy,
    rough,
    sampled,
    settings,
)
from reference import Recorder

import jaguar
from jaguar import Status

each_method = pytest.mark.parametrize("method", METHODS)
each_bounded_method = pytest.mark.parametrize(
    "method", ["coordinate-newton", "frank-wolfe", "stochastic-frank-wolfe"]
)


@each_bounded_method
@pytest.mark.parametrize("width", [1.0, 1e-7])
@pytest.mark.parametrize("tau", [None, 0.5])
@pytest.mark.parametrize("sigma", [0, 0.1])
def test_no_call_leaves_the_bounds_from_a_corner(method, width, tau, sigma):
    lower, upper = np.array([0.2, -1, 0, 0]), np.array([0.2 + width, -1 + width, width, width])
    f = Recorder(noisy(bowl, sigma))
    corner = np.where([True, False, True, False], lower, upper)
    result = jaguar.minimize(f, corner, method=method, bounds=(lower, upper), tau=tau, max_evals=300, seed=0)
    points = np.array([*f.points, result.x])
    assert ((lower <= points) & (points <= upper)).all()
    assert sigma or bowl(result.x) < bowl(corner)


@pytest.mark.parametrize("estimator", ["full", "coordinates", "l2-smoothing", "l1-smoothing", "gaussian"])
def test_no_baseline_leaves_the_bounds(estimator):
    f = Recorder(bowl)
    jaguar.minimize(f, np.zeros(4), bounds=(0, 0.2), estimator=estimator, tau=0.5, max_evals=100, seed=0)
    assert np.min(f.points) == 0
    assert np.max(f.points) == 0.2


@each_bounded_method
@pytest.mark.parametrize("sigma", [0, 1e-3])
def test_a_fixed_coordinate_is_never_probed(method, sigma):
    f = Recorder(noisy(bowl, sigma))
    bounds = [(0, 1), (0, 1), (0.25, 0.25), (0, 1)]
    result = jaguar.minimize(f, START, method=method, bounds=bounds, max_evals=1500, seed=0)
    assert {x[2] for x in f.points} == {0.25}
    assert result.jac[2] == 0
    np.testing.assert_allclose(result.x, [0.1, 0.2, 0.25, 0.4], atol=0.05)


def test_one_call_is_enough_when_all_coordinates_are_fixed():
    result = jaguar.minimize(bowl, START, bounds=(0.25, 0.25))
    assert (result.success, result.nfev, result.fun) == (True, 1, bowl(START))


@each_method
@pytest.mark.parametrize("batch", [1, 3])
def test_calls_equal_nfev_and_stay_within_any_budget(method, batch):
    for budget in [*range(1, 40), 61, 150]:
        f = Recorder(rough)
        result = jaguar.minimize(f, START, **settings(method, batch=batch, max_evals=budget))
        assert 1 <= len(f.values) == result.nfev <= budget
        assert result.status == Status.MAX_EVALS
        assert result.fun == rough(result.x)


@each_method
def test_max_iter_and_the_callback_count_iterations(method):
    seen = []
    result = jaguar.minimize(rough, START, **settings(method, max_iter=5), callback=seen.append)
    assert (result.nit, len(seen), result.status, result.success) == (5, 5, Status.MAX_ITER, False)


@each_method
def test_a_callback_can_stop_the_run(method):
    def callback(intermediate_result):
        if intermediate_result.nit == 2:
            raise StopIteration

    result = jaguar.minimize(bowl, START, **settings(method), callback=callback)
    assert (result.nit, result.status, result.fun) == (2, Status.CALLBACK, bowl(result.x))


@each_method
def test_max_time_ends_the_run_within_a_request(method, monkeypatch):
    f = Recorder(rough)
    monkeypatch.setattr(time, "perf_counter", lambda: float(len(f.values)))
    result = jaguar.minimize(f, START, **settings(method, max_time=5))
    assert (result.status, result.nfev, len(f.values)) == (Status.MAX_TIME, 6, 6)


@each_method
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, np.ma.masked])
def test_a_function_that_always_fails_has_its_own_status(method, value):
    result = jaguar.minimize(lambda x: value, START, **settings(method))
    assert (result.success, result.status) == (False, Status.NOT_FINITE)
    assert result.nfev < 500
    assert np.isfinite(result.x).all()


@each_method
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_the_run_backs_off_from_a_region_that_fails(method, value):
    f = Recorder(lambda x: value if x[3] > 0.38 else bowl(x))
    result = jaguar.minimize(f, START, **settings(method, max_evals=1500))
    assert not np.isfinite(f.values).all()
    assert np.isfinite(result.jac).all()
    assert result.fun == f(result.x) < 1 + (bowl(START) - 1) / 5


@each_method
@pytest.mark.parametrize("batch", [1, 8])
def test_calls_that_fail_at_random_do_not_end_the_run(method, batch):
    rng = np.random.default_rng(0)
    f = Recorder(lambda x: np.nan if rng.random() < 0.05 else bowl(x))
    result = jaguar.minimize(f, START, **settings(method, max_evals=2000, batch=batch))
    assert np.isfinite(f.points).all()
    assert np.isfinite(result.jac).all()
    assert np.isfinite(result.fun)
    assert bowl(result.x) < 1 + (bowl(START) - 1) / 10


def test_a_start_that_fails_is_left():
    result = jaguar.minimize(lambda x: bowl(x) if x[0] < 0.2 else np.nan, START, seed=0)
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-5)


@each_method
@pytest.mark.parametrize(
    "coarse", [lambda x: np.float32(bowl(x.astype(np.float32))), lambda x: round(bowl(x), 4)]
)
def test_tau_grows_on_coarse_values(method, coarse):
    exact = jaguar.minimize(bowl, START, **settings(method, max_evals=2000))
    result = jaguar.minimize(coarse, START, **settings(method, max_evals=2000))
    assert (result.tau > 10 * exact.tau).all()
    assert bowl(result.x) < 1 + (bowl(START) - 1) / 10


@each_method
def test_a_tau_too_small_for_the_rounding_is_no_success(method):
    result = jaguar.minimize(lambda x: round(bowl(x), 3), START, **settings(method, tau=1e-9, max_evals=300))
    assert not result.success


@each_method
@pytest.mark.parametrize("vectorized", [False, True])
def test_the_function_may_change_or_keep_its_argument(method, vectorized):
    kept = []

    def values(x):
        return [rough(row) for row in x] if vectorized else rough(x)

    def changing(x):
        found = values(x)
        x[:] = 99
        return found

    def keeping(x):
        kept.append((x, x.copy()))
        return values(x)

    start, expected = START.copy(), jaguar.minimize(rough, START, **settings(method, max_evals=200))
    for f in (changing, keeping):
        assert_same_run(
            jaguar.minimize(f, start, **settings(method, max_evals=200), vectorized=vectorized), expected
        )
    assert all(np.array_equal(*pair) for pair in kept)
    np.testing.assert_array_equal(start, START)


@each_method
@pytest.mark.parametrize("budget", [25, 60, 400])
def test_without_noise_the_result_is_the_best_feasible_point_seen(method, budget):
    f = Recorder(bowl)
    result = jaguar.minimize(f, START, **settings(method, max_evals=budget))
    on_simplex = (np.abs(np.sum(f.points, axis=1) - 1) < 1e-12) & (np.min(f.points, axis=1) >= 0)
    feasible = {"stochastic-frank-wolfe": on_simplex, "frank-wolfe": np.linalg.norm(f.points, axis=1) <= 2}
    assert result.fun == bowl(result.x) == np.min(f.values, where=feasible.get(method, True), initial=9)


@each_method
def test_with_noise_the_result_is_not_the_luckiest_value(method):
    f = Recorder(noisy(bowl, 0.02))
    result = jaguar.minimize(f, START, **settings(method, max_evals=4000))
    assert result.fun > min(f.values) + 0.005
    assert not np.array_equal(result.x, f.points[np.argmin(f.values)])
    assert bowl(result.x) < 1 + (bowl(START) - 1) / 3
    assert not result.success


@each_method
@pytest.mark.parametrize(
    ("error", "fail"),
    [(ZeroDivisionError, lambda: 1 / 0), (KeyboardInterrupt, lambda: signal.raise_signal(signal.SIGINT))],
)
def test_an_exception_carries_the_result_so_far(method, error, fail):
    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(error) as caught:
        jaguar.minimize(failing(bowl, 400, fail), START, **settings(method, tol=0))
    result = caught.value.jaguar_result
    assert (result.nfev, result.status, result.success) == (399, Status.UNFINISHED, False)
    assert bowl(result.x) < bowl(START)
    assert signal.getsignal(signal.SIGINT) is handler


def test_stop_iteration_from_the_function_propagates_as_it_is():
    with pytest.raises(StopIteration):
        jaguar.minimize(failing(bowl, 20, iter([]).__next__), START)


@each_method
def test_the_seed_alone_decides_the_run(method):
    def run(seed, global_seed):
        np.random.seed(global_seed)  # noqa: NPY002
        result = jaguar.minimize(rough, START, **settings(method, seed=seed, max_evals=200))
        assert np.random.random() == np.random.RandomState(global_seed).random()  # noqa: NPY002
        return result

    assert_same_run(run(0, 1), run(0, 2))
    assert_same_run(run(np.random.default_rng(5), 1), run(np.random.default_rng(5), 2))
    assert not np.array_equal(run(0, 1).x, run(1, 1).x)
    assert not np.array_equal(run(None, 1).x, run(None, 1).x)


@pytest.mark.parametrize(
    "wrap", [np.atleast_1d, np.atleast_2d, np.asarray, np.longdouble, lambda value: [value]]
)
def test_one_number_is_accepted_in_any_wrapping(wrap):
    assert_same_run(
        jaguar.minimize(lambda x: wrap(bowl(x)), START, seed=0), jaguar.minimize(bowl, START, seed=0)
    )


@pytest.mark.parametrize(
    ("returned", "error"),
    [
        (np.ones(2), ValueError),
        ([], ValueError),
        ((1.0, np.ones(2)), ValueError),
        (None, TypeError),
        ("1", TypeError),
        (1j, TypeError),
    ],
)
def test_other_return_values_are_refused(returned, error):
    with pytest.raises(error, match="must return"):
        jaguar.minimize(lambda x: returned, START)


def test_args_reach_the_function():
    result = jaguar.minimize(lambda x, a, b: (x[0] - a) ** 2 + b, [0], (3, 5), seed=0)
    assert (result.x[0], result.fun) == pytest.approx((3, 5))


def test_an_infeasible_start_is_projected_with_a_warning():
    f = Recorder(bowl)
    with pytest.warns(UserWarning, match="not feasible"):
        jaguar.minimize(f, np.full(4, 9.0), bounds=(0, 1), max_evals=1)
    np.testing.assert_array_equal(f.points, [np.ones(4)])


@pytest.mark.parametrize("method", list(METHODS)[1:])
def test_two_point_feedback_gives_each_difference_its_own_seed(method):
    seeds = []

    def f(x, seed):
        seeds.append(seed)
        return sampled(x, seed)

    step = {"step": 0.01} if method == "gradient-descent" else {}
    jaguar.minimize(
        f, START, **settings(method, feedback="two-point", tau=0.01, batch=2, max_iter=20, **step)
    )
    assert seeds[:-1:2] == seeds[1::2]
    assert len(set(seeds)) == len(seeds) // 2 + 1


def test_the_trace_ends_at_the_result():
    result = jaguar.minimize(rough, START, max_evals=3000, tol=0, seed=0)
    trace = result.trace
    assert (trace.nfev[-1], trace.fun[-1]) == (result.nfev, result.fun)
    assert (np.diff(trace.nfev) > 0).all()
    assert 10 < trace.nfev.size == trace.seconds.size < 300


@each_method
def test_the_progress_bar_counts_calls_on_standard_error(method, capsys):
    quiet = jaguar.minimize(rough, START, **settings(method, max_evals=200, tol=0))
    assert capsys.readouterr() == ("", "")
    assert_same_run(
        jaguar.minimize(rough, START, **settings(method, max_evals=200, tol=0), progress=True), quiet
    )
    out, err = capsys.readouterr()
    assert not out
    assert f"{quiet.nfev}/200" in err
    assert "f = 1." in err
