"""The compiled methods against dense transcriptions of the paper, step for step, on both oracles."""

import itertools
from dataclasses import dataclass

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

import jaguar

TAU = 1e-2


@dataclass
class Octahedron:
    """A user's set: a weighted L1 ball."""

    def lmo(self, g):
        reach = 1 + np.arange(g.size) / g.size
        i = np.argmax(np.abs(g) * reach)
        return -np.sign(g[i]) * reach[i] * np.eye(g.size)[i]


SETS = [
    jaguar.Simplex(2.0),
    jaguar.L1Ball(1.5),
    jaguar.L2Ball(0.8),
    jaguar.LpBall(1.3, 1.2),
    jaguar.LpBall(1.02),
    jaguar.LpBall(4.0, 0.5),
    jaguar.Box(-0.4, 0.3),
    Octahedron(),
]
TRANSCRIPTIONS = {
    "frank-wolfe": reference.frank_wolfe,
    "stochastic-frank-wolfe": reference.stochastic_frank_wolfe,
}


def start_in(constraint, d):
    return np.full(d, constraint.total / d) if isinstance(constraint, jaguar.Simplex) else np.zeros(d)


def both_oracles(X, y, **settings):
    f = reference.objective(X, y, **settings)
    return f, {"columns": jaguar.LinearProblem(X, y, **settings), "callable": f}


@pytest.mark.parametrize("oracle", ["columns", "callable"])
@pytest.mark.parametrize("constraint", SETS, ids=repr)
@pytest.mark.parametrize("method", TRANSCRIPTIONS)
@pytest.mark.parametrize("d", [1, 9, 70])
def test_frank_wolfe_follows_the_paper(method, constraint, oracle, d):
    f, oracles = both_oracles(*reference.make_data(features=d), alpha=0.1)
    x0 = start_in(constraint, d)
    coordinates = reference.drawn_coordinates(3, d, 700)
    # Near a face of a box a callable's probes are one-sided, and the paper's are not.
    for steps in (
        (1, 2, d) if isinstance(constraint, jaguar.Box) and oracle == "callable" else (1, 2, 40, 700)
    ):
        x, g = TRANSCRIPTIONS[method](f, x0, constraint.lmo, coordinates[:steps], TAU)
        result = jaguar.minimize(
            oracles[oracle], x0, method=method, constraint=constraint, tau=TAU, max_iter=steps, tol=0, seed=3
        )
        assert result.nit == steps
        assert_allclose(result.x, x, atol=1e-8)
        assert_allclose(result.jac, g, atol=1e-8)
        assert result.fun == pytest.approx(f(result.x), abs=1e-12)


@pytest.mark.parametrize("oracle", ["columns", "callable"])
@pytest.mark.parametrize("loss", reference.LOSSES, ids=str)
def test_gradient_descent_follows_the_paper(loss, oracle, kernel):
    X, y = reference.make_data(loss)
    rng = np.random.default_rng(1)
    weights = {"sample_weight": rng.integers(0, 4, 60), "penalty_weight": rng.random(9)}
    f, oracles = both_oracles(X, y, loss=loss, alpha=0.1, l1_ratio=0.2, fit_intercept=True, **weights)
    x0 = rng.normal(size=10) / 3
    x, h = reference.gradient_descent(f, x0, 0.01, reference.drawn_coordinates(0, 10, 500), TAU)
    result = jaguar.minimize(
        oracles[oracle], x0, method="gradient-descent", step=0.01, tau=TAU, max_iter=500, tol=0, seed=0
    )
    assert_allclose(result.x, x, atol=1e-9)
    assert_allclose(result.jac, h, atol=1e-9)


def test_gradient_descent_steps_by_one_over_4dl():
    X, y = reference.make_data()
    X = abs(X)
    lipschitz = np.linalg.eigvalsh((X.T @ X).toarray())[-1] / (4 * 60) + 0.1
    result = jaguar.minimize(jaguar.LinearProblem(X, y, alpha=0.1), method="gradient-descent", max_iter=1)
    assert_allclose(result.x, -result.jac / (4 * 9 * lipschitz), rtol=0.02)


@pytest.mark.parametrize("constraint", SETS[:3], ids=repr)
@pytest.mark.parametrize("momentum", [0.0, 0.3, 1.0])
def test_a_constant_momentum_follows_the_paper(constraint, momentum, kernel):
    f, oracles = both_oracles(*reference.make_data(features=40), alpha=0.1)
    x0, coordinates = start_in(constraint, 40), reference.drawn_coordinates(5, 40, 300)
    x, _ = reference.stochastic_frank_wolfe(f, x0, constraint.lmo, coordinates, TAU, momentum)
    options = {
        "constraint": constraint,
        "momentum": momentum,
        "tau": TAU,
        "max_iter": 300,
        "tol": 0,
        "seed": 5,
    }
    assert_allclose(
        jaguar.minimize(oracles["columns"], method="stochastic-frank-wolfe", **options).x, x, atol=1e-8
    )


@pytest.mark.parametrize("constraint", SETS[:2], ids=repr)
def test_the_kinetic_tournament_finds_each_vertex_under_heavy_noise(constraint):
    def noisy():
        rng = np.random.default_rng(0)
        return lambda x: x @ x + rng.normal()

    x0, coordinates = start_in(constraint, 150), reference.drawn_coordinates(1, 150, 6000)
    x, _ = reference.stochastic_frank_wolfe(noisy(), x0, constraint.lmo, coordinates, TAU)
    options = {"constraint": constraint, "tau": TAU, "max_iter": 6000, "tol": 0, "seed": 1}
    assert_allclose(jaguar.minimize(noisy(), x0, method="stochastic-frank-wolfe", **options).x, x, atol=1e-10)


