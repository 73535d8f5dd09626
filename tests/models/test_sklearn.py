"""The scikit-learn estimators."""

import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import exceptions, linear_model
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


@pytest.mark.parametrize("estimator", [JaguarClassifier, JaguarRegressor])
def test_a_text_pipeline_is_searched_in_two_processes(estimator):
    rng, topics = np.random.default_rng(0), np.arange(90) % 3
    words = np.array([f"word{number}" for number in range(40)])
    texts = [" ".join(words[rng.integers(10 * topic, 10 * topic + 20, 30)]) for topic in topics]
    pipeline, step = make_pipeline(TfidfVectorizer(), estimator(random_state=0)), estimator.__name__.lower()
    grid = {f"{step}__constraint": [jaguar.L1Ball(1e-9), jaguar.L2Ball(20)]}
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
