"""Linear constraints as input: their checks, the projection on them, and what a region costs."""

import pickle
import tracemalloc

import numpy as np
import pytest
from convex_sets import miss, random_rows
from scipy import optimize, sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaguar
from jaguar import Monotone


def never_called(x):
    raise AssertionError("the run began")


def project(x, metric, constraint, bounds=None):
    """The nearest point in a diagonal metric, as a least-squares fit."""
    roots = np.sqrt(metric)
    options = {"alpha": 0, "fit_intercept": False, "constraint": constraint, "bounds": bounds, "tol": 1e-14}
    return jaguar.fit(sparse.diags(roots, format="csr"), roots * x, "squared_error", **options).coef[0]


@pytest.mark.parametrize(
    ("constraint", "bounds", "message"),
    [
        (LinearConstraint([[1, 1, 0], [0, 0, 1], [2, 2, 0]], [1, 0, -9], [2, 1, 1]), None, "rows 0, 2 of A$"),
        (LinearConstraint(np.ones(3), 1, 1), (0, 0.3), "row 0 of A within the bounds"),
        ([Monotone([0, 1, 2]), LinearConstraint([1, 0, -1], 1e-6)], None, "row 0 of A and the order"),
        (Monotone([0, 1]), [(1, 2), (-1, 0), (0, 0)], "the order within the bounds"),
        ([jaguar.Simplex(), LinearConstraint([1, 0, 0], 2)], None, "contradict"),
        (LinearConstraint([1, 0, 0], 2, 1), None, "row 0 of A between 2 and 1"),
        (LinearConstraint([0, 0, 0], 1), None, "entries are all 0"),
        (LinearConstraint(np.ones(4), 1), None, "has 4 columns, but must have 3"),
        (LinearConstraint([1, np.nan, 0], 1), None, "A"),
        (LinearConstraint(np.ones(3), np.nan), None, "NaN"),
        (Monotone([0, 3]), None, "index 3"),
        (Monotone(range(10**7)), None, "index 3"),
        (None, range(10**12), "bounds must be"),
        (Monotone([2, -1]), None, "twice"),
        ([jaguar.L2Ball(), Monotone([0, 1])], None, "must stand alone"),
        ([jaguar.Box(0, 1), jaguar.Box(2, 3)], None, "share no point"),
        (NonlinearConstraint(np.sum, 0, 1), None, "cannot honour a NonlinearConstraint"),
    ],
)
def test_bad_constraints_are_refused_before_the_run(constraint, bounds, message):
    with pytest.raises(ValueError, match=message):
        jaguar.minimize(never_called, np.zeros(3), constraint=constraint, bounds=bounds)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraint": Monotone([0, 1]), "method": "frank-wolfe"}, "bounded region; use the method 'coord"),
        ({"constraint": Monotone([0, 1]), "method": "gradient-descent"}, "cannot take a constraint"),
        (
            {"constraint": jaguar.L1Ball(), "method": "coordinate-newton", "step": "corrective"},
            "no corrective",
        ),
        ({"constraint": jaguar.L1Ball(), "step": "corrective", "estimator": "full"}, "estimator 'full'"),
        ({"step": "corrective"}, "needs a constraint"),
    ],
)
def test_a_method_says_what_it_cannot_take(options, message):
    with pytest.raises(ValueError, match=message):
        jaguar.minimize(never_called, np.zeros(3), **options)


@pytest.mark.parametrize("arguments", [([0.5, 1],), (3,), ([0, 0],), ([0, 1], "yes")])
def test_an_order_checks_its_arguments(arguments):
    with pytest.raises((TypeError, ValueError), match="must"):
        Monotone(*arguments)


def test_an_order_keeps_a_columns_name():
    order = Monotone("age", increasing=False)
    assert order.indices == "age"
    assert pickle.loads(pickle.dumps(order)) == order != Monotone("region", increasing=False)
    with pytest.raises(ValueError, match=r"Monotone\('age'\) names a column, but these variables have no"):
        jaguar.minimize(never_called, np.zeros(3), constraint=order)


