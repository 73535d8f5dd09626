"""A run that is cut off and resumed ends where an unbroken one does."""

import json
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import killed_runs
import numpy as np
import pytest
from black_boxes import METHODS, START, assert_same_run, bowl, failing, rough, sampled, settings
from reference import Recorder

import jaguar


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.checkpoint"


@pytest.fixture(scope="module")
def killed(tmp_path_factory):
    """The folder of the checkpoints that killed runs left."""
    folder = tmp_path_factory.mktemp("killed")
    ends = subprocess.check_output([sys.executable, killed_runs.__file__, folder], timeout=120)
    assert list(map(int, ends.split())) == [-signal.SIGKILL] * len(killed_runs.KILLS)
    return folder


@pytest.mark.skipif(sys.platform != "linux", reason="needs SIGKILL and a safe fork")
@pytest.mark.parametrize(("name", "when"), killed_runs.KILLS)
def test_a_killed_run_resumes(name, when, killed):
    path = killed / f"{name} {when}"
    whole, rest = [], []
    expected = killed_runs.run(name, callback=whole.append)
    assert_same_run(killed_runs.run(name, checkpoint=path, callback=rest.append), expected)
    assert 0 < len(rest) < len(whole)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("fun", "feedback"), [(rough, "one-point"), (sampled, "two-point")])
def test_after_ctrl_c_at_any_call_no_value_is_asked_for_again(method, fun, feedback, path):
    options = settings(method, max_evals=150, batch=2, feedback=feedback)
    whole, pieces = Recorder(fun), Recorder(fun)
    expected = jaguar.minimize(whole, START, **options)
    for call in (1, 2, 4, 8, 7, 20, 33, 38):
        interrupted = failing(pieces, call, lambda: signal.raise_signal(signal.SIGINT))
        with pytest.raises(KeyboardInterrupt):
            jaguar.minimize(interrupted, START, **options, checkpoint=path)
    assert_same_run(jaguar.minimize(pieces, START, **options, checkpoint=path), expected)
    np.testing.assert_array_equal(pieces.points, whole.points)


@pytest.mark.parametrize("method", METHODS)
def test_a_finished_run_is_returned_without_a_call(method, path):
    expected = jaguar.minimize(bowl, START, **settings(method, max_evals=300), checkpoint=path)
    f = Recorder(bowl)
    assert_same_run(jaguar.minimize(f, START, **settings(method, max_evals=300), checkpoint=path), expected)
    assert not f.points
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("name", killed_runs.NAMES)
def test_a_larger_budget_carries_the_run_on(name, path):
    killed_runs.run(name, max_iter=7, checkpoint=path)
    result = killed_runs.run(name, max_iter=15, checkpoint=path)
    np.testing.assert_array_equal(result.x, killed_runs.run(name, max_iter=15).x)
    # A run that started afresh would end at its budget.
    assert killed_runs.run(name, max_iter=1, checkpoint=path).nit == result.nit > 7


def test_a_tighter_tolerance_carries_a_converged_run_on(path):
    for method in ("coordinate-newton", "gradient-descent"):
        loose, f = jaguar.minimize(bowl, START, **settings(method, tol=0.3), checkpoint=path), Recorder(bowl)
        tight = jaguar.minimize(f, START, **settings(method, tol=1e-6), checkpoint=path)
        assert len(f.points) == tight.nfev - loose.nfev
        assert (loose.success, tight.success) == (True, True)
        assert tight.nit > loose.nit
        path.unlink()


def test_a_run_without_a_seed_resumes_with_the_one_it_drew(path):
    expected = jaguar.minimize(rough, START, max_evals=50, checkpoint=path)
    assert_same_run(jaguar.minimize(rough, START, max_evals=50, checkpoint=path), expected)


@pytest.mark.parametrize(
    "change",
    [
        {"x0": np.zeros(4)},
        {"x0": np.ones(5)},
        {"bounds": (0, 1)},
        {"constraint": jaguar.Simplex()},
        {"method": "gradient-descent"},
        {"batch": 2},
        {"seed": 1},
        {"tau": 0.1},
    ],
    ids=lambda change: next(iter(change)),
)
def test_the_checkpoint_of_another_problem_is_refused_and_kept(change, path):
    options = {"x0": START, "max_evals": 20, "seed": 0, "checkpoint": path}
    jaguar.minimize(bowl, **options)
    saved = path.read_bytes()
    with pytest.raises(ValueError, match=f"another problem.*{next(iter(change))}"):
        jaguar.minimize(bowl, **options | change)
    assert path.read_bytes() == saved


def test_the_checkpoint_of_other_data_is_refused(path):
    options = {"method": "gradient-descent", "max_iter": 5, "checkpoint": path}
    jaguar.minimize(jaguar.LinearProblem(np.eye(2), [0, 1]), **options)
    for other in (
        jaguar.LinearProblem(2 * np.eye(2), [0, 1]),
        jaguar.LinearProblem(np.eye(2), [1, 0]),
        np.sum,
    ):
        with pytest.raises(ValueError, match="another problem"):
            jaguar.minimize(other, np.zeros(2), **options)


def test_a_cut_off_or_damaged_checkpoint_is_refused(path):
    jaguar.minimize(bowl, START, max_evals=20, checkpoint=path)
    saved = path.read_bytes()
    for content in (b"", saved[:1], saved[:100], saved[:-10], saved[:99] + b"?" + saved[100:], b"x,y\n1,2\n"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"run\.checkpoint is .*damaged"):
            jaguar.minimize(bowl, START, checkpoint=path)


def test_a_checkpoint_is_json_and_plain_arrays_and_a_newer_one_is_refused(path):
    jaguar.minimize(bowl, START, max_evals=20, checkpoint=path)
    with np.load(path, allow_pickle=False) as archive:
        header = json.loads(archive["header.json"])
        assert all(archive[name].dtype.kind in "fiu" for name in archive if name != "header.json")
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.json", json.dumps(header | {"version": header["version"] + 1}))
    with pytest.raises(ValueError, match="newer"):
        jaguar.minimize(bowl, START, checkpoint=path)


def test_a_path_that_cannot_be_written_fails_before_the_first_call(tmp_path):
    f = Recorder(bowl)
    with pytest.raises(FileNotFoundError):
        jaguar.minimize(f, START, checkpoint=Path(tmp_path, "missing", "run"))
    assert not f.points
