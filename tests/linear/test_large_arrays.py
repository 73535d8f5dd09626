"""Arrays that are read in place, and Hessians from samples of their rows, against SciPy's optimum."""

import tracemalloc
from functools import cache

import numpy as np
import pytest
from scipy import optimize, sparse, special

import jaguar
from jaguar._linear.forcing import force

FORMS = {
    "doubles": lambda X: X.astype(np.float64),
    "floats": lambda X: X,
    "floats by columns": np.asfortranarray,
    "sparse floats": sparse.csr_matrix,
}


@cache
def table(rows=12_000, features=80):
    """Correlated floats that are off centre, with a column that a sample of the rows would miss."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, features)) + rng.normal(size=(rows, 1)) + 1
    X[:, 0] = np.arange(rows) % 3000 == 1
    z = (X - 1) @ rng.normal(size=(features, 3)) / 8 + rng.gumbel(size=(rows, 3))
    return X.astype(np.float32), z.argmax(axis=1)


@cache
def optimum(loss, alpha, l1_ratio):
    """By L-BFGS-B, on the positive and negative parts of scaled weights."""
    (X, y), count = table(), 3 if loss == "multinomial" else 1
    X = np.c_[X - X.mean(axis=0, dtype=float), np.ones(y.size)]
    is_feature, scales = (
        np.arange(X.shape[1])[:, np.newaxis] < X.shape[1] - 1,
        np.square(X).mean(axis=0) ** -0.5,
    )
    own = np.eye(3)[y][:, :count]

    def objective(v):
        parts = v.reshape(2, -1, count) * scales[:, np.newaxis]
        z, w = X @ (parts[0] - parts[1]), is_feature * (parts[0] - parts[1])
        totals = special.logsumexp(z, axis=1, keepdims=True) if count > 1 else np.logaddexp(0, z)
        penalty = l1_ratio * (is_feature * parts).sum() + (1 - l1_ratio) * np.square(w).sum() / 2
        slopes = X.T @ (np.exp(z - totals) - own) / y.size + alpha * (1 - l1_ratio) * w
        gradient = (np.array([slopes, -slopes]) + alpha * l1_ratio * is_feature) * scales[:, np.newaxis]
        return (totals.sum() - (own * z).sum()) / y.size + alpha * penalty, gradient.ravel()

    start, options = np.zeros(2 * X.shape[1] * count), {"ftol": 1e-15, "gtol": 1e-10}
    return optimize.minimize(objective, start, jac=True, bounds=[(0, None)] * start.size, options=options).fun


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("loss", "l1_ratio"), [("logistic", 0), ("logistic", 1), ("multinomial", 0)])
def test_each_form_reaches_the_optimum_above_a_true_bound(form, loss, l1_ratio):
    X, y = table()
    model = jaguar.fit(
        FORMS[form](X), y if loss == "multinomial" else y == 0, loss, alpha=1e-5, l1_ratio=l1_ratio
    )
    best = optimum(loss, 1e-5, l1_ratio)
    assert model.lower_bound[0] <= best
    assert model.objective[0] == pytest.approx(best, abs=1e-8)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("loss", ["logistic", "squared_error", "multinomial"])
def test_a_tall_array_is_not_copied(order, loss):
    rng = np.random.default_rng(1)
    X = np.asarray(rng.random((20_000, 300), np.float32), order=order)
    y = np.digitize(X[:, 0] + X[:, 1], [1.0] if loss == "logistic" else [0.7, 1.3])
    tracemalloc.start()
    jaguar.fit(X, y, loss, alpha=0.1, tol=1e-3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 2


@pytest.mark.parametrize("order", "CF")
def test_a_wide_lasso_and_its_path_meet_the_conditions_of_an_optimum(order):
    rng = np.random.default_rng(2)
    X = np.asarray(rng.normal(size=(150, 4000)) + 0.5 * rng.normal(size=(150, 1)), order=order)
    y = X[:, :8].sum(axis=1) + rng.normal(size=150)
    settings = {"loss": "squared_error", "l1_ratio": 1, "fit_intercept": False}
    path = jaguar.fit_path(X, y, alphas=[0.8, 0.4, 0.2], **settings)
    for model in (jaguar.fit(X, y, alpha=0.2, **settings), path.model(0.2)):
        w = model.coef[0]
        pulls = X.T @ (y - X @ w) / 150
        assert np.abs(pulls).max() <= 0.2 + 1e-4
        assert pulls[w != 0] == pytest.approx(0.2 * np.sign(w[w != 0]), abs=1e-4)


def test_many_rows_from_disk_reach_the_optimum_found_in_memory(tmp_path):
    """They are so many that the Gram block of the fullest columns comes from a sample."""
    rng, rows = np.random.default_rng(3), 250_000
    columns = np.minimum(rng.zipf(1.2, (rows, 2)), 700) + np.array([-1, 699])
    X = sparse.csr_matrix((np.ones(2 * rows), columns.ravel(), 2 * np.arange(rows + 1)))
    y = X @ rng.normal(size=1400) + rng.logistic(size=rows) > 0
    jaguar.save_libsvm(tmp_path / "rows.svm", X, y)
    with force("streamed"):
        model = jaguar.fit(jaguar.open_libsvm(tmp_path / "rows.svm"), alpha=1e-5)
    best = jaguar.fit(X, y, alpha=1e-5).objective[0]
    assert model.lower_bound[0] <= best
    assert model.objective[0] == pytest.approx(best, abs=1e-8)
