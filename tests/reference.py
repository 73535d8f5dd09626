"""Dense NumPy transcriptions of the objective and of the paper, which share no code with the package."""

import numpy as np
from scipy import sparse

import jaguar

LOSSES = {
    "logistic": lambda y, z: np.logaddexp(0, -y * z),
    "hinge": lambda y, z: np.maximum(0, 1 - y * z),
    "squared_hinge": lambda y, z: np.maximum(0, 1 - y * z) ** 2,
    "squared_error": lambda y, z: (z - y) ** 2 / 2,
    "poisson": lambda y, z: np.exp(z) - y * z,
    jaguar.Huber(0.7): lambda y, z: np.where(abs(z - y) < 0.7, (z - y) ** 2 / 2, 0.7 * (abs(z - y) - 0.35)),
    jaguar.Pinball(0.3): lambda y, z: np.where(y > z, 0.3 * (y - z), 0.7 * (z - y)),
}
CLASSIFICATION = ("logistic", "hinge", "squared_hinge")


def make_data(loss="logistic", rows=60, features=9, density=0.5, seed=0):
    """A sparse matrix, and targets that suit the loss."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, features)) * (rng.random((rows, features)) < density)
    z = X @ rng.normal(size=features) / np.sqrt(features * density) + 0.3
    if loss in CLASSIFICATION:
        y = np.where(z + rng.normal(size=rows) > 0, 1.0, -1.0)
    elif loss == "poisson":
        y = rng.poisson(np.exp(z / 2)).astype(float)
    else:
        y = z + rng.normal(size=rows) / 2
    return sparse.csr_matrix(X), y


def objective(
    X,
    y,
    loss="logistic",
    alpha=1e-4,
    l1_ratio=0.0,
    penalty_weight=1.0,
    fit_intercept=False,
    sample_weight=None,
):
    X = X.toarray() if sparse.issparse(X) else X

    def f(w):
        coef, intercept = (w[:-1], w[-1]) if fit_intercept else (w, 0.0)
        penalty = np.sum(penalty_weight * (l1_ratio * np.abs(coef) + (1 - l1_ratio) / 2 * coef**2))
        return np.average(LOSSES[loss](y, X @ coef + intercept), weights=sample_weight) + alpha * penalty

    return f


class Recorder:
    """Wraps a function, and keeps each point and value."""

    def __init__(self, f):
        self.f, self.points, self.values = f, [], []

    def __call__(self, x, **keywords):
        self.points.append(x.copy())
        self.values.append(self.f(x, **keywords))
        return self.values[-1]


def drawn_coordinates(seed, d, steps):
    """The coordinates that a seed draws, read off the probes of a function."""
    f = Recorder(np.sum)
    gradient = jaguar.JaguarGradient(f, np.zeros(d), tau=1.0, seed=seed)
    for _ in range(steps):
        gradient(np.zeros(d))
    return [int(np.argmax(point)) for point in f.points[2 * d :: 2]]


def slope(f, x, i, tau):
    e = np.zeros(x.size)
    e[i] = tau
    return (f(x + e) - f(x - e)) / (2 * tau)


def full_sweep(f, x, tau):
    return np.array([slope(f, x, i, tau) for i in range(x.size)])


def frank_wolfe(f, x, lmo, coordinates, tau):
    """Algorithm 3."""
    d, h = x.size, full_sweep(f, x, tau)
    for k, i in enumerate(coordinates):
        h[i] = slope(f, x, i, tau)
        x = x + 4 / (k + 8 * d) * (lmo(h) - x)
    return x, h


def gradient_descent(f, x, gamma, coordinates, tau):
    """Algorithm 4."""
    h = full_sweep(f, x, tau)
    for i in coordinates:
        h[i] = slope(f, x, i, tau)
        x = x - gamma * h
    return x, h


def stochastic_frank_wolfe(f, x, lmo, coordinates, tau, momentum=None):
    """Algorithm 5."""
    d, h = x.size, full_sweep(f, x, tau)
    g = h.copy()
    for k, i in enumerate(coordinates):
        eta = 4 / (k + 8 * d**1.5) ** (2 / 3) if momentum is None else momentum
        fresh = slope(f, x, i, tau)
        rho = h.copy()
        rho[i] += d * (fresh - h[i])
        h[i] = fresh
        g = (1 - eta) * g + eta * rho
        x = x + 4 / (k + 8 * d**1.5) * (lmo(g) - x)
    return x, g
