"""Offsets, and the gamma and Tweedie losses."""

import pickle
import warnings

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from sklearn import linear_model, metrics

import jaguar
from jaguar._problem.losses import make_loss
from jaguar.sklearn import JaguarRegressor

X, COUNTS = reference.make_data("poisson", rows=200)
rng = np.random.default_rng(1)
YEARS, AMOUNTS = rng.uniform(0.1, 3, 200), 1e4 * rng.gamma(1 + COUNTS)


@pytest.mark.parametrize("power", [1, 1.001, 1.3, 1.8, 1.999, 2])
def test_the_loss_is_half_the_deviance(power, kernel):
    y, z = AMOUNTS * (COUNTS > 0 if power < 2 else 1), rng.normal(9, 3, 200)
    deviances = make_loss(jaguar.Tweedie(power)).deviances(y, z)
    assert deviances.mean() == pytest.approx(
        metrics.mean_tweedie_deviance(y, np.exp(z), power=power), rel=1e-9
    )


@pytest.mark.parametrize("power", [1, 1.001, 1.3, 1.8, 1.999, 2])
def test_the_fit_is_scikit_learns(power):
    y, loss = AMOUNTS * (COUNTS > 0 if power < 2 else 1), "gamma" if power == 2 else jaguar.Tweedie(power)
    theirs = linear_model.TweedieRegressor(power=power, alpha=0.1, solver="newton-cholesky", tol=1e-9)
    ours = jaguar.fit(X, y, loss, alpha=0.1, sample_weight=YEARS)
    assert_allclose(ours.predict(X), theirs.fit(X, y, sample_weight=YEARS).predict(X), rtol=1e-4)
    assert 0 <= ours.objective - ours.lower_bound < 1e-7 * abs(ours.objective)


def test_an_exposure_as_an_offset_is_a_rate_with_a_weight():
    ours = JaguarRegressor("poisson", alpha=0.05).fit(X, COUNTS, offset=np.log(YEARS))
    theirs = linear_model.PoissonRegressor(alpha=0.05 / YEARS.mean(), solver="newton-cholesky", tol=1e-10)
    rates = theirs.fit(X, COUNTS / YEARS, sample_weight=YEARS).predict(X)
    assert_allclose(ours.predict(X, offset=np.log(YEARS)), YEARS * rates, rtol=1e-5)


def test_claims_with_exposure_on_real_policies(data_folder):
    rows, claims = jaguar.load_libsvm(data_folder / "bemtpl97.svm.bz2")
    years = np.loadtxt(data_folder / "bemtpl97.exposure.txt.bz2", max_rows=20_000)
    rows, claims = rows[:20_000, :158], claims[:20_000]
    theirs = linear_model.PoissonRegressor(alpha=1e-3 / years.mean(), solver="newton-cholesky", tol=1e-10)
    ours = jaguar.fit(rows, claims, "poisson", alpha=1e-3, offset=np.log(years), tol=1e-11)
    assert_allclose(ours.coef[0], theirs.fit(rows, claims / years, sample_weight=years).coef_, atol=1e-4)


@pytest.mark.parametrize("loss", reference.LOSSES, ids=str)
@pytest.mark.parametrize("method", ["auto", "frank-wolfe", "noisy"])
def test_an_offset_is_a_feature_whose_weight_is_held_at_one(loss, method):
    rows, y = reference.make_data(loss)
    offset, weights = np.cos(np.arange(60)), np.arange(60) % 3
    options = {"alpha": 0.1, "sample_weight": weights, "seed": 0}
    wider = np.column_stack([rows.toarray(), offset])
    held = jaguar.fit(
        wider, y, loss, bounds=[(-1, 1)] * 9 + [(1, 1)], penalty_weight=[1] * 9 + [0], **options
    )
    if method != "auto":
        options |= {"noise": jaguar.Rounding(12)} if method == "noisy" else {"method": method}
        options |= {"tol": 0, "max_evals": 3000 if method == "noisy" else 40_000}
    model = jaguar.fit(rows, y, loss, offset=offset, bounds=(-1, 1), **options)
    assert model.objective == pytest.approx(held.objective, abs=2e-4 if method == "auto" else 2e-2)
    problem = jaguar.LinearProblem(
        rows, y, loss, alpha=0.1, sample_weight=weights, offset=offset, fit_intercept=True
    )
    assert pickle.loads(pickle.dumps(problem))([*held.coef[0, :9], *held.intercept]) == pytest.approx(
        held.objective[0]
    )


