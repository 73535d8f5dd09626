"""Exported models, run by ONNX Runtime or by the manual's own formulas for JSON."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special

import jaguar
from jaguar.sklearn import JaguarClassifier, JaguarClassifierCV, JaguarRegressor, JaguarRegressorCV

onnx, runtime = pytest.importorskip("onnx"), pytest.importorskip("onnxruntime")

RNG = np.random.default_rng(0)
X = (RNG.normal(size=(90, 4)) * (RNG.random((90, 4)) < 0.5)).astype(np.float32)
X[[0, 7, 8, -1]] = 0
Z = X @ [1, -1, 0.5, 0] + RNG.normal(size=90)
GRADES, COUNTS = np.digitize(Z, [-0.5, 0.5]), RNG.poisson(np.exp(Z / 2))
OFFSET = RNG.normal(0, 0.3, 90).astype(np.float32)
TASKS = {
    "logistic": ("logistic", np.where(Z > 0, "spam", "häm")),
    "booleans": ("multinomial", Z > 0),
    "against the rest": ("logistic", GRADES * 2.0),
    "multinomial": ("multinomial", GRADES + 0.5),
    "labels": ("logistic", np.c_[Z > 0, Z > 1]),
    "hinge": ("hinge", GRADES),
    "squared_hinge": ("squared_hinge", Z > 0),
    "ordinal": ("ordinal", pd.Categorical.from_codes(GRADES, ["low", "middle", "high"], ordered=True)),
    **{name: (name, Z) for name in ("squared_error", "huber", "pinball")},
    **{name: (name, COUNTS) for name in ("poisson", "tweedie", "negative_binomial", "zero_inflated_poisson")},
    "gamma": ("gamma", np.exp(Z)),
    "binomial": ("binomial", GRADES / 2),
    "weibull": ("weibull", np.c_[np.exp(Z), Z < 1]),
    "censored_normal": ("censored_normal", np.c_[Z, np.where(Z > 1, np.inf, Z)]),
    "function": (lambda y, z: (y - z) ** 2, Z),
}
WITH_PROBABILITIES = "logistic", "multinomial", "ordinal"


def run(proto, **inputs):
    onnx.checker.check_model(proto, full_check=True)
    options = runtime.SessionOptions()
    options.intra_op_num_threads = 1
    return runtime.InferenceSession(proto.SerializeToString(), options).run(None, inputs)


def arrays_of(rows):
    rows = sparse.csr_matrix(rows)
    return {
        "indptr": rows.indptr.astype(np.int64),
        "indices": rows.indices.astype(np.int64),
        "values": rows.data,
    }


def assert_predicts(outputs, model, *rows):
    (assert_array_equal if model.classes is not None else lambda *both: assert_allclose(*both, 1e-6))(
        outputs[0], model.predict(*rows)
    )
    assert len(outputs) == 1 + (model.settings["loss"] in WITH_PROBABILITIES)
    for probabilities in outputs[1:]:
        assert_allclose(probabilities, model.predict_proba(*rows), rtol=1e-6, atol=1e-30)


@pytest.mark.parametrize("task", TASKS)
def test_onnx_runtime_predicts_what_the_model_does(task):
    loss, y = TASKS[task]
    model = jaguar.fit(X, y, loss, alpha=0.01, offset=OFFSET)
    assert_predicts(run(model.to_onnx(), X=X, offset=OFFSET), model, X, OFFSET)
    assert_predicts(run(model.to_onnx(sparse=True), **arrays_of(X), offset=OFFSET), model, X, OFFSET)


def test_the_edges_of_the_input():
    offsets = np.c_[OFFSET, -OFFSET, 0 * OFFSET]
    model = jaguar.fit(X, GRADES, "multinomial", offset=offsets)
    assert_predicts(run(model.to_onnx(), X=X * 1000, offset=offsets), model, X * 1000, offsets)
    model = jaguar.fit(X, GRADES)
    for rows in (X[:0], X[:1], X[1:2], X[:, :2], X * 1000):
        assert_predicts(run(model.to_onnx(sparse=True), **arrays_of(rows)), model, sparse.csr_matrix(rows))
    assert_predicts(run(model.to_onnx(sparse=True), **arrays_of(np.c_[X, X])), model, X)
    text = b"solver_type L2R_LR\nnr_class 2\nlabel 0 1\nnr_feature 4\nbias -1\nw\n1\n2\n3\n4\n"
    theirs = jaguar.LinearModel.load(io.BytesIO(text))  # with its own winner of a tie
    assert_predicts(run(theirs.to_onnx(), X=X), theirs, X)


FRAME = pd.DataFrame(
    {
        "region": RNG.choice(np.array(["Zürich", "north", None]), 90),
        "t0": X[:, 0],
        "age": pd.Categorical(RNG.integers(18, 22, 90)),
        "is new": pd.Categorical(X[:, 1] > 0),
        "prediction": X[:, 2],
    }
)


@pytest.mark.parametrize("columns", [list(FRAME), ["region"], ["t0", "prediction"]], ids=len)
@pytest.mark.parametrize("task", ["multinomial", "poisson"])
def test_a_table_has_an_input_for_each_column(task, columns):
    model = jaguar.fit(FRAME[columns], TASKS[task][1], task)
    new = FRAME.assign(age=FRAME["age"].astype(int) + 1, region=FRAME["region"].replace("north", "south"))[
        columns
    ]
    inputs = {name: np.asarray(new[name].fillna("") if name == "region" else new[name]) for name in columns}
    with pytest.warns(UserWarning, match="unseen") if "region" in columns else np.errstate():
        assert_predicts(run(model.to_onnx(), **inputs), model, new)


@pytest.mark.parametrize(
    ("estimator", "y"),
    [
        (JaguarClassifier(), TASKS["logistic"][1]),
        (JaguarClassifier("hinge"), Z > 0),
        (JaguarClassifier("ordinal"), GRADES),
        (JaguarClassifierCV("multinomial", alphas=[0.01], cv=2), GRADES),
        (JaguarRegressor("zero_inflated_poisson", alpha=0.01), COUNTS),
        (JaguarRegressorCV("poisson", alphas=[0.01], cv=2), COUNTS),
    ],
    ids=range(6),
)
def test_skl2onnx_converts_a_pipeline(estimator, y):
    skl2onnx = pytest.importorskip("skl2onnx")
    pytest.importorskip("jaguar.onnx")
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    pipeline = make_pipeline(StandardScaler(), estimator).fit(X, y)
    prediction, *chances = run(skl2onnx.to_onnx(pipeline, X[:1]), X=X)
    if not hasattr(estimator, "classes_"):
        assert_allclose(prediction, pipeline.predict(X)[:, np.newaxis], rtol=1e-5)
        return
    assert_array_equal(prediction, pipeline.predict(X))
    if hasattr(estimator, "predict_proba"):
        assert_allclose(pd.DataFrame(chances[0])[estimator.classes_], pipeline.predict_proba(X), atol=1e-6)


def test_python_functions_are_refused():
    model = jaguar.fit(X, Z, jaguar.Loss(lambda y, z: (y - z) ** 2, predict=np.exp))
    with pytest.raises(ValueError, match="--format json"):
        model.to_onnx()


def by_the_manual(content, rows):
    z, link = rows @ np.transpose(content["coef"]) + content["intercept"], content["link"]
    if content["loss"] == "ordinal":
        below = special.expit(np.array([-np.inf, *content["shared"].values(), np.inf]) - z)
        return np.array(content["classes"])[np.diff(below)[:, content["ranks"]].argmax(axis=1)]
    if content["multilabel"]:
        return z > 0
    if content["classes"] is not None:
        return np.array(content["classes"])[(np.c_[-z, z] if z.shape[1] == 1 else z).argmax(axis=1)]
    value = {"log": np.exp, "logit": special.expit}.get(link, np.asarray)(z[:, 0])
    if content["loss"] == "weibull":
        value *= np.log(2) ** np.exp(-content["shared"]["log_shape"])
    return value * special.expit(-z[:, 1]) if content["loss"] == "zero_inflated_poisson" else value


@pytest.mark.parametrize("task", TASKS)
def test_json_holds_all_that_a_prediction_needs(command, task):
    (model := jaguar.fit(X, TASKS[task][1], TASKS[task][0], alpha=0.01)).save("model")
    content = json.loads(command("export model - --format json").out, parse_constant=pytest.fail)
    (assert_allclose if model.classes is None else assert_array_equal)(
        by_the_manual(content, X), model.predict(X)
    )


def test_the_command_takes_the_format_from_the_suffix(command):
    (model := jaguar.fit(FRAME, COUNTS, "poisson")).save("model")
    for _ in range(2):  # The second run knows the files for its own.
        assert (
            command("export model out.json").status == command("export model out.onnx --sparse").status == 0
        )
    content = json.loads(Path("out.json").read_text())
    assert (content["levels"]["region"], content["coef_names"]) == (
        ["Zürich", "north", None],
        model.coef_names,
    )
    rows = np.eye(model.n_features, dtype=np.float32)
    assert_predicts(run(onnx.load("out.onnx"), **arrays_of(rows)), model, rows)
    assert "is not an exported JSON model" in command("export model out.onnx --format json").err
