"""Points go out whatever is still out, and their values come back in any order. No test reads a clock."""

import heapq
import itertools
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from black_boxes import CENTRE, REGIONS, START, bowl, failing, noisy, rough, sampled
from killed_runs import linear_problem
from reference import Recorder
from scipy import optimize

import jaguar

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


def simulate(optimizer, f, workers=8, between=lambda optimizer: optimizer):
    """On workers with log-normal durations: the result, the time, and the share of it spent busy."""
    rng, running, now, busy = np.random.default_rng(0), [], 0.0, 0.0
    while not optimizer.done or running:
        for point, seed in zip(optimizer.ask(workers - len(running)), optimizer.seeds, strict=True):
            duration = rng.lognormal(0, 0.7)
            heapq.heappush(running, (now + duration, point.tolist(), seed))
            busy += duration
        optimizer = between(optimizer)
        now, point, seed = heapq.heappop(running)
        optimizer.tell(f(np.array(point), seed) if f is sampled else f(np.array(point)), points=point)
    return optimizer.result(), now, busy / now / workers


def make(x0=START, **options):
    return jaguar.Optimizer(x0, asynchronous=True, seed=0, **options)


@pytest.mark.parametrize(("size", "sigma", "calls"), [(12, 0, 200), (8, 0.1, 300)])
def test_eight_uneven_workers_are_busy_and_get_further_than_in_batches(size, sigma, calls):
    scales = np.geomspace(1, 3, size)

    def f(x):
        return float(np.square(scales * (x - 1)).mean() + np.sqrt(1 + np.square(x.mean() - 1)) - 1)

    result, seconds, busy = simulate(make(np.zeros(size), max_evals=calls, tol=0), noisy(f, sigma))
    assert busy > 0.9
    assert calls - 2 <= result.nfev <= calls
    in_batches, rng = (
        jaguar.Optimizer(np.zeros(size), batch=8, max_evals=calls, seed=0),
        np.random.default_rng(0),
    )
    g = noisy(f, sigma)
    while seconds > 0 and not in_batches.done:
        points, ends = in_batches.ask(), np.zeros(8)
        for duration in rng.lognormal(0, 0.7, len(points)):
            ends[ends.argmin()] += duration
        in_batches.tell([g(x) for x in points])
        seconds -= ends.max()
    assert f(result.x) < f(in_batches.result().x)


@pytest.mark.parametrize("workers", [1, 3, 40])
def test_any_number_of_workers_converges_and_every_call_is_on_record(workers):
    f = Recorder(bowl)
    result = simulate(make(history=True), f, workers)[0]
    assert result.success
    assert result.fun == bowl(result.x) == min(f.values)
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-5)
    np.testing.assert_array_equal(result.history.x, f.points)
    np.testing.assert_array_equal(result.history.fun, f.values)
    assert len(np.unique(f.points, axis=0)) > 0.9 * result.nfev == 0.9 * len(f.values)


@pytest.mark.parametrize("name", REGIONS)
def test_every_region_holds_the_optimum_that_slsqp_finds(name):
    def f(x):
        return bowl(x * [1, -1, 1, 1] / 2)

    options, slack = REGIONS[name]
    expected = optimize.minimize(
        f, START, method="SLSQP", constraints={"type": "ineq", "fun": slack}, tol=1e-13
    )
    result = simulate(make(**options, max_evals=120), f, 4)[0]
    assert result.fun == pytest.approx(expected.fun, abs=1e-5)
    assert np.min(slack(result.x)) > -1e-11


MANY = 250
FAR = np.random.default_rng(0).dirichlet(np.full(MANY, 0.1))


def wide(x):
    return float(np.square(x - FAR).sum() / (FAR @ FAR))


