"""Model files and checkpoints, on a disk that fails and with content that lies."""

import errno
import io
import json
import os
import zipfile

import numpy as np
import pytest
import reference
from numpy.testing import assert_array_equal

import jaguar

X, y = reference.make_data()
STEPS = {"method": "gradient-descent", "tol": 0, "seed": 0}


def fail_at_first(monkeypatch, name, error, times):
    """Makes a function of `os` fail so many times, and returns the failures that are left."""
    function, failures = getattr(os, name), [error] * times

    def failing(*arguments):
        if failures:
            raise failures.pop()
        return function(*arguments)

    monkeypatch.setattr(os, name, failing)
    return failures


def test_a_full_disk_is_named_and_costs_no_earlier_model(tmp_path, monkeypatch):
    path, model = tmp_path / "model", jaguar.fit(X, y)
    path.write_text("earlier")
    fail_at_first(monkeypatch, "fsync", OSError(errno.ENOSPC, "No space left"), 1)
    with pytest.raises(OSError, match="No space left") as failure:
        model.save(path)
    assert (failure.value.filename, os.listdir(tmp_path), path.read_text()) == (
        str(path),
        ["model"],
        "earlier",
    )


def test_a_file_that_another_program_holds_for_a_moment_is_replaced(tmp_path, monkeypatch):
    failures = fail_at_first(monkeypatch, "replace", PermissionError(errno.EACCES, "Access is denied"), 2)
    jaguar.fit(X, y).save(tmp_path / "model")
    assert not failures
    assert jaguar.LinearModel.load(tmp_path / "model").coef.any()


@pytest.mark.parametrize(
    ("name", "error", "times"),
    [
        ("fsync", OSError(errno.ENOSPC, "No space left"), 1),
        ("replace", PermissionError(errno.EACCES, "Denied"), 5),
    ],
)
def test_a_checkpoint_that_cannot_be_saved_warns_and_is_saved_later(
    tmp_path, monkeypatch, name, error, times
):
    path = tmp_path / "run"
    fail_at_first(monkeypatch, name, error, times)
    with pytest.warns(UserWarning, match=f"run could not be saved .{error.strerror}.; the run goes on"):
        model = jaguar.fit(X, y, max_iter=50, checkpoint=path, **STEPS)
    assert_array_equal(model.coef, jaguar.fit(X, y, max_iter=50, **STEPS).coef)
    assert jaguar.fit(X, y, max_iter=1, checkpoint=path, **STEPS).n_iter == 50


def test_a_checkpoints_header_is_valid_json(tmp_path):
    path = tmp_path / "run"
    jaguar.minimize(lambda x: x @ x, np.ones(3), max_evals=3, checkpoint=path)
    with zipfile.ZipFile(path) as archive:
        text = archive.read("header.json")
    assert b'{"$float": ' in text
    assert json.loads(text, parse_constant=pytest.fail)["format"] == "jaguar checkpoint"


def test_a_model_that_declares_a_huge_array_is_damaged(tmp_path):
    jaguar.fit(X, y).save(tmp_path / "model")
    huge = io.BytesIO()
    np.lib.format.write_array_header_1_0(huge, {"descr": "<f8", "fortran_order": False, "shape": (1, 10**15)})
    with zipfile.ZipFile(tmp_path / "model") as whole, zipfile.ZipFile(tmp_path / "huge", "w") as damaged:
        for name in whole.namelist():
            damaged.writestr(name, huge.getvalue() if name == "0.npy" else whole.read(name))
    with pytest.raises(ValueError, match="huge is a damaged"):
        jaguar.LinearModel.load(tmp_path / "huge")
