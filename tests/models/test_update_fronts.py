"""`partial_fit`, `jaguar train --update` and `jaguar inspect --data`, against the model's own methods."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaguar
from jaguar.sklearn import JaguarClassifier, JaguarRegressor, JaguarRegressorCV

RNG = np.random.default_rng(0)
X = RNG.normal(size=(400, 3)).round(3)
Z = (X @ [1, -1, 0.5] + RNG.logistic(size=400)).round(3)
GRADES = np.digitize(Z, [-1, 1])
TABLE = pd.DataFrame(
    {
        "age": np.r_[RNG.integers(8, 11, 200), RNG.integers(8, 13, 200)],
        "power": X[:, 0],
        "years": RNG.uniform(-1, 0, 400).round(3),
        "weight": RNG.integers(1, 3, 400),
        "claims": RNG.poisson(np.exp(X[:, 0] / 2)),
    }
)
FRAME = TABLE[["age", "power"]].astype({"age": "category"})
FLAGS = "--target claims --loss poisson --categorical age"
OLD, NEW = slice(200), slice(200, None)


def rows_of(part):
    return {"sample_weight": TABLE["weight"][part], "offset": TABLE["years"][part]}


def test_partial_fits_of_squared_error_are_one_fit():
    estimator = JaguarRegressor(alpha=0.1, tol=1e-10)
    for part in np.split(np.arange(400), 4):
        estimator = pickle.loads(pickle.dumps(estimator.partial_fit(X[part], Z[part])))
    assert_allclose(estimator.coef_, JaguarRegressor(alpha=0.1 / 4).fit(X, Z).coef_, atol=1e-5)
    assert estimator.partial_fit(np.c_[X, X], Z).predict(np.c_[X, X]).shape == (400,)
    assert estimator.n_features_in_ == 6


@pytest.mark.parametrize("loss", ["logistic", "multinomial", "ordinal"])
def test_the_first_batch_may_lack_a_class(loss):
    first = np.flatnonzero(GRADES != 1)[:20]
    estimator = JaguarClassifier(loss, alpha=0.1).partial_fit(X[first], GRADES[first], classes=[2, 1, 0])
    assert_array_equal(estimator.classes_, [0, 1, 2])
    assert 1 not in estimator.predict(X)
    estimator.partial_fit(X, GRADES)
    expected = JaguarClassifier(loss, alpha=0.1 * 20 / 420).fit(
        np.r_[X[first], X], np.r_[GRADES[first], GRADES]
    )
    assert np.abs(estimator.predict_proba(X) - expected.predict_proba(X)).mean() < 0.02
    with pytest.raises(ValueError, match="not the same as on the first call"):
        estimator.partial_fit(X, GRADES, classes=[0, 1])


def test_partial_fit_goes_on_from_an_updatable_fit_of_a_table():
    estimator = JaguarRegressor("poisson", updatable=True).fit(FRAME[OLD], TABLE["claims"][OLD])
    expected = estimator.to_model().update(FRAME[NEW], TABLE["claims"][NEW])
    assert_array_equal(
        estimator.partial_fit(FRAME[NEW], TABLE["claims"][NEW]).predict(FRAME), expected.predict(FRAME)
    )
    assert (
        JaguarRegressorCV(alphas=[1e-3], cv=2, updatable=True).fit(X, Z).to_model().update(X, Z).n_features
        == 3
    )


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (JaguarRegressor().fit(X, Z), "updatable=True"),
        (JaguarClassifier("hinge"), "kink"),
        (JaguarRegressorCV(), "search"),
    ],
    ids=range(3),
)
def test_partial_fit_says_why_it_is_not_there(estimator, message):
    assert not hasattr(estimator, "partial_fit")
    with pytest.raises(ValueError, match=message):
        estimator.partial_fit(X, GRADES)


def test_the_command_updates_a_model_in_place_with_new_features(command):
    labels = np.where(Z > 0, "yes", "no")
    for name, part, width in (("monday", OLD, 2), ("tuesday", NEW, 3)):
        rows = (
            " ".join([y, *(f"{j}:{x}" for j, x in enumerate(row[:width]))])
            for y, row in zip(labels[part], X[part], strict=True)
        )
        Path(name).write_text("\n".join(rows))
    assert command("train monday model --updatable --search --cv 2").status == 0
    expected = jaguar.LinearModel.load("model").update(X[NEW], labels[NEW], keep=0.5)
    status, out, err = command("train tuesday model --update model --keep 0.5 --test monday --json")
    assert (status, err, json.loads(out)["rows"], json.loads(out)["test_rows"]) == (0, "", 200, 200)
    model = jaguar.LinearModel.load("model")
    assert_allclose(model.coef, expected.coef, atol=1e-3)
    assert "number 2, with 200 rows and 0 new features" in command("train monday --update model").out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--update model --alpha 1", "takes no --alpha"),
        ("--update model --loss hinge", "takes no --loss"),
        ("--update plain", "train it with --updatable"),
        ("--update model", "lacks|not .* class|label"),
        ("--keep 0.5", "--keep needs --update"),
        ("--updatable --loss hinge", "kink"),
    ],
)
def test_an_update_that_fails_leaves_the_old_file(command, line, message):
    jaguar.fit(X, Z > 0, updatable=True).save("model")
    jaguar.fit(X, Z > 0).save("plain")
    jaguar.save_libsvm("data", X, GRADES)
    before, ending = Path("model").read_bytes(), command(f"train data model {line}")
    assert (ending.status > 0, Path("model").read_bytes()) == (True, before)
    assert pd.Series(ending.err).str.contains(message).all(), ending.err


def test_a_table_is_updated_and_summarised_by_the_columns_that_the_model_noted(command):
    pytest.importorskip("pyarrow")
    TABLE[OLD].to_csv("old.csv", index=False)
    TABLE[NEW].to_csv("new.csv", index=False, sep=";", decimal=",")
    assert command(f"train old.csv old {FLAGS} --weights weight --offset years --updatable").status == 0
    assert command(f"train new.csv new {FLAGS} --update old --test old.csv").err == ""
    old, new = map(jaguar.LinearModel.load, ["old", "new"])
    expected = old.update(FRAME[NEW], TABLE["claims"][NEW], **rows_of(NEW))
    assert_allclose(new.coef, expected.coef)
    assert json.loads(command("export new - --format json").out)["levels"] == {"age": [8, 9, 10, 11, 12]}
    assert "mean squared error" in command("predict new.csv new out").out
    summary = old.summary(FRAME[OLD], TABLE["claims"][OLD], **rows_of(OLD), clusters=TABLE["power"][OLD])
    rows = json.loads(command("inspect old --data old.csv --clusters power --json").out)["summary"]
    assert [row["name"] for row in rows] == list(summary.names)
    assert_allclose([row["std_error"] for row in rows], summary.std_error)


def test_inspect_prints_the_standard_errors_of_libsvm_rows(command):
    jaguar.save_libsvm("data", X, GRADES)
    (model := jaguar.fit(X, GRADES, "ordinal", alpha=0)).save("model")
    status, out, err = command("inspect model --data data --covariance robust")
    assert (status, err) == (0, "")
    assert all(f"{error:.4g}" in out for error in model.summary(X, GRADES, covariance="robust").std_error)
    assert "--level needs --data" in command("inspect model --level 0.9").err
