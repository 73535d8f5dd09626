"""Sets for the tests and benchmarks of constraints, and an independent description of each."""

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint

import jaguar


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


def limits_of(constraint, bounds, size):
    """The set as lower <= A @ [w, abs(w)] <= upper, and a ball (p, radius) or None."""
    axes, absolute = np.eye(size, 2 * size), np.repeat([0.0, 1.0], size)
    parts = constraint if isinstance(constraint, list) else [constraint]
    blocks, ball = [(axes[:0], 0, 0)], None
    for part in [*parts, jaguar.Box(*bounds) if isinstance(bounds, tuple) else bounds]:
        match part:
            case LinearConstraint():
                blocks.append((sparse.csr_matrix(part.A) @ axes, part.lb, part.ub))
            case jaguar.Monotone(indices, increasing):
                blocks.append((np.diff(axes[list(indices)], axis=0) * (1 if increasing else -1), 0, np.inf))
            case jaguar.Box(lower, upper):
                blocks.append((axes, -np.inf if lower is None else lower, np.inf if upper is None else upper))
            case jaguar.Simplex(total) | KOfThem(k=total):
                most = 1 if isinstance(part, KOfThem) else np.inf
                blocks += [(axes, 0, most), (axes.sum(axis=0), total, total)]
            case jaguar.L1Ball(radius):
                blocks.append((absolute, -np.inf, radius))
            case jaguar.L2Ball() | jaguar.LpBall():
                ball = getattr(part, "p", 2), part.radius
            case Ordered(radius=radius):
                blocks += [(np.diff(axes, axis=0), 0, np.inf), (axes, -radius, radius)]
            case KSparse(k=k, radius=radius):
                blocks += [(axes, -radius, radius), (absolute, -np.inf, k * radius)]
            case _:
                assert part is None
    blocks = [(A := np.atleast_2d(rows), *(np.zeros(len(A)) + end for end in ends)) for rows, *ends in blocks]
    return *(np.concatenate(part) for part in zip(*blocks, strict=True)), ball


def miss(w, constraint, bounds=None):
    """How far w is outside, as a share of each row's terms. Bounds and orders must hold exactly."""
    parts = constraint if isinstance(constraint, list) else [constraint]
    exact = [part for part in parts if isinstance(part, jaguar.Monotone | jaguar.Box)]
    A, lower, upper, _ = limits_of(exact, bounds, w.size)
    both = np.append(w, np.abs(w))
    if not ((lower <= A @ both) & (A @ both <= upper)).all():
        return np.inf
    A, lower, upper, ball = limits_of(constraint, None, w.size)
    terms = np.abs(A) @ np.abs(both) + np.abs(A).max(axis=1)
    misses = np.maximum(lower - A @ both, A @ both - upper) / np.where(terms, terms, 1)
    return max(misses.max(initial=0), np.linalg.norm(w, ball[0]) / ball[1] - 1 if ball else 0)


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
