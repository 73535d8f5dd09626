"""The multinomial model, against a dense transcription that L-BFGS-B minimises with true gradients."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse, special
from sklearn.linear_model import LogisticRegression

import jaguar
from jaguar_c.multinomial import softmax
from jaguar_c.multinomial.classes import ByColumns, ByRows


def make_data(rows=150, features=8, classes=4, seed=0, density=0.6):
    rng = np.random.default_rng(seed)
    X = rng.normal(0.5, size=(rows, features)) * (rng.random((rows, features)) < density)
    scores = X @ rng.normal(size=(features, classes)) / (density * features) ** 0.5
    y = (2 * (scores - scores.mean(axis=0)) + rng.gumbel(size=scores.shape)).argmax(axis=1)
    y[:classes] = np.arange(classes)
    return X, y


X, y = make_data()
STORED = Path(__file__).parents[1] / "stored"


def objective(X, y, coef, intercept, alpha, l1_ratio=0, sample_weight=None, offset=0, penalty_weight=1, **_):
    z = X @ coef.T + intercept + offset
    loss = np.average(special.logsumexp(z, axis=1) - z[np.arange(y.size), y], weights=sample_weight)
    return loss + alpha * np.sum(penalty_weight * (l1_ratio * np.abs(coef) + (1 - l1_ratio) / 2 * coef**2))


def optimum(X, y, alpha, l1_ratio=0, bounds=(-np.inf, np.inf), fit_intercept=True, **others):
    """Each weight is the difference of two that are not negative."""
    shape, weights = (y.max() + 1, X.shape[1]), others.get("sample_weight", np.ones(y.size))
    size, factors = shape[0] * shape[1], alpha * others.get("penalty_weight", 1)

    def value_and_gradient(v):
        up, down, intercept = v[:size].reshape(shape), v[size : 2 * size].reshape(shape), v[2 * size :]
        z = X @ (up - down).T + intercept + others.get("offset", 0)
        slopes = (special.softmax(z, axis=1) - np.eye(shape[0])[y]) * weights[:, None] / weights.sum()
        smooth, l1 = slopes.T @ X + factors * (1 - l1_ratio) * (up - down), factors * l1_ratio
        value = objective(X, y, up - down, intercept, alpha * (1 - l1_ratio), **others) + np.sum(
            l1 * (up + down)
        )
        return value, np.concatenate([(l1 + smooth).ravel(), (l1 - smooth).ravel(), slopes.sum(axis=0)])

    limits = (
        [(0, bounds[1])] * size
        + [(0, -bounds[0])] * size
        + [(None, None) if fit_intercept else (0, 0)] * shape[0]
    )
    options = {"ftol": 0, "gtol": 1e-10, "maxcor": 30}
    return optimize.minimize(
        value_and_gradient, np.zeros(len(limits)), jac=True, bounds=limits, options=options
    ).fun


CASES = {
    "ridge": {},
    "l1": {"l1_ratio": 1},
    "elastic net": {"l1_ratio": 0.5},
    "positive": {"bounds": (0, np.inf)},
    "l1 in a box": {"l1_ratio": 1, "bounds": (-0.2, 0.4)},
    "a box alone": {"alpha": 0, "bounds": (-0.5, 0.5)},
    "weights": {"sample_weight": np.arange(150.0) % 4},
    "offsets": {"offset": np.random.default_rng(1).normal(size=(150, 4))},
    "no intercept": {"fit_intercept": False, "l1_ratio": 1},
    "all zero": {"alpha": 10, "l1_ratio": 1, "fit_intercept": False},
    "unproven, no penalty": {"alpha": 0},
    "unproven, a free feature": {"l1_ratio": 1, "penalty_weight": np.arange(8.0)},
}


@pytest.mark.parametrize("tol", [None, 1e-4])
@pytest.mark.parametrize("name", CASES)
def test_the_fit_reaches_the_optimum_and_the_bound_lies_below(name, tol):
    arguments = {"alpha": 0.02} | CASES[name]
    model, best = jaguar.fit(X, y, "multinomial", tol=tol, seed=0, **arguments), optimum(X, y, **arguments)
    value = objective(X, y, model.coef, model.intercept, **arguments)
    assert model.objective == pytest.approx([value], abs=1e-13)
    assert -1e-9 < value - best < (tol or 1e-10)
    assert model.lower_bound[0] <= min(best, value)
    assert name.startswith("unproven") == (model.lower_bound[0] == -np.inf)
    assert name.startswith("unproven") or model.lower_bound[0] > best - (tol or 1e-12) ** 0.5
    assert model.intercept.sum() == pytest.approx(0, abs=1e-12)
    lower, upper = arguments.get("bounds", (-np.inf, np.inf))
    assert lower <= model.coef.min() <= model.coef.max() <= upper


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_a_wide_problem_is_solved_without_its_hessian(l1_ratio):
    rows, labels = make_data(200, 700, 5, density=0.03)
    model = jaguar.fit(sparse.csr_array(rows), labels, "multinomial", alpha=2e-3, l1_ratio=l1_ratio, seed=0)
    slopes = (model.predict_proba(rows) - np.eye(5)[labels]).T @ rows / 200
    pull = 2e-3 * (np.sign(model.coef) if l1_ratio else model.coef)
    assert_allclose((slopes + pull)[model.coef != 0], 0, atol=2e-6)
    assert np.abs(slopes[model.coef == 0]).max(initial=0) <= 2.002e-3


@pytest.mark.parametrize("classes", [2, 3])
def test_probabilities_are_scikit_learns(classes, tmp_path):
    rows, labels = make_data(classes=classes)
    rows, names = rows * 3.0 ** np.arange(-2, 6) + 10, np.array(["a", "b", "c"])[labels]
    theirs = LogisticRegression(class_weight="balanced", solver="newton-cholesky", tol=1e-12).fit(rows, names)
    jaguar.fit(rows, names, "multinomial", alpha=1 / 150, class_weight="balanced").save(tmp_path / "model")
    ours = jaguar.LinearModel.load(tmp_path / "model")
    assert ours.coef.shape == theirs.coef_.shape
    assert_allclose(ours.predict_proba(rows), theirs.predict_proba(rows), atol=1e-6)
    assert_array_equal(ours.predict(rows), theirs.predict(rows))


def test_pendigits_reaches_scikit_learns_optimum(data_folder):
    rows, labels = jaguar.load_libsvm(data_folder / "pendigits.svm.bz2")
    rows, labels = rows[:2000].toarray(), labels[:2000].astype(int)
    theirs = LogisticRegression(solver="newton-cholesky", tol=1e-10).fit(rows, labels)
    best = objective(rows, labels, theirs.coef_, theirs.intercept_, 1 / 2000)
    ours = jaguar.fit(rows, labels, "multinomial", alpha=1 / 2000)
    assert ours.lower_bound[0] <= best
    assert ours.objective[0] == pytest.approx(best, abs=1e-8)


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_one_huge_cell_gives_no_false_success(l1_ratio):
    clean = jaguar.fit(X[1:], y[1:], "multinomial", alpha=1e-2 * 150 / 149, l1_ratio=l1_ratio)
    rows, labels = X.copy(), y.copy()
    rows[0, 0], labels[0] = 1e9, clean.coef[:, 0].argmax()
    model = jaguar.fit(rows, labels, "multinomial", alpha=1e-2, l1_ratio=l1_ratio)
    assert_allclose(model.coef, clean.coef, atol=1e-3)


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_columns_far_from_zero_and_very_rare_classes_are_solved(l1_ratio):
    options = {"alpha": 1e-3, "l1_ratio": l1_ratio, "seed": 0}
    far, near = (jaguar.fit(X + shift, y, "multinomial", **options) for shift in (2000, 0))
    assert_allclose(far.predict_proba(X + 2000), near.predict_proba(X), atol=1e-6)
    rare = jaguar.fit(X, y, "multinomial", class_weight={0: 1e7}, **options)
    assert (far.status, rare.status) == (jaguar.Status.CONVERGED,) * 2


def test_a_bad_warm_start_is_dropped_and_a_good_one_is_used():
    cold = jaguar.fit(X, y, "multinomial", tol=1e-8)
    assert jaguar.fit(X, y, "multinomial", warm_start=cold, tol=1e-8).n_iter < cold.n_iter / 2
    far = jaguar.fit(1e6 * X, y[::-1], "multinomial", warm_start=cold)
    assert far.objective == pytest.approx(jaguar.fit(1e6 * X, y[::-1], "multinomial").objective)


def test_a_checkpoint_resumes_and_tells_the_classes_apart(tmp_path):
    options = {"l1_ratio": 0.5, "tol": 0, "seed": 0, "checkpoint": tmp_path / "run"}
    jaguar.fit(X, y, "multinomial", max_iter=2, **options)
    assert jaguar.fit(X, y, "multinomial", max_iter=1, **options).n_iter == 2
    whole = jaguar.fit(X, y, "multinomial", max_iter=4, **options | {"checkpoint": None})
    assert_array_equal(jaguar.fit(X, y, "multinomial", max_iter=4, **options).coef, whole.coef)
    options["checkpoint"] = tmp_path / "sorted"
    jaguar.fit(X, np.repeat(range(3), [50, 50, 50]), "multinomial", max_iter=1, **options)
    with pytest.raises(ValueError, match="another problem"):
        jaguar.fit(X, np.repeat(range(3), [40, 60, 50]), "multinomial", max_iter=1, **options)


def fit_with_checkpoint(path, **options):
    """With `max_iter=2`, this makes the stored file for a new version of the format."""
    k = np.arange(40)
    rows = np.c_[k % 5 - 1.5, k % 3, 100 + k * k % 11]
    return jaguar.fit(
        rows, k * k % 7 % 3, "multinomial", alpha=0.01, l1_ratio=0.5, seed=0, checkpoint=path, **options
    )


@pytest.mark.parametrize("path", sorted(STORED.glob("multinomial.v*.checkpoint")), ids=lambda path: path.name)
def test_a_stored_checkpoint_resumes(path, tmp_path):
    copy, best = shutil.copy(path, tmp_path), fit_with_checkpoint(None)
    with pytest.warns(jaguar.ConvergenceWarning):
        stored, first = fit_with_checkpoint(copy, max_iter=1), fit_with_checkpoint(None, max_iter=0)
    assert stored.n_iter == 2
    assert stored.objective - best.objective < (first.objective - best.objective) / 20
    assert_allclose(fit_with_checkpoint(copy).coef, best.coef, atol=1e-6)


@pytest.mark.parametrize("budget", [{"max_iter": 1}, {"max_evals": 1}, {"max_evals": 25}, {"max_time": 0}])
def test_a_budget_ends_the_fit_with_a_true_distance(budget):
    with pytest.warns(jaguar.ConvergenceWarning, match=f"is at most .* Raise {next(iter(budget))}"):
        model = jaguar.fit(X, y, "multinomial", alpha=0.02, **budget)
    assert model.lower_bound < optimum(X, y, 0.02) < model.objective


def test_separable_classes_with_no_penalty_warn():
    with pytest.warns(jaguar.ConvergenceWarning, match="no finite optimum"):
        jaguar.fit(np.eye(4)[y], y, "multinomial", alpha=0)


@pytest.mark.parametrize(
    "arguments",
    [
        {"constraint": jaguar.L1Ball()},
        {"noise": jaguar.Rounding(3)},
        {"method": "gradient-descent"},
        {"tau": 0.1},
    ],
    ids=str,
)
def test_what_does_not_combine_is_refused(arguments):
    with pytest.raises(ValueError, match="the multinomial loss cannot take"):
        jaguar.fit(X, y, "multinomial", **arguments)


def test_the_differences_are_those_of_shifted_values():
    z, tau = np.random.default_rng(0).normal(size=(150, 4)) * 3, 1e-3
    values, p = softmax.differences(y, z)
    slopes, curvatures = p - np.eye(4)[y], p * (1 - p)
    for k, shift in enumerate(tau * np.eye(4)):
        behind, here, ahead = (-special.log_softmax(z + t * shift, axis=1)[range(150), y] for t in (-1, 0, 1))
        assert_allclose(values, here, atol=1e-14)
        assert_allclose(slopes[:, k], (ahead - behind) / (2 * tau), atol=1e-7)
        assert_allclose(curvatures[:, k], (ahead - 2 * here + behind) / tau**2, atol=1e-7)


@pytest.mark.parametrize("layout", [ByRows, ByColumns])
def test_products_serve_any_number_of_classes(layout, kernel):
    rng, matrix = np.random.default_rng(0), layout(sparse.csr_array(X))
    for classes in [*range(1, 36), 64, 65, 131]:
        w, p = rng.normal(size=(8, classes)), rng.dirichlet(np.ones(classes), 150)
        weights, ridge, out, z = rng.random(150), rng.random(8), np.empty_like(w), X @ w
        assert_allclose(matrix.times(w), z, atol=1e-13)
        assert_allclose(matrix.transposed_times(p), X.T @ p, atol=1e-13)
        expected = X.T @ (weights[:, None] * p * (z - (p * z).sum(axis=1)[:, None])) + ridge[:, None] * w
        assert matrix.hessian_times(p, weights, ridge, w, out) == pytest.approx(np.vdot(w, expected))
        assert_allclose(out, expected, atol=1e-12)
