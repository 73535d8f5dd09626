"""Each solver and step on data that it is chosen for, against optima from true gradients or LIBLINEAR."""

import tracemalloc
from functools import cache

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal
from optimum import SLOPES
from scipy import optimize, sparse
from sklearn.svm import LinearSVC

import jaguar
from jaguar import Status


@cache
def text(loss="logistic", rows=800, features=3000):
    """Wide rows of unit length."""
    X, y = reference.make_data(loss, rows, features, density=0.015)
    return X / np.sqrt(0.015 * features), y


@cache
def one_hot(loss="logistic", rows=6000):
    rng, sizes = np.random.default_rng(0), np.array([2, 3, 4, 6, 10, 30, 300, 2500])
    indices = np.cumsum(sizes) - sizes + (rng.random((rows, sizes.size)) ** 2 * sizes).astype(int)
    X = sparse.csr_matrix((np.ones(indices.size), indices.ravel(), np.arange(rows + 1) * sizes.size))
    z = X @ rng.normal(size=X.shape[1]) / 2
    noisy = z - z.mean() + rng.logistic(size=rows)
    return X, np.sign(noisy) if loss in reference.CLASSIFICATION else noisy


# For each: the solver, the data, the loss and the problem's settings.
CASES = {
    "dual, logistic": ("dual ascent", text, "logistic", {"alpha": 1e-3}),
    "dual, hinge": ("dual ascent", text, "hinge", {"alpha": 1e-3}),
    "dual, squared error": ("dual ascent", text, "squared_error", {"alpha": 1e-2, "fit_intercept": True}),
    "interior point": ("interior point", lambda loss: text(loss, 400, 100), "hinge", {"fit_intercept": True}),
    "conjugate gradients": ("conjugate gradients", one_hot, "logistic", {"fit_intercept": True}),
}


def least_by_lbfgs(X, y, loss, alpha, fit_intercept=False, sample_weight=None, offset=0.0, l1_ratio=0.0):
    """The weights are split by sign, so that an L1 penalty is smooth."""
    shares = np.ones(y.size) if sample_weight is None else sample_weight
    shares, d, l1, l2 = shares / shares.sum(), X.shape[1], alpha * l1_ratio, alpha * (1 - l1_ratio)

    def value_and_gradient(v):
        w = v[:d] - v[d:-1]
        z = X @ w + v[-1] * fit_intercept + offset
        slopes = shares * SLOPES[loss](y, z)
        value = shares @ reference.LOSSES[loss](y, z) + l2 * w @ w / 2 + l1 * v[:-1].sum()
        gradient = X.T @ slopes + l2 * w
        return value, np.r_[l1 + gradient, l1 - gradient, slopes.sum() * fit_intercept]

    options = {"ftol": 1e-15, "gtol": 1e-11, "maxiter": 5000}
    bounds = optimize.Bounds(np.r_[np.zeros(2 * d), -np.inf], np.inf) if l1 else None
    start = np.zeros(2 * d + 1)
    return optimize.minimize(
        value_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).fun


@pytest.mark.parametrize("as_function", [False, True])
@pytest.mark.parametrize("loss", SLOPES, ids=str)
def test_dual_ascent_reaches_the_optimum_of_each_smooth_loss(loss, as_function, force):
    force("dual ascent")
    X, y = text(loss)
    rows = {"sample_weight": np.arange(y.size) % 3, "offset": np.cos(np.arange(y.size)) / 3}
    settings = {"alpha": 2e-3, "fit_intercept": as_function} | rows
    problem = jaguar.LinearProblem(X, y, reference.LOSSES[loss] if as_function else loss, **settings)
    result, best = jaguar.minimize(problem, seed=0), least_by_lbfgs(X, y, loss, **settings)
    assert (result.method, result.status) == ("coordinate-newton", Status.CONVERGED)
    assert best - 1e-8 < result.lower_bound <= best
    assert problem(result.x) == pytest.approx(best, abs=1e-8)


@pytest.mark.parametrize("as_function", [False, True])
def test_dual_ascent_reaches_liblinears_hinge_optimum(as_function, force):
    force("dual ascent")
    X, y = text("hinge")
    peer = LinearSVC(loss="hinge", fit_intercept=False, tol=1e-10, max_iter=10_000).fit(X, y)
    loss = reference.LOSSES["hinge"] if as_function else "hinge"
    model = jaguar.fit(X, y, loss, alpha=1 / y.size, fit_intercept=False, tol=1e-9, seed=0)
    assert_allclose(model.coef, peer.coef_, atol=1e-4)


