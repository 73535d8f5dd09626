"""Classic small test functions, each with its usual start.

Most are sums of squares from Moré, Garbow and Hillstrom, "Testing unconstrained optimization software".
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Problem(NamedTuple):
    name: str
    fun: Callable
    x0: np.ndarray


PROBLEMS = []


def scalar(*starts):
    """Registers a function once for each start."""

    def register(fun):
        for x0 in starts:
            PROBLEMS.append(Problem(f"{fun.__name__}_{len(x0)}", fun, np.array(x0, dtype=float)))
        return fun

    return register


def squares(*starts):
    """Registers the sum of squares of a function's residuals."""

    def register(residuals):
        def fun(x):
            return float(np.square(residuals(x)).sum())

        fun.__name__ = residuals.__name__
        return scalar(*starts)(fun)

    return register


def count(n):
    return np.arange(1.0, n + 1)


@squares([-1.2, 1], [-1.2, 1] * 5)
def rosenbrock(x):
    return np.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


@squares([0.5, -2])
def freudenstein_roth(x):
    a, b = x
    return [a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b]


@squares([0, 1])
def powell_badly_scaled(x):
    return [1e4 * x[0] * x[1] - 1, np.exp(-x).sum() - 1.0001]


@squares([1, 1])
def brown_badly_scaled(x):
    return [x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2]


@squares([1, 1])
def beale(x):
    return np.array([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** count(3))


@squares([0.3, 0.4])
def jennrich_sampson(x):
    return 2 + 2 * count(10) - np.exp(np.outer(count(10), x)).sum(axis=1)


@squares([-1, 0, 0])
def helical_valley(x):
    turn = (np.arctan2(x[1], x[0]) / (2 * np.pi) + 0.25) % 1 - 0.25
    return [10 * (x[2] - 10 * turn), 10 * (np.hypot(x[0], x[1]) - 1), x[2]]


@squares([1, 1, 1])
def bard(x):
    y = np.array([14, 18, 22, 25, 29, 32, 35, 39, 37, 58, 73, 96, 134, 210, 439]) / 100
    u, v = count(15), 16 - count(15)
    return y - x[0] - u / (v * x[1] + np.minimum(u, v) * x[2])


@squares([0.02, 4000, 250])
def meyer(x):
    y = [
        34780,
        28610,
        23650,
        19630,
        16370,
        13720,
        11540,
        9744,
        8261,
        7030,
        6005,
        5147,
        4427,
        3820,
        3307,
        2872,
    ]
    return x[0] * np.exp(x[1] / (45 + 5 * count(16) + x[2])) - y


@squares([5, 2.5, 0.15])
def gulf(x):
    t = count(20) / 100
    return np.exp(-(np.abs(25 + (-50 * np.log(t)) ** (2 / 3) - x[1]) ** x[2]) / x[0]) - t


@squares([0, 10, 20])
def box(x):
    t = count(10) / 10
    return np.exp(-t * x[0]) - np.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


@squares([3, -1, 0, 1], [3, -1, 0, 1] * 3)
def powell_singular(x):
    a, b, c, d = x.reshape(-1, 4).T
    return [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]


@squares([-3, -1, -3, -1])
def wood(x):
    a, b, c, d = x
    return [10 * (b - a * a), 1 - a, 90**0.5 * (d - c * c), 1 - c, 10**0.5 * (b + d - 2), (b - d) / 10**0.5]


@squares([0.25, 0.39, 0.415, 0.39])
def kowalik_osborne(x):
    y = np.array([1957, 1947, 1735, 1600, 844, 627, 456, 342, 323, 235, 246]) / 1e4
    u = 1 / np.array([0.25, 0.5, 1, 2, 4, 6, 8, 10, 12, 14, 16])
    return y - x[0] * u * (u + x[1]) / (u * (u + x[2]) + x[3])


@squares([25, 5, -5, -1])
def brown_dennis(x):
    t = count(20) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


@squares([1, 2, 1, 1, 1, 1])
def biggs(x):
    def model(p):
        return np.exp(-np.outer(count(13) / 10, p[[0, 1, 4]])) @ (p[[2, 3, 5]] * [1, -1, 1])

    return model(x) - model(np.array([1, 10, 1, 5, 4, 3]))


@squares([0] * 6, [0] * 9)
def watson(x):
    powers = np.vander(count(29) / 29, x.size, increasing=True)
    slope = powers[:, :-1] @ (count(x.size - 1) * x[1:])
    return np.append(slope - (powers @ x) ** 2 - 1, [x[0], x[1] - x[0] ** 2 - 1])


@squares(count(10))
def penalty(x):
    return np.append(1e-5**0.5 * (x - 1), x @ x - 0.25)


@squares(1 - count(10) / 10)
def variably_dimensioned(x):
    total = count(x.size) @ (x - 1)
    return np.append(x - 1, [total, total**2])


@squares([0.1] * 10)
def trigonometric(x):
    return x.size - np.cos(x).sum() + count(x.size) * (1 - np.cos(x)) - np.sin(x)


@squares([0.5] * 7)
def brown_almost_linear(x):
    return np.append(x[:-1] + x.sum() - x.size - 1, x.prod() - 1)


@squares(count(10) / 11 * (count(10) / 11 - 1))
def boundary_value(x):
    h = 1 / (x.size + 1)
    return np.convolve(x, [-1, 2, -1], "same") + h * h * (x + h * count(x.size) + 1) ** 3 / 2


@squares([-1] * 20)
def broyden_tridiagonal(x):
    return np.convolve(x, [-2, 3, -1], "same") - 2 * x * x + 1


@squares(count(8) / 9)
def chebyquad(x):
    integrals = [1 / (1 - k * k) if k % 2 == 0 else 0 for k in range(1, x.size + 1)]
    return np.polynomial.chebyshev.chebvander(2 * x - 1, x.size)[:, 1:].mean(axis=0) - integrals


@squares([0.5] * 5)
def cube(x):
    return np.append(10 * (x[1:] - x[:-1] ** 3), x[0] - 1)


@squares([1] * 10)
def dixon_price(x):
    return np.append(count(x.size)[1:] ** 0.5 * (2 * x[1:] ** 2 - x[:-1]), x[0] - 1)


@squares([1] * 8)
def rotated_ellipsoid(x):
    cosines = np.cos(np.outer(count(x.size) - 0.5, count(x.size) - 0.5) * np.pi / x.size)
    return np.logspace(0, 3, x.size) * (cosines @ x)


@squares([0, 0])
def himmelblau(x):
    return [x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7]


@scalar([-1.5, 1.5])
def six_hump_camel(x):
    a, b = x
    return (4 - 2.1 * a * a + a**4 / 3) * a * a + a * b + 4 * (b * b - 1) * b * b


@scalar([0.5] * 6)
def styblinski_tang(x):
    return float((x**4 - 16 * x * x + 5 * x).sum() / 2)


@scalar([1] * 8)
def different_powers(x):
    return float((np.abs(np.cumsum(x)) ** np.linspace(2, 6, x.size)).sum())


@scalar([3, -2, 4, 1, -5])
def pseudo_huber(x):
    return float(np.hypot(0.1, np.cumsum(x) - count(x.size)).sum())
