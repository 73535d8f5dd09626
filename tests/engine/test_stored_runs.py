"""Checkpoints and pickled optimizers of every released format still open, and their runs go on.

The files in stored/ are never rewritten. When a format's version rises, add the files of the new one with
`PYTHONPATH=tests python tests/engine/test_stored_runs.py`.
"""

import json
import pickle
import pickletools
import shutil
import tempfile
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from black_boxes import METHODS, START, bowl, rough, sampled, settings
from killed_runs import linear_problem

import jaguar

STORED = Path(__file__).parents[1] / "stored"


def wide(x):
    return bowl(x[:4]) + x[4:] @ x[4:]


# For each run: the function, the same without noise, the calls after which it was stored, and its options.
CALLABLES = {
    **{method: (rough, bowl, 100, settings(method, x0=START)) for method in METHODS},
    "exact": (bowl, bowl, 30, {"x0": START, "constraint": jaguar.Simplex(), "bounds": (0, 0.5)}),
    "two-point": (sampled, bowl, 100, {"x0": START, "feedback": "two-point", "batch": 2}),
    "wide": (wide, wide, 700, {"x0": np.ones(201)}),
}
LINEAR = {
    f"linear-{method}": (linear_problem(jaguar.Gaussian(1e-3)), linear_problem(), 100, settings(method))
    for method in METHODS
    if method != "coordinate-newton"
}
LINEAR["linear-noisy-newton"] = linear_problem(jaguar.Gaussian(1e-3)), linear_problem(), 100, {}
RUNS = CALLABLES | LINEAR
# Coordinate Newton without noise, stored after two rounds: the loss, the features, and the options.
ROUNDS = {
    "linear-joint-steps": ("hinge", 5, {"constraint": jaguar.L1Ball(0.5)}),
    "linear-sweeps": ("logistic", 400, {"constraint": jaguar.L2Ball(0.5), "bounds": (-0.5, 0.5)}),
    "linear-dual-ascent": ("logistic", 3000, {}),
    "linear-conjugate-gradients": ("logistic", 100, {}),
}
# Asynchronous optimizers, stored with three points out: the function and the start.
ASYNCHRONOUS = {"asynchronous": (bowl, START), "asynchronous-wide": (wide, np.ones(201))}
PICKLED = ["coordinate-newton", "exact", "frank-wolfe"]


def run(name, calls, **options):
    fun, _, _, own_options = RUNS[name]
    return jaguar.minimize(fun, **{"seed": 0, "tol": 0, "max_evals": calls} | own_options | options)


def run_rounds(name, **options):
    loss, features, own_options = ROUNDS[name]
    cells = (
        np.arange(40)[:, None] ** 2 * np.arange(3, features + 3) + np.arange(features, dtype=np.int64) ** 3
    )
    problem = jaguar.LinearProblem(
        np.maximum(cells % 41 - 30, 0) / 8, np.arange(40) % 3 == 0, loss, alpha=0.01
    )
    return jaguar.minimize(problem, seed=0, **own_options | options)


def run_residuals(calls, checkpoint):
    options = {"max_evals": calls, "seed": 0, "history": True, "checkpoint": checkpoint}
    return jaguar.least_squares(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1], **options)


@cache
def fresh_values(name):
    _, exact, calls, _ = RUNS[name]
    return exact(run(name, 1).x), exact(run(name, 10 * calls).x)


def assert_went_on(name, before, after):
    """The run had got as far as it was stored at, and ends about as low as one of today's from the start."""
    _, exact, calls, _ = RUNS[name]
    assert calls - 8 <= before.nfev <= calls
    assert after.nit > before.nit > 0
    assert after.trace.nfev[0] < calls < after.nfev
    start, end = fresh_values(name)
    assert exact(after.x) < end + (start - end) / 10


def each_stored(suffix, names):
    paths = [path for name in names for path in sorted(STORED.glob(f"{name}.v*.{suffix}"))]
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.name)


@each_stored("checkpoint", RUNS)
def test_a_stored_checkpoint_resumes(path, tmp_path):
    name, copy = path.name.split(".")[0], shutil.copy(path, tmp_path)
    before = run(name, 1, checkpoint=copy)
    assert_went_on(name, before, run(name, 10 * RUNS[name][2], checkpoint=copy))


