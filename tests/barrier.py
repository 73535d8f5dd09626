"""Optima of small dense problems by a barrier method with analytic derivatives. It uses none of jaguar.

Each abs(u) is smoothed to hypot(u, mu) and each limit gets a logarithmic barrier, for a falling mu. Newton's
steps come from a least-squares solver, and go to the minimum on their line, so no scale slows them.
"""

import numpy as np
from scipy import special

import jaguar


def _absolute(u, mu):
    size = np.hypot(u, mu)
    return size, u / size, (mu / size) ** 2 / size


def _two_lines(u, low, high, mu):
    """Written so that the flatter side keeps its digits."""
    size, _, curvature = _absolute(u, mu)
    rest = np.where(size > 0, mu * mu / (size + np.abs(u)), 0) * (high - low) / 2
    slope = np.where(u > 0, high, low)
    return slope * u + rest, slope - np.where(u > 0, 1, -1) * rest / size, curvature * (high - low) / 2


def _logistic(y, z, _):
    against = special.expit(np.asarray(-y * z, float))
    return np.logaddexp(0, -y * z), -y * against, against * special.expit(np.asarray(y * z, float))


def _hinge(y, z, mu):
    value, slope, curvature = _two_lines(1 - y * z, 0, 1, mu)
    return value, -y * slope, curvature


def _huber(y, z, mu):
    slope = np.clip(z - y, -0.7, 0.7)
    return slope * (z - y - slope / 2), slope, np.where(np.abs(z - y) <= 0.7, 1, mu / (1 + (z - y) ** 2))


def _tweedie(y, z, _):
    rising, falling = np.exp(z / 2), np.where(y > 0, y * np.exp(-z / 2), 0)
    return 2 * (rising + falling), rising - falling, (rising + falling) / 2


# Each gives the values, slopes and curvatures.
LOSSES = {
    "logistic": _logistic,
    "hinge": _hinge,
    "squared_hinge": lambda y, z, _: ((u := np.maximum(1 - y * z, 0)) ** 2, -2 * y * u, 2.0 * (u > 0)),
    "squared_error": lambda y, z, _: ((z - y) ** 2 / 2, z - y, np.ones(z.size)),
    "poisson": lambda y, z, _: ((mean := np.exp(z)) - y * z, mean - y, mean),
    "gamma": lambda y, z, _: (z + (ratio := y * np.exp(-z)), 1 - ratio, ratio),
    jaguar.Tweedie(1.5): _tweedie,
    jaguar.Huber(0.7): _huber,
    jaguar.Pinball(0.3): lambda y, z, mu: _two_lines(z - y, -0.3, 0.7, mu),
}


def barrier_optimum(problem, offset=0.0):
    """A feasible point within about 1e-12 of the optimum of an `awkward.Awkward` problem."""
    d, shape = problem.X.shape[1], problem.constraint
    weights = np.ones(problem.y.size) if problem.sample_weight is None else problem.sample_weight
    kept = weights > 0
    A = np.c_[problem.X, np.ones((kept.size, int(problem.fit_intercept)))][kept]
    y, shares, offset = problem.y[kept], weights[kept] / weights.sum(), (offset + np.zeros(kept.size))[kept]
    is_simplex = isinstance(shape, jaguar.Simplex)
    lower, upper = (0.0, np.inf) if is_simplex else problem.bounds or (-np.inf, np.inf)
    sizes = np.abs(problem.X[kept]).max(axis=0) + 1

    def terms(w, mu):
        """Each row of the stacked matrix has a slope and a curvature. None outside the region."""
        v, rows = w[:d], [A, np.eye(d, w.size)]
        if not ((lower < v) & (v < upper)).all():
            return None
        _, slopes, curvatures = LOSSES[problem.loss](y, A @ w + offset, mu)
        absolute, signs, bends = _absolute(v, mu / 100 / sizes)
        l1, l2 = problem.alpha * problem.l1_ratio, problem.alpha * (1 - problem.l1_ratio)
        own_slopes = l1 * signs + l2 * v - mu / (v - lower) + mu / (upper - v)
        own_curvatures = l1 * bends + l2 + mu / (v - lower) ** 2 + mu / (upper - v) ** 2
        last = []
        if shape is not None and not is_simplex:
            is_round = isinstance(shape, jaguar.L2Ball)
            room = (shape.radius**2 - v @ v) / 2 if is_round else shape.radius - absolute.sum()
            if not room > 0:
                return None
            rows.append(np.append(v if is_round else signs, np.zeros(w.size - d))[np.newaxis])
            own_curvatures, last = own_curvatures + mu / room * (1 if is_round else bends), [1 / room]
        all_slopes = np.concatenate([shares * slopes, own_slopes, mu * np.array(last)])
        return rows, all_slopes, np.concatenate([shares * curvatures, own_curvatures, mu * np.square(last)])

    def slope_along(w, step, mu):
        found = terms(w, mu)
        slope = np.inf if found is None else found[1] @ np.concatenate([rows @ step for rows in found[0]])
        return slope if np.isfinite(slope) else np.inf

    w = np.zeros(A.shape[1])
    w[:d] = 1e-3 / sizes if lower == 0 else 0
    if is_simplex:
        w[:d] = sizes**-2 / (sizes**-2).sum() * shape.total
    if problem.fit_intercept:
        w[-1] = -(A @ w + offset).max()
    with np.errstate(all="ignore"):
        for mu in 10.0 ** np.arange(-1, -14, -1):
            for _ in range(60):
                if (found := terms(w, mu)) is None:
                    break
                step, decrement = _newton_step(*found, np.argmax(w[:d]) if is_simplex else None, d)
                if not decrement > 0:
                    break
                length = _line_minimum(
                    lambda t, w=w, step=step, mu=mu: slope_along(w + t * step, step, mu), decrement
                )
                w, change = w + length * step, length * np.abs(A @ step) / (1 + np.abs(A @ w))
                if length * decrement < mu / 100 and change.max() < 1e-2:
                    break
    return w


def _newton_step(rows, slopes, curvatures, pivot, d):
    """On a simplex, the `pivot` makes up for the other features."""
    matrix = np.concatenate(rows)
    basis = np.eye(matrix.shape[1])
    if pivot is not None:
        basis[pivot, :d] = -1
        basis = np.delete(basis, pivot, axis=1)
    matrix = matrix @ basis
    weighted = np.sqrt(curvatures)[:, np.newaxis] * matrix
    if not np.isfinite(weighted).all():
        return None, 0.0
    norms = np.linalg.norm(weighted, axis=0) + 1e-100
    _, values, vectors = np.linalg.svd(weighted / norms, full_matrices=False)
    pulls = vectors @ (slopes @ matrix / norms) / np.maximum(values, 1e-13)
    return -basis @ (vectors.T @ (pulls / np.maximum(values, 1e-13)) / norms), pulls @ pulls


def _line_minimum(slope_at, first):
    """By bisection on the slope's sign, in the logarithm while the ends are far apart."""
    low, high, t = 0.0, np.inf, 1.0
    for _ in range(100):
        slope = slope_at(t)
        if abs(slope) < first / 10:
            return t
        low, high = (t, high) if slope < 0 else (low, t)
        t = 4 * low if high == np.inf else high / 8 if low == 0 else np.sqrt(low * high)
        if not low < t < high or t > 1e12:
            break
    return low
