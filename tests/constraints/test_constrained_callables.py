"""Callables under linear constraints, with the corrective step, and with probes that stay feasible."""

import pickle

import numpy as np
import pytest
from convex_sets import KOfThem, KSparse, Ordered, random_rows, smooth_function
from scipy import optimize, sparse
from scipy.optimize import LinearConstraint

import jaguar

D = 6
F, GRADIENT = smooth_function(D, np.random.default_rng(0))
ROWS, INSIDE = random_rows(5, D, np.random.default_rng(1), equalities=1)
ZERO, CORNER = np.zeros(D), np.eye(D)[0]
# Two inequalities that force x0 = x1, and a third that repeats one of them.
PINCHED = LinearConstraint(np.array([[1, -1], [-1, 1], [2, -2]]) @ np.eye(2, D), ub=0)


def rounding(miss):
    """For an equality, which no rounded sum meets exactly."""
    return abs(miss) - 1e-11


def misses_rows(x):
    images = ROWS.A @ x
    return max(rounding(images[0] - ROWS.lb[0]), *(ROWS.lb - images)[1:], *(images - ROWS.ub)[1:])


# The constraint, the bounds, a start on the boundary where there is one, and a function that is <= 0 inside.
CASES = {
    "simplex": (jaguar.Simplex(), None, CORNER, lambda x: max(-x.min(), rounding(x.sum() - 1))),
    "capped simplex": (jaguar.Simplex(), (0, 0.3), ZERO + 1 / D, lambda x: rounding(x.sum() - 1)),
    "l1": (jaguar.L1Ball(), None, CORNER, lambda x: np.abs(x).sum() - 1),
    "l2": (jaguar.L2Ball(), None, CORNER, lambda x: x @ x - 1),
    "l2 with bounds": (jaguar.L2Ball(), (0, 0.6), ZERO, lambda x: x @ x - 1),
    "l3": (jaguar.LpBall(3), None, CORNER, lambda x: (np.abs(x) ** 3).sum() - 1),
    "order": (jaguar.Monotone(range(D)), (-1, 1), ZERO, lambda x: -np.diff(x).min()),
    "rows": (ROWS, (-2, 2), INSIDE, misses_rows),
    "pinched": (PINCHED, [(-1, 1)] * 5 + [(0, 0)], ZERO, lambda x: rounding(x[0] - x[1])),
    "own order": (Ordered(), None, ZERO + 1, lambda x: Ordered().miss(x) - 1e-14),
    "own sparse": (KSparse(2), None, ZERO, lambda x: KSparse(2).miss(x) - 1e-14),
    "own flat": (KOfThem(2), None, ZERO + 2 / D, lambda x: KOfThem(2).miss(x) - 1e-13),
}


def solve(name, noise=0.0, **options):
    """With `keep_feasible`, the function refuses any point outside."""
    (constraint, bounds, x0, miss), rng = CASES[name], np.random.default_rng(0)

    def f(x):
        assert miss(x) <= 0 or not options.get("keep_feasible")
        return F(x) + noise * rng.normal()

    result = jaguar.minimize(f, x0, constraint=constraint, bounds=bounds, seed=0, **options)
    assert miss(result.x) <= 1e-11
    return result


def true_gap(name, x):
    """An upper bound on the error, from the true gradient."""
    constraint, bounds, *_ = CASES[name]
    g = GRADIENT(x)
    if hasattr(constraint, "lmo") and bounds is None:
        return g @ (x - constraint.lmo(g))
    limits = {
        "capped simplex": LinearConstraint(np.ones(D), 1, 1),
        "l2 with bounds": optimize.NonlinearConstraint(lambda x: x @ x, 0, 1),
        "order": LinearConstraint(np.diff(np.eye(D), axis=0), 0),
        "rows": [LinearConstraint(ROWS.A[at], ROWS.lb[at], ROWS.ub[at]) for at in (slice(1), slice(1, None))],
    }.get(name, constraint)
    pairs = np.broadcast_to(bounds, (D, 2))
    best = optimize.minimize(F, x, jac=GRADIENT, method="SLSQP", constraints=limits, bounds=pairs, tol=1e-13)
    return F(x) - best.fun