@pytest.mark.parametrize(
    ("f", "options"),
    [
        (noisy(wide, 0.003), {"bounds": (0, 0.2)}),
        (wide, {"constraint": jaguar.Simplex()}),
        (lambda x: np.nan if x[0] == 1 / MANY else wide(x), {}),
    ],
    ids=["noise and bounds", "simplex", "a failed start"],
)
def test_many_variables_gain_from_few_calls(f, options):
    start = np.full(MANY, 1 / MANY)
    optimizer = make(start, max_evals=6 * MANY, **options)
    optimizer.ask(3)  # These are lost.
    result, _, busy = simulate(optimizer, f)
    assert (result.stage, result.nfev > 6 * MANY - 6, busy > 0.9) == ("averaging", True, True)
    assert wide(result.x) < 0.7 * wide(start)
    assert not options or result.x.min() >= 0


def test_many_variables_are_pickled_and_checkpointed_with_points_out(tmp_path):
    options = {"x0": np.zeros(MANY), "max_evals": 80}
    result = simulate(make(**options), wide, 8, lambda optimizer: pickle.loads(pickle.dumps(optimizer)))[0]
    np.testing.assert_array_equal(result.x, simulate(make(**options), wide)[0].x)
    with ThreadPoolExecutor(1) as thread:
        options |= {"asynchronous": True, "workers": thread, "batch": 5, "checkpoint": tmp_path / "run"}
        with pytest.raises(ZeroDivisionError) as caught:
            jaguar.minimize(failing(wide, 30, lambda: 1 / 0), **options)
        result = jaguar.minimize(f := Recorder(wide), **options)
    assert 78 <= result.nfev == caught.value.jaguar_result.nfev + len(f.values) <= 80
    assert len(f.values) <= 80 - 29
    assert simulate(make(np.zeros(MANY)), lambda x: np.nan)[0].status == jaguar.Status.NOT_FINITE


def test_points_that_fail_or_are_never_told_hold_nothing_up():
    optimizer, rng = make(), np.random.default_rng(0)
    lost = optimizer.ask(3)
    while not optimizer.done:
        points = optimizer.ask(4)[::-1]
        optimizer.tell([np.nan if rng.random() < 0.1 else bowl(x) for x in points], points=points)
    before = optimizer.result()
    assert before.fun < 1 + 1e-9
    assert optimizer.ask(2).shape == (0, 4)
    optimizer.tell([bowl(x) for x in lost])
    assert optimizer.result().nfev == before.nfev + 3


@pytest.mark.parametrize("budget", [1, 2, 3, 7, 30])
def test_the_points_that_are_out_count_against_the_budget(budget):
    result = simulate(make(max_evals=budget, target=1.02), Recorder(noisy(bowl, 0.01)), 50)[0]
    assert budget - 1 <= result.nfev <= budget


@pytest.mark.parametrize(
    ("f", "options"), [(rough, {"target": 1.002}), (sampled, {"feedback": "two-point", "target": 1.2})]
)
def test_a_pickle_with_points_out_changes_nothing(f, options):
    options = options | {"x0": START + 1, "max_evals": 200, "history": True}
    expected = simulate(make(**options), f, 5)[0]
    result = simulate(make(**options), f, 5, lambda optimizer: pickle.loads(pickle.dumps(optimizer)))[0]
    assert result.message == "The target was reached."
    assert bowl(result.x) < options["target"] + 0.005
    np.testing.assert_array_equal(result.history.x, expected.history.x)
    np.testing.assert_array_equal(result.x, expected.x)


def test_an_extension_keeps_the_points_that_are_out():
    optimizer = make(max_evals=6, history=True)
    points = optimizer.ask(10)
    optimizer.extend(max_evals=40)
    optimizer.tell([bowl(x) for x in points], points=points)
    first = simulate(optimizer, bowl)[0]
    optimizer.extend(max_evals=500)
    result = simulate(optimizer, bowl)[0]
    assert (len(points), first.status, result.success) == (5, jaguar.Status.MAX_EVALS, True)
    assert len(result.history) == result.nfev > first.nfev


