"""The measurement of noise, the difference step and L."""

import numpy as np
import pytest

from jaguar._blackbox.calibration import Calibration
from jaguar._constraints.arguments import make_region


def calibration(x0, *, bounds=None, seed=0, tau=None, curvature=False):
    x0 = np.asarray(x0, dtype=float)
    return Calibration(x0, make_region(x0.size, None, bounds), seed=seed, tau=tau, curvature=curvature)


def finish(machine, fun):
    """Drives a calibration to its end, and returns the points that it asked for."""
    asked = []
    while not machine.done:
        points, group = machine.ask()
        assert len(points) % group == 0
        asked.extend(points)
        machine.tell(np.array([fun(x) for x in points]))
    return np.array(asked)


def bowl(x):
    return float(np.logaddexp(0, x - 0.5).mean() + 0.075 * x @ x)


@pytest.mark.parametrize("kind", ["gaussian", "rounded", "float32"])
def test_noise_is_found_within_a_small_factor(kind):
    rng = np.random.default_rng(0)
    fun, sigma = {
        "gaussian": (lambda x: bowl(x) + 0.01 * rng.standard_normal(), 0.01),
        "rounded": (lambda x: round(bowl(x), 5), 1e-5 / 12**0.5),
        "float32": (lambda x: float(np.float32(bowl(x))), 2.0**-25 / 12**0.5),
    }[kind]
    for seed in range(10):
        machine = calibration(np.zeros(20), seed=seed)
        finish(machine, fun)
        assert sigma / 4 < machine.noise < sigma * 4


@pytest.mark.parametrize("size", [1, 100, 3000])
def test_the_cost_does_not_grow_with_the_dimension(size):
    machine = calibration(np.zeros(size))
    assert len(finish(machine, lambda x: round(bowl(x), 5))) <= 74
    assert np.all((machine.tau > 0.01) & (machine.tau < 0.05))


def test_noise_that_vanishes_at_the_start_is_found():
    rng = np.random.default_rng(0)
    machine = calibration(np.zeros(20))
    finish(machine, lambda x: bowl(x) + 0.1 * rng.standard_normal(20) @ x)
    assert 0.01 < machine.noise < 0.1


def test_exact_values_get_a_small_step_in_each_variables_own_unit():
    units = np.array([1e-6, 1.0, 1e6])
    machine = calibration(units)
    finish(machine, lambda x: 1e-12 * bowl(x / units))
    assert np.all((machine.tau / units > 1e-6) & (machine.tau / units < 1e-4))


def test_a_given_step_costs_no_call():
    machine = calibration(np.zeros(3), tau=np.full(3, 0.5))
    assert machine.done
    np.testing.assert_array_equal(machine.tau, 0.5)


@pytest.mark.parametrize("decimals", [16, 5])
def test_lipschitz_is_near_the_top_eigenvalue(decimals):
    rows = np.random.default_rng(1).random((200, 30)) < 0.3
    hessian = rows.T.astype(float) @ rows / 200
    machine = calibration(np.zeros(30), curvature=True)
    finish(machine, lambda x: round(x @ hessian @ x / 2 + x.sum(), decimals))
    assert machine.lipschitz == pytest.approx(np.linalg.eigvalsh(hessian)[-1], rel=0.2)


def test_no_call_leaves_the_bounds_or_moves_a_fixed_variable():
    lower, upper = np.array([0.0, 1.0, 2.0, -np.inf]), np.array([1e-9, 5.0, 2.0, 0.0])
    machine = calibration([0, 5, 2, 0], bounds=list(zip(lower, upper, strict=True)), curvature=True)
    asked = finish(machine, lambda x: round(bowl(x), 2))
    assert np.all((lower <= asked) & (asked <= upper))


@pytest.mark.parametrize("fun", [lambda x: np.nan, lambda x: np.inf, lambda x: 0.0, np.sum])
def test_failing_flat_and_straight_functions_still_get_usable_numbers(fun):
    machine = calibration(np.ones(4), curvature=True)
    finish(machine, fun)
    assert np.all(np.isfinite(machine.tau) & (machine.tau > 0))
    assert 1e-3 < machine.lipschitz < 1e3


def test_a_restored_calibration_goes_on_bit_for_bit():
    whole = calibration(np.ones(9), curvature=True)
    finish(whole, bowl)
    broken = calibration(np.ones(9), curvature=True)
    while not broken.done:
        broken.tell(np.array([bowl(x) for x in broken.ask().points]))
        state, broken = broken.state(), calibration(np.ones(9), curvature=True)
        broken.restore(state)
    assert (broken.noise, broken.lipschitz) == (whole.noise, whole.lipschitz)
    np.testing.assert_array_equal(broken.tau, whole.tau)


def test_values_saved_for_other_points_are_dropped():
    saved, other, fresh = (calibration(np.ones(3), seed=seed) for seed in (0, 1, 1))
    saved.tell(np.array([bowl(x) for x in saved.ask().points]))
    other.restore(saved.state())
    np.testing.assert_array_equal(other.ask().points, fresh.ask().points)
