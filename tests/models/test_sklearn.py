"""The scikit-learn estimators."""

import inspect
import pickle
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import base, config_context, exceptions, linear_model
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import jaguar
from jaguar.sklearn import JaguarClassifier, JaguarClassifierCV, JaguarRegressor, JaguarRegressorCV

X, y = reference.make_data()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(
    "estimator",
    [
        JaguarClassifier(),
        JaguarRegressor(),
        JaguarClassifier("squared_hinge", alpha=1e-2),
        JaguarRegressor("poisson"),
        JaguarRegressor(jaguar.Tweedie(1.3)),
        JaguarClassifier("multinomial", alpha=1e-2),
        JaguarClassifierCV(alphas=2, cv=2),
        JaguarRegressorCV(alphas=3, cv=2, l1_ratio=1),
    ],
    ids=repr,
)
def test_check_estimator_passes(estimator):
    results = check_estimator(estimator)
    assert {result["check_name"] for result in results if result["status"] != "passed"} <= {
        "check_array_api_input",
        "check_classifiers_multilabel_output_format_predict_proba",  # skipped for a loss that has none
    }


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (
            JaguarClassifier(alpha=1 / 60, class_weight="balanced"),
            linear_model.LogisticRegression(class_weight="balanced", solver="newton-cg", tol=1e-10),
        ),
        (JaguarRegressor(alpha=0.02, l1_ratio=0.5), linear_model.ElasticNet(alpha=0.02, tol=1e-12)),
        (JaguarRegressor(alpha=0, bounds=(0, None)), linear_model.LinearRegression(positive=True)),
        (JaguarRegressor("poisson", alpha=0.1), linear_model.PoissonRegressor(alpha=0.1, tol=1e-10)),
        (
            JaguarRegressor(jaguar.Pinball(0.31), alpha=0.01, l1_ratio=1),
            linear_model.QuantileRegressor(quantile=0.31, alpha=0.01),
        ),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_the_fit_is_scikit_learns(ours, theirs):
    rows, targets = reference.make_data("logistic" if isinstance(ours, JaguarClassifier) else "poisson")
    ours.fit(rows, targets)
    theirs.fit(rows.toarray(), targets)
    assert np.shape(ours.coef_) == np.shape(theirs.coef_)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-4)
    assert_allclose(ours.predict(rows), theirs.predict(rows.toarray()), atol=1e-4)


def test_a_text_pipeline_is_searched_in_two_processes():
    rng, topics = np.random.default_rng(0), np.arange(90) % 3
    words = np.array([f"word{number}" for number in range(40)])
    texts = [" ".join(words[rng.integers(10 * topic, 10 * topic + 20, 30)]) for topic in topics]
    pipeline = make_pipeline(TfidfVectorizer(), JaguarClassifier(random_state=0))
    grid = {"jaguarclassifier__constraint": [jaguar.L1Ball(1e-9), jaguar.L2Ball(20)]}
    search = GridSearchCV(pipeline, grid, cv=3, n_jobs=2).fit(texts, topics)
    assert search.best_index_ == 1
    assert search.best_score_ > 0.9


@pytest.mark.parametrize(
    "method", ["coordinate-newton", "gradient-descent", "frank-wolfe", "stochastic-frank-wolfe"]
)
def test_every_method_gives_the_library_fit(method):
    constraint = None if method == "gradient-descent" else jaguar.L2Ball()
    options = {"method": method, "constraint": constraint, "max_iter": 50, "tol": 0}
    estimator = JaguarClassifier(random_state=3, **options).fit(X, y)
    assert_array_equal(estimator.coef_, jaguar.fit(X, y, seed=3, **options).coef)


def test_probabilities_are_offered_for_the_logistic_loss_alone():
    estimator = JaguarClassifier().fit(X, y)
    assert_allclose(np.exp(estimator.predict_log_proba(X)), estimator.to_model().predict_proba(X))
    assert not hasattr(JaguarClassifier("hinge"), "predict_proba")


