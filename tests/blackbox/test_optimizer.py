"""Ask and tell."""

import pickle

import numpy as np
import pytest
from black_boxes import CENTRE, METHODS, START, assert_same_run, bowl, failing, rough, sampled, settings
from reference import Recorder

import jaguar


def patchy(x):
    return np.nan if x[3] > 0.3 else bowl(x)


def pickled(optimizer):
    return pickle.loads(pickle.dumps(optimizer))


def ask_and_tell(f, x0, options, between):
    optimizer = between(jaguar.Optimizer(x0, **options))
    while not optimizer.done:
        points = optimizer.ask()
        optimizer = between(optimizer)
        if options.get("feedback") == "two-point":
            optimizer.tell([f(x, seed=seed) for x, seed in zip(points, optimizer.seeds, strict=True)])
        else:
            optimizer.tell([f(x) for x in points])
        optimizer.result()
        optimizer = between(optimizer)
    return optimizer.result()


def assert_equals_minimize(fun, x0, options, between=pickled):
    direct, told = Recorder(fun), Recorder(fun)
    result = ask_and_tell(told, x0, options, between)
    assert_same_run(result, jaguar.minimize(direct, x0, **options))
    np.testing.assert_array_equal(told.points, direct.points)
    return result


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("fun", "options"),
    [(bowl, {}), (rough, {"batch": 3}), (patchy, {}), (sampled, {"feedback": "two-point"})],
    ids=["exact", "noisy", "failing", "two-point"],
)
def test_it_gives_the_run_of_minimize_though_pickled_between_any_two_calls(method, fun, options):
    assert_equals_minimize(fun, START, settings(method, max_evals=200, **options))


@pytest.mark.parametrize("method", METHODS)
def test_it_gives_the_run_of_minimize_without_pickling(method):
    assert_equals_minimize(rough, START, settings(method, max_iter=20), between=lambda optimizer: optimizer)


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": "full", "constraint": jaguar.L1Ball(2)},
        {"estimator": "coordinates", "constraint": jaguar.LpBall(3, 1)},
        {"estimator": "l2-smoothing", "batch": 2},
        {"method": "frank-wolfe", "bounds": [(0, 1), (0.25, 0.25), (0, 1), (0, 0.3)]},
        {"constraint": jaguar.Simplex(), "bounds": (0, 0.3)},
        {"max_evals": 1},
    ],
)
def test_other_estimators_and_regions_survive_pickling(options):
    assert_equals_minimize(rough, START, {"max_evals": 120, "seed": 1} | options)


def test_the_sweep_that_confirms_convergence_survives_pickling():
    assert assert_equals_minimize(bowl, START, settings("gradient-descent", tol=0.1)).success


@pytest.mark.parametrize(("size", "calls"), [(12, 500), (210, 2500)])
def test_random_directions_and_the_limited_memory_survive_pickling(size, calls):
    options = {"max_evals": calls, "batch": size // 3, "seed": 0}
    assert_equals_minimize(lambda x: rough(x[:4]) + x @ x / 100, np.ones(size), options)


def kinked(x):
    return float(np.abs(x - CENTRE).max())


def multiplied():
    rng = np.random.default_rng(0)
    return lambda x: kinked(x) * rng.exponential()


def spiky():
    rng = np.random.default_rng(0)
    return lambda x: bowl(x) + (rng.random() < 0.2) * rng.standard_cauchy()


@pytest.mark.parametrize("make", [lambda: kinked, multiplied, spiky], ids=["kink", "multiplied", "spiky"])
def test_ranks_and_repeats_survive_pickling_and_checkpoints(make, tmp_path):
    options = {"max_evals": 900, "batch": 4, "seed": 0}
    expected = jaguar.minimize(make(), START, **options)
    assert_same_run(ask_and_tell(make(), START, options, pickled), expected)
    f, options = make(), options | {"checkpoint": tmp_path / "run"}
    with pytest.raises(ZeroDivisionError):
        jaguar.minimize(failing(f, expected.nfev * 3 // 4, lambda: 1 / 0), START, **options)
    assert_same_run(jaguar.minimize(f, START, **options), expected)


def test_asking_again_gives_the_same_points():
    optimizer = jaguar.Optimizer(START, seed=0)
    optimizer.ask()[:] = 7
    np.testing.assert_array_equal(optimizer.ask(), [START])
    assert optimizer.result().status == jaguar.Status.UNFINISHED


def test_calls_out_of_turn_are_refused_and_do_no_harm():
    optimizer = jaguar.Optimizer(START, max_evals=1)
    with pytest.raises(RuntimeError, match="ask"):
        optimizer.tell([1.0])
    optimizer.ask()
    with pytest.raises(ValueError, match="one value for each"):
        optimizer.tell([1.0, 2.0])
    with pytest.raises(TypeError, match="real number"):
        optimizer.tell([None])
    optimizer.tell(np.array([3.0]))
    with pytest.raises(RuntimeError, match="done"):
        optimizer.ask()
    assert optimizer.result().fun == 3


def test_a_pickle_from_a_newer_release_is_refused():
    state = jaguar.Optimizer(START).__getstate__()
    with pytest.raises(ValueError, match="newer"):
        object.__new__(jaguar.Optimizer).__setstate__(state | {"version": state["version"] + 1})
