"""Kinks, jumps, and noise that is skewed, multiplicative, spiky or binary: one case of each kind."""

import numpy as np
import pytest
from black_boxes import CENTRE, NOISES, START, bowl, noisy, settings
from convex_sets import Ordered
from reference import Recorder
from scipy.optimize import rosen

import jaguar
from jaguar import Status


def sphere(x):
    return float((x - 1) @ (x - 1))


def disturbed(fun, disturb, seed):
    rng = np.random.default_rng(seed)
    return lambda x: disturb(fun(x), rng)


def glitching(fun, call, value):
    calls = iter(range(10**9))
    return lambda x: value if next(calls) == call else fun(x)


@pytest.mark.parametrize(("size", "calls"), [(12, 3000), (20, 7000)])
def test_the_largest_error_is_minimised(size, calls):
    target = np.random.default_rng(4).normal(size=size)
    result = jaguar.minimize(lambda x: np.abs(x - target).max(), np.zeros(size), max_evals=calls, seed=0)
    assert result.fun < 1e-3


def test_a_minimum_at_a_kink_is_a_success():
    result = jaguar.minimize(lambda x: np.abs(x - CENTRE).sum(), START, seed=0)
    assert result.success
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-6)


@pytest.mark.parametrize("region", [{}, {"bounds": (-5, 5)}, {"bounds": (0, 2)}])
@pytest.mark.parametrize("seed", range(2))
def test_noise_as_large_as_the_value(region, seed):
    f = disturbed(sphere, lambda value, rng: value * rng.exponential(), seed)
    assert sphere(jaguar.minimize(f, np.zeros(8), max_evals=2500, seed=seed, **region).x) < 0.3


@pytest.mark.parametrize("keep_feasible", [False, True])
def test_noise_as_large_as_the_value_on_the_simplex(keep_feasible):
    f = Recorder(disturbed(lambda w: np.square(w - CENTRE).sum(), lambda v, rng: v * rng.exponential(), 0))
    options = {"constraint": jaguar.Simplex(), "keep_feasible": keep_feasible, "max_evals": 800, "seed": 0}
    result = jaguar.minimize(f, [0.7, 0.1, 0.1, 0.1], **options)
    np.testing.assert_allclose(result.x, CENTRE, atol=0.1)
    assert result.x.sum() == pytest.approx(1)
    assert not keep_feasible or np.min(f.points) >= 0


@pytest.mark.parametrize(
    "region",
    [{"constraint": Ordered()}, {"constraint": jaguar.Monotone(range(5)), "bounds": (-1, 1)}],
    ids=["own set", "linear"],
)
@pytest.mark.parametrize("noise", ["exponential", "spiky", "binary"])
def test_rough_noise_from_a_vertex_with_calls_that_stay_feasible(region, noise):
    def exact(x):
        return np.square(x - [0.4, 0.2, 0.8, 0.8, 1]).sum() - 0.02

    f = Recorder(disturbed(exact, NOISES[noise][0], 0))
    result = jaguar.minimize(f, np.ones(5), keep_feasible=True, max_evals=600, seed=0, **region)
    assert exact(result.x) < exact(np.ones(5)) / 2
    assert max(map(Ordered().miss, f.points)) < 1e-14


def test_multiplicative_noise_in_more_variables_than_a_full_matrix_takes():
    f = disturbed(sphere, lambda value, rng: value * rng.lognormal(0, 0.5), 0)
    assert sphere(jaguar.minimize(f, np.zeros(210), max_evals=8000, batch=8, seed=0).x) < 0.85 * 210


@pytest.mark.parametrize("seed", range(2))
def test_multiplicative_noise_in_a_curved_valley(seed):
    f = disturbed(rosen, lambda value, rng: value * (1 + 0.1 * rng.standard_normal()), seed)
    assert rosen(jaguar.minimize(f, np.zeros(4), max_evals=2000, seed=seed).x) < 0.01


@pytest.mark.parametrize("seed", range(5))
def test_a_small_start_near_a_maximum_is_left(seed):
    f = noisy(lambda x: np.cos(x).sum(), 0.03, seed)
    assert np.cos(jaguar.minimize(f, np.full(4, 0.01), max_evals=400, seed=seed).x).sum() < -3.97


def test_a_maximum_that_noise_hid_from_the_first_sweeps_is_left():
    f = noisy(lambda x: np.cos(x).sum(), 0.03, 113)
    assert np.cos(jaguar.minimize(f, np.full(2, 0.01), max_evals=400, seed=13).x).sum() < -1.9


@pytest.mark.parametrize("size", [2, 5])
def test_outcomes_of_0_or_1(size):
    def chance(x):
        return 1 - 0.9 * np.exp(-np.square(x - 0.5).sum())

    f = disturbed(chance, lambda value, rng: float(rng.random() < value), 0)
    assert chance(jaguar.minimize(f, np.zeros(size), bounds=(-2, 2), max_evals=4000, seed=0).x) < 0.15


def test_one_glitch_at_any_call_is_not_the_result():
    def exact(x):
        return bowl(x) + 4

    for call in range(jaguar.minimize(exact, START, seed=0).nfev - 1, -1, -2):
        result = jaguar.minimize(glitching(exact, call, 0.0), START, seed=0)
        assert result.fun == exact(result.x) == pytest.approx(5, abs=1e-9), call


def test_a_glitch_just_before_the_budget_ends_is_not_the_result():
    for call in range(17, 45):
        result = jaguar.minimize(glitching(bowl, call, 0.0), START, max_evals=call + 4, seed=0)
        assert result.fun in (0, bowl(result.x))  # 0 if the glitch was the very call for the result
        assert bowl(result.x) <= bowl(START), call


def test_a_glitch_is_not_the_result_of_the_papers_methods():
    result = jaguar.minimize(glitching(bowl, 150, 0.0), START, **settings("gradient-descent", max_iter=200))
    assert result.fun == bowl(result.x) < bowl(START)


def test_frequent_spikes_cost_calls_and_no_accuracy():
    f = disturbed(rosen, lambda value, rng: value + (rng.random() < 0.15) * rng.standard_cauchy(), 0)
    result = jaguar.minimize(f, np.zeros(4), max_evals=1500, seed=0)
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


def test_units_that_the_start_does_not_show():
    units = np.array([1e3, 1e-3, 1, 1e-6])
    result = jaguar.minimize(lambda x: np.square(x / units - 1).sum(), np.ones(4), seed=0)
    assert result.success
    assert result.fun < 1e-10


@pytest.mark.parametrize("outside", [1000, np.nan])
def test_a_jump_across_the_axes_is_followed(outside):
    result = jaguar.minimize(
        lambda x: sphere(x) if x @ np.arange(1, 7) <= 1 else outside, np.zeros(6), max_evals=3000, seed=0
    )
    assert result.fun == pytest.approx(400 / 91, abs=0.01)


def test_light_noise_ends_a_run_that_has_no_budget(tmp_path):
    options = {"seed": 0, "checkpoint": tmp_path / "run"}
    result = jaguar.minimize(noisy(sphere, 1e-6), np.zeros(10), **options)
    assert result.success
    assert "below the noise" in result.message
    assert result.nfev < 3000
    assert sphere(result.x) < 1e-7
    budget = result.nfev + 300
    assert jaguar.minimize(noisy(sphere, 1e-6), np.zeros(10), max_evals=budget, **options).status == (
        Status.MAX_EVALS
    )
