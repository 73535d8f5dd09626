"""What the default solver promises, tried on random functions, noises, regions and budgets."""

import itertools

import numpy as np
import pytest
from black_boxes import NOISES
from scipy import optimize

import jaguar

# Each is a function of z that is least at 0.
SHAPES = {
    "bowl": lambda z: np.geomspace(1, 100, z.size) @ z**2,
    "valley": lambda z: optimize.rosen(z + 1),
    "quartic": lambda z: (z**4).sum(),
    "dip": lambda z: 1 - 0.9 * np.exp(-np.square(z).mean()),
    "cosines": lambda z: (1 - np.cos(z)).sum(),
    "largest": lambda z: np.abs(z).max(),
    "absolute": lambda z: np.abs(z).sum(),
    "ridge": lambda z: z[0] ** 2 + 100 * np.linalg.norm(z[1:]),
    "stairs": lambda z: np.square(np.round(4 * z)).sum(),
    "cliff": lambda z: z @ z + 100 * (z.sum() > -0.5),
}
REGIONS = [{}, {}, {"bounds": (-4, 4)}, {"constraint": jaguar.L2Ball(3)}]


def draw_function(shape, rng, sizes=(2, 3, 5, 8)):
    """The shape, turned and moved near or far, and its number of variables."""
    size = rng.choice(sizes)
    centre = rng.standard_normal(size) * rng.choice([0.01, 0.3, 1, 2])
    turn = np.linalg.qr(rng.standard_normal((size, size)))[0]
    return lambda x: float(SHAPES[shape](turn @ (x - centre))), size


def case_rng(*names):
    return np.random.default_rng(list(" ".join(names).encode()))


@pytest.mark.parametrize("case", [*itertools.product(SHAPES, NOISES), ("ridge", "binary", "3")], ids="-".join)
def test_the_result_is_no_worse_than_the_start_beyond_the_noise(case):
    rng, (shape, noise, *_) = case_rng(*case), case
    (f, size), (disturb, spread) = draw_function(shape, rng), NOISES[noise]
    options = REGIONS[rng.integers(len(REGIONS))] | {"max_evals": int(rng.integers(20, 700)), "seed": 0}
    result = jaguar.minimize(lambda x: disturb(f(x), rng), np.zeros(size), **options)
    first = f(np.zeros(size))
    assert f(result.x) <= first + 3 * spread(first)


@pytest.mark.parametrize("noise", ["none", "slight", "spiky"])
def test_no_success_is_claimed_where_a_nearby_point_is_clearly_lower(noise):
    def limit(intermediate_result):
        """A budget would turn off the success under light noise."""
        if intermediate_result.nfev > 1500:
            raise StopIteration

    (disturb, spread), successes = NOISES[noise], 0
    for shape in SHAPES:
        rng = case_rng(shape, noise)
        f, size = draw_function(shape, rng, sizes=(2, 3, 4))
        result = jaguar.minimize(lambda x: disturb(f(x), rng), np.zeros(size), seed=0, callback=limit)  # noqa: B023
        if result.success:
            successes += 1
            simplex = result.x + 0.03 * np.vstack([np.zeros(size), np.eye(size)])
            nearby = optimize.minimize(
                f,
                result.x,
                method="Nelder-Mead",
                bounds=optimize.Bounds(result.x - 0.1, result.x + 0.1),
                options={"initial_simplex": simplex, "xatol": 1e-7},
            )
            assert f(result.x) < nearby.fun + 1e-5 + 10 * spread(nearby.fun), shape
    assert successes >= len(SHAPES) / 2


@pytest.mark.parametrize("seed", range(2))
def test_the_side_of_a_sharp_ridge_in_many_variables_is_no_success(seed):
    f, size = draw_function("ridge", np.random.default_rng(seed), sizes=[20])
    result = jaguar.minimize(f, np.full(size, 2.0), max_evals=6000, seed=0)
    assert result.fun < 1e-4 or not result.success


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("noise", ["none", "normal", "exponential", "spiky", "binary"])
def test_nothing_escapes_from_the_solvers_arithmetic(shape, noise):
    """At scales near the ends of double precision, where warnings are errors too."""
    rng = case_rng(shape, noise, "extreme")
    f, size = draw_function(shape, rng)
    factor, offset = 10.0 ** rng.choice([-300, -150, 0, 150, 300]), rng.choice([0, 0, 1e15, -1e300])
    units = 10.0 ** rng.choice([-140, -20, 0, 0, 0, 20, 140], size=rng.choice([1, size]))
    failures, points = rng.choice([0, 0, 0.3]), []

    def extreme(x):
        points.append(x)
        with np.errstate(all="ignore"):
            return (
                np.nan if rng.random() < failures else offset + factor * NOISES[noise][0](f(x / units), rng)
            )

    bounds = (-4 * units * np.ones(size), 4 * units * np.ones(size)) if rng.random() < 0.3 else None
    options = {"bounds": bounds and optimize.Bounds(*bounds), "batch": int(rng.choice([1, 1, 4])), "seed": 0}
    result = jaguar.minimize(extreme, rng.choice([0, 1]) * units * np.ones(size), max_evals=500, **options)
    assert np.isfinite([*points, result.x]).all()