def test_dual_ascent_gives_way_where_it_is_slow(force):
    force("dual ascent")
    X, y = one_hot()
    result = jaguar.minimize(jaguar.LinearProblem(X, y, alpha=2e-6), seed=0)
    assert result.nit < 45
    assert result.fun == pytest.approx(least_by_lbfgs(X, y, "logistic", 2e-6), abs=1e-8)


@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("loss", ["logistic", "squared_error"])
def test_conjugate_gradients_reach_the_optimum_of_a_one_hot_table(loss, fit_intercept, force):
    force("conjugate gradients")
    X, y = one_hot(loss)
    model = jaguar.fit(X, y, loss, alpha=1e-4, fit_intercept=fit_intercept, seed=0)
    assert model.objective[0] == pytest.approx(least_by_lbfgs(X, y, loss, 1e-4, fit_intercept), abs=1e-8)


def test_a_block_step_saves_sweeps_on_a_one_hot_table(force):
    force("sweeps")
    X, y = one_hot("squared_error")
    settings = {"alpha": 1e-4, "l1_ratio": 1, "fit_intercept": False}
    with_blocks = jaguar.fit(X, y, "squared_error", seed=0, **settings)
    best = least_by_lbfgs(X, y, "squared_error", **settings)
    assert with_blocks.objective[0] == pytest.approx(best, abs=1e-7)
    # A ball that is never reached rules the block out.
    plain = jaguar.fit(X, y, "squared_error", constraint=jaguar.L1Ball(1e6), seed=0, **settings)
    assert with_blocks.n_iter < 0.7 * plain.n_iter


def test_stretched_steps_save_rounds_on_separable_classes_under_l1():
    rng = np.random.default_rng(0)
    X = (rng.random((500, 60)) < 0.3).astype(float)
    y = np.sign(X[:, :8].sum(axis=1) - 2.5)
    stretched = jaguar.fit(X, y, alpha=1e-7, l1_ratio=1, tol=1e-6)
    assert stretched.objective[0] == pytest.approx(
        least_by_lbfgs(X, y, "logistic", 1e-7, True, l1_ratio=1), abs=1e-8
    )
    assert stretched.n_iter < 13  # as many as plain Newton steps take


def test_conjugate_gradients_on_least_squares_stop_at_the_tolerance():
    X, y = one_hot("squared_error")
    loose, tight = (jaguar.fit(X, y, "squared_error", alpha=1e-5, tol=tol) for tol in (1e-2, 1e-9))
    assert 1e-8 < loose.objective - tight.objective < 1e-2 * (y.var() / 2 - tight.objective)


def test_classes_that_share_their_first_gram_matrix_get_the_bits_of_separate_fits():
    X, y = np.random.default_rng(0).normal(size=(600, 20)), np.arange(600) % 5
    X[np.arange(600), y] += 2
    model = jaguar.fit(X, y, alpha=1e-3, seed=0, n_jobs=2)
    for k in range(5):
        assert_array_equal(model.coef[k], jaguar.fit(X, y == k, alpha=1e-3, seed=0).coef[0])


def test_sweeps_prove_the_hinge_with_l1(force):
    force("sweeps")
    X, y = text("hinge", rows=300)
    signed, costs = X.multiply(y[:, np.newaxis]), np.r_[np.full(6000, 1e-3), np.full(300, 1 / 300)]
    best = optimize.linprog(costs, -sparse.hstack([signed, -signed, sparse.eye(300)]), -np.ones(300)).fun
    model = jaguar.fit(X, y, "hinge", alpha=1e-3, l1_ratio=1, fit_intercept=False, seed=0)
    assert model.status == Status.CONVERGED
    assert best - 0.015 * (1 - best) < model.lower_bound[0] <= best
    assert model.objective[0] < best + 1e-3 * (1 - best)


@pytest.mark.parametrize("case", CASES)
def test_the_solver_that_suits_the_data_is_chosen(case, force):
    solver, data, loss, settings = CASES[case]
    problem = jaguar.LinearProblem(*data(loss), loss, **settings)
    chosen = jaguar.minimize(problem, seed=0).x
    force(solver)
    assert_array_equal(jaguar.minimize(problem, seed=0).x, chosen)
    force("sweeps")
    assert not np.array_equal(jaguar.minimize(problem, seed=0, max_iter=30).x, chosen)