def test_a_bad_tell_is_named_and_takes_nothing():
    optimizer = make()
    first, second = optimizer.ask(2)
    for values, points, message in [
        ([1, 2], [first, first], "row 1 of points is not out"),
        ([1, 2], [first, second + 1e-9], "exactly as ask"),
        ([1], [first, second], "one value for each of 2"),
        ([1], None, "one value for each of 2"),
        ([1, 2], np.transpose([first, second]), "rows of 4 numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            optimizer.tell(values, points=points)
    assert optimizer.result().nfev == 0


@pytest.mark.parametrize(
    ("action", "error", "message"),
    [
        (lambda: make().ask(-1), ValueError, "count must"),
        (lambda: jaguar.Optimizer(START).ask(3), ValueError, "needs Optimizer.*asynchronous=True"),
        (lambda: jaguar.Optimizer(START).tell([1], points=[START]), ValueError, "asynchronous=True"),
        (lambda: make(method="gradient-descent"), ValueError, "is for the default method"),
        (lambda: jaguar.minimize(bowl, START, workers=map, asynchronous=True), TypeError, "map-like"),
        (lambda: jaguar.minimize(bowl, START, asynchronous="yes"), TypeError, "True or False"),
        (lambda: jaguar.minimize(linear_problem(), asynchronous=True), ValueError, "for a callable"),
    ],
)
def test_misuse_is_named(action, error, message):
    with pytest.raises(error, match=message):
        action()


def test_all_threads_work_and_none_waits_for_a_slow_call():
    numbers, together, passed, calls = itertools.count(), threading.Barrier(6), threading.Event(), []

    def f(x):
        number = next(numbers)
        if number < 6:
            together.wait(30)
        if number == 60:
            passed.set()
        assert number > 0 or passed.wait(30)
        calls.append(x)
        return bowl(x)

    with ThreadPoolExecutor(6) as threads:
        result = jaguar.minimize(f, START, workers=threads, asynchronous=True, max_evals=150, tol=0)
        assert 148 <= result.nfev == len(calls) <= 150
    assert result.fun < 1 + 1e-4


@pytest.mark.parametrize("kind", ["none", "processes", "dask"])
def test_each_kind_of_worker_converges(kind, tmp_path):
    options = {"asynchronous": True, "history": True, "target": 1 + 1e-7}
    if kind == "dask":
        local = {"processes": False, "dashboard_address": None, "local_directory": tmp_path}
        with pytest.importorskip("distributed").Client(n_workers=1, threads_per_worker=3, **local) as client:
            result = jaguar.minimize(bowl, START, workers=client, **options)
    else:
        result = jaguar.minimize(bowl, START, workers=2 if kind == "processes" else None, **options)
    assert result.success
    assert result.history.fun.tolist() == [bowl(x) for x in result.history.x]


def test_a_callback_stops_the_run_once_the_calls_under_way_have_ended():
    def stop(x):
        raise StopIteration

    f = Recorder(bowl)
    with ThreadPoolExecutor(4) as threads:
        result = jaguar.minimize(f, START, workers=threads, asynchronous=True, callback=stop)
    assert (result.status, result.nfev) == (jaguar.Status.CALLBACK, len(f.values))


def test_a_checkpoint_keeps_what_came_before_an_exception(tmp_path):
    options = {"asynchronous": True, "history": True, "checkpoint": tmp_path / "run"}
    with ThreadPoolExecutor(1) as thread:
        with pytest.raises(ZeroDivisionError) as caught:
            jaguar.minimize(failing(bowl, 25, lambda: 1 / 0), START, workers=thread, batch=4, **options)
        result = jaguar.minimize(bowl, START, workers=thread, batch=4, **options)
    before = caught.value.jaguar_result
    assert result.success
    assert before.nfev >= 24
    np.testing.assert_array_equal(result.history.x[: before.nfev], before.history.x)
    with pytest.raises(ValueError, match="differs in: asynchronous"):
        jaguar.minimize(bowl, START, batch=4, checkpoint=tmp_path / "run")
