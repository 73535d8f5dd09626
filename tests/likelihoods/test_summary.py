"""Standard errors against those of statsmodels and lifelines, on the data that they ship."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from likelihood_problems import STUDENT, draw, loss_of, parameters, row_losses, save
from scipy import sparse

import jaguar

sm = pytest.importorskip("statsmodels.api")
numdiff = pytest.importorskip("statsmodels.tools.numdiff")


def dataset(name, rows=None):
    data = getattr(sm.datasets, name).load_pandas()
    return data.exog[:rows], data.endog[:rows]


def with_ones(X):
    return np.column_stack([X, np.ones(len(X))])


def assert_agrees(summary, peer, places=slice(None)):
    assert summary.estimate[places] == pytest.approx(np.asarray(peer.params)[places], rel=1e-3, abs=1e-5)
    assert summary.std_error[places] == pytest.approx(np.asarray(peer.bse)[places], rel=1e-4)
    assert summary.p_value[places] == pytest.approx(np.asarray(peer.pvalues)[places], rel=1e-2, abs=1e-8)
    assert summary.interval[places] == pytest.approx(np.asarray(peer.conf_int())[places], rel=2e-3, abs=1e-4)
    assert summary.log_likelihood == pytest.approx(peer.llf, rel=1e-7)


@pytest.mark.parametrize("kind", ["observed", "robust", "clustered"])
@pytest.mark.parametrize("loss", ["logistic", "poisson", "squared_error", "gamma", "tweedie"])
def test_generalised_linear_models(loss, kind):
    X, y = dataset("randhie", 3000)
    X, y = X.loc[:, X.std() > 0], {"logistic": y > 1, "gamma": y + 0.5}.get(loss, y).astype(float)
    clusters, log = np.arange(len(y)) // 7, sm.families.links.Log()
    families = {"gamma": sm.families.Gamma(log), "tweedie": sm.families.Tweedie(log, 1.5)}
    models = {"logistic": sm.Logit, "poisson": sm.Poisson, "squared_error": sm.OLS}
    peer = sm.GLM(y, with_ones(X), families[loss]) if loss in families else models[loss](y, with_ones(X))
    options = {
        "robust": {"cov_type": "HC0"},
        "clustered": {"cov_type": "cluster", "cov_kwds": {"groups": clusters}},
    }
    how = {} if loss == "squared_error" else {"method": "newton", "disp": False}
    own = {"robust": {"covariance": "robust"}, "clustered": {"clusters": clusters}}
    summary = jaguar.fit(X, y, loss, alpha=0).summary(X, y, **own.get(kind, {}))
    assert summary.names == [*X.columns, "intercept"]
    assert_agrees(summary, peer.fit(**how, **options.get(kind, {})))


@pytest.mark.parametrize("kind", ["nonrobust", "HC0"])
def test_binomial_shares(kind):
    X, y = dataset("star98")
    X, trials = X.iloc[:, :6], y.sum(axis=1)
    rows = {"X": X, "y": y.iloc[:, 0] / trials, "sample_weight": trials}
    summary = jaguar.fit(**rows, loss="binomial", alpha=0).summary(
        **rows, covariance="robust" if kind == "HC0" else "observed"
    )
    assert_agrees(summary, sm.GLM(y.to_numpy(), with_ones(X), sm.families.Binomial()).fit(cov_type=kind))


def test_negative_binomial_counts():
    X, y = dataset("randhie")
    summary = jaguar.fit(X, y, "negative_binomial", alpha=0).summary(X, y)
    peer = sm.NegativeBinomial(y, with_ones(X)).fit(method="newton", disp=False)
    assert_agrees(summary, peer, slice(-1))
    dispersion = np.exp(summary.estimate[-1])
    assert dispersion * summary.std_error[-1] == pytest.approx(peer.bse.iloc[-1], rel=1e-4)


def test_ordered_levels():
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    data = sm.datasets.fair.load_pandas().data[::4]
    X, y = data[["age", "yrs_married", "religious", "educ"]], data["rate_marriage"]
    summary = jaguar.fit(X, y, "ordinal", alpha=0).summary(X, y)
    peer = OrderedModel(y, X, distr="logit").fit(method="newton", disp=False)
    assert summary.names[4:] == ["1.0|2.0", "2.0|3.0", "3.0|4.0", "4.0|5.0"]
    assert_agrees(summary, peer, slice(5))  # Its later cut points are logarithms of differences.


def test_weibull_survival():
    lifelines = pytest.importorskip("lifelines")
    data = pytest.importorskip("lifelines.datasets").load_rossi()
    X, y = data.drop(columns=["week", "arrest"]), data[["week", "arrest"]]
    model, peer = (
        jaguar.fit(X, y, "weibull", alpha=0),
        lifelines.WeibullAFTFitter().fit(data, "week", "arrest"),
    )
    expected = peer.summary.loc[
        [*(("lambda_", name) for name in [*X.columns, "Intercept"]), ("rho_", "Intercept")]
    ]
    summary = model.summary(X, y)
    assert summary.std_error == pytest.approx(expected["se(coef)"].to_numpy(), rel=1e-3)
    assert summary.log_likelihood == pytest.approx(peer.log_likelihood_, rel=1e-8)
    assert model.predict(X) == pytest.approx(peer.predict_median(data).to_numpy(), rel=1e-3)


def test_classes_against_a_baseline_are_contrasts():
    X, y = dataset("anes96")
    X, y = X.iloc[:, :3], y // 3
    summary, peer = (
        jaguar.fit(X, y, "multinomial", alpha=0).summary(X, y),
        sm.MNLogit(y, with_ones(X)).fit(disp=False),
    )
    contrasts = np.kron([[-1, 1, 0], [-1, 0, 1]], np.eye(4))
    errors = np.sqrt(np.diag(contrasts @ summary.covariance @ contrasts.T))
    assert errors == pytest.approx(np.asarray(peer.bse).T.ravel(), rel=1e-4)
    assert summary.names[3:5] == ["0.0: intercept", "1.0: logpopul"]


@pytest.mark.parametrize("kind", ["observed", "robust", "clustered"])
@pytest.mark.parametrize("name", ["zero_inflated_poisson", "ordinal", "censored_normal", "student"])
def test_numerical_sandwiches_with_a_ridge_in_memory_and_from_disk(name, kind, force, tmp_path):
    (X, y), rng = draw(name, 200, 2), np.random.default_rng(0)
    X, weights, offset, clusters = (
        X + 3,
        rng.integers(3, size=200),
        rng.normal(size=200) / 4,
        np.arange(200) % 30,
    )
    model = jaguar.fit(X, y, loss_of(name), alpha=0.05, sample_weight=weights, offset=offset)
    count, point = len(model.coef), parameters(model)
    order = np.append(
        np.column_stack([np.arange(2 * count).reshape(count, 2), 2 * count + np.arange(count)]),
        np.arange(3 * count, point.size),
    )
    order = np.delete(order, 2) if name == "ordinal" else order

    def losses(moved):
        whole = point.copy()
        whole[order] = moved
        return row_losses(name, X, y, whole, count, offset)

    hessian = numdiff.approx_hess3(point[order], lambda moved: weights @ losses(moved), 1e-4)
    inverse = np.linalg.inv(hessian + np.diag(0.05 * weights.sum() * (order < 2 * count)))
    scores, rows = numdiff.approx_fprime(point[order], losses, centered=True), np.count_nonzero(weights)
    sums = (clusters == np.arange(30)[:, np.newaxis]) * weights @ scores
    correction = 30 / 29 * (rows - 1) / (rows - np.sum(inverse * hessian))
    meat = {"robust": scores.T * weights @ scores, "clustered": correction * sums.T @ sums}
    expected = inverse @ meat[kind] @ inverse if kind in meat else inverse
    options = {"robust": {"covariance": "robust"}, "clustered": {"clusters": clusters}}.get(kind, {})
    force("streamed")
    for data in ((sparse.csr_matrix(X), y), (save(tmp_path / "rows", X, y), None)):
        summary = model.summary(*data, weights, offset, **options)
        assert summary.estimate == pytest.approx(point[order])
        assert summary.covariance == pytest.approx(expected, rel=2e-3, abs=1e-6)
        assert "counts as a normal prior" in str(summary)


def test_a_table_with_reference_levels_prints_and_plots():
    figures = pytest.importorskip("matplotlib.figure")
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"<b>": rng.normal(size=90) + 1.7e9, "zone": rng.choice(["east", "north", "west"], 90)})
    y = X["<b>"] - 1.7e9 + (X.zone == "west") + rng.normal(size=90)
    summary = jaguar.fit(X, y, "squared_error", alpha=0).summary(X, y, level=0.9)
    peer = sm.OLS(
        y, with_ones(np.column_stack([X["<b>"] - 1.7e9, X.zone == "north", X.zone == "west"]))
    ).fit()
    frame = summary.to_frame()
    assert frame.loc[["<b>", "zone=north", "zone=west"], "lower"].to_numpy() == pytest.approx(
        np.asarray(peer.conf_int(0.1))[:3, 0], abs=1e-3
    )
    assert frame.loc["zone=east", "std_error"] == 0
    assert "fixed" in next(line for line in str(summary).splitlines() if line.startswith("zone=east"))
    assert "<th>&lt;b&gt;</th>" in summary._repr_html_()
    (axes,) = summary.plot(figures.Figure(), ["zone=north", "zone=west"]).axes
    assert [segment[:, 0].tolist() for segment in axes.collections[0].get_segments()] == summary.interval[
        2:4
    ].tolist()


def test_collinear_columns_are_named():
    X, y = dataset("spector")
    X = X.assign(twice=2 * X.GPA + 1)
    with pytest.raises(ValueError, match="do not determine 'GPA', 'twice': those columns are collinear"):
        jaguar.fit(X, y, alpha=0).summary(X, y)
    assert "Only the prior determines 'GPA', 'twice'" in str(jaguar.fit(X, y).summary(X, y))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"l1_ratio": 0.5}, "L1 term"),
        ({"loss": "hinge"}, "hinge loss has a kink"),
        ({"loss": lambda y, z: np.maximum(1 - y * z, 0)}, "function has a kink"),
        ({"bounds": (0, 1)}, "a bound is active at 'GPA', 'PSI'"),
        ({"constraint": jaguar.Monotone([0, 1])}, "an order is active at 'GPA', 'TUCE'"),
        ({"constraint": jaguar.L2Ball(1)}, "'l2-ball' is active"),
        (
            {"constraint": pytest.importorskip("scipy.optimize").LinearConstraint([1, 0, 1], ub=3)},
            "constraint is active",
        ),
    ],
)
def test_a_refusal_says_why(arguments, message):
    X, y = dataset("spector")
    with pytest.raises(ValueError, match=message):
        jaguar.fit(X, y, **arguments).summary(X, y)


def test_a_kink_is_told_from_a_curve_in_any_units():
    X, y = draw("student")
    laplace = jaguar.Loss(
        lambda y, middle, log_scale: log_scale + np.abs(y - middle) / np.exp(log_scale), shared=1
    )
    with warnings.catch_warnings(action="ignore"):
        model = jaguar.fit(X, y, laplace, max_iter=30)
    with pytest.raises(ValueError, match="has a kink"):
        model.summary(X, y)
    for unit in (1e-5, 1e6):
        model = jaguar.fit(X, unit * y, lambda y, z: (y - z) ** 2, alpha=0)
        expected = unit * sm.OLS(y, with_ones(X)).fit(cov_type="HC0").bse
        assert model.summary(X, unit * y, covariance="robust").std_error == pytest.approx(expected, rel=1e-4)


def test_limits_that_are_not_active_change_nothing():
    X, y = dataset("spector")
    loose = jaguar.fit(X, y, bounds=(0, 10), constraint=jaguar.Monotone([1, 0])).summary(X, y)
    assert loose.std_error == pytest.approx(jaguar.fit(X, y).summary(X, y).std_error, rel=1e-5)


def test_too_many_weights_other_rows_and_a_missing_function():
    X, y = draw("student")
    wide = sparse.hstack([X, sparse.csr_matrix((len(X), 6000))])
    with pytest.raises(ValueError, match="at most 5,000 parameters; this model has 6,006"):
        jaguar.fit(wide, y, "squared_error").summary(wide, y)
    with pytest.warns(UserWarning, match="standard errors from the optimum of these rows"):
        jaguar.fit(X[:100], y[:100], "squared_error").summary(X, y)
    jaguar.fit(X, y, STUDENT).save(file := io.BytesIO())
    with pytest.raises(ValueError, match="needs the loss function"):
        jaguar.LinearModel.load(io.BytesIO(file.getvalue())).summary(X, y)
    names = jaguar.LinearModel.load(io.BytesIO(file.getvalue()), loss=STUDENT).summary(X, y).names
    assert names[5:7] + names[-1:] == ["mean: intercept", "log_scale: X[:, 0]", "log_freedom"]


def test_a_loss_that_is_no_likelihood_asks_for_robust_errors():
    X, y = draw("student")
    model = jaguar.fit(X, y, jaguar.Huber(1e6), alpha=0)
    with pytest.warns(UserWarning, match="no log-likelihood"):
        assert np.isnan(model.summary(X, y).log_likelihood)
    expected = sm.OLS(y, with_ones(X)).fit(cov_type="HC0").bse
    assert model.summary(X, y, covariance="robust").std_error == pytest.approx(expected, rel=1e-5)
