"""Calls in processes, in threads, on Dask and in vectors give the run that single calls give."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from black_boxes import METHODS, START, assert_same_run, bowl, rough, sampled, settings
from reference import Recorder

import jaguar

# The test process has threads, which Python warns of at each fork.
pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


def in_rows(points, seed=None):
    return np.array([rough(x) if seed is None else sampled(x, seed) for x in points])


def out_of_range(x):
    raise OverflowError("from a worker")


def global_noise(x, folder):
    value = np.random.random()  # noqa: NPY002
    with open(folder / str(os.getpid()), "a") as log:
        print(value, file=log)
    return value


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("fun", "feedback"), [(rough, "one-point"), (sampled, "two-point")])
def test_the_run_does_not_depend_on_the_workers(method, fun, feedback):
    options = settings(method, batch=3, max_evals=150, feedback=feedback)
    expected = jaguar.minimize(fun, START, **options)
    with ThreadPoolExecutor(5) as threads:
        for workers in (1, map, threads, threads.map):
            assert_same_run(jaguar.minimize(fun, START, **options, workers=workers), expected)
        for workers in (None, threads):
            assert_same_run(
                jaguar.minimize(in_rows, START, **options, workers=workers, vectorized=True), expected
            )


def test_the_run_does_not_depend_on_the_number_of_processes():
    options = {"batch": 4, "max_evals": 150, "seed": 0, "feedback": "two-point"}
    expected = jaguar.minimize(sampled, START, **options)
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(2) as pool:
        for workers in (2, 3, pool):
            assert_same_run(jaguar.minimize(sampled, START, **options, workers=workers), expected)
    assert set(multiprocessing.active_children()) <= others


@pytest.mark.parametrize("method", METHODS)
def test_a_batch_gives_many_workers_work(method):
    sizes = []

    def workers(function, items):
        sizes.append(len(items))
        return map(function, items)

    options = settings(method, batch=8, max_evals=800, tol=0)
    jaguar.minimize(lambda x: rough(x[:4]) + x @ x, np.full(20, 0.05), **options, workers=workers)
    assert sum(sizes) / np.ceil(np.array(sizes) / 8).sum() > 6


def test_a_wide_batch_does_not_repeat_the_calls_of_an_exact_function():
    f = Recorder(bowl)
    result = jaguar.minimize(f, START, batch=16, max_iter=4, seed=0)
    assert result.fun < 1 + 1e-6
    assert len(np.unique(f.points, axis=0)) > result.nfev - 8


def test_a_function_that_cannot_be_pickled_works_or_is_refused_at_once(monkeypatch):
    def local(x):
        return bowl(x)

    options = {"max_evals": 30, "seed": 0}
    if multiprocessing.get_start_method() == "fork":
        assert_same_run(
            jaguar.minimize(local, START, **options, workers=2), jaguar.minimize(bowl, START, **options)
        )
    with ProcessPoolExecutor(2) as pool, pytest.raises(ValueError, match=r"pickled.*top level"):
        jaguar.minimize(local, START, workers=pool)
    spawn = multiprocessing.get_context("spawn")
    monkeypatch.setattr(multiprocessing, "get_context", lambda: spawn)
    with pytest.raises(ValueError, match=r"pickled.*top level"):
        jaguar.minimize(local, START, workers=2)


SPAWNED = """
import multiprocessing, numpy as np, jaguar
multiprocessing.set_start_method("spawn", force=True)
def f(x, data): return x @ x
{guard}jaguar.minimize(f, [1.0], (np.zeros(100_000),), workers=2, max_evals=3)
"""


@pytest.mark.parametrize(
    ("is_file", "guard", "complaint"),
    [
        (False, "", "defined at a prompt"),
        (True, "", "a script needs"),
        (True, "if __name__ == '__main__': ", ""),
    ],
    ids=["at the prompt", "a script without a guard", "a script"],
)
def test_spawned_processes_with_large_args_work_or_say_why_at_once(is_file, guard, complaint, tmp_path):
    script, temporary = tmp_path / "script.py", tmp_path / "temporary"
    script.write_text(SPAWNED.format(guard=guard))
    temporary.mkdir()
    child = subprocess.run(
        [sys.executable, *([script] if is_file else ["-c", script.read_text()])],
        env=os.environ | {"TMPDIR": str(temporary)},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert (child.returncode != 0) == bool(complaint)
    assert complaint in child.stderr
    assert complaint or not list(temporary.glob("jaguar-*"))


@pytest.mark.parametrize(("workers", "started"), [(100, 61), (5, 5)])
def test_windows_gets_no_more_processes_than_it_can_wait_for(workers, started, monkeypatch):
    counts, start_pool = [], ProcessPoolExecutor.__init__

    def start_one(pool, count, *rest):
        counts.append(count)
        monkeypatch.undo()
        start_pool(pool, 1, *rest)

    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(ProcessPoolExecutor, "__init__", start_one)
    jaguar.minimize(bowl, START, workers=workers, max_evals=1)
    assert counts == [started]


BEGUN = []


def slow_and_interrupting(x):
    """The second call of the first wide request presses Ctrl-C."""
    BEGUN.append(x)
    if len(BEGUN) == 2:
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    time.sleep(0.1)
    return 0.0


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs pthread_kill")
@pytest.mark.parametrize("kind", ["threads", "dask"])
def test_ctrl_c_cancels_the_calls_that_have_not_begun(kind, tmp_path):
    if kind == "dask":
        local = {"processes": False, "dashboard_address": None, "local_directory": tmp_path}
        pool = pytest.importorskip("distributed").Client(n_workers=1, threads_per_worker=1, **local)
    else:
        pool = ThreadPoolExecutor(1)
    BEGUN.clear()
    with pool:
        # `caught` keeps the traceback, and the run with it, as a prompt does.
        with pytest.raises(KeyboardInterrupt) as caught:
            jaguar.minimize(slow_and_interrupting, START, workers=pool)
        time.sleep(0.45)
        assert len(BEGUN) <= 4
    assert caught.value.jaguar_result.nfev == 1


def test_an_exception_in_a_worker_propagates():
    with pytest.raises(OverflowError, match="from a worker") as caught:
        jaguar.minimize(out_of_range, START, workers=2)
    assert caught.value.jaguar_result.nfev == 0


def test_processes_draw_different_noise(tmp_path):
    result = jaguar.minimize(global_noise, START, (tmp_path,), batch=4, max_evals=200, workers=2)
    assert len({line for log in tmp_path.iterdir() for line in log.read_text().split()}) == result.nfev


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_processes_end_when_their_run_is_killed():
    script = (
        "import os, jaguar; jaguar.minimize(sum, [0], workers=2, callback=lambda x: os.kill(os.getpid(), 9))"
    )
    # The output closes only when the last worker that shares it has gone.
    child = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=120)
    assert child.returncode == -signal.SIGKILL


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"workers": 0}, ValueError, "at least 1"),
        ({"workers": "many"}, TypeError, "workers must be"),
        ({"workers": lambda function, items: []}, ValueError, "one result for each"),
        ({"vectorized": True}, ValueError, "one value for each"),
    ],
)
def test_misuse_is_named(options, error, message):
    with pytest.raises(error, match=message):
        jaguar.minimize(np.sum, START, **options)


def test_a_dask_run_outlives_a_killed_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    marker = tmp_path / "killed"

    def f(x, marker):
        value = float(np.square(x - 0.3).sum() + np.cos(x.cumsum()).sum())
        if marker is not None and marker.exists():
            try:
                marker.rename(marker.with_suffix(".done"))
            except OSError:  # The other worker was first.
                return value
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return value

    def arm(intermediate_result):
        if intermediate_result.nit == 2:
            marker.touch()

    options = {"batch": 4, "max_iter": 4, "tol": 0, "seed": 0}
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            local_directory=tmp_path,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        before = set(client.run(os.getpid).values())
        result = jaguar.minimize(f, START, (marker,), **options, workers=client, callback=arm)
        assert len(before - set(client.run(os.getpid).values())) == 1
        with pytest.raises(TypeError, match=r"(?i)serializ|pickle"):
            jaguar.minimize(f, START, (threading.Lock(),), workers=client)
    assert marker.with_suffix(".done").exists()
    assert_same_run(result, jaguar.minimize(f, START, (None,), **options))
