"""Many variables, heavy noise and few calls, on the default settings."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
from black_boxes import START, assert_same_run, bowl, noisy
from convex_sets import KOfThem
from reference import Recorder
from scipy.optimize import LinearConstraint
from sklearn.datasets import load_digits

import jaguar


def low_rank(size):
    """Most of its fall lies along one direction, as in a model of correlated data."""
    return lambda x: (x.sum() / size**0.5 - 3) ** 2 + x @ x / size


@pytest.mark.parametrize("size", [30, 3000])
@pytest.mark.parametrize("sigma", [0, 0.01])
@pytest.mark.parametrize("budget", [60, 100_000])
def test_the_first_few_dozen_calls_gain(size, sigma, budget):
    f, optimizer = low_rank(size), jaguar.Optimizer(np.zeros(size), max_evals=budget, seed=0)
    values, calls = noisy(f, sigma), 0
    while not optimizer.done and calls < 30:
        optimizer.tell([values(x) for x in optimizer.ask()])
        calls = optimizer.result().nfev
    assert f(optimizer.result().x) < 0.75 * f(np.zeros(size))


def test_a_million_variables_take_a_few_dozen_vectors():
    size = 10**6
    f = low_rank(size)
    tracemalloc.start()
    try:
        result = jaguar.minimize(f, np.zeros(size), max_evals=40, seed=0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.fun < f(np.zeros(size)) / 2
    assert peak < 70 * 8 * size


@pytest.mark.parametrize(
    "region",
    [
        {"bounds": (0, 0.5)},
        {"constraint": jaguar.Simplex()},
        {"constraint": jaguar.Simplex(), "bounds": (0, 0.2)},
        {"constraint": jaguar.Simplex(), "keep_feasible": True},
        {"constraint": jaguar.L1Ball()},
        {"constraint": jaguar.L2Ball()},
        {"constraint": jaguar.LpBall(3)},
        {"constraint": jaguar.Monotone(range(40), increasing=False)},
        {"constraint": LinearConstraint(np.ones(40), 1, 1)},
        {"constraint": KOfThem(1)},
    ],
    ids=["box", "simplex", "capped", "feasible", "l1", "l2", "l3", "order", "rows", "own"],
)
def test_ten_calls_for_each_variable_gain_in_every_region(region):
    x0, best = np.full(40, 1 / 40), np.repeat([0.2, 0], [5, 35])
    f = Recorder(noisy(lambda x: np.square(x - best).sum(), 0.01))
    result = jaguar.minimize(f, x0, max_evals=400, seed=0, **region)
    assert np.square(result.x - best).sum() < 0.7 * np.square(x0 - best).sum()
    assert np.min(f.points) >= 0 or not ("bounds" in region or "keep_feasible" in region)
    assert result.x.sum() == pytest.approx(1) or not isinstance(region.get("constraint"), jaguar.Simplex)


def test_a_noisy_function_that_fails_outside_its_set():
    costs = np.linspace(0, 8, 30)

    def free_energy(w):
        return costs @ w + w @ np.log(w + 1e-9) if w.min() >= 0 else np.nan

    x0, least = np.full(30, 1 / 30), -np.log(np.exp(-costs).sum())
    result = jaguar.minimize(noisy(free_energy, 0.01), x0, constraint=jaguar.Simplex(), max_evals=600, seed=0)
    assert free_energy(result.x) - least < (free_energy(x0) - least) / 3


@pytest.mark.parametrize(("feedback", "loss"), [("one-point", 1.0), ("two-point", 0.6)])
def test_a_network_learns_from_five_calls_for_each_weight(feedback, loss):
    X, y = load_digits(return_X_y=True)
    rng = np.random.default_rng(0)

    def f(w, seed=rng):
        rows = np.arange(y.size) if seed is None else np.random.default_rng(seed).integers(y.size, size=64)
        hidden = np.tanh(X[rows] / 16 @ w[:1024].reshape(64, 16) + w[1024:1040])
        logits = hidden @ w[1040:1200].reshape(16, 10) + w[1200:]
        return np.mean(np.log(np.exp(logits).sum(axis=1)) - logits[np.arange(rows.size), y[rows]])

    result = jaguar.minimize(f, 0.1 * rng.normal(size=1210), feedback=feedback, max_evals=6050, seed=0)
    assert result.stage == "averaging"
    assert f(result.x, None) < loss


def from_shots(f, shots, seed):
    """For a function with values from 0 to 2."""
    rng = np.random.default_rng(seed)
    return lambda x, seed=rng: 2 * np.random.default_rng(seed).binomial(shots, f(x) / 2) / shots


@pytest.mark.parametrize("seed", range(6))
def test_tau_stays_within_the_period_of_a_circuit(seed):
    def energy(x):
        return 1 + np.mean(np.cos(x) * np.cos(np.roll(x, 1)) - np.sin(x)) / 2

    x0 = np.random.default_rng(seed).uniform(-np.pi, np.pi, 20)
    result = jaguar.minimize(from_shots(energy, 1000, seed), x0, max_evals=2000, seed=seed)
    assert 0.01 < result.tau.min() <= result.tau.max() < np.pi
    assert energy(result.x) < 0.55


def test_tau_does_not_grow_on_noise_alone():
    result = jaguar.minimize(noisy(lambda x: 0.0, 1), np.ones(20), max_evals=2000, seed=0)
    assert result.tau.max() < 1
    assert np.abs(result.x).max() < 30


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("start", "feedback"), [(0.003, "one-point"), (0.0, "two-point")])
def test_a_saddle_is_left_under_shot_noise(start, feedback, seed):
    def f(x):
        return 1 + np.cos(x).mean()

    options = {"feedback": feedback, "max_evals": 600, "seed": seed}
    assert f(jaguar.minimize(from_shots(f, 100, seed), np.full(3, start), **options).x) < 0.05


@pytest.mark.parametrize("shots", [100, 1000])
def test_a_saddle_is_left_where_each_term_has_its_own_shots(shots):
    def end(seed):
        rng = np.random.default_rng(seed)

        def energy(x):
            return 2 * rng.binomial(shots, (1 + np.cos(x)) / 2).mean() / shots

        return 1 + np.cos(jaguar.minimize(energy, np.full(3, 0.003), max_evals=1000, seed=seed).x).mean()

    assert max(map(end, range(8))) < 0.1


@pytest.mark.parametrize(("feedback", "share"), [("one-point", 0.15), ("two-point", 0.05)])
def test_a_control_policy_is_learnt_from_single_rollouts(feedback, share):
    rng = np.random.default_rng(0)
    A, B = 0.97 * np.linalg.qr(rng.normal(size=(8, 8)))[0], 0.3 * rng.normal(size=(8, 4))

    def cost(gain, starts):
        closed = A + B @ gain.reshape(4, 8)
        return sum(np.square(starts := starts @ closed.T).sum() for _ in range(12))

    def f(gain, seed=rng):
        return cost(gain, np.random.default_rng(seed).normal(size=8))

    x0, identity = np.zeros(32), np.eye(8)
    least = jaguar.minimize(lambda gain: cost(gain, identity), x0, tol=1e-2, seed=0).fun
    result = jaguar.minimize(f, x0, feedback=feedback, max_evals=3200, seed=0)
    assert cost(result.x, identity) - least < share * (cost(x0, identity) - least)


@pytest.mark.parametrize("kind", ["steps", "unseeded noise", "unused seed"])
def test_two_point_feedback_is_not_much_worse_where_the_seed_cancels_nothing(kind):
    rng = np.random.default_rng(0)

    def f(x, seed=rng):
        value, sample = np.square(x - 1).sum(), np.random.default_rng(seed)
        if kind == "steps":
            return np.floor(value + sample.uniform(0, 2))
        return value + 0.3 * rng.normal() * (kind == "unseeded noise")

    def error(feedback):
        runs = [jaguar.minimize(f, np.zeros(4), feedback=feedback, max_evals=400, seed=s) for s in range(5)]
        return np.median([np.square(run.x - 1).sum() for run in runs])

    assert error("two-point") < 3 * error("one-point") + 1e-9


def test_exact_values_lead_on_to_sweeps_if_the_budget_pays_for_them():
    def f(x):
        return np.linspace(1, 10, 100) @ np.square(x - 1)

    short, ample = (jaguar.minimize(f, np.zeros(100), max_evals=calls, seed=0) for calls in (200, 2000))
    assert (short.stage, ample.stage) == ("averaging", "descent")
    assert ample.fun < 1e-12 < short.fun < 0.8 * f(np.zeros(100))


def test_a_run_in_many_variables_resumes_at_any_call_and_under_a_larger_budget(tmp_path):
    def f(x):
        return low_rank(50)(x) + 0.1 * np.sin(1e9 * x.sum())

    options = {"constraint": jaguar.L2Ball(2), "max_evals": 100, "seed": 0}
    whole = jaguar.minimize(f, np.zeros(50), checkpoint=tmp_path / "run", **options)
    optimizer = jaguar.Optimizer(np.zeros(50), **options)
    while not optimizer.done:
        optimizer.tell([f(x) for x in optimizer.ask()])
        optimizer = pickle.loads(pickle.dumps(optimizer))
    assert_same_run(optimizer.result(), whole)
    recorded = Recorder(f)
    jaguar.minimize(recorded, np.zeros(50), checkpoint=tmp_path / "run", **options | {"max_evals": 110})
    assert len(recorded.values) <= 110 - whole.nfev


def test_only_a_budget_that_allows_no_step_warns():
    with pytest.warns(jaguar.ConvergenceWarning, match="no step"):
        jaguar.minimize(noisy(low_rank(100), 0.01), np.zeros(100), max_evals=4, seed=0)
    with warnings.catch_warnings(action="error"):
        jaguar.minimize(noisy(low_rank(100), 0.01), np.zeros(100), max_evals=12, seed=0)


def test_frank_wolfe_warns_of_random_noise():
    options = {"constraint": jaguar.Simplex(), "max_evals": 300, "seed": 0}
    with pytest.warns(jaguar.ConvergenceWarning, match="stochastic-frank-wolfe"):
        jaguar.minimize(noisy(bowl, 0.01), START, method="frank-wolfe", **options)
    with warnings.catch_warnings(action="error"):
        jaguar.minimize(noisy(bowl, 0.01), START, method="stochastic-frank-wolfe", **options)
        jaguar.minimize(noisy(bowl, 1e-9), START, method="frank-wolfe", **options)
        jaguar.minimize(lambda x: round(bowl(x), 3), START, method="frank-wolfe", **options)