@each_stored("checkpoint", ROUNDS)
def test_a_stored_checkpoint_of_linear_rounds_resumes(path, tmp_path):
    name, copy = path.name.split(".")[0], shutil.copy(path, tmp_path)
    assert run_rounds(name, max_iter=0, checkpoint=copy).nit == 2
    resumed = run_rounds(name, checkpoint=copy)
    assert resumed.success
    assert resumed.fun == pytest.approx(run_rounds(name).fun, abs=1e-6)


@pytest.mark.skipif(np.lib.NumpyVersion(np.__version__) < "1.26.1", reason="the pickles are from NumPy 2")
@each_stored("pickle", PICKLED)
def test_a_stored_optimizer_resumes(path):
    name, restored = path.name.split(".")[0], pickle.loads(path.read_bytes())
    before = restored.result()
    while not restored.done:
        restored.tell([RUNS[name][0](x) for x in restored.ask()])
    assert_went_on(name, before, restored.result())


@each_stored("checkpoint", ["residuals"])
def test_a_stored_checkpoint_of_residuals_resumes(path, tmp_path):
    copy = shutil.copy(path, tmp_path)
    before, after = run_residuals(1, copy), run_residuals(100, copy)
    assert (before.nfev, after.success) == (12, True)
    np.testing.assert_array_equal(after.history.x[:12], before.history.x)
    np.testing.assert_allclose(after.x, 1)


@pytest.mark.skipif(np.lib.NumpyVersion(np.__version__) < "1.26.1", reason="the pickles are from NumPy 2")
@each_stored("pickle", ASYNCHRONOUS)
def test_a_stored_asynchronous_optimizer_takes_the_points_that_were_out(path):
    (fun, start), (restored, points) = ASYNCHRONOUS[path.name.split(".")[0]], pickle.loads(path.read_bytes())
    assert restored.result().nfev == 21
    while len(points):
        restored.tell([fun(x) for x in points], points=points)
        points = restored.ask(3)
    assert restored.done
    assert fun(restored.result().x) - 1 < (fun(start) - 1) / 2


def test_the_present_versions_are_stored():
    checkpoints, pickles = [*RUNS, *ROUNDS, "residuals"], [*PICKLED, *ASYNCHRONOUS]
    assert all(path.exists() for path in [*map(checkpoint_path, checkpoints), *map(pickle_path, pickles)])


@pytest.mark.parametrize("name", PICKLED)
def test_a_pickle_names_nothing_private(name):
    operations = pickletools.genops(pickle.dumps(begun_optimizer(name), protocol=2))
    modules = {argument.split()[0] for operation, argument, _ in operations if operation.name == "GLOBAL"}
    assert {module for module in modules if module.startswith("jaguar")} == {"jaguar"}


@cache
def checkpoint_version():
    with tempfile.TemporaryDirectory() as folder:
        run("exact", 1, checkpoint=Path(folder, "run"))
        with zipfile.ZipFile(Path(folder, "run")) as archive:
            return json.loads(archive.read("header.json"))["version"]


def checkpoint_path(name):
    return STORED / f"{name}.v{checkpoint_version()}.checkpoint"


def pickle_path(name):
    return STORED / f"{name}.v{jaguar.Optimizer(START).__getstate__()['version']}.pickle"


def begun_optimizer(name):
    fun, _, calls, options = RUNS[name]
    begun = jaguar.Optimizer(**{"seed": 0, "tol": 0, "max_evals": 10 * calls} | options)
    while begun.result().nfev + len(points := begun.ask()) <= calls:
        begun.tell([fun(x) for x in points])
    return begun


def with_points_out(name):
    fun, start = ASYNCHRONOUS[name]
    begun = jaguar.Optimizer(start, asynchronous=True, max_evals=1000, seed=0)
    for _ in range(7):
        begun.tell([fun(x) for x in begun.ask(3)])
    return begun, begun.ask(3)


def store_missing_files():
    if not checkpoint_path("residuals").exists():
        run_residuals(12, checkpoint_path("residuals"))
    for name in ASYNCHRONOUS:
        if not pickle_path(name).exists():
            pickle_path(name).write_bytes(pickle.dumps(with_points_out(name)))
    for name, (_, _, calls, _) in RUNS.items():
        if not checkpoint_path(name).exists():
            run(name, calls, checkpoint=checkpoint_path(name))
    for name in ROUNDS:
        if not checkpoint_path(name).exists():
            run_rounds(name, max_iter=2, checkpoint=checkpoint_path(name))
    for name in PICKLED:
        if not pickle_path(name).exists():
            pickle_path(name).write_bytes(pickle.dumps(begun_optimizer(name)))


if __name__ == "__main__":
    store_missing_files()
