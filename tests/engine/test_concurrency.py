"""Fits under Ctrl-C, in threads, and after a fork."""

import multiprocessing
import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import reference
from numpy.testing import assert_array_equal

import jaguar

X, y = reference.make_data(rows=400, features=3000, density=0.02)
CLASSES = np.arange(400) % 4
RUNS = [
    {"method": "coordinate-newton"},
    {"method": "gradient-descent"},
    {"method": "frank-wolfe", "constraint": jaguar.Simplex()},
    {"method": "stochastic-frank-wolfe", "constraint": jaguar.L2Ball()},
]


def short_fit(options, labels=CLASSES, n_jobs=2):
    budget = 5 if options["method"] == "coordinate-newton" else 20_000
    return jaguar.fit(X, labels, max_iter=budget, tol=0, seed=0, n_jobs=n_jobs, **options).coef


@pytest.mark.skipif(sys.platform == "win32", reason="os.kill cannot send Ctrl-C there")
@pytest.mark.parametrize(
    ("labels", "n_jobs"), [(y, 1), (CLASSES, 1), (CLASSES, 2)], ids=["two", "four", "threads"]
)
@pytest.mark.parametrize("options", RUNS, ids=lambda options: options["method"])
def test_ctrl_c_stops_a_fit_and_the_next_one_works(options, labels, n_jobs):
    expected, sent = short_fit(options, labels), []
    timer = threading.Timer(
        0.25, lambda: (sent.append(time.monotonic()), os.kill(os.getpid(), signal.SIGINT))
    )
    timer.start()
    with pytest.raises(KeyboardInterrupt) as caught:
        jaguar.fit(X, labels, max_time=20, tol=0, n_jobs=n_jobs, **options)
    assert time.monotonic() - sent[0] < 1
    so_far = caught.value.jaguar_result
    assert so_far.status == jaguar.Status.UNFINISHED
    assert so_far.n_iter[0] > 0
    assert_array_equal(short_fit(options, labels), expected)


def test_fits_in_threads_give_the_same_results():
    expected = [short_fit(options, n_jobs=1) for options in RUNS]
    with ThreadPoolExecutor(4) as pool:
        for found, alone in zip(pool.map(short_fit, RUNS * 2), expected * 2, strict=True):
            assert_array_equal(found, alone)


def test_threads_may_share_one_problem():
    problem = jaguar.LinearProblem(X, y)
    with ThreadPoolExecutor(4) as pool:
        first, *others = pool.map(lambda _: jaguar.minimize(problem, max_iter=8, seed=0).x, range(4))
    for other in others:
        assert_array_equal(other, first)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a safe fork")
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_a_fit_after_a_fork_gives_the_same_result():
    expected = [short_fit(options) for options in RUNS]
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_array_equal(pool.map_async(short_fit, RUNS).get(timeout=60), expected)