@pytest.mark.parametrize("case", CASES)
def test_a_resumed_or_watched_run_ends_where_a_plain_one_does(case, tmp_path):
    _, data, loss, settings = CASES[case]
    problem = jaguar.LinearProblem(*data(loss), loss, **settings)
    plain = jaguar.minimize(problem, seed=0)
    assert_array_equal(jaguar.minimize(problem, seed=0, callback=lambda x: None).x, plain.x)
    for rounds in (1, 2, plain.nit - 1, None):
        resumed = jaguar.minimize(problem, max_iter=rounds, checkpoint=tmp_path / "run", seed=0)
    assert jaguar.minimize(problem, max_iter=0, checkpoint=tmp_path / "run", seed=0).nit == plain.nit
    assert (resumed.nit, resumed.status) == (plain.nit, Status.CONVERGED)
    assert_array_equal(resumed.x, plain.x)


@pytest.mark.parametrize("case", CASES)
def test_an_interrupted_run_leaves_its_point_and_value(case):
    _, data, loss, settings = CASES[case]
    problem, seen = jaguar.LinearProblem(*data(loss), loss, **settings), []

    def interrupt(x):
        seen.append(x)
        if len(seen) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        jaguar.minimize(problem, seed=0, callback=interrupt)
    result = caught.value.jaguar_result
    assert result.fun == pytest.approx(problem(result.x), rel=1e-12)
    assert result.lower_bound < result.fun < problem(0 * result.x)


@pytest.mark.parametrize("case", CASES)
def test_threads_repeat_their_bits_and_leave_small_fits_alone(case, force):
    solver, data, loss, settings = CASES[case]
    force(solver)

    def fit(X, y, n_jobs):
        return jaguar.fit(X, y, loss, **{"fit_intercept": False} | settings, seed=0, n_jobs=n_jobs)

    X, y = data(loss)
    assert_array_equal(fit(X, y, 3).coef, (alone := fit(X, y, 1)).coef)
    # The same problem, with the two million entries from which threads share a pass. The new ones are zeros.
    padding = 1 + 2**21 // y.size
    X = X.tocsr()
    places = np.repeat(X.indptr[1:], padding)
    arrays = np.insert(X.data, places, 0), np.insert(X.indices, places, np.arange(places.size) % X.shape[1])
    X = sparse.csr_matrix((*arrays, X.indptr + padding * np.arange(y.size + 1)), X.shape)
    shared = fit(X, y, 3)
    assert_array_equal(fit(X, y, 3).coef, shared.coef)
    assert case == "interior point" or not np.array_equal(shared.coef, fit(X, y, 1).coef)
    assert shared.objective == pytest.approx(alone.objective, abs=2e-4 if loss == "hinge" else 1e-8)


def peak_bytes(action):
    tracemalloc.start()
    try:
        return action(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize("options", [{}, {"l1_ratio": 1}, {"constraint": jaguar.L2Ball(2)}], ids=str)
def test_empty_columns_change_no_weight(form, options):
    X, y = one_hot()
    places = np.sort(np.random.default_rng(0).choice(1 << 21, X.shape[1], replace=False))
    hashed = sparse.csr_matrix((X.data, places[X.indices], X.indptr), shape=(y.size, 1 << 21)).asformat(form)
    plain = jaguar.fit(X, y, alpha=1e-3, seed=0, **options)
    wide, peak = peak_bytes(lambda: jaguar.fit(hashed, y, alpha=1e-3, seed=0, **options))
    assert wide.objective == pytest.approx(plain.objective, abs=1e-8)
    assert_allclose(hashed @ wide.coef[0] + wide.intercept, plain.decision_function(X), atol=2e-3)
    assert np.count_nonzero(wide.coef) == np.count_nonzero(wide.coef[0, places])
    assert peak < 7 * wide.coef.nbytes


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
def test_a_fit_by_rows_does_not_copy_the_matrix(loss):
    X = sparse.random(3000, 4000, density=0.1, format="csr", random_state=0)
    X.data = (X.data - 0.5) / 6
    y = X @ np.cos(np.arange(4000)) > 0
    _, peak = peak_bytes(lambda: jaguar.fit(X, y, loss, alpha=1e-3, seed=0))
    assert peak < X.data.nbytes / 3
