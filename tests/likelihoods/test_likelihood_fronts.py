"""The likelihoods in the estimators and on the command line, against `jaguar.fit` and SciPy's densities."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from sklearn.base import clone

import jaguar
from jaguar.sklearn import JaguarClassifier, JaguarClassifierCV, JaguarRegressor, JaguarRegressorCV

RNG = np.random.default_rng(0)
X = RNG.normal(size=(150, 2)).round(3)
Z = X @ [0.5, -0.3]
SEEN = (Z + RNG.normal(size=150)).round(3)
TARGETS = {
    "binomial": RNG.binomial(4, special.expit(Z)) / 4,
    "negative_binomial": RNG.poisson(np.exp(Z) * RNG.gamma(1, size=150) * 3),
    "zero_inflated_poisson": RNG.poisson(np.exp(Z + 1)) * (RNG.random(150) < 0.7),
    "weibull": np.c_[np.exp(SEEN).round(3), SEEN < 1],
    "censored_normal": np.c_[np.where(SEEN < 0, -np.inf, SEEN), np.maximum(SEEN, 0)],
    "ordinal": np.digitize(SEEN, [-0.5, 0.5]),
}
GRADES = pd.Categorical.from_codes(TARGETS["ordinal"], ["low", "middle", "high"], ordered=True)


@pytest.mark.parametrize("loss", TARGETS)
def test_the_estimators_fit_each_likelihood(loss):
    y, kinds = TARGETS[loss], (JaguarRegressor, JaguarRegressorCV)
    plain, searching = (JaguarClassifier, JaguarClassifierCV) if loss == "ordinal" else kinds
    model = jaguar.fit(X, y, loss, alpha=0.01)
    for estimator in (plain(loss, alpha=0.01), searching(loss, alphas=[0.01], cv=2)):
        estimator = pickle.loads(pickle.dumps(clone(estimator).fit(X, y)))
        assert_allclose(np.atleast_2d(estimator.coef_), model.coef, atol=1e-6)
        assert estimator.shared_ == pytest.approx(model.shared, abs=1e-6)
        assert_allclose(estimator.predict(X), model.predict(X), atol=1e-5)
        assert np.isfinite(estimator.score(X, y))


def test_two_targets_are_scored_by_their_log_likelihood():
    y = TARGETS["weibull"]
    estimator = JaguarRegressor("weibull").fit(X, pd.DataFrame(y))
    scale = np.exp(X @ estimator.coef_ + estimator.intercept_)
    times = stats.weibull_min(np.exp(estimator.shared_["log_shape"]), scale=scale)
    expected = np.where(y[:, 1], times.logpdf(y[:, 0]), times.logsf(y[:, 0]))
    assert estimator.score(X, y, np.arange(150)) == pytest.approx(
        np.average(expected, weights=np.arange(150))
    )


def test_an_ordinal_classifier_follows_the_declared_order():
    estimator = JaguarClassifier("ordinal").fit(X, pd.Series(GRADES))
    assert list(estimator.shared_) == ["low|middle", "middle|high"]
    assert_array_equal(
        estimator.classes_[estimator.decision_function(X).argmax(axis=1)], estimator.predict(X)
    )


def costly_logistic(y, cost, z):
    return cost * (np.logaddexp(0, z) - y * z)


@pytest.mark.parametrize(
    "given", [{}, {"probability": special.expit}, {"predict": np.vectorize(lambda z: float(z > 0))}]
)
def test_a_classifier_takes_a_loss_of_several_targets(given):
    labels, costs = SEEN > 0, np.linspace(0.5, 1.5, 150)
    loss, options = jaguar.Loss(costly_logistic, targets=2, **given), {"alpha": 1e-9, "class_weight": {1: 2}}
    estimator = JaguarClassifier(loss, **options).fit(X, np.c_[labels, costs])
    expected = JaguarClassifier(**options).fit(X, labels * 1.0, costs)
    assert_array_equal(estimator.classes_, [0, 1])
    assert_allclose(estimator.coef_, expected.coef_, atol=1e-3)
    assert estimator.score(X, np.c_[labels, costs]) == expected.score(X, labels)
    assert hasattr(estimator, "predict_proba") == ("probability" in given)
    if "probability" in given:
        assert_allclose(estimator.predict_proba(X), expected.predict_proba(X), atol=1e-3)


@pytest.mark.parametrize("form", ["libsvm", "from disk", "csv"])
@pytest.mark.parametrize("loss", TARGETS)
def test_the_command_line_fits_each_likelihood(command, loss, form):
    y, flags = TARGETS[loss].reshape(150, -1), "--cache rows --tol 1e-8" if form == "from disk" else "--cv 2"
    if form == "csv":
        pytest.importorskip("pyarrow")
        names = ["first", "second"][: y.shape[1]]
        pd.DataFrame(np.c_[X, y], columns=["a", "b", *names]).to_csv("data", index=False)
        Path("new").write_text("b,a\n2,1\n")
        flags += f" --target {','.join(names)}"
    else:
        Path("data").write_text(
            "".join(f"{','.join(map(str, t))} 1:{a} 2:{b}\n" for t, (a, b) in zip(y, X, strict=True))
        )
        Path("new").write_text("? 1:1 2:2\n")
    status, out, err = command(f"train data model --loss {loss} --alpha 0.01 --test data --json {flags}")
    assert (status, err) == (0, "")
    expected, figures = jaguar.fit(X, TARGETS[loss], loss, alpha=0.01), json.loads(out)
    assert_allclose([*figures.get("shared", {}).values()], [*expected.shared.values()], atol=1e-3)
    if loss not in ("binomial", "ordinal"):
        penalty = 0.01 / 2 * np.square(expected.coef).sum()
        assert figures["test_log_likelihood"] == pytest.approx(penalty - expected.objective[0], abs=1e-4)
    assert float(command("predict new model").out) == pytest.approx(expected.predict([[1, 2]])[0], abs=1e-3)
    shown = command("inspect model").out
    assert all(
        name in shown for name in [*figures.get("shared", ()), *["zero_logit"] * (len(expected.coef) - 1)]
    )
    assert (command("export model text").status == 0) == (loss == "censored_normal")


def test_parquet_gives_an_ordinal_target_its_order(command):
    pytest.importorskip("pyarrow")
    pd.DataFrame({"a": X[:, 0], "grade": GRADES}).to_parquet("data")
    assert command("train data model --target grade --loss ordinal").err == ""
    assert "order low < middle < high" in command("inspect model").out
    assert "the loss takes 2 columns" in command("train data --target grade --loss weibull").err


def test_what_needs_a_users_function_or_one_predictor_is_refused(command):
    loss = jaguar.Loss(costly_logistic, targets=2, predict=special.expit)
    jaguar.fit(X, np.c_[SEEN > 0, np.ones(150)], loss).save("model")
    Path("data").write_text("1,1 1:1\n")
    assert "holds no code" in command("predict data model").err
    assert command("predict data model --decision").status == 0
    assert "compare takes no --loss weibull" in command("compare data --loss weibull").err