@pytest.mark.parametrize("kind", [JaguarClassifier, JaguarRegressor])
def test_the_estimators_take_every_argument_of_fit_that_the_manual_does_not_except(kind):
    pages = (Path(__file__).parents[2] / "docs").glob("*.md")
    manual = " ".join(word for page in pages for word in page.read_text(encoding="utf-8").split())
    excepted = re.findall(r"`(\w+)`", re.search(r"take `fit`'s arguments except (.*?)\.", manual)[1])
    renamed = {"random_state": "seed", "verbose": "progress", "gradient_estimator": "estimator"}
    taken = {
        renamed.get(name, name) for name in [*kind().get_params(), *inspect.signature(kind.fit).parameters]
    }
    assert set(inspect.signature(jaguar.fit).parameters) - taken - {"class_weight"} == set(excepted)


def test_a_search_routes_an_offset_to_the_fit_and_the_score():
    rows, counts = reference.make_data("poisson")
    offset, folds = np.cos(np.arange(60)), [(np.arange(40), np.arange(40, 60))]
    with config_context(enable_metadata_routing=True):
        estimator = JaguarRegressor("poisson").set_fit_request(offset=True).set_score_request(offset=True)
        search = GridSearchCV(estimator, {"alpha": [0.1]}, cv=folds).fit(rows, counts, offset=offset)
    model = jaguar.fit(rows[:40], counts[:40], "poisson", alpha=0.1, offset=offset[:40])
    errors = counts[40:] - model.predict(rows[40:], offset[40:])
    assert search.best_score_ == pytest.approx(1 - np.mean(errors**2) / counts[40:].var())


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_workers_hold_the_rows_and_stay_out_of_a_pickle():
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "n_workers": 1, "dashboard_address": None, "set_as_default": False}
    with distributed.Client(**options) as client:
        estimator = base.clone(JaguarClassifier(alpha=0.1, workers=client))
        assert estimator.workers is client
        only_in_memory = base.clone(estimator).set_params(method="gradient-descent")
        with pytest.raises(ValueError, match="method"):
            only_in_memory.fit(X, y)
        restored = pickle.loads(pickle.dumps(estimator.fit(X, y)))
    assert restored.workers is None
    assert_allclose(restored.coef_, jaguar.fit(X, y, alpha=0.1).coef, atol=1e-3)


def test_a_warm_start_goes_on():
    estimator = JaguarRegressor(warm_start=True).fit(X, y)
    fitted = estimator.coef_
    assert_array_equal(estimator.set_params(max_iter=0, tol=0).fit(X, y).coef_, fitted)
    assert not estimator.set_params(warm_start=False).fit(X, y).coef_.any()


def test_a_data_frame_keeps_its_names_through_a_pickle():
    frame = pd.DataFrame(X.toarray(), columns=list("abcdefghi"))
    fitted = JaguarClassifier().fit(frame, pd.Series(y > 0).map({True: "yes", False: "no"}))
    restored = pickle.loads(pickle.dumps(fitted))
    assert restored.feature_names_in_.tolist() == list(frame)
    assert_array_equal(restored.predict(frame), fitted.predict(frame))
    with pytest.raises(ValueError, match="feature names"):
        restored.predict(frame.iloc[:, ::-1])


@pytest.mark.parametrize("category", [exceptions.ConvergenceWarning, jaguar.ConvergenceWarning])
def test_either_librarys_filter_catches_the_warning(category):
    with warnings.catch_warnings(action="error", category=category), pytest.raises(category):
        JaguarClassifier(max_iter=1).fit(X, y)


def test_indices_outside_the_shape_are_refused_before_any_conversion():
    matrix = X.tocoo(copy=True)
    matrix.row[0] = 10**9
    with pytest.raises(ValueError, match="outside its shape"):
        JaguarClassifier().fit(matrix, y)


def test_fit_needs_no_scikit_learn():
    code = "import sys; sys.modules['sklearn'] = None\n"
    code += "import jaguar; jaguar.fit([[0], [1]], [0, 1]); import jaguar.sklearn"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.stderr.splitlines()[-1].startswith("ImportError: jaguar.sklearn needs scikit-learn")
