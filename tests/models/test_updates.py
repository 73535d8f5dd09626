"""Updates against a fit of all the rows. For squared error on narrow data the two are the same."""

import copy
import io

import numpy as np
import pandas as pd
import pytest
from likelihood_problems import LOG_LIKELIHOODS, draw, loss_of, objective, parameters
from numpy.testing import assert_equal
from scipy import sparse
from scipy.optimize import LinearConstraint

import jaguar

BATCHES = np.split(np.arange(900), [200, 500])


def reloaded(model, loss=None):
    model.save(file := io.BytesIO())
    return jaguar.LinearModel.load(io.BytesIO(file.getvalue()), loss=loss)


def in_batches(X, y, loss, **settings):
    """The updated model, and a refit at the same C."""
    first, alpha = BATCHES[0], settings.pop("alpha", 0.01)
    model = jaguar.fit(X[first], y[first], loss, alpha=alpha, updatable=True, **settings)
    for rows in BATCHES[1:]:
        model = reloaded(model, None if isinstance(loss, str) else loss).update(X[rows], y[rows])
    if "smooth" in settings:
        settings["smooth"] = {key: strength * 2 / 9 for key, strength in settings["smooth"].items()}
    return model, jaguar.fit(X, y, loss, alpha=alpha * 2 / 9, **settings)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"alpha": 0},
        {"fit_intercept": False},
        {"l1_ratio": 1, "alpha": 0.4},
        {"l1_ratio": 0.5, "penalty_weight": [0, 1, 2, 3, 4], "bounds": (-0.1, 0.3)},
        {"constraint": jaguar.Simplex()},
        {"constraint": jaguar.LpBall(3, 0.2)},
        {"constraint": [jaguar.Monotone([3, 1, 0]), LinearConstraint(np.ones(5), ub=-0.5)]},
        {"smooth": {range(4): 3.0}},
    ],
    ids=" ".join,
)
def test_squared_error_is_exact(settings):
    X, y = draw("student", 900)
    model, refit = in_batches(X + 2000 * np.eye(5)[2], y, "squared_error", **settings)
    assert model.coef == pytest.approx(refit.coef, abs=2e-4)
    assert np.array_equal(model.coef == 0, refit.coef == 0)
    assert model.objective == pytest.approx(refit.objective, abs=1e-6)
    assert model.settings["alpha"] == pytest.approx(refit.settings["alpha"])
    assert model.lower_bound[0] <= model.objective[0]
    assert np.isfinite(model.lower_bound[0]) == np.isfinite(refit.lower_bound[0])


@pytest.mark.parametrize("l1_ratio", [0, 1])
@pytest.mark.parametrize("name", LOG_LIKELIHOODS)
def test_a_likelihood_gains_nearly_all_that_a_refit_does(name, l1_ratio):
    X, y = draw(name, 900)
    model, refit = in_batches(X, y, loss_of(name), l1_ratio=l1_ratio)
    last = jaguar.fit(X[500:], y[500:], loss_of(name), alpha=0.005, l1_ratio=l1_ratio)
    excess, most = (
        objective(name, X, y, parameters(each), len(each.coef), 0.02 / 9, l1_ratio) - refit.objective[0]
        for each in (model, last)
    )
    assert -1e-9 < excess < 0.15 * most


@pytest.mark.parametrize("loss", ["logistic", "multinomial", "ordinal", "squared_hinge"])
@pytest.mark.parametrize("class_weight", [None, {0: 3.0}])
def test_a_batch_may_lack_classes(loss, class_weight):
    X, y = draw("ordinal", 900)
    settings = {"loss": loss, "class_weight": class_weight}
    few = np.append(np.flatnonzero(y[600:] == 1)[:20] + 600, np.arange(600))
    model = jaguar.fit(X[:600], y[:600], alpha=0.01, updatable=True, **settings).update(
        X[few[:20]], y[few[:20]]
    )
    refit = jaguar.fit(X[few], y[few], alpha=model.settings["alpha"], **settings)
    assert model.classes.tolist() == [0, 1, 2, 3]
    assert model.coef == pytest.approx(refit.coef, abs=0.01)
    with pytest.raises(ValueError, match=r"label 7\.0, which is not among the model's classes"):
        model.update(X[:2], [7.0, 1.0])


def test_wide_sparse_rows_with_new_features_in_memory_and_from_disk(force, tmp_path):
    rng = np.random.default_rng(0)
    ranks = np.minimum(rng.zipf(1.3, (3000, 12)), 1999)
    X = sparse.csr_matrix(
        (np.ones(ranks.size), (np.repeat(np.arange(3000), 12), ranks.ravel())), (3000, 2000)
    )
    y = X @ rng.normal(size=2000) / 3 + rng.logistic(size=3000) > 0.5
    X = sparse.vstack([X[:1500].multiply(np.arange(2000) < 1500), X[1500:]], "csr")
    first = jaguar.fit(X[:1500, :1500], y[:1500], alpha=0.01, updatable=True)
    kept, refit = copy.deepcopy(vars(first)), jaguar.fit(X, y, alpha=0.005)
    model, last = first.update(X[1500:], y[1500:]), jaguar.fit(X[1500:], y[1500:], alpha=0.01)
    assert_equal(vars(first), kept)
    assert np.linalg.norm(model.coef - refit.coef) < 0.2 * np.linalg.norm(last.coef - refit.coef)
    assert model.objective[0] - 1e-6 < model.lower_bound[0] <= model.objective[0]
    jaguar.save_libsvm(tmp_path / "rows", X[1500:], y[1500:])
    force("streamed")
    streamed = first.update(jaguar.open_libsvm(tmp_path / "rows"))
    assert streamed.objective == pytest.approx(model.objective, abs=1e-6)
    assert streamed.update(X[:50, :900], y[:50]).coef == pytest.approx(
        model.update(X[:50, :900], y[:50]).coef, abs=1e-3
    )


