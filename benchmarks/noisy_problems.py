"""Noisy functions of many variables: networks, quantum circuits, control policies and portfolios.

Each takes points as rows, with one sample for each row, so that many runs of a peer can advance together.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import linalg, optimize
from sklearn.datasets import load_digits, make_classification

import jaguar


class Problem(ABC):
    """`width` and `distance` are what a user who knows the problem would tell a peer: a good τ, and how far
    a coordinate has to go."""

    constraint = None
    two_point = False
    least = 0.0

    @abstractmethod
    def samples(self, rng, count):
        """What is random in a call, for so many calls."""

    @abstractmethod
    def values(self, points, samples): ...

    @abstractmethod
    def exact(self, x): ...

    def project(self, points):
        return points

    def error(self, x):
        value = self.exact(x)
        return (value - self.least) / (self.exact(self.x0) - self.least) if np.isfinite(value) else np.inf


class Network(Problem):
    """The cross-entropy of a classifier with one hidden layer, on a mini-batch."""

    def __init__(self, X, y, hidden, activation, batch, scale, two_point):
        self.X, self.y, self.activation, self.batch = np.c_[X, np.ones(y.size)], y, activation, batch
        self.shapes = (self.X.shape[1], hidden), (hidden + 1, y.max() + 1)
        self.x0 = scale * np.random.default_rng(0).normal(size=sum(map(np.prod, self.shapes)))
        self.two_point, self.width, self.distance = two_point, scale / (3 if two_point else 1), 2 * scale

    def samples(self, rng, count):
        return rng.integers(self.y.size, size=(count, self.batch))

    def values(self, points, samples):
        split = self.shapes[0][0] * self.shapes[0][1]
        first = points[:, :split].reshape(-1, *self.shapes[0])
        second = points[:, split:].reshape(-1, *self.shapes[1])
        logits = self.activation(self.X[samples] @ first) @ second[:, :-1] + second[:, -1:]
        logits -= logits.max(axis=2, keepdims=True)
        chosen = np.take_along_axis(logits, self.y[samples][:, :, None], axis=2)[:, :, 0]
        return (np.log(np.exp(logits).sum(axis=2)) - chosen).mean(axis=1)

    def exact(self, x):
        return self.values(x[None], np.arange(self.y.size)[None])[0]


class Circuit(Problem):
    """The energy of an Ising chain in a transverse field, after layers of Y rotations and CZ gates.

    The couplings and the field are each measured with `shots` shots, whose mean is taken to be normal.
    """

    width, distance = 0.3, 1.0

    def __init__(self, couplings, field, layers, shots, spread):
        self.qubits, self.shots = len(couplings) + 1, shots
        spins = 1 - 2 * (np.arange(2**self.qubits)[:, None] >> np.arange(self.qubits) & 1)
        self.in_z, self.in_x = -(spins[:, 1:] * spins[:, :-1]) @ couplings, -field * spins.sum(axis=1)
        self.entangle = np.where((spins[:, 1:] + spins[:, :-1] == -2).sum(axis=1) % 2, -1.0, 1.0)
        self.hadamard = linalg.hadamard(len(spins)) / len(spins) ** 0.5
        self.least = linalg.eigvalsh(np.diag(self.in_z) + self.hadamard * self.in_x @ self.hadamard)[0]
        self.x0 = spread * np.random.default_rng(0).uniform(-1, 1, layers * self.qubits)
        # Y rotations are diagonal in the basis of Y's eigenvectors.
        self.spins, self.to_y = spins, np.ones((1, 1))
        for _ in range(self.qubits):
            self.to_y = np.kron(self.to_y, np.array([[1, 1], [1j, -1j]]) / 2**0.5)

    def samples(self, rng, count):
        return rng.normal(size=count)

    def values(self, points, samples):
        phases = np.exp(0.5j * points.reshape(len(points), -1, self.qubits) @ self.spins.T)
        state = np.eye(len(self.spins))[:1]
        for layer in range(phases.shape[1]):
            state = ((state * self.entangle) @ self.to_y * phases[:, layer] @ self.to_y.conj().T).real
        mean = variance = 0.0
        for chances, energies in ((state**2, self.in_z), ((state @ self.hadamard) ** 2, self.in_x)):
            mean, variance = (
                mean + chances @ energies,
                variance + chances @ energies**2 - (chances @ energies) ** 2,
            )
        return mean + np.sqrt(np.abs(variance) / self.shots) * samples

    def exact(self, x):
        return self.values(x[None], 0.0)[0]


class Policy(Problem):
    """The mean quadratic cost of one rollout of a linear system, under the linear feedback u = Kz."""

    def __init__(self, states, inputs, radius, strength, disturbance, steps, two_point):
        rng = np.random.default_rng(states)
        self.A, self.B = rng.normal(size=(states, states)), strength * rng.normal(size=(states, inputs))
        self.A *= radius / np.abs(linalg.eigvals(self.A)).max()
        self.deviations = np.append(1.0, np.full(steps - 1, disturbance))
        self.x0, self.two_point = np.zeros(states * inputs), two_point
        self.width, self.distance = 0.02 / strength, 0.05 / strength

    def samples(self, rng, count):
        return self.deviations[:, None] * rng.normal(size=(count, self.deviations.size, len(self.A)))

    def values(self, points, samples):
        gains = points.reshape(len(points), -1, len(self.A))
        closed, states = self.A + self.B @ gains, samples[..., None].copy()
        for step in range(1, self.deviations.size):
            states[:, step] += closed @ states[:, step - 1]
        inputs = gains[:, None] @ states
        return (
            np.square(states).sum(axis=(1, 2, 3)) + np.square(inputs).sum(axis=(1, 2, 3)) / 10
        ) / states.shape[1]

    def exact(self, x):
        gain, identity = x.reshape(-1, len(self.A)), np.eye(len(self.A))
        closed, covariance, total = self.A + self.B @ gain, 0 * identity, 0 * identity
        for deviation in self.deviations:
            covariance = closed @ covariance @ closed.T + deviation**2 * identity
            total += covariance
        return np.sum((identity + gain.T @ gain / 10) * total) / self.deviations.size

    @cached_property
    def least(self):
        return np.exp(optimize.minimize(lambda x: np.log(self.exact(x)), self.x0).fun)


class Portfolio(Problem):
    """Risk less return on the simplex, in a factor model, with additive normal noise."""

    constraint = jaguar.Simplex()

    def __init__(self, size, factors, aversion, noise):
        rng = np.random.default_rng(size)
        self.loadings = aversion**0.5 * 0.2 * (rng.normal(size=(size, factors)) + np.eye(1, factors))
        self.variances, self.returns = aversion * rng.uniform(0.05, 0.3, size), 0.05 * rng.normal(size=size)
        self.x0, self.noise, self.width, self.distance = np.full(size, 1 / size), noise, 0.05, 0.1 / size**0.5

    def samples(self, rng, count):
        return self.noise * rng.normal(size=count)

    def values(self, points, samples):
        risk = np.square(points @ self.loadings).sum(axis=1) + np.square(points) @ self.variances
        return risk - points @ self.returns + samples

    def exact(self, x):
        return self.values(x[None], 0.0)[0]

    def project(self, points):
        levels = (np.sort(points)[:, ::-1].cumsum(axis=1) - 1) / np.arange(1, self.x0.size + 1)
        return np.maximum(points - levels.max(axis=1, keepdims=True), 0)

    @cached_property
    def least(self):
        """By accelerated projected descent on true gradients."""
        x = ahead = self.x0
        step = 0.5 / (np.linalg.norm(self.loadings, 2) ** 2 + self.variances.max())
        for k in range(3000):
            gradient = 2 * (self.loadings @ (ahead @ self.loadings) + self.variances * ahead) - self.returns
            before, x = x, self.project(ahead[None] - step * gradient)[0]
            ahead = x + k / (k + 3) * (x - before)
        return self.exact(x)


def digits_network(two_point):
    X, y = load_digits(return_X_y=True)
    return Network(X / 16, y, 16, np.tanh, 64, 0.1, two_point)


def clusters_network(two_point):
    X, y = make_classification(2000, 20, n_informative=8, n_classes=4, class_sep=2, random_state=0)
    return Network(X / X.std(), y, 12, lambda z: np.maximum(z, 0), 32, 0.2, two_point)


# The method's constants were chosen on problems like the first, and the second were not looked at for that.
PROBLEMS = {
    "tuning": {
        "Network, one-point": lambda: digits_network(False),
        "Network, two-point": lambda: digits_network(True),
        "Circuit": lambda: Circuit(np.ones(4), 1.0, 4, 100, np.pi),
        "Policy, one-point": lambda: Policy(8, 4, 0.95, 0.3, 0.3, 30, False),
        "Policy, two-point": lambda: Policy(8, 4, 0.95, 0.3, 0.3, 30, True),
        "Simplex": lambda: Portfolio(500, 5, 1, 0.01),
    },
    "reporting": {
        "Network, one-point": lambda: clusters_network(False),
        "Network, two-point": lambda: clusters_network(True),
        "Circuit": lambda: Circuit(np.array([1.5, -0.7, 1.0]), 0.8, 7, 50, 1.5),
        "Policy, one-point": lambda: Policy(12, 3, 0.9, 0.5, 0.6, 20, False),
        "Policy, two-point": lambda: Policy(12, 3, 0.9, 0.5, 0.6, 20, True),
        "Simplex": lambda: Portfolio(600, 8, 10, 0.02),
        "Simplex, light noise": lambda: Portfolio(2000, 3, 3, 0.003),
    },
}