@pytest.mark.parametrize("name", CASES)
def test_the_optimum_is_found_and_feasible_probes_cost_at_most_twice_the_calls(name):
    free, kept = solve(name), solve(name, keep_feasible=True)
    for result in (free, kept):
        assert result.success
        assert true_gap(name, result.x) < 1e-5
    assert kept.fun == pytest.approx(free.fun, abs=1e-9)
    assert kept.nfev <= 2 * free.nfev


def test_the_nearly_parallel_edges_of_a_long_order_cost_few_more_calls():
    f, _ = smooth_function(60, np.random.default_rng(2))
    options = {"x0": np.zeros(60), "constraint": jaguar.Monotone(range(60)), "seed": 2}
    free = jaguar.minimize(f, **options).trace
    goal = free.fun[-1] + 1e-5 * (f(np.zeros(60)) - free.fun[-1])
    calls = 3 * free.nfev[free.fun <= goal].min() // 2
    assert jaguar.minimize(f, keep_feasible=True, max_evals=calls, **options).fun <= goal


@pytest.mark.parametrize("name", CASES)
def test_probes_stay_feasible_under_noise(name):
    result = solve(name, 1e-3, keep_feasible=True, max_evals=400)
    assert F(result.x) < solve(name).fun + 0.02


@pytest.mark.parametrize("name", [name for name in CASES if name not in ("capped simplex", "l2 with bounds")])
@pytest.mark.parametrize(
    "options",
    [{"method": "frank-wolfe"}, {"method": "stochastic-frank-wolfe", "noise": 1e-4, "estimator": "gaussian"}],
    ids=["exact", "noisy"],
)
def test_the_papers_methods_keep_their_probes_feasible(name, options):
    free, kept = (
        solve(name, keep_feasible=keep, max_evals=250, batch=3, **options) for keep in (False, True)
    )
    best = solve(name).fun
    assert F(kept.x) - best < 3 * (F(free.x) - best) + 0.01


def test_a_given_tau_that_is_wider_than_the_set_still_gives_the_slopes():
    slopes = np.arange(D) - 2.5
    options = {"method": "frank-wolfe", "tau": 5.0, "max_iter": 1, "keep_feasible": True}
    result = jaguar.minimize(lambda x: slopes @ x, CORNER, constraint=jaguar.Simplex(), **options)
    np.testing.assert_allclose(result.jac, slopes, atol=1e-9)


def test_weights_can_be_used_as_probabilities():
    rng, target = np.random.default_rng(0), np.array([0.5, 0.3, 0.2, 0, 0, 0])

    def f(w):
        return np.square(np.bincount(rng.choice(6, 2000, p=w), minlength=6) / 2000 - target).sum()

    options = {"constraint": jaguar.Simplex(), "max_evals": 600, "seed": 0}
    with pytest.raises(ValueError, match=r"(?i)probabilities"):
        jaguar.minimize(f, ZERO + 1 / D, **options)
    result = jaguar.minimize(f, ZERO + 1 / D, keep_feasible=True, **options)
    np.testing.assert_allclose(result.x, target, atol=0.03)


def test_scipys_constraints_and_its_flag_are_honoured():
    def entropy(x):
        assert x.sum() == pytest.approx(1, abs=1e-11)
        return x @ np.log(np.maximum(x, 1e-300)) + x @ np.arange(D)

    total = LinearConstraint(sparse.csr_matrix(np.ones((1, D))), 1, 1, keep_feasible=True)
    result = optimize.minimize(
        entropy, CORNER, method=jaguar.scipy_method, constraints=total, bounds=[(0, 1)], options={"seed": 0}
    )
    np.testing.assert_allclose(result.x, np.exp(-np.arange(D)) / np.exp(-np.arange(D)).sum(), atol=1e-5)


