"""Data as pipelines hand it over: frames, sparse frames, single rows, gaps, and classes with no weight."""

import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.lib import NumpyVersion
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import ensemble, linear_model, svm

import jaguar
from jaguar.sklearn import JaguarClassifier, JaguarClassifierCV, JaguarRegressor

rng = np.random.default_rng(0)
X = rng.normal(size=(90, 3)) * (rng.random((90, 3)) < 0.7)
FRAME, y, CODES = pd.DataFrame(X, columns=list("abc")), X[:, 0] > X[:, 2], X.argmax(axis=1)


def reloaded(model, folder):
    model.save(folder / "model")
    return jaguar.LinearModel.load(folder / "model")


MODELS = {
    "fit": lambda frame, _: jaguar.fit(frame, y),
    "file": lambda frame, folder: reloaded(jaguar.fit(frame, y), folder),
    "pickle": lambda frame, _: pickle.loads(pickle.dumps(jaguar.fit(frame, y))),
    "sparse": lambda frame, _: jaguar.fit(frame.astype(pd.SparseDtype(float, 0)), y),
    "path": lambda frame, _: jaguar.fit_path(frame, y, alphas=[1e-3]).model(),
    "to_model": lambda frame, folder: reloaded(JaguarClassifier().fit(frame, y).to_model(), folder),
    "searched": lambda frame, _: JaguarClassifierCV(alphas=[1e-3], cv=2).fit(frame, y).to_model(),
}


@pytest.mark.parametrize("names", [["a", "b", "c"], [2020, 2021, 2022]], ids=str)
@pytest.mark.parametrize("source", MODELS)
def test_a_frames_columns_must_be_the_training_frames(source, names, tmp_path):
    frame = FRAME.set_axis(names, axis=1)
    model = MODELS[source](frame, tmp_path)
    assert model.feature_names == list(map(str, names))
    assert_array_equal(model.predict(frame), model.predict(X))
    for method in (model.predict, model.predict_proba, model.decision_function):
        with pytest.raises(ValueError, match="another order"):
            method(frame.iloc[:, ::-1])
    with pytest.raises(ValueError, match=f"missing: '{names[0]}'; unseen: 'z'"):
        model.predict(frame.rename(columns={names[0]: "z"}))
    with pytest.raises(ValueError, match="another order"):
        jaguar.fit(frame.iloc[:, ::-1], y, warm_start=model)


def test_an_estimator_notices_reordered_numbered_columns_too():
    frame = FRAME.set_axis([7, 8, 9], axis=1)
    with pytest.raises(ValueError, match="another order"):
        JaguarRegressor().fit(frame, X[:, 0]).predict(frame.iloc[:, ::-1])


def test_a_matrix_and_a_frame_without_names_give_none():
    assert jaguar.fit(X, y).feature_names is jaguar.fit(pd.DataFrame(X), y).feature_names is None


@pytest.mark.parametrize("train", [jaguar.fit, JaguarClassifier().fit], ids=["fit", "estimator"])
def test_sparse_dummies_beside_a_dense_column_stay_sparse(train):
    levels = np.arange(20_000) % 300
    frame = pd.get_dummies(pd.DataFrame({"level": levels.astype(str)}), sparse=True)
    frame = pd.concat([frame, pd.Series(np.cos(levels), name="dense")], axis=1)
    tracemalloc.start()
    try:
        predicted = train(frame, levels < 100).predict(frame)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20_000 * 300 * 8 / 3
    assert_array_equal(predicted, levels < 100)


@pytest.mark.parametrize("kind", ["Sparse[float]", pd.SparseDtype(float, 1), pd.SparseDtype(int, 0)], ids=str)
def test_a_sparse_frame_fits_as_its_dense_one_whatever_it_leaves_out(kind):
    dense = FRAME.round()
    frame, expected = dense.astype(kind), jaguar.fit(dense, y, alpha=0.1)
    assert_allclose(jaguar.fit(frame, y, alpha=0.1).coef, expected.coef, atol=1e-7)
    assert_allclose(
        JaguarClassifier(alpha=0.1).fit(frame, y).predict_proba(frame),
        expected.predict_proba(dense),
        atol=1e-7,
    )


