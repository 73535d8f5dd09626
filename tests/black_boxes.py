"""Functions and settings that the tests of callables share. Worker processes import them from here."""

import zlib

import numpy as np
from reference import Recorder
from scipy.optimize import LinearConstraint

import jaguar

# Each method, with a region that it takes and that holds `START`.
METHODS = {
    "coordinate-newton": {},
    "gradient-descent": {},
    "frank-wolfe": {"constraint": jaguar.L2Ball(2)},
    "stochastic-frank-wolfe": {"constraint": jaguar.Simplex()},
}
START = np.full(4, 0.25)
CENTRE = np.array([0.1, 0.2, 0.3, 0.4])
# What each kind of noise does to a value v, and the size of that.
NOISES = {
    "none": (lambda v, rng: v, lambda v: 0.0),
    "slight": (lambda v, rng: v + 1e-5 * rng.standard_normal(), lambda v: 1e-5),
    "normal": (lambda v, rng: v + 0.3 * rng.standard_normal(), lambda v: 0.3),
    "skewed": (lambda v, rng: v + 0.3 * rng.lognormal(), lambda v: 0.65),
    "cauchy": (lambda v, rng: v + 0.1 * rng.standard_cauchy(), lambda v: 0.3),
    "relative": (lambda v, rng: v * (1 + 0.1 * rng.standard_normal()), lambda v: 0.1 * v),
    "exponential": (lambda v, rng: v * rng.exponential(), lambda v: v),
    "lognormal": (lambda v, rng: v * rng.lognormal(), lambda v: 2 * v),
    "spiky": (lambda v, rng: v + (rng.random() < 0.1) * 50 * rng.standard_normal(), lambda v: 0.0),
    "binary": (lambda v, rng: float(rng.random() < v / (1 + v)), lambda v: (1 + v) ** 2 / 2),
}


class OwnBall:
    def lmo(self, g):
        return -0.51 * g / (np.linalg.norm(g) or 1)


# Each kind of region that holds `START`: its options, and a function that is at least 0 exactly inside it.
REGIONS = {
    "bounds": (
        {"bounds": [(0.25, 0.25), *[(0, 0.3)] * 3]},
        lambda x: np.r_[x[0] - 0.25, 0.25 - x[0], x, 0.3 - x],
    ),
    "simplex": ({"constraint": jaguar.Simplex()}, lambda x: np.r_[x, x.sum() - 1, 1 - x.sum()]),
    "L1": ({"constraint": jaguar.L1Ball()}, lambda x: 1 - (np.indices([2] * 4).reshape(4, -1).T * 2 - 1) @ x),
    "L2": ({"constraint": jaguar.L2Ball(0.51)}, lambda x: 0.51**2 - x @ x),
    "Lp": ({"constraint": jaguar.LpBall(3, 0.4)}, lambda x: 0.4**3 - np.abs(x**3).sum()),
    "own": ({"constraint": OwnBall()}, lambda x: 0.51**2 - x @ x),
    "order": ({"constraint": jaguar.Monotone(range(4))}, np.diff),
    "linear": (
        {"constraint": LinearConstraint([[1, 1, 1, 1], [1, -1, 0, 0]], [1, -0.1], [1, 0])},
        lambda x: np.r_[x.sum() - 1, 1 - x.sum(), x[1] - x[0], x[0] - x[1] + 0.1],
    ),
}


def settings(method, **options):
    return {"method": method, "seed": 0, **METHODS[method], **options}


def bowl(x):
    """Convex, not quadratic and not separable, with the least value 1 at `CENTRE`."""
    shift = x - CENTRE
    return float(np.sqrt(1 + shift @ shift) + (shift[0] + shift[1]) ** 2)


def rough(x):
    """`bowl` with noise that depends on x alone, so that every process sees the same."""
    return bowl(x) + 1e-2 * (zlib.crc32(x.tobytes()) / 2**32 - 0.5)


def sampled(x, seed):
    return bowl(x) + 0.1 * float(np.random.default_rng(seed).standard_normal(x.size) @ x)


def noisy(fun, sigma, seed=0):
    rng = np.random.default_rng(seed)
    return lambda x: fun(x) + sigma * rng.standard_normal()


def failing(fun, call, fail):
    """`fun`, but for one call that runs `fail` first."""
    recorded = Recorder(fun)

    def wrapped(x, **keywords):
        if len(recorded.values) + 1 == call:
            fail()
        return recorded(x, **keywords)

    return wrapped


def assert_same_run(result, expected):
    for name in ("x", "fun", "jac", "tau", "nit", "nfev", "status"):
        np.testing.assert_array_equal(result[name], expected[name], err_msg=name)
