"""Each set's linear minimiser against brute force."""

import itertools

import numpy as np
import pytest

import jaguar

RNG = np.random.default_rng(0)
GRADIENTS = [
    np.zeros(3),
    np.ones(3),
    np.array([-2.0, 2.0, -2.0]),
    np.array([0, 1e-200, 0]),
    *RNG.normal(size=(20, 3)),
]
DIRECTIONS = np.vstack([RNG.normal(size=(50_000, 3)), np.eye(3), -np.eye(3)])


def sphere(p, radius):
    return radius * DIRECTIONS / np.linalg.norm(DIRECTIONS, p, axis=1, keepdims=True)


CANDIDATES = {
    jaguar.Simplex(2): 2 * np.eye(3),
    jaguar.L1Ball(2): sphere(1, 2),
    jaguar.L2Ball(2): sphere(2, 2),
    jaguar.LpBall(1.2, 2): sphere(1.2, 2),
    jaguar.LpBall(5, 2): sphere(5, 2),
    jaguar.Box([-1, 0, 2], [1, 3, 2]): np.array(list(itertools.product([-1, 1], [0, 3], [2]))),
}


@pytest.mark.parametrize("shape", CANDIDATES, ids=repr)
def test_the_minimiser_is_the_best_of_many_points(shape):
    for g in GRADIENTS:
        lowest = (CANDIDATES[shape] @ g).min()
        assert lowest - 1e-2 * np.abs(g).max() <= shape.lmo(g) @ g <= lowest + 1e-14 * np.abs(g).max()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jaguar.Simplex(0), "total must be"),
        (lambda: jaguar.L1Ball(-1), "radius must be"),
        (lambda: jaguar.L2Ball(np.inf), "radius must be"),
        (lambda: jaguar.LpBall(0.5), "p must be"),
        (lambda: jaguar.Box(1, 0), "no point lies between"),
        (lambda: jaguar.Box([0, 0], [1, 1, 1]), "2 lower bounds but 3"),
    ],
)
def test_a_set_that_makes_no_sense_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