@pytest.mark.parametrize("indices", [range(10**9), range(10**30, 0, -1), np.broadcast_to(0, 10**12)])
def test_a_huge_order_is_refused(indices):
    with pytest.raises(ValueError, match="at most 10,000,000 indices"):
        Monotone(indices)


def test_other_huge_constraints_are_refused():
    rows = LinearConstraint(sparse.coo_matrix((10**9, 3)), 0)
    with pytest.raises(ValueError, match="at most 10,000,000 rows"):
        jaguar.minimize(never_called, np.zeros(3), constraint=rows)
    with pytest.raises(ValueError, match="keep_feasible takes at most 10,000 variables"):
        jaguar.minimize(never_called, np.zeros(10**6), constraint=jaguar.L2Ball(), keep_feasible=True)


@pytest.mark.parametrize("seed", range(8))
def test_a_start_at_any_distance_is_replaced_by_a_feasible_one(seed):
    rng, calls = np.random.default_rng(seed), []
    rows, inside = random_rows(40, 6, rng, equalities=seed % 2)
    constraint, x0 = [rows, Monotone(np.argsort(inside)[:4])], rng.normal(size=6) * 10.0 ** (10 * seed)
    with pytest.warns(UserWarning, match="x0 is not feasible"):
        jaguar.minimize(lambda x: calls.append(x.copy()) or 0.0, x0, constraint=constraint, max_evals=1)
    assert miss(calls[0], constraint) < 1e-12


@pytest.mark.parametrize("seed", range(12))
def test_a_projection_is_feasible_and_meets_the_conditions_of_optimality(seed):
    rng = np.random.default_rng(seed)
    size, count = int(rng.choice([3, 20, 200])), int(rng.choice([2, 40]))
    given, inside = random_rows(count, size, rng, equalities=seed % 3, density=min(1, 6 / size))
    # Rows of any size, and one of them twice.
    units = np.append(10.0 ** rng.uniform(-3, 3, count), 1.0)
    A, lower, upper = (np.concatenate([part, part[:1]]) for part in (given.A, given.lb, given.ub))
    constraint = LinearConstraint(sparse.csc_matrix(A * units[:, None]), lower * units, upper * units)
    x, metric = 10 * rng.normal(size=size), 10.0 ** rng.uniform(-3, 3, size)
    z = project(x, metric, constraint, jaguar.Box(inside - 1, inside + 1))

    normals = np.vstack([A, -A, np.eye(size), -np.eye(size)])
    slacks = np.concatenate([upper, -lower, inside + 1, 1 - inside]) - normals @ z
    assert slacks.min() > -1e-11
    pull = metric * (x - z)
    assert optimize.nnls(normals[slacks < 1e-9].T, pull, maxiter=10**5)[1] < 1e-8 * np.linalg.norm(pull)


@pytest.mark.parametrize("size", [10, 2100])
def test_the_projection_on_an_order_is_isotonic_regression(size):
    isotonic = pytest.importorskip("sklearn.isotonic")
    rng = np.random.default_rng(0)
    x, metric = np.linspace(3, 0, size) + rng.normal(size=size), rng.uniform(0.1, 10, size)
    z = project(x, metric, Monotone(range(size), increasing=False))
    assert (np.diff(z) <= 0).all()
    expected = isotonic.isotonic_regression(x, sample_weight=metric, increasing=False)
    np.testing.assert_allclose(z, expected, atol=1e-9)


def test_a_fit_without_bounds_holds_no_arrays_of_them():
    X, peaks = sparse.eye(4, 2**20, format="csr"), []
    for bounds in (None, (-np.inf, np.inf)):
        tracemalloc.start()
        jaguar.fit(X, [0, 1, 0, 1], bounds=bounds)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[0] < peaks[1] - 1.5 * 8 * X.shape[1]
