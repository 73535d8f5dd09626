"""Data that misleads a stopping test: success must mean the optimum, and ordinary fits must not warn."""

import numpy as np
import pytest
from awkward import Awkward, awkward_problem, judge
from scipy import optimize, sparse

import jaguar
from jaguar import Status

pytestmark = pytest.mark.filterwarnings("error::jaguar.ConvergenceWarning")


def table():
    rng = np.random.default_rng(0)
    return rng, rng.normal(size=(500, 5))


def assert_solved(problem):
    result = problem.solve()
    verdict = judge(problem, result, problem.reference())
    assert verdict.success
    assert verdict.error <= 1
    assert verdict.overshoot <= 0
    return result


def hinge_by_linear_program(X, y, alpha):
    """The optimum with an L1 penalty and an intercept. Columns are scaled for the solver's sake."""
    (m, d), scales = X.shape, np.median(np.abs(X), axis=0)
    signed = y[:, np.newaxis] * np.c_[X / scales, -X / scales, np.ones(m), -np.ones(m)]
    costs = np.r_[alpha / scales, alpha / scales, 0, 0, np.full(m, 1 / m)]
    v = optimize.linprog(costs, -sparse.hstack([signed, sparse.eye(m)]), -np.ones(m)).x
    return np.r_[(v[:d] - v[d : 2 * d]) / scales, v[2 * d] - v[2 * d + 1]]


@pytest.mark.parametrize("first", range(0, 72, 8))
def test_no_awkward_problem_gets_a_false_success_or_bound(first):
    """One of each kind, with each loss. `benchmarks/stress.py` runs ten times as many."""
    verdicts = []
    for problem in map(awkward_problem, range(first, first + 8)):
        verdicts.append(verdict := judge(problem, problem.solve(), problem.reference()))
        assert verdict.overshoot <= 0, problem
        assert verdict.error <= 10 or not verdict.success, problem
    assert sum(not verdict.success for verdict in verdicts) <= 1


def test_a_sentinel_among_byte_counts_does_not_stop_the_hinge():
    rng = np.random.default_rng(0)
    counts = rng.lognormal(8, 1, (2000, 1)).round()
    y = np.sign(2 * (np.log(counts[:, 0]) - 8) + rng.logistic(size=2000))
    counts[np.argmax(y), 0] = 2**32 - 1
    problem, model = Awkward("", counts, y, "hinge"), jaguar.fit(counts, y, "hinge")
    best = float(problem.value(hinge_by_linear_program(counts, y, 0)))
    assert model.objective[0] == pytest.approx(best, abs=2e-4 * (1 - best))
    assert np.mean(model.predict(counts) == y) > 0.74


def test_a_heavy_tailed_column_does_not_stop_the_hinge_with_l1():
    rng, X = table()
    y = np.sign(2 * X[:, 0] + rng.logistic(size=500))
    X[:, 0] = np.exp(5 * X[:, 0])
    problem = Awkward("", X, y, "hinge", l1_ratio=1.0)
    best = float(problem.value(hinge_by_linear_program(X, y, problem.alpha)))
    assert assert_solved(problem).fun == pytest.approx(best, abs=2e-4 * (1 - best))


def test_a_huge_cell_on_its_labels_side_changes_no_weight():
    rng, X = table()
    y = np.sign(2 * X[:, 0] + rng.logistic(size=500))
    X[row := np.argmax(y), 0] = 1e11
    without = jaguar.fit(np.delete(X, row, 0), np.delete(y, row), alpha=1e-4 * 500 / 499)
    np.testing.assert_allclose(jaguar.fit(X, y).coef, without.coef, atol=1e-5)


def test_a_warm_start_that_a_new_row_ruins_ends_as_a_cold_one():
    rng, X = table()
    y = rng.poisson(np.exp(X[:, 0] / 2))
    earlier, X[0, 0] = jaguar.fit(X, y, "poisson"), 300
    best, _ = Awkward("", X, y, "poisson").reference()
    assert jaguar.fit(X, y, "poisson", warm_start=earlier).objective[0] == pytest.approx(best, abs=1e-9)


def test_powers_of_the_year_reach_the_least_squares_fit_or_say_so():
    rng, years = np.random.default_rng(0), np.repeat(np.arange(1990.0, 2026), 10)
    y = np.sin((years - 1990) / 6) + 0.3 * rng.normal(size=years.size)
    best = np.mean((np.polynomial.Polynomial.fit(years, y, 4)(years) - y) ** 2) / 2
    X = years[:, np.newaxis] ** np.arange(1, 5)
    result = jaguar.minimize(jaguar.LinearProblem(X, y, "squared_error", alpha=0, fit_intercept=True))
    assert result.fun == pytest.approx(best, rel=1e-4) or not result.success


def test_a_loose_tolerance_is_met_with_l1_on_a9a(data_folder):
    X, y = jaguar.load_libsvm(data_folder / "a9a.svm.bz2")
    settings = {"alpha": 1 / y.size, "l1_ratio": 1}
    least = jaguar.fit(X, y, tol=1e-12, **settings).lower_bound[0]
    cold = jaguar.fit(X, y, alpha=1e9).objective[0]
    assert jaguar.fit(X, y, tol=1e-4, **settings).objective[0] - least <= 1e-4 * (cold - least)


def test_a_shift_of_the_targets_changes_only_the_intercept():
    rng = np.random.default_rng(0)
    X = sparse.random(2000, 5000, density=0.004, format="csr", random_state=0)
    y = X @ rng.normal(size=5000) + rng.normal(size=2000)
    plain, shifted = (jaguar.fit(X, y + shift, "squared_error", seed=0) for shift in (0, 1e6))
    assert shifted.status == Status.CONVERGED
    assert shifted.objective[0] == pytest.approx(plain.objective[0], rel=1e-7)
    assert shifted.intercept[0] - 1e6 == pytest.approx(plain.intercept[0], abs=1e-3)


def test_separable_classes_with_no_penalty_have_no_optimum():
    _, X = table()
    with pytest.warns(jaguar.ConvergenceWarning, match="no finite optimum.*alpha"):
        model = jaguar.fit(X, X[:, 0] > 0, alpha=0)
    assert np.array_equal(model.predict(X), X[:, 0] > 0)


@pytest.mark.parametrize("seed", range(3))
def test_zero_weights_are_proven_optimal_for_a_rare_class(seed):
    X = sparse.random(3000, 4000, density=0.003, format="csr", random_state=0, data_rvs=np.ones)
    y = np.arange(3000) % 100 == 0
    model = jaguar.fit(X, y, "hinge", alpha=2e-3, l1_ratio=1, seed=seed)
    assert not model.coef.any()
    assert model.lower_bound[0] == pytest.approx(0.02, rel=1e-8)


@pytest.mark.parametrize("seed", [48, 1528, 1562])
def test_neither_a_sentinel_with_no_penalty_nor_an_overflow_at_the_start_hides_the_optimum(seed):
    problem = awkward_problem(seed)
    assert judge(problem, problem.solve(), problem.reference()).error <= 10