@pytest.mark.parametrize(
    ("constraint", "bounds"),
    [(jaguar.Simplex(), (0, 0.5)), (LinearConstraint(np.eye(2), 0.5, 0.5), None), (KOfThem(2), None)],
)
@pytest.mark.parametrize("method", ["auto", "stochastic-frank-wolfe"])
def test_a_set_of_one_point(constraint, bounds, method):
    x0 = np.full(2, 1.0 if isinstance(constraint, KOfThem) else 0.5)
    if bounds and method != "auto":
        constraint = [constraint, jaguar.Monotone([0, 1])]

    def f(x):
        np.testing.assert_allclose(x, x0, atol=1e-12)
        return x[0]

    options = {"bounds": bounds, "method": method, "keep_feasible": True, "max_evals": 100}
    assert jaguar.minimize(f, x0, constraint=constraint, **options).fun == pytest.approx(x0[0])


@pytest.mark.parametrize("name", ["order", "rows", "own sparse"])
def test_a_start_at_the_optimum_succeeds(name):
    constraint, bounds, *_ = CASES[name]
    assert jaguar.minimize(F, solve(name).x, constraint=constraint, bounds=bounds, seed=0).success


def test_an_unbounded_order_far_from_the_start():
    def f(x):
        assert (np.diff(x) <= 0).all()
        return np.square(x - [100, 300, 50, -7]).sum()

    order = jaguar.Monotone(range(4), increasing=False)
    result = jaguar.minimize(f, np.zeros(4), constraint=order, keep_feasible=True, seed=0)
    np.testing.assert_allclose(result.x, [200, 200, 50, -7], atol=1e-4)


def test_auto_takes_the_corrective_step_and_the_named_method_does_not():
    auto, named = solve("own sparse"), solve("own sparse", method="frank-wolfe", max_evals=1000)
    assert auto.method == named.method == "frank-wolfe"
    assert auto.fun < named.fun - 1e-6
    asked = solve("own sparse", method="frank-wolfe", step="corrective")
    np.testing.assert_array_equal(asked.x, auto.x)


@pytest.mark.parametrize("name", ["simplex", "l2", "rows"])
def test_any_bounded_set_takes_the_corrective_step(name):
    assert solve(name, step="corrective").fun == pytest.approx(solve(name).fun, abs=1e-8)


def test_a_start_outside_a_set_of_ones_own_leaves_no_trace():
    result = jaguar.minimize(lambda x: x @ x, ZERO, constraint=KOfThem(2), seed=0)
    np.testing.assert_allclose(result.x, 2 / D, atol=1e-6)


def test_the_store_of_vertices_is_bounded(tmp_path):
    """The optimum mixes all 480 vertices, and a checkpoint has room for 400."""
    target = np.linspace(1, 2, 480) / 720
    problem = jaguar.LinearProblem(sparse.identity(480, format="csr"), target, "squared_error", alpha=0)
    options = {"constraint": KOfThem(1), "max_iter": 3, "tol": 0, "checkpoint": tmp_path / "run"}
    np.testing.assert_allclose(jaguar.minimize(problem, **options).x, target, atol=1e-3)
    assert 390 < (tmp_path / "run").stat().st_size / target.nbytes < 430


@pytest.mark.parametrize("name", ["own sparse", "rows", "order"])
@pytest.mark.parametrize("method", ["auto", "frank-wolfe"])
def test_pickles_and_checkpoints_go_on_with_the_same_run(name, method, tmp_path):
    constraint, bounds, x0, _ = CASES[name]
    options = {"method": method, "keep_feasible": True, "max_evals": 120}
    whole = solve(name, **options)
    optimizer, told = jaguar.Optimizer(x0, constraint=constraint, bounds=bounds, seed=0, **options), 0
    while not optimizer.done:
        optimizer.tell([F(x) for x in optimizer.ask()])
        if (told := told + 1) % 17 == 0:
            optimizer = pickle.loads(pickle.dumps(optimizer))
    np.testing.assert_array_equal(optimizer.result().x, whole.x)
    solve(name, **options | {"max_evals": 70}, checkpoint=tmp_path / "run")
    resumed = solve(name, **options | {"max_evals": 121}, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.x, whole.x)
    with pytest.raises(ValueError, match="differs in: keep_feasible"):
        solve(name, method=method, checkpoint=tmp_path / "run")
