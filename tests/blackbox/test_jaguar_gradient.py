"""The gradient memory in a user's own loop."""

import numpy as np
import pytest
from black_boxes import CENTRE, START, bowl
from reference import Recorder

import jaguar


def test_it_starts_with_a_sweep_and_refreshes_one_coordinate_from_two_calls():
    f = Recorder(lambda x: x @ x)
    gradient, memory = jaguar.JaguarGradient(f, START, tau=0.1, seed=0), 2 * START
    assert gradient.nfev == len(f.points) == 8
    for k, x in enumerate(np.random.default_rng(0).standard_normal((20, 4))):
        h = gradient(x)
        (i,) = np.flatnonzero(f.points[-2] - f.points[-1])
        memory[i] = 2 * x[i]
        np.testing.assert_allclose(h, memory, atol=1e-12)
        assert gradient.nfev == len(f.points) == 10 + 2 * k
        h[:] = 0


def test_a_loop_of_ones_own_is_the_gradient_descent_of_minimize():
    gradient, x = jaguar.JaguarGradient(bowl, START, tau=1e-3, seed=3), START
    for _ in range(50):
        x = x - 0.02 * gradient(x)
    result = jaguar.minimize(bowl, START, method="gradient-descent", tau=1e-3, step=0.02, max_iter=50, seed=3)
    np.testing.assert_allclose(x, result.x, rtol=1e-10)


def test_tau_suits_rounded_values():
    gradient, x = jaguar.JaguarGradient(lambda x: round(bowl(x), 5), START, seed=0), START
    for _ in range(1000):
        x = x - 0.02 * gradient(x)
    np.testing.assert_allclose(x, CENTRE, atol=1e-3)


def test_a_failed_value_leaves_the_memory_as_it_was():
    gradient = jaguar.JaguarGradient(lambda x: x @ x if x[0] < 1 else np.nan, START, tau=0.1, seed=0)
    for _ in range(5):
        np.testing.assert_allclose(gradient(np.full(4, 2.0)), 2 * START)
    x = np.full(4, 0.5)
    np.testing.assert_allclose([gradient(x) for _ in range(50)][-1], 2 * x)


def test_a_point_of_another_length_is_refused():
    with pytest.raises(ValueError, match="length"):
        jaguar.JaguarGradient(bowl, START)(np.zeros(3))