@pytest.mark.parametrize("constraint", SETS[:2], ids=repr)
@pytest.mark.parametrize(("d", "steps"), [(150, 6000), (2100, 12_000)])
def test_the_level_tournament_finds_each_vertex_as_the_slopes_fade(constraint, d, steps):
    def fading():
        rng, calls = np.random.default_rng(0), itertools.count()
        return lambda x: rng.normal() * np.exp(-next(calls) / (4 * d))

    x0, coordinates = start_in(constraint, d), reference.drawn_coordinates(1, d, steps)
    x, _ = reference.frank_wolfe(fading(), x0, constraint.lmo, coordinates, TAU)
    options = {"constraint": constraint, "tau": TAU, "max_iter": steps, "tol": 0, "seed": 1}
    assert_allclose(jaguar.minimize(fading(), x0, method="frank-wolfe", **options).x, x, atol=1e-10)


@pytest.mark.parametrize("method", TRANSCRIPTIONS)
@pytest.mark.parametrize("constraint", SETS[:3], ids=repr)
@pytest.mark.parametrize("l1_ratio", [0, 0.5])
def test_rounding_rounds_whole_values(method, constraint, l1_ratio):
    X, y = reference.make_data()
    f = reference.objective(X, y, alpha=0.1, l1_ratio=l1_ratio)
    problem = jaguar.LinearProblem(X, y, alpha=0.1, l1_ratio=l1_ratio, noise=jaguar.Rounding(6))
    x0, coordinates = start_in(constraint, 9), reference.drawn_coordinates(2, 9, 60)
    x, g = TRANSCRIPTIONS[method](lambda w: np.round(f(w), 6), x0, constraint.lmo, coordinates, TAU)
    result = jaguar.minimize(
        problem, method=method, constraint=constraint, tau=TAU, max_iter=60, tol=0, seed=2
    )
    assert_allclose(result.x, x, atol=1e-9)
    assert_allclose(result.jac, g, atol=1e-9)


def test_gaussian_noise_is_independent_for_each_value():
    problem = jaguar.LinearProblem(np.zeros((2, 20000)), [0, 1], alpha=0, noise=jaguar.Gaussian(0.1))
    options = {"method": "gradient-descent", "tau": 0.5, "max_iter": 0, "seed": 0}
    errors = jaguar.minimize(problem, **options).jac
    assert abs(errors.mean()) < 0.004
    assert errors.std() == pytest.approx(0.1 * np.sqrt(2), rel=0.02)
    assert not jaguar.minimize(problem, feedback="two-point", **options).jac.any()


def test_schedules_may_be_functions_of_k():
    problem = jaguar.LinearProblem(*reference.make_data(), alpha=0.1)
    options = {"method": "stochastic-frank-wolfe", "constraint": jaguar.L2Ball(), "max_iter": 200, "seed": 0}
    given = jaguar.minimize(
        problem, step=lambda k: 4 / (k + 8 * 27), momentum=lambda k: 4 / (k + 8 * 27) ** (2 / 3), **options
    )
    assert_allclose(given.x, jaguar.minimize(problem, **options).x, atol=1e-9)
    with pytest.raises(ValueError, match=r"step\(3\) must be .* at most 1"):
        jaguar.minimize(problem, step=lambda k: k / 2, **options)


@pytest.mark.parametrize("constraint", SETS[:7], ids=repr)
def test_a_step_of_one_lands_on_the_minimiser(constraint):
    problem = jaguar.LinearProblem(*reference.make_data(), alpha=0.1)
    result = jaguar.minimize(problem, method="frank-wolfe", constraint=constraint, step=1, max_iter=7, tol=0)
    assert_allclose(result.x, constraint.lmo(result.jac), atol=1e-12)
    assert result.fun == pytest.approx(problem(result.x), abs=1e-12)


def test_a_numpy_loss_gives_the_built_in_run():
    X, y = reference.make_data()
    weights = np.arange(60) % 3
    results = [
        jaguar.minimize(
            jaguar.LinearProblem(X, y, loss, alpha=0.1, sample_weight=weights),
            method="stochastic-frank-wolfe",
            constraint=jaguar.L2Ball(),
            max_iter=200,
            seed=0,
        )
        for loss in ("logistic", reference.LOSSES["logistic"])
    ]
    assert_allclose(results[0].x, results[1].x, atol=1e-8)


def test_jaguar_gradient_refreshes_one_coordinate_from_two_calls():
    f = reference.Recorder(lambda x: np.sum(x**2 * np.arange(1, 6)))
    gradient = jaguar.JaguarGradient(f, np.ones(5), tau=1e-3, seed=4)
    expected = 2.0 * np.arange(1, 6)
    for step, i in enumerate(reference.drawn_coordinates(4, 5, 20)):
        x = np.full(5, step + 2.0)
        expected[i] = 2 * (i + 1) * x[i]
        assert_allclose(gradient(x), expected)
        assert len(f.points) == gradient.nfev == 10 + 2 * (step + 1)


def test_coordinates_are_drawn_uniformly_with_replacement():
    drawn = np.array(reference.drawn_coordinates(0, 7, 7000))
    assert_allclose(np.bincount(drawn), 1000, rtol=0.1)
    assert np.mean(drawn[1:] == drawn[:-1]) == pytest.approx(1 / 7, rel=0.1)
