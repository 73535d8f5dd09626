"""The built-in likelihoods and a user's, under each option of a fit, against SciPy's optimum."""

import numpy as np
import pytest
from likelihood_problems import (
    LIMITS,
    LOG_LIKELIHOODS,
    draw,
    local_optimum,
    loss_of,
    objective,
    parameters,
    row_losses,
    save,
    targets,
)
from scipy import sparse

import jaguar
from jaguar import Status

NAMES = list(LOG_LIKELIHOODS)


@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize("name", NAMES)
def test_the_optimum_under_limits_in_memory_and_from_disk(name, limits, force, tmp_path):
    turn = NAMES.index(name) + list(LIMITS).index(limits)
    (X, y), rng, (arguments, slack) = draw(name, 150, 4, turn), np.random.default_rng(turn), LIMITS[limits]
    settings = {"alpha": 0.02, "l1_ratio": turn % 3 / 2}
    if turn % 2:
        settings |= {"sample_weight": rng.integers(4, size=len(X)) / 2, "offset": rng.normal(size=len(X)) / 5}
    models = [jaguar.fit(X, y, loss_of(name), **settings, **arguments)]
    best = local_optimum(name, X, y, models[0], slack, **settings)
    if limits != "l3 ball":
        force("streamed L-BFGS" if turn % 2 else "streamed")
        models.append(jaguar.fit(save(tmp_path / "rows", X, y), loss=loss_of(name), **settings, **arguments))
    for model in models:
        value = objective(name, X, y, parameters(model), len(model.coef), **settings)
        assert model.objective == pytest.approx([value], abs=1e-10)
        assert value == pytest.approx(best, abs=1e-6)
        assert model.lower_bound[0] <= value if name == "binomial" else model.lower_bound[0] == -np.inf
        assert slack is None or min(np.min(slack(w, np.abs(w))) for w in model.coef) > -1e-12


@pytest.mark.parametrize("name", NAMES)
def test_raw_units_change_no_fit(name):
    X, y = draw(name)
    scales, centres = np.array([1e6, 1e-5, 1, 30, 1e3]), np.array([3e6, 0, 2000, 0, 1.7e9])
    unit = {"weibull": np.array([1e7, 1]), "censored_normal": 2e5, "student": 3e-6}.get(name, 1)
    plain = jaguar.fit(X, y, loss_of(name), alpha=0)
    raw = jaguar.fit(X * scales + centres, y * unit, loss_of(name), alpha=0)
    expected = plain.coef / scales
    expected[0] *= unit if np.ndim(unit) == 0 else 1
    assert raw.coef == pytest.approx(expected, rel=5e-3, abs=0)


@pytest.mark.parametrize("l1_ratio", [0, 1])
@pytest.mark.parametrize("name", NAMES[1:-1])
def test_wide_sparse_rows_meet_the_conditions_of_an_optimum(name, l1_ratio):
    rng, alpha = np.random.default_rng(0), (0.004 if name == "ordinal" else 0.016) if l1_ratio else 0.5
    X = sparse.random(400, 3000, 0.01, "csr", random_state=0) + sparse.hstack(
        [rng.random((400, 3)), sparse.csr_matrix((400, 2997))]
    )
    y = targets(name, X[:, :40] @ rng.normal(size=40), rng)
    model = jaguar.fit(X, y, name, alpha=alpha, l1_ratio=l1_ratio)
    point, count = parameters(model), len(model.coef)
    for k, w in enumerate(model.coef):
        move = 1e-5 * (np.arange(point.size) == model.coef.size + k)
        ahead, behind = (row_losses(name, X, y, point + sign * move, count) for sign in (1, -1))
        gradient = X.T @ (ahead - behind) / 2e-5 / len(y) + alpha * (np.sign(w) if l1_ratio else w)
        assert np.abs(gradient[w != 0]).max(initial=0) < 1e-4
        assert np.abs(gradient[w == 0]).max(initial=0) < alpha * l1_ratio + 1e-4
    assert 0 < np.count_nonzero(model.coef) < (200 if l1_ratio else np.inf)


@pytest.mark.parametrize("name", NAMES)
def test_a_path_starts_empty_and_scores_its_folds(name):
    X, y = draw(name, 200)
    folds = [(np.arange(120), np.arange(120, 200)), (np.arange(80, 200), np.arange(80))]
    path = jaguar.fit_path(X, y, loss_of(name), l1_ratio=1, alphas=4, cv=folds)
    assert path.coefs[0].nnz == 0
    assert jaguar.fit(X, y, loss_of(name), l1_ratio=1, alpha=0.98 * path.alphas[0]).coef.any()
    for (train, test), score in zip(folds, path.scores[2], strict=True):
        model = jaguar.fit(X[train], y[train], loss_of(name), l1_ratio=1, alpha=path.alphas[2])
        held_out = row_losses(name, X[test], y[test], parameters(model), len(model.coef)).mean()
        assert score == pytest.approx(-held_out, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "early"),
    [("weibull", [2, 0]), ("censored_normal", [-np.inf, 0]), ("binomial", 0), ("binomial", 1)],
)
def test_a_fold_with_no_finite_optimum_does_not_decide(name, early):
    X, y = draw(name, 200) if name != "binomial" else (X := draw("weibull", 200)[0], X[:, 0] > X[:, 0].mean())
    y = np.array(y, float)
    y[:40] = early
    folds = [(np.arange(40), np.arange(40, 80)), (np.arange(120), np.arange(120, 200))]
    with pytest.warns(UserWarning, match="in fold 1 of 2"):
        path = jaguar.fit_path(X, y, name, alphas=[0.1], cv=folds)
    assert np.isfinite(path.scores).tolist() == [[False, True]]


