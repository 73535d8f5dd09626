"""The command's labels, scores and decision values, against scikit-learn's metrics."""

import json
import re
import sys
import tracemalloc
from pathlib import Path
from pipes import Pipe
from unittest import mock

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import jaguar
from jaguar._cli.auc import Auc

metrics = pytest.importorskip("sklearn.metrics")
X, y = reference.make_data()
COUNTS, CLASSES = reference.make_data("poisson")[1], np.arange(60) % 3
OFFSET = np.linspace(-1, 1, 60)


@pytest.fixture(autouse=True)
def files(command):
    for name, targets in {"data": y, "counts": COUNTS, "classes": CLASSES}.items():
        jaguar.save_libsvm(name, X, targets)
    np.savetxt("offset", OFFSET)


def relabel(path, labels):
    rows = [line.partition(" ")[2] for line in Path("data").read_text().splitlines()]
    Path(path).write_text("".join(map("{} {}\n".format, labels, rows)), encoding="utf-8")


def report(command, line):
    """`predict` reads its rows from a slow pipe, so that its scores are summed over many blocks."""
    name, data, *rest = line.split()
    line = " ".join([name, "-" if name == "predict" else data, *rest])
    with mock.patch.object(sys, "stdin", Pipe(Path(data).read_bytes(), 1500)):
        status, out, err = command(f"{line} --json")
    assert (status, err) == (0, "")
    return json.loads(out, parse_constant=pytest.fail)


def test_two_classes_get_accuracy_auc_and_log_loss(command):
    trained, model = report(command, "train data model --test data"), jaguar.LinearModel.load("model")
    expected = {
        "rows": 60,
        "correct": np.sum(model.predict(X) == y),
        "accuracy": metrics.accuracy_score(y, model.predict(X)),
        "auc": metrics.roc_auc_score(y, model.decision_function(X)),
        "log_loss": metrics.log_loss(y, model.predict_proba(X)),
    }
    assert report(command, "predict data model") == pytest.approx(expected)
    assert {name: trained[f"test_{name}"] for name in expected} == pytest.approx(expected)


def test_only_the_scores_that_apply_are_given(command):
    command("train classes model")
    expected = metrics.log_loss(CLASSES, jaguar.LinearModel.load("model").predict_proba(X))
    figures = report(command, "predict classes model")
    assert (figures["log_loss"], "auc" in figures) == (pytest.approx(expected), False)
    command("train data model --loss hinge")
    assert report(command, "predict data model").keys() == {"rows", "correct", "accuracy", "auc"}
    relabel("positive", [1] * 60)
    assert report(command, "predict positive model")["auc"] is None


@pytest.mark.parametrize(
    ("flags", "power", "shift"),
    [("squared-error", 0, 1e9), ("poisson", 1, 0), ("tweedie --power 1.3", 1.3, 0), ("gamma", 2, 0.5)],
)
def test_regression_with_an_offset_gets_its_errors_and_deviance(command, flags, power, shift):
    targets = COUNTS + shift
    jaguar.save_libsvm("targets", X, targets)
    line = f"train targets model --loss {flags} --offset offset --tol 1e-4 --test targets"
    trained = report(command, f"{line} --test-offset offset")
    predictions = jaguar.LinearModel.load("model").predict(X, offset=OFFSET)
    expected = {
        "rows": 60,
        "mse": metrics.mean_squared_error(targets, predictions),
        "rmse": metrics.root_mean_squared_error(targets, predictions),
        "mae": metrics.mean_absolute_error(targets, predictions),
        "r2": metrics.r2_score(targets, predictions),
        "deviance": metrics.mean_tweedie_deviance(targets, predictions, power=power),
    }
    assert report(command, "predict targets model out --offset offset") == pytest.approx(expected)
    assert_allclose(np.loadtxt("out"), predictions)
    for part in ("train", "test"):
        assert {name: trained[f"{part}_{name}"] for name in expected} == pytest.approx(expected)
    assert "give one with --offset" in command("predict targets model").err
    assert "give one with --test-offset" in command(line).err


@pytest.mark.parametrize(("rows", "digits", "error"), [(5000, 3, 1e-12), (2**20 + 2**16, 17, 1e-5)])
def test_the_auc_is_exact_with_ties_and_near_once_scores_are_pooled(rows, digits, error):
    rng = np.random.default_rng(0)
    is_positive = rng.random(rows) < 0.3
    scores, area = np.round(rng.normal(size=rows) + is_positive, digits), Auc()
    for part in np.array_split(np.arange(rows), 50):
        area.add(is_positive[part], scores[part])
    assert area.value() == pytest.approx(metrics.roc_auc_score(is_positive, scores), abs=error)
    assert area._levels.size <= 2**20


@pytest.mark.parametrize("data", ["data", "classes"])
def test_decision_values_replace_the_predictions(command, data):
    command(f"train {data} model")
    _, out, err = command(f"predict {data} model --decision --json")
    assert_allclose(np.loadtxt(out.splitlines()), jaguar.LinearModel.load("model").decision_function(X))
    assert json.loads(err)["rows"] == 60


def test_other_labels_than_the_models_get_a_warning_that_names_both(command):
    relabel("zero-one", (y > 0).astype(int))
    for line in ("train zero-one model --test data", "predict data model"):
        assert "data has the labels -1, 1, and the model has 0, 1" in command(line).err
    relabel("words", np.where(y > 0, "spam", "ham"))
    assert "has the labels ham, spam, and the model has 0, 1" in command("predict words model").err
    command("train counts model --loss huber")
    assert "words has words for labels" in command("predict words model").err


