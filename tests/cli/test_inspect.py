"""`jaguar inspect`."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import reference

import jaguar

X, y = reference.make_data()


def inspected(command, line):
    status, out, err = command(f"inspect {line} --json")
    assert (status, err) == (0, "")
    return json.loads(out, parse_constant=pytest.fail)


def test_the_largest_weights_of_each_class_are_numbered_as_in_files(command):
    model = jaguar.fit(X, np.arange(60) % 3, bounds=(np.linspace(-9, -1, 9), None), l1_ratio=1, alpha=0.01)
    model.save("model")
    figures = inspected(command, "model --top 2")
    assert [(entry["class"], entry["feature"], entry["weight"]) for entry in figures["largest_weights"]] == [
        (label, column + 1, weights[column])
        for label, weights in enumerate(model.coef)
        for column in np.argsort(-abs(weights))[:2]
    ]
    assert figures["settings"]["lower"] == np.linspace(-9, -1, 9).tolist()
    assert (figures["converged"], figures["iterations"]) == (True, model.n_iter.sum())
    assert len(inspected(command, "model --top 99")["largest_weights"]) == np.count_nonzero(model.coef)
    assert "lower for each feature" in command("inspect model").out


def test_it_says_how_the_fit_ended(command):
    jaguar.save_libsvm("data", X, y)
    warning = command("train data model --method gradient-descent --max-iter 5").err
    assert "Raise --max-iter, or raise --tol" in warning
    assert re.search("run: +stopped at max_iter after 5 steps", command("inspect model").out)
    assert inspected(command, "model")["status"] == "max_iter"


def test_orders_are_shown_as_they_were_given(command):
    jaguar.save_libsvm("data", X, y)
    command("train data model --increasing 1-3,5 --decreasing 6,8-9")
    shown = command("inspect model").out
    assert ("increasing 1-3,5," in shown, "decreasing 6,8-9," in shown) == (True, True)


def test_the_gap_follows_from_the_bound(command):
    model = jaguar.LinearModel(coef=np.ones((1, 2)), intercept=np.zeros(1), objective=np.array([0.75]))
    for bound, gap, words in ((0.5, 0.25, "at most 0.25 above"), (-np.inf, None, "none is proven")):
        model.lower_bound = np.array([bound])
        model.save("model")
        assert inspected(command, "model")["gap"] == gap
        assert words in command("inspect model").out


def test_names_and_labels_stay_plain_text(command):
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"\x1b[2Jäge\n": [0.0, 1, 2, 3], "b": [0.0, 0, 0, 0]})
    jaguar.fit(frame, ["no", "no", "y\x07\nes", "y\x07\nes"]).save("model")
    assert re.search(r"^y\\x07\\nes +1 \\x1b\[2Jäge\\n +\d", command("inspect model").out, re.MULTILINE)
    assert inspected(command, "model")["largest_weights"][0]["name"] == "\x1b[2Jäge\n"
    Path("rows").write_text("? 1:3\n")
    assert command("predict rows model").out == "y\\x07\\nes\n"


def test_a_liblinear_model_is_inspected_and_predicts(command):
    Path("model").write_text(
        "solver_type L2R_LR\nnr_class 2\nlabel 1 -1\nnr_feature 2\nbias -1\nw\n0.5 \n-2 \n"
    )
    figures = inspected(command, "model")
    assert [(entry["feature"], entry["weight"]) for entry in figures["largest_weights"]] == [
        (2, -2),
        (1, 0.5),
    ]
    assert "converged" not in figures
    assert "L2R_LR" in command("inspect model").out
    Path("rows").write_text("1 1:1\n-1 2:1\n")
    assert command("predict rows model") == (0, "1\n-1\n", "accuracy 100.00% (2/2)\n")


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[1].glob("stored/*.model")), ids=lambda p: p.name
)
def test_a_stored_model_is_inspected(command, path):
    Path("model").write_bytes(path.read_bytes())
    assert inspected(command, "model")["objective"] == jaguar.LinearModel.load(path).objective.mean()
    assert "(intercept)" in command("inspect model").out