@pytest.mark.parametrize("name", NAMES)
def test_warm_starts_checkpoints_and_no_intercept(name, tmp_path):
    X, y = draw(name)
    whole = jaguar.fit(X, y, loss_of(name))
    with pytest.warns(jaguar.ConvergenceWarning):
        early = jaguar.fit(X, y, loss_of(name), max_iter=1, checkpoint=tmp_path / "run")
    for again in ({"checkpoint": tmp_path / "run"}, {"warm_start": early}):
        assert jaguar.fit(X, y, loss_of(name), **again).objective == pytest.approx(whole.objective, abs=1e-8)
    ones = np.column_stack([X, np.ones(len(X))])
    bare = jaguar.fit(ones, y, loss_of(name), fit_intercept=False, penalty_weight=[1] * 5 + [0])
    assert not bare.intercept.any()
    assert bare.objective == pytest.approx(whole.objective, abs=1e-8)


def test_counts_that_are_not_overdispersed_or_inflated_end_at_poissons_fit():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 3))
    y = 1.0 + rng.binomial(6, 0.5 + 0.1 * np.tanh(X[:, 0]))
    poisson = jaguar.fit(X, y, "poisson")
    for name in ("negative_binomial", "zero_inflated_poisson"):
        model = jaguar.fit(X, y, name)
        assert model.status == Status.CONVERGED
        assert model.predict(X) == pytest.approx(poisson.predict(X), rel=1e-4)
    assert jaguar.fit(X, y, "negative_binomial", alpha=0).status == Status.CONVERGED


@pytest.mark.parametrize("name", ["negative_binomial", "zero_inflated_poisson"])
def test_a_warm_start_from_poissons_fit_leaves_it(name):
    X, y = draw(name)
    flat = jaguar.fit(X, 1 + np.arange(len(y)) % 2, name)
    flat.intercept[1:], flat.shared = -200, dict.fromkeys(flat.shared, -200.0)
    cold, warm = jaguar.fit(X, y, name), jaguar.fit(X, y, name, warm_start=flat)
    assert warm.objective == pytest.approx(cold.objective, abs=1e-6)


@pytest.mark.parametrize("route", ["memory", "streamed"])
@pytest.mark.parametrize("name", ["weibull", "censored_normal"])
def test_a_scale_that_collapses_is_no_success(name, route, force, tmp_path):
    X, y = draw(name, 20, 60)
    force("streamed")
    rows = (X, y) if route == "memory" else (save(tmp_path / "rows", X, y),)
    with pytest.warns(jaguar.ConvergenceWarning, match="no finite optimum.*fit the rows exactly"):
        assert jaguar.fit(*rows, loss=name).n_iter[0] < 1000


@pytest.mark.parametrize("name", ["binomial", "negative_binomial", "zero_inflated_poisson"])
def test_counts_that_are_all_zero_predict_zero(name):
    model = jaguar.fit(np.eye(5), np.zeros(5), name)
    assert model.predict(np.eye(5)).max() < 1e-100
    assert not model.coef.any()


@pytest.mark.parametrize("width", [1e-11, 9e-4, 2e-3])
def test_narrow_intervals_are_values_that_were_seen(width):
    X, y = draw("student")
    seen = jaguar.fit(X, np.column_stack([y, y]), "censored_normal")
    model = jaguar.fit(X, np.column_stack([y - width / 2, y + width / 2]), "censored_normal")
    assert parameters(model) == pytest.approx(parameters(seen), abs=1e-6)
    assert model.objective == pytest.approx(seen.objective - np.log(width), abs=1e-4)


def test_equal_lifetimes_have_no_finite_shape():
    with pytest.warns(jaguar.ConvergenceWarning):
        jaguar.fit(draw("weibull")[0], np.ones((300, 2)), "weibull")


def test_large_counts_keep_their_digits():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 2))
    y = rng.poisson(np.exp(14 + X[:, 0]) * rng.gamma(50, 1 / 50, 400))
    model = jaguar.fit(X, y, "negative_binomial", alpha=0)
    assert model.objective[0] <= local_optimum("negative_binomial", X, y, model, alpha=0) + 1e-7
    assert np.exp(model.shared["log_dispersion"]) == pytest.approx(1 / 50, rel=0.2)


@pytest.mark.parametrize(
    ("name", "y", "message"),
    [
        ("binomial", [0, 0.5, 3], "shares from 0 to 1, and y has 3"),
        ("negative_binomial", [0, -1, 3], "negative value -1"),
        ("zero_inflated_poisson", [0, -2, 3], "negative value -2"),
        ("weibull", [1, 2, 3], r"shape \(rows, 2\)"),
        ("weibull", [[1, 1], [0, 1], [2, 0]], "positive and finite, not 0"),
        ("weibull", [[1, 1], [1, 5], [2, 0]], "second column has 5"),
        ("censored_normal", [[1, 1], [3, 2], [2, 4]], r"within \[3.0, 2.0\]"),
        ("censored_normal", [[1, 1], [np.nan, 2], [2, 4]], "-inf or inf"),
        ("ordinal", [1, 1, 1], "only one class"),
    ],
)
def test_invalid_targets_are_named(name, y, message):
    with pytest.raises(ValueError, match=message):
        jaguar.fit(np.eye(3), y, name)


def test_a_file_with_too_few_targets_names_its_row(tmp_path):
    (path := tmp_path / "rows").write_text("2.5,1 1:1\n3 1:2\n")
    with pytest.raises(ValueError, match="row 2: the loss takes 2 targets, and the row has 1"):
        jaguar.fit(jaguar.open_libsvm(path), loss="weibull")