@pytest.mark.parametrize("train", [jaguar.fit, JaguarClassifier().fit], ids=["fit", "estimator"])
@pytest.mark.parametrize("kind", ["Sparse[float]", pd.SparseDtype(float, 0)], ids=str)
def test_a_gap_in_a_sparse_frame_is_refused(train, kind):
    with pytest.raises(ValueError, match="NaN"):
        train(FRAME.mask(FRAME > 1).astype(kind), y)


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("kept", [[0, 2], [1]], ids=str)
def test_a_class_without_weight_stays_in_an_estimator_and_is_never_predicted(loss, fit_intercept, kept):
    estimator = JaguarClassifier(loss, fit_intercept=fit_intercept)
    estimator.fit(X, CODES, sample_weight=np.isin(CODES, kept))
    assert estimator.classes_.tolist() == [0, 1, 2]
    assert np.unique(estimator.predict(X)).tolist() == kept
    assert_allclose(estimator.predict_proba(X)[:, kept].sum(axis=1), 1)


def test_voting_and_bagging_work_with_a_class_without_weight():
    weights = CODES != 0
    voters = [("ours", JaguarClassifier()), ("again", JaguarClassifier(class_weight="balanced"))]
    voting = ensemble.VotingClassifier(voters, voting="soft").fit(X, CODES, sample_weight=weights)
    assert voting.score(X[weights], CODES[weights]) > 0.85
    rare = np.append(CODES[:-1], -1)
    bagging = ensemble.BaggingClassifier(JaguarClassifier(), 5, random_state=0).fit(X, rare)
    assert any(89 not in rows for rows in bagging.estimators_samples_)
    assert bagging.score(X, rare) > 0.85


@pytest.mark.parametrize("train", [jaguar.fit, JaguarClassifier().fit], ids=["fit", "estimator"])
@pytest.mark.parametrize("kind", ["string", "category", object, list])
def test_a_missing_label_is_named(train, kind):
    labels = [np.nan, *np.where(y, "yes", "no")[1:].tolist()]
    with pytest.raises(ValueError, match="y has missing labels"):
        train(X, labels if kind is list else pd.Series(labels, dtype=kind))


@pytest.mark.skipif(NumpyVersion(scipy.__version__) < "1.15.0", reason="needs sparse vectors")
def test_one_row_of_a_sparse_array():
    row = sparse.csr_array(X)[0]
    model = jaguar.fit(X, CODES)
    assert_allclose(model.predict_proba(row), model.predict_proba(X[:1]))
    with pytest.raises(ValueError, match="Expected 2D"):
        JaguarClassifier().fit(X, y).predict(row)


WEIGHTS = rng.uniform(1, 5, 90)
SVR = {"C": 0.2, "fit_intercept": False, "tol": 1e-10, "max_iter": 10**5}


@pytest.mark.parametrize(
    ("loss", "factor", "theirs"),
    [
        ("logistic", 1, linear_model.LogisticRegression(C=0.2, fit_intercept=False, tol=1e-10)),
        ("squared_hinge", 1, svm.LinearSVC(**SVR)),
        ("squared_error", 2, svm.LinearSVR(loss="squared_epsilon_insensitive", dual=False, **SVR)),
        ("pinball", 2, svm.LinearSVR(**SVR)),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_the_manuals_c_is_liblinears(loss, factor, theirs):
    manual = (Path(__file__).parents[2] / "docs/linear-models.md").read_text(encoding="utf-8")
    assert any(
        f'`"{loss}"`' in line and f"`1 / ({'2 * ' * (factor - 1)}alpha * n)`" in line
        for line in manual.splitlines()
    )
    targets, weights = (
        (y if factor == 1 else X @ [1, 2, 3] + np.cos(np.arange(90))),
        np.ones(90) if loss == "pinball" else WEIGHTS,
    )
    alpha = 1 / (factor * 0.2 * weights.sum())
    ours = jaguar.fit(X, targets, loss, alpha=alpha, sample_weight=weights, fit_intercept=False, tol=1e-9)
    assert_allclose(ours.coef.ravel(), theirs.fit(X, targets, sample_weight=weights).coef_.ravel(), atol=1e-3)