@pytest.mark.parametrize(("l1_ratio", "keep"), [(0, 1), (0, 0.5), (0.7, 0.5)])
def test_features_that_no_new_row_has(l1_ratio, keep):
    """With one entry in a row and no intercept, the Hessian is diagonal, and the update exact."""
    rng = np.random.default_rng(0)
    X = sparse.csr_matrix(
        (rng.normal(size=6000), rng.integers(5000, size=6000), np.arange(6001)), (6000, 5000)
    )
    y, settings = (
        rng.normal(size=6000),
        {"loss": "squared_error", "l1_ratio": l1_ratio, "fit_intercept": False},
    )
    model = jaguar.fit(X[:5500], y[:5500], alpha=1 / 5500, updatable=True, tol=1e-12, **settings)
    model, weights = model.update(X[5500:], y[5500:], keep=keep), np.repeat([keep, 1], [5500, 500])
    refit = jaguar.fit(X, y, alpha=1 / weights.sum(), sample_weight=weights, tol=1e-12, **settings)
    assert model.coef == pytest.approx(refit.coef, abs=1e-4)
    assert model.lower_bound == pytest.approx(refit.objective, abs=1e-6)


@pytest.mark.parametrize("keep", [0, 0.25])
def test_keep_is_a_weight_on_the_earlier_rows(keep):
    X, y = draw("student", 900)
    model = jaguar.fit(X[:500], y[:500], "squared_error", alpha=0.1, updatable=True)
    model, weights = (
        model.update(X[500:], y[500:], np.full(400, 2), keep=keep),
        np.repeat([keep, 2], [500, 400]),
    )
    refit = jaguar.fit(X, y, "squared_error", alpha=50 / weights.sum(), sample_weight=weights)
    assert parameters(model) == pytest.approx(parameters(refit), abs=1e-5)


def test_new_levels_and_columns_join_what_was_said_by_name():
    rng = np.random.default_rng(0)
    band = np.append(rng.choice([1, 2, 4, 5], 300), rng.choice([1, 2, 3, 4, 5, 6], 300))
    X = pd.DataFrame(
        {
            "band": band.astype(str),
            "x": rng.normal(size=600),
            "late": rng.normal(size=600) * (np.arange(600) >= 300),
        }
    )
    y = np.sin(band / 2) + X.x + X.late + rng.normal(size=600) / 3
    settings = {
        "constraint": jaguar.Monotone("band"),
        "bounds": {"band": (-0.3, None)},
        "penalty_weight": {"band": 3},
    }
    first = jaguar.fit(
        X[["band", "x"]][:300], y[:300], "squared_error", alpha=0.02, updatable=True, **settings
    )
    model, refit = first.update(X[300:], y[300:]), jaguar.fit(X, y, "squared_error", alpha=0.01, **settings)
    assert model.coef_names == refit.coef_names
    assert model.predict(X) == pytest.approx(refit.predict(X), abs=1e-4)


def test_several_labels():
    X, y = draw("ordinal", 900)
    labels = [{"low"} if level == 0 else {"high", "top"} if level == 3 else set() for level in y]
    model = jaguar.fit(X[:600], labels[:600], alpha=0.01, updatable=True).update(X[600:], labels[600:])
    assert model.coef == pytest.approx(jaguar.fit(X, labels, alpha=0.02 / 3).coef, abs=0.02)
    assert model.update(X[:2], [{"low"}, set()]).classes.tolist() == ["high", "low", "top"]


def test_a_paths_models_are_updatable():
    X, y = draw("student", 900)
    path = jaguar.fit_path(X[:300], y[:300], "squared_error", alphas=[0.3, 0.03], updatable=True)
    refit = jaguar.fit(X, y, "squared_error", alpha=0.01)
    assert path.model(0.03).update(X[300:], y[300:]).coef == pytest.approx(refit.coef, abs=1e-5)


def test_refusals_give_the_reason():
    X, y = draw("student")
    with pytest.raises(ValueError, match="pinball loss has a kink"):
        jaguar.fit(X, y, "pinball", updatable=True)
    with pytest.warns(UserWarning, match="not updatable"):
        kinked = jaguar.fit(X, y, lambda y, z: np.abs(y - z), updatable=True)
    model = jaguar.fit(X, y, "squared_error", offset=0.5, updatable=True)
    for call, message in [
        (lambda: kinked.update(X, y), "has a kink"),
        (lambda: jaguar.fit(X, y, "squared_error").update(X, y), "updatable=True"),
        (lambda: model.update(X, y), "trained with an offset"),
        (lambda: model.update(X[:, :3], y, offset=0), "X has 3 features, but the model has 5"),
        (lambda: model.update(X, y, offset=0, keep=2), "keep must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
