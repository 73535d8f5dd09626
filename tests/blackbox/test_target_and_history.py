"""A run ends at its target, records its calls, and goes on under new limits."""

import pickle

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
from killed_runs import linear_problem
from reference import Recorder

import jaguar


def finish(optimizer, f):
    while not optimizer.done:
        optimizer.tell([f(x) for x in optimizer.ask()])
    return optimizer.result()


@pytest.mark.parametrize("method", METHODS)
def test_a_target_ends_the_run_at_a_feasible_point(method):
    f = Recorder(bowl)
    result = jaguar.minimize(f, START, **settings(method, target=1.01, tol=0))
    assert (result.success, result.message) == (True, "The target was reached.")
    assert result.fun == bowl(result.x) <= 1.01
    assert result.nfev == len(f.values) < np.argmax(np.array(f.values) <= 1.01) + 40
    assert method != "stochastic-frank-wolfe" or result.x.sum() == pytest.approx(1, abs=1e-12)
    assert_same_run(finish(jaguar.Optimizer(START, **settings(method, target=1.01, tol=0)), bowl), result)


def test_probes_outside_the_set_do_not_reach_a_target():
    f = Recorder(np.sum)
    options = {
        "constraint": jaguar.Simplex(),
        "method": "frank-wolfe",
        "tau": 0.1,
        "max_evals": 400,
        "tol": 0,
    }
    result = jaguar.minimize(f, START, **options, target=0.95, seed=0)
    assert min(f.values) < 0.95
    assert result.status == jaguar.Status.MAX_EVALS


@pytest.mark.parametrize("seed", range(3))
def test_under_noise_only_a_true_mean_reaches_a_target(seed):
    f, options = Recorder(noisy(bowl, 0.1, seed)), {"x0": START + 1, "max_evals": 1500, "seed": seed}
    assert not jaguar.minimize(f, target=0.95, **options).success
    assert min(f.values) < 0.95
    result = jaguar.minimize(noisy(bowl, 0.1, seed), target=1.15, **options)
    assert result.success
    assert max(bowl(result.x), result.fun) <= 1.15


def test_neither_a_glitch_nor_a_lucky_count_reaches_a_target():
    calls, outcomes = iter(range(10**6)), iter([0.0] * 3 + [1.0, 0.0] * 100)
    result = jaguar.minimize(lambda x: 0.5 if next(calls) == 0 else bowl(x), START, target=0.9, seed=0)
    assert result.message != "The target was reached."
    assert not jaguar.minimize(lambda x: next(outcomes), START, target=0, max_evals=100, seed=0).success


def test_a_target_is_confirmed_on_fresh_seeds():
    seeds = []

    def f(x, seed):
        seeds.append(seed)
        return sampled(x, seed)

    assert jaguar.minimize(f, START + 1, feedback="two-point", target=1.3, max_evals=2000, seed=0).success
    assert all(seeds.count(seed) == 1 for seed in seeds[-8:])


def test_a_checkpoint_at_its_target_stays_there_or_goes_on_to_a_lower_one(tmp_path):
    options = {"x0": START + 1, "seed": 0, "checkpoint": tmp_path / "run"}
    first = jaguar.minimize(bowl, target=1.5, **options)
    assert_same_run(jaguar.minimize(lambda x: 1 / 0, target=1.5, **options), first)
    assert jaguar.minimize(bowl, target=1.0001, **options).fun <= 1.0001 < first.fun


@pytest.mark.parametrize("method", METHODS)
def test_the_history_has_every_call_in_order_across_a_crash(method, tmp_path):
    f = Recorder(lambda x: np.nan if x[3] > 0.3 else rough(x))
    options = settings(method, history=True, batch=2, checkpoint=tmp_path / "run", target=0.0)
    with pytest.raises(ZeroDivisionError) as caught:
        jaguar.minimize(failing(f, 44, lambda: 1 / 0), START, max_evals=200, **options)
    np.testing.assert_array_equal(caught.value.jaguar_result.history.fun, f.values)
    for budget in (100, 200):
        result = jaguar.minimize(f, START, max_evals=budget, **options)
        np.testing.assert_array_equal(result.history.x, f.points)
        np.testing.assert_array_equal(result.history.fun, f.values)
        assert len(result.history) == result.nfev


def test_the_history_as_a_table_and_a_plot():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    pytest.importorskip("pandas")
    assert jaguar.minimize(bowl, START, max_evals=5).history is None
    history = pickle.loads(pickle.dumps(jaguar.minimize(bowl, START, history=True, seed=0))).history
    frame = history.to_frame()
    assert list(frame) == ["fun", "x0", "x1", "x2", "x3"]
    assert frame.fun.tolist() == [bowl(x) for x in frame.to_numpy()[:, 1:]]
    assert history.plot(figure).axes[0].lines[1].get_ydata()[-1] == frame.fun.min()


@pytest.mark.parametrize("method", METHODS)
def test_an_extended_run_is_the_run_that_a_checkpoint_resumes(method, tmp_path):
    optimizer = jaguar.Optimizer(START, **settings(method, max_evals=90))
    for budget in (90, 300):
        optimizer.extend(max_evals=budget)
        expected = jaguar.minimize(
            rough, START, **settings(method, max_evals=budget), checkpoint=tmp_path / "run"
        )
        assert_same_run(finish(optimizer, rough), expected)
    assert expected.nfev > 150


def test_points_that_are_out_survive_an_extension_and_a_pickle():
    optimizer = jaguar.Optimizer(START, max_evals=1, seed=0, history=True)
    points = optimizer.ask()
    optimizer.extend(max_evals=500, target=1.001)
    optimizer = pickle.loads(pickle.dumps(optimizer))
    optimizer.tell([bowl(x) for x in points])
    first = finish(optimizer, bowl)
    optimizer.extend(target=0)
    result = finish(optimizer, bowl)
    assert first.message == "The target was reached."
    assert len(result.history) == result.nfev > first.nfev
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-5)


def test_bad_limits_are_named_and_change_nothing():
    optimizer = jaguar.Optimizer(START, max_evals=30, seed=0)
    result = finish(optimizer, bowl)
    with pytest.raises(ValueError, match="max_evals counts the whole run"):
        optimizer.extend(max_evals=10)
    with pytest.raises(ValueError, match="target must be finite"):
        optimizer.extend(max_evals=100, target=np.nan)
    with pytest.raises(TypeError, match="needs max_evals"):
        optimizer.extend()
    assert_same_run(finish(optimizer, bowl), result)
    with pytest.raises(ValueError, match="target is for a callable"):
        jaguar.minimize(linear_problem(), target=0.0)
    with pytest.raises(TypeError, match="history must be True or False"):
        jaguar.minimize(bowl, START, history="calls.csv")
