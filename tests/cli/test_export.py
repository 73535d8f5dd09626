"""Exported models, read by LIBLINEAR's own predictor."""

from pathlib import Path

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal

import jaguar

liblinear = pytest.importorskip("liblinear.liblinearutil")

X, y = reference.make_data()
TASKS = {
    "binary": ("logistic", np.where(y > 0, 7, -2)),
    "hinge": ("hinge", y),
    "multiclass": ("logistic", np.array([5, 0, -3])[np.arange(60) % 3]),
    "regression": (jaguar.Huber(), reference.make_data("squared_error")[1]),
}


@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("task", TASKS)
def test_liblinear_gives_our_predictions(command, task, fit_intercept):
    loss, targets = TASKS[task]
    model = jaguar.fit(X, targets, loss, fit_intercept=fit_intercept)
    model.save("model")
    assert command("export model exported --format liblinear") == (0, "", "")
    theirs, rows = liblinear.load_model("exported"), [*X.toarray().tolist(), [0] * 9]
    predicted, _, scores = liblinear.predict([], rows, theirs, "-q")
    assert_allclose(predicted, model.predict(rows), rtol=1e-13)
    assert_allclose(np.squeeze(scores), model.decision_function(rows), atol=1e-13)
    if loss == "logistic":
        shares = np.array(liblinear.predict([], rows, theirs, "-q -b 1")[2])
        assert_allclose(shares[:, np.argsort(theirs.get_labels())], model.predict_proba(rows))


@pytest.mark.parametrize(
    ("loss", "targets", "message"),
    [
        ("poisson", y + 1, "Poisson"),
        ("logistic", y / 2, "whole numbers as labels, and not -0.5"),
        ("logistic", y * 2**40, "32-bit"),
        ("logistic", np.where(y > 0, "spam", "ham"), "not 'ham'"),
    ],
    ids=["poisson", "fractions", "large", "words"],
)
def test_what_the_format_cannot_express_is_refused(command, loss, targets, message):
    jaguar.fit(X, targets, loss).save("model")
    status, _, err = command("export model exported")
    assert status == 1
    assert message in err
    assert not Path("exported").exists()


def test_a_zero_based_model_is_exported_only_on_request(command):
    jaguar.save_libsvm("data", X, y, zero_based=True)
    command("train data model")
    assert "zero-based" in command("export model exported").err
    assert command("export model exported --one-based").status == 0
    predicted = liblinear.predict([], X, liblinear.load_model("exported"), "-q")[0]
    assert_array_equal(predicted, jaguar.LinearModel.load("model").predict(X))
