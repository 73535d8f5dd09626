"""Optima at which many limits and kinks meet: the fit must be feasible, keep exact zeros, and succeed."""

import numpy as np
import pytest
from combinations import Combination, judge
from scipy.optimize import LinearConstraint

import jaguar
from jaguar import Monotone


def assert_solved(problem):
    verdict = judge(problem)
    assert (verdict.faults, verdict.warning) == ([], "")
    assert verdict.error <= 1


@pytest.mark.parametrize("with_rows", [False, True], ids=["order", "order and rows"])
def test_a_lasso_has_exact_zeros(with_rows):
    for rng in map(np.random.default_rng, range(12)):
        X = rng.normal(size=(100, 10))
        y = X @ np.repeat([-1.0, 0.0, 1.0], [2, 6, 2]) + rng.normal(size=100)
        constraint = [
            Monotone(range(10)),
            *[LinearConstraint(rng.normal(size=(2, 10)), -0.3, 0.3)] * with_rows,
        ]
        assert_solved(Combination(X, y, "squared_error", 0.2, 1, constraint=constraint))


def test_a_free_feature_in_an_order_is_no_stall():
    options = {"alpha": 1, "l1_ratio": 1, "penalty_weight": [1, 0], "constraint": Monotone([0, 1])}
    model = jaguar.fit([[1, 2], [2, 0], [2, 2], [2, 0]], [2, 2, 3, 1], "squared_error", **options)
    assert model.status == jaguar.Status.CONVERGED
    assert model.coef[0].tolist() == [0, pytest.approx(0.5)]


def crowded_problem(seed):
    """Free features, an empty column, and a strong L1 term that presses an order against tiny bounds."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(80, 16)) * (rng.random((80, 16)) < 0.3) * (np.arange(16) != 2)
    y = X @ rng.normal(size=16) / 3 + rng.normal(size=80) / 2
    lower, upper = rng.choice([-np.inf, -1, 0, 1e-4], 16), rng.choice([0.05, 1, np.inf], 16)
    order, inside, A = rng.permutation(16)[:12], np.full(16, 0.02), rng.normal(size=(4, 16))
    inside[order] = np.linspace(0.005, 0.045, 12)
    problem = Combination(
        X, y, "insensitive", 1, 1, rng.choice([0.0, 1, 5], 16), bounds=jaguar.Box(lower, upper)
    )
    problem.constraint = [LinearConstraint(A, ub=A @ inside + 0.01), Monotone(order)]
    return problem


@pytest.mark.parametrize("seed", range(8))
def test_a_loss_with_no_curvature_under_crowded_limits(seed):
    assert_solved(crowded_problem(seed))


def test_the_stored_problem_of_that_kind(data_folder):
    with np.load(data_folder / "infeasible.npz") as data:
        problem = Combination(data["X"], data["y"], "insensitive", 1, 1, data["pw"], sample_weight=data["sw"])
        order = Monotone(data["idx"], bool(data["inc"]))
        problem.constraint = [LinearConstraint(data["A"], ub=data["ub"]), order]
        problem.bounds = jaguar.Box(*data["bounds"].T)
    # Whether the bound confirms this optimum depends on the processor's rounding, so the fit may warn.
    verdict = judge(problem)
    assert verdict.faults == []
    assert verdict.error <= 1


def test_a_wide_path_under_rows_and_an_order():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20, 60))
    y = np.sign(X[:, :5].sum(axis=1) + rng.normal(size=20))
    constraint = [LinearConstraint(rng.normal(size=(4, 60)), ub=0.3), Monotone(rng.permutation(60)[:30])]
    assert_solved(Combination(X, y, "logistic", 0.02, 1, constraint=constraint, route="path"))


@pytest.mark.parametrize(("p", "l1_ratio"), [(1.1, 0), (1.3, 0.5), (3, 1), (20, 0)])
def test_a_kinked_loss_in_an_lp_ball(p, l1_ratio):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 20))
    y, ball = X[:, :5].sum(axis=1) + rng.normal(size=60), jaguar.LpBall(p, 0.7)
    assert_solved(Combination(X, y, jaguar.Pinball(0.3), 0.02, l1_ratio, constraint=ball))
