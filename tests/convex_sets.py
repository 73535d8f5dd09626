"""Sets for the tests and benchmarks of constraints, and an independent description of each."""

import numpy as np
from scipy.optimize import LinearConstraint


class Ordered:
    """Rising coordinates from -radius to radius."""

    def __init__(self, radius=1.0):
        self.radius = radius

    def lmo(self, g):
        tails = np.append(np.cumsum(g[::-1])[::-1], 0.0)
        return np.where(np.arange(g.size) >= tails.argmin(), self.radius, -self.radius)

    def miss(self, x):
        return max(-np.diff(x).min(), np.abs(x).max() - self.radius)


class KSparse:
    """Mixtures of the vectors that have k entries of ±radius."""

    def __init__(self, k, radius=1.0):
        self.k, self.radius = k, radius

    def lmo(self, g):
        s, largest = np.zeros(g.size), np.argpartition(-np.abs(g), self.k - 1)[: self.k]
        s[largest] = -self.radius * np.sign(g[largest])
        return s

    def miss(self, x):
        return max(np.abs(x).max() - self.radius, np.abs(x).sum() - self.k * self.radius)


class KOfThem:
    """Mixtures of the vectors that have k ones. The set is flat."""

    def __init__(self, k):
        self.k = k

    def lmo(self, g):
        return np.isin(np.arange(g.size), np.argsort(g)[: self.k]).astype(float)

    def miss(self, x):
        return max(-x.min(), x.max() - 1, abs(x.sum() - self.k))


def random_rows(count, size, rng, equalities=0, density=1.0):
    """Constraints of all three kinds around a random point, and that point."""
    A = rng.normal(size=(count, size)) * (rng.random((count, size)) < density)
    inside = 0.1 * rng.normal(size=size)
    lower, upper = A @ inside - 0.3 * rng.random(count), A @ inside + 0.3 * rng.random(count)
    lower[1::3], upper[2::3] = -np.inf, np.inf
    lower[:equalities] = upper[:equalities] = A[:equalities] @ inside
    return LinearConstraint(A, lower, upper), inside


def smooth_function(size, rng, condition=100.0):
    """A convex function that is no quadratic, with its gradient. Its free minimum is far from 0."""
    turn = np.linalg.qr(rng.normal(size=(size, size)))[0]
    root, target = np.geomspace(1, condition, size)[:, None] ** 0.5 * turn, rng.normal(size=size)

    def value(x):
        z = root @ (x - target) / condition**0.5
        return float(z @ z / 2 + np.logaddexp(z, -z).sum() + np.logaddexp(0, x - target).mean())

    def gradient(x):
        z = root @ (x - target) / condition**0.5
        return root.T @ (z + np.tanh(z)) / condition**0.5 + 1 / (1 + np.exp(target - x)) / size

    return value, gradient