@pytest.mark.parametrize("missing", ["", "?"])
@pytest.mark.parametrize("labels", [y.astype(int), np.where(y > 0, "spam", "ham")], ids=["numbers", "words"])
def test_rows_without_labels_are_predicted_and_not_scored(command, labels, missing):
    relabel("known", labels)
    relabel("unknown", [missing] * 60)
    relabel("some", [missing] * 20 + labels[20:].tolist())
    command("train known model")
    expected = jaguar.fit(X, labels, seed=0).predict(X)
    assert command("predict unknown model") == (
        0,
        "".join(map("{}\n".format, expected)),
        "60 rows, with no labels to score\n",
    )
    assert report(command, "predict unknown model") == {"rows": 60, "unlabelled": 60}
    assert report(command, "predict some model")["accuracy"] == np.mean(expected[20:] == labels[20:])


def test_a_model_from_python_is_scored_whatever_the_type_of_its_labels(command):
    relabel("zero-one", (y > 0).astype(int))
    for labels in (
        y > 0,
        (y > 0).astype(int),
        np.where(y > 0, "1", "0.0"),
        np.where(y > 0, 1, 0).astype(object),
    ):
        model = jaguar.fit(X, labels)
        model.save("model")
        assert report(command, "predict zero-one model")["accuracy"] == np.mean(model.predict(X) == labels)


def test_words_may_have_class_weights_and_be_plotted_as_they_are(command):
    labels = np.array(["$5-$9", "$\\bad{$", "7"])[CLASSES]
    relabel("words", labels)
    assert command("train words model --class-weight 7=3,$5-$9=2 --plot curve.svg")[::2] == (0, "")
    expected = jaguar.fit(X, labels, class_weight={"7": 3, "$5-$9": 2}, seed=0)
    assert_array_equal(jaguar.LinearModel.load("model").coef, expected.coef)
    assert "class $\\bad{$" in Path("curve.svg").read_text(encoding="utf-8")


def test_several_labels_in_a_row(command):
    truth = np.column_stack([y > 0, CLASSES == 1, COUNTS > 1])
    names = np.array(["a", "b", "c"])
    relabel("sets", [",".join(names[row]) for row in truth])
    trained, model = report(command, "train sets model --multilabel"), jaguar.LinearModel.load("model")
    assert_allclose(model.coef, jaguar.fit(X, truth, seed=0).coef)
    predicted, probabilities = model.decision_function(X) > 0, model.predict_proba(X)
    expected = {
        "rows": 60,
        "correct": (predicted == truth).all(axis=1).sum(),
        "accuracy": metrics.accuracy_score(truth, predicted),
        "micro_f1": metrics.f1_score(truth, predicted, average="micro"),
        "log_loss": metrics.log_loss(truth.ravel(), probabilities.ravel()),
    }
    for _ in range(2):  # The second replaces the first's output.
        assert report(command, "predict sets model out") == pytest.approx(expected)
    assert trained["train_micro_f1"] == pytest.approx(expected["micro_f1"])
    assert Path("out").read_text().split("\n")[:-1] == [",".join(names[row]) for row in predicted]
    for missing in ("", "?"):
        relabel("unknown", [missing] * 60)
        assert command("predict unknown model").err == "60 rows, with no labels to score\n"
    relabel("other", ["a,z"] * 60)
    assert re.search(r"has the labels a, z, .*\(0/60\)", command("predict other model").err, re.DOTALL)


def test_quantities_taken_for_classes_name_the_flags(command):
    jaguar.save_libsvm("prices", np.ones((1500, 1)), np.arange(1500))
    status, _, err = command("train prices")
    assert status == 1
    assert re.search("prices has 1,500 distinct.*--loss squared_error.*--task classification", err)
    relabel("rings", np.arange(60) % 59 // 2)
    status, _, err = command("train rings --tol 0.1")
    assert (status, "warning: rings has 30 distinct numbers" in err, "--loss" in err) == (0, True, True)
    assert command("train rings --tol 0.1 --task classification").err == ""


def test_many_classes_are_scored_in_blocks(command):
    rows, classes = 30_000, 500
    labels, settings = np.arange(rows) % classes, {"loss": "hinge"}
    jaguar.LinearModel(
        coef=np.eye(classes), intercept=np.zeros(classes), classes=np.arange(classes), settings=settings
    ).save("model")
    jaguar.save_libsvm("many", sparse.csr_matrix((np.ones(rows), (np.arange(rows), labels))), labels)
    np.savetxt("offsets", np.arange(rows))
    tracemalloc.start()
    figures = json.loads(command("predict many model --offset offsets --jobs 1 --json").out)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (figures["rows"], figures["correct"]) == (rows, rows)
    assert peak < 8 * rows * classes / 2


def test_training_on_many_classes_holds_no_score_for_each_row_and_class(command):
    rows, classes = 80_000, 80
    labels = np.arange(rows) % classes
    jaguar.save_libsvm("many", sparse.csr_matrix((np.ones(rows), (np.arange(rows), labels))), labels)
    tracemalloc.start()
    figures = json.loads(command("train many --loss squared-hinge --max-iter 1 --jobs 1 --json").out)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert figures["train_rows"] == rows
    assert peak < 8 * rows * classes


def test_c_is_liblinears_with_weights_too(command):
    liblinear = pytest.importorskip("liblinear.liblinearutil")
    command("train data model -C 0.5 --class-weight 1=4 --no-intercept --tol 1e-12")
    theirs = liblinear.train(y, sparse.csr_matrix(X), "-s 0 -c 0.5 -w1 4 -e 1e-9 -q")
    weights = theirs.get_decfun(theirs.get_labels().index(1))[0]
    assert_allclose(jaguar.LinearModel.load("model").coef[0], weights, atol=1e-4)
