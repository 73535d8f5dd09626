"""How the paper's methods choose the difference step, and gradient descent its L, on a callable."""

import pickle

import numpy as np
import pytest
from black_boxes import assert_same_run, noisy
from reference import Recorder

import jaguar


def bowl(x):
    return float(np.logaddexp(0, x - 0.5).mean() + 0.075 * x @ x)


def first_step(fun, x0, **options):
    """One step of gradient descent on all slopes. With no `step` given it is 1/L times the gradient."""
    seen, options = [], {"method": "gradient-descent", "estimator": "full", "seed": 0} | options
    return jaguar.minimize(fun, x0, max_iter=1, callback=seen.append, **options), seen


def chosen_tau(fun, x0, **options):
    """The τ, and the calls that went into it. With a `step` given, L is not needed."""
    f, options = Recorder(fun), {"method": "gradient-descent", "step": 0.0, "seed": 0} | options
    optimizer = jaguar.Optimizer(x0, **options)
    unmeasured = optimizer.result().tau
    while np.array_equal(optimizer.result().tau, unmeasured):
        optimizer.tell([f(x) for x in optimizer.ask()])
    return optimizer.result().tau, len(f.values)


@pytest.mark.parametrize("kind", ["gaussian", "rounded", "float32"])
def test_tau_goes_as_the_cube_root_of_the_noise(kind):
    fun, sigma = {
        "gaussian": (noisy(bowl, 1e-3), 1e-3),
        "rounded": (lambda x: round(bowl(x), 5), 1e-5 / 12**0.5),
        "float32": (lambda x: float(np.float32(bowl(x))), 2.0**-25 / 12**0.5),
    }[kind]
    # The second derivative of `bowl` along any line through 0.
    best = (sigma / (0.15 + 0.235 / 20)) ** (1 / 3)
    for seed in range(10):
        np.testing.assert_allclose(np.log(chosen_tau(fun, np.zeros(20), seed=seed)[0] / best), 0, atol=0.46)


@pytest.mark.parametrize("size", [1, 100, 3000])
def test_the_cost_does_not_grow_with_the_dimension(size):
    tau, calls = chosen_tau(lambda x: round(bowl(x), 5), np.zeros(size))
    assert calls <= 74
    assert np.all((tau > 0.01) & (tau < 0.05))


def test_noise_that_vanishes_at_the_start_is_found():
    rng = np.random.default_rng(0)
    tau, _ = chosen_tau(lambda x: bowl(x) + 0.1 * rng.standard_normal(20) @ x, np.zeros(20))
    assert np.all(tau > 0.1)


def test_exact_values_get_a_small_step_in_each_variables_own_unit():
    units = np.array([1e-6, 1.0, 1e6])
    tau = first_step(lambda x: 1e-12 * bowl(x / units), units)[0].tau
    assert np.all((tau / units > 1e-6) & (tau / units < 1e-4))


def test_a_given_step_costs_no_call():
    points = jaguar.Optimizer(np.zeros(1), method="gradient-descent", step=0.1, tau=0.5).ask()
    np.testing.assert_array_equal(np.sort(points.ravel()), [-0.5, 0.5])


@pytest.mark.parametrize("decimals", [16, 5])
def test_lipschitz_is_near_the_top_eigenvalue(decimals):
    rows = np.random.default_rng(1).random((200, 30)) < 0.3
    hessian = rows.T.astype(float) @ rows / 200
    _, (x,) = first_step(lambda x: round(x @ hessian @ x / 2 + x.sum(), decimals), np.zeros(30))
    np.testing.assert_allclose(-1 / x, np.linalg.eigvalsh(hessian)[-1], rtol=0.2)


def test_no_call_leaves_the_bounds_or_moves_a_fixed_variable():
    lower, upper = np.array([0.0, 1.0, 2.0, -9.0]), np.array([1e-9, 5.0, 2.0, 0.0])
    f = Recorder(lambda x: round(bowl(x), 2))
    jaguar.minimize(f, [0, 5, 2, 0], method="frank-wolfe", bounds=(lower, upper), max_iter=1, seed=0)
    assert np.all((lower <= f.points) & (f.points <= upper))


@pytest.mark.parametrize("fun", [lambda x: np.nan, lambda x: np.inf, lambda x: 0.0, np.sum])
def test_failing_flat_and_straight_functions_still_get_usable_numbers(fun):
    result, seen = first_step(fun, np.ones(4))
    assert np.all(np.isfinite(result.tau) & (result.tau > 0))
    assert np.abs(seen).max() < 1e3
    assert fun is not np.sum or np.max(seen) < 1 - 1e-3


def test_a_pickled_calibration_goes_on_bit_for_bit():
    options = {"method": "gradient-descent", "max_iter": 1, "seed": 0}
    optimizer = jaguar.Optimizer(np.ones(9), **options)
    while not optimizer.done:
        optimizer.tell([bowl(x) for x in optimizer.ask()])
        optimizer = pickle.loads(pickle.dumps(optimizer))
    assert_same_run(optimizer.result(), jaguar.minimize(bowl, np.ones(9), **options))


def test_values_saved_for_other_points_are_dropped():
    """Another seed stands in for a release that asks for other points."""
    saved, fresh = (jaguar.Optimizer(np.ones(3), method="gradient-descent", seed=seed) for seed in (0, 1))
    saved.tell([bowl(x) for x in saved.ask()])
    other = object.__new__(jaguar.Optimizer)
    other.__setstate__(saved.__getstate__() | {"options": fresh.__getstate__()["options"]})
    np.testing.assert_array_equal(other.ask(), fresh.ask())