@pytest.mark.parametrize("method", ["auto", "gradient-descent"])
def test_each_class_may_have_its_own_offset(method):
    codes, offset = np.arange(200) % 3, rng.normal(size=(200, 3))
    options = {
        "alpha": 0.1,
        "method": method,
        "tol": 0,
        "max_iter": 20 if method == "auto" else 3000,
        "seed": 0,
    }
    scores = jaguar.fit(X, codes, offset=offset, **options).decision_function(X, offset)
    alone = jaguar.fit(X, codes == 1, alpha=0.1, offset=offset[:, 1])
    assert_allclose(scores[:, 1], alone.decision_function(X, offset[:, 1]), atol=1e-2)


def test_a_model_says_when_it_predicts_without_its_offset(tmp_path):
    jaguar.fit(X, COUNTS, jaguar.Tweedie(1.2), offset=np.log(YEARS)).save(tmp_path / "model")
    model = jaguar.LinearModel.load(tmp_path / "model")
    with pytest.warns(UserWarning, match="trained with an offset") as caught:
        rates = model.predict(X)
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        assert_allclose(model.predict(X, offset=0), rates)
        assert_allclose(model.predict(X, offset=np.log(YEARS)), YEARS * rates)
    assert model.settings["power"] == 1.2


@pytest.mark.parametrize("loss", ["poisson", jaguar.Tweedie(1.9)], ids=str)
def test_a_fold_or_a_fit_with_no_claim_predicts_none(loss):
    with warnings.catch_warnings(action="error"):
        model = jaguar.fit(X, 0 * COUNTS, loss, offset=np.log(YEARS))
    with pytest.warns(UserWarning, match="fold 2 of 2"):
        path = jaguar.fit_path(X, np.arange(200) == 0, loss, alphas=3, cv=2, l1_ratio=1, task="regression")
    assert model.predict(X, offset=0).max() < 1e-300
    assert model.lower_bound == 0 <= model.objective < 1e-20
    assert np.isfinite(path.scores[:, 0]).all()


def test_a_checkpoint_knows_its_offset(tmp_path):
    jaguar.fit(X, COUNTS, "poisson", offset=YEARS, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="another problem"):
        jaguar.fit(X, COUNTS, "poisson", offset=-YEARS, checkpoint=tmp_path / "run")


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: jaguar.fit(X, COUNTS, "gamma"), "gamma loss takes only positive"),
        (lambda: jaguar.fit(X, COUNTS - 1, jaguar.Tweedie()), "negative values, which the Tweedie loss"),
        (lambda: jaguar.Tweedie(2.5), "power must"),
        (
            lambda: jaguar.fit(X, COUNTS, "poisson", offset=YEARS[1:]),
            "offset must have an entry for each of 200",
        ),
        (lambda: jaguar.fit(X, COUNTS, "poisson", offset=-np.inf * YEARS), "offset contains"),
        (lambda: jaguar.fit(X, COUNTS, "poisson", offset=np.ones((200, 2))), "offset has 2 columns"),
        (lambda: jaguar.fit(X, COUNTS, "poisson").predict(X, [1, 2]), "offset must have an entry"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_lies_outside_the_domain_is_refused_by_name(action, message):
    with pytest.raises(ValueError, match=message):
        action()
