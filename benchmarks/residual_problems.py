"""Least-squares problems: calibrations of ODEs, fits of curves, and systems of equations.

Each function returns the residuals and a start. A fit's residuals are in units of its data's error, so their
sum of squares is χ². Its start is the truth times log-normal factors.
"""

import warnings
from functools import partial

import numpy as np
from scipy.integrate import odeint


def _fit(model, truth, rng, spread=0.5):
    """Data with an error of 2% of the largest value in each column."""
    truth = np.array(truth, dtype=float)
    clean = model(truth)
    error = 0.02 * np.abs(clean).max(axis=0)
    data = clean + error * rng.standard_normal(clean.shape)

    def residuals(x):
        with np.errstate(all="ignore"):
            return ((model(x) - data) / error).ravel()

    return residuals, truth * np.exp(spread * rng.standard_normal(truth.size)), truth


def _solve(rates_of_change, first, times, x):
    """The states at the times after the first, or NaN if the integration fails."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            states, report = odeint(
                lambda y, t, *x: rates_of_change(*y.tolist(), *x),
                first,
                times,
                tuple(x.tolist()),
                full_output=True,
            )
        except ArithmeticError:
            report = {"message": ""}
    return states[1:] if "successful" in report["message"] else np.full((len(times) - 1, len(first)), np.nan)


def predator_and_prey(rng):
    def change(hares, lynxes, birth, predation, death, growth):
        return hares * (birth - predation * lynxes), lynxes * (growth * hares - death)

    model = partial(_solve, change, [30, 4], np.linspace(0, 12, 21))
    return _fit(model, [0.55, 0.028, 0.84, 0.026], rng, 0.3)


def isomerisation(rng):
    def change(a, b, c, d, e, k1, k2, k3, k4, k5):
        return -(k1 + k2) * a, k1 * a, k2 * a - (k3 + k4) * c + k5 * e, k3 * c, k4 * c - k5 * e

    model = partial(_solve, change, [100, 0, 0, 0, 0], np.linspace(0, 36_000, 11))
    return _fit(model, [5.9e-5, 3e-5, 2e-5, 2.7e-4, 4e-5], rng, 1.0)


def gene_expression(rng):
    """Nine rates, from 0.004 to 300."""

    def change(rna, protein, dimer, product, made, half, decay, read, lost, bind, split, turnover, cleared):
        binding = bind * protein * protein - split * dimer
        return (
            made / (1 + dimer / half) - decay * rna,
            read * rna - lost * protein - 2 * binding,
            binding,
            turnover * dimer - cleared * product,
        )

    model = partial(_solve, change, [0, 0, 0, 0], np.linspace(0, 40, 16))
    return _fit(model, [2, 40, 0.3, 12, 0.15, 0.004, 0.8, 300, 0.5], rng)


def epidemic(rng):
    def change(well, exposed, ill, treated, contact, onset, recovery, admission, release, waning):
        infections = contact * well * ill
        return (
            waning * (1e6 - well - exposed - ill - treated) - infections,
            infections - onset * exposed,
            onset * exposed - (recovery + admission) * ill,
            admission * ill - release * treated,
        )

    model = partial(_solve, change, [995_000, 4000, 1000, 0], np.linspace(0, 120, 21))
    return _fit(model, [5e-7, 0.25, 0.14, 0.006, 0.08, 0.004], rng, 0.4)


def decays(rng):
    t = np.linspace(0, 320, 33)
    return _fit(
        lambda x: x[0] + x[1] * np.exp(-x[3] * t) + x[2] * np.exp(-x[4] * t), [0.4, 2, -1.5, 0.008, 0.04], rng
    )


def peaks(rng):
    t = np.linspace(0, 100, 80)[:, None]

    def model(x):
        return x[9] + (x[:3] * np.exp(-(((t - x[3:6]) / x[6:9]) ** 2))).sum(axis=1)

    return _fit(
        model, [900, 400, 650, 25, 50, 72, 7, 9, 6, 50], rng, np.repeat([0.4, 0.06, 0.3, 0.5], 3)[:10]
    )


def rosenbrock(rng):
    def residuals(x):
        return np.concatenate([100 * (x[1:] - x[:-1] ** 2), 10 * (1 - x[:-1])])

    return residuals, 0.5 * rng.standard_normal(8), np.ones(8)


def network(rng):
    """A 3-4-1 tanh network, from small random weights."""
    inputs = rng.standard_normal((100, 3))

    def model(x):
        return np.tanh(inputs @ x[:12].reshape(3, 4) + x[12:16]) @ x[16:]

    residuals, _, truth = _fit(model, 0.7 * rng.standard_normal(20), rng)
    return residuals, 0.3 * rng.standard_normal(20), truth


def stiff_reactions(rng):
    def change(a, b, c, slow, fast, middle):
        return middle * b * c - slow * a, slow * a - middle * b * c - fast * b * b, fast * b * b

    model = partial(_solve, change, [1, 0, 0], np.append(0, np.geomspace(1e-3, 100, 12)))
    return _fit(model, [0.04, 3e7, 1e4], rng, 1.0)


def drug(rng):
    def change(gut, blood, tissue, effect, uptake, most, half, out, back, made, lost, potency):
        exchange = out * blood - back * tissue
        return (
            -uptake * gut,
            uptake * gut - most * blood / (half + blood) - exchange,
            exchange,
            made / (1 + blood / potency) - lost * effect,
        )

    model = partial(_solve, change, [500, 0, 0, 0.1], np.append(0, np.geomspace(0.2, 48, 14)))
    return _fit(model, [1.2, 40, 120, 0.4, 0.1, 0.02, 0.2, 30], rng)


def virus(rng):
    def change(cells, infected, free, supply, death, infection, lysis, burst, clearance):
        new = infection * cells * free
        return supply - death * cells - new, new - lysis * infected, burst * infected - clearance * free

    model = partial(_solve, change, [1000, 10, 1000], np.linspace(0, 30, 21))
    return _fit(model, [20, 0.02, 2.4e-5, 0.4, 300, 3], rng, 0.4)


def signalling(rng):
    """A cascade with feedback and twelve rates, from 0.002 to 200."""

    def change(a, b, c, d, *k):
        return (
            k[0] * (100 - a) / (1 + d / k[1]) - k[2] * a,
            k[3] * a * (300 - b) - k[4] * b / (k[5] + b),
            k[6] * b * (1 - c) - k[7] * c,
            k[8] * c * c / (k[9] + c * c) - k[10] * d + k[11],
        )

    model = partial(_solve, change, [0, 0, 0, 0], np.linspace(0, 30, 21))
    return _fit(model, [0.3, 200, 0.5, 0.004, 40, 80, 0.002, 0.25, 150, 0.2, 0.2, 5], rng)


def neuron(rng):
    def change(voltage, recovery, a, b, c):
        return c * (voltage - voltage**3 / 3 + recovery), (a - voltage - b * recovery) / c

    return _fit(partial(_solve, change, [-1, 1], np.linspace(0, 10, 26)), [0.2, 0.2, 3], rng)


def ringing(rng):
    t = np.linspace(0, 0.01, 60)

    def model(x):
        return x[0] * np.exp(-x[1] * t) * np.sin(x[2] * t + x[3]) + x[4] + x[5] * t

    return _fit(model, [5e-3, 250, 1800, 0.7, 1e-3, 0.2], rng, np.array([0.7, 0.5, 0.12, 0.5, 0.7, 0.7]))


def ranging(rng):
    """Eight places in the plane, from their distances to each other and to four known ones."""
    known, (first, second) = 50.0 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]), np.triu_indices(12, 1)

    def model(x):
        places = np.vstack([x.reshape(-1, 2), known])
        return np.linalg.norm(places[first] - places[second], axis=1)

    residuals, _, truth = _fit(model, rng.uniform(-40, 40, 16), rng)
    return residuals, truth + 15 * rng.standard_normal(16), truth


def boundary_value(rng):
    """u″ + 3 exp(u) = 0 on 30 nodes, from zero."""

    def residuals(u):
        return 3000 * (np.diff(u, 2, prepend=0, append=0) + 3 * np.exp(np.minimum(u, 50)) / 31**2)

    return residuals, np.zeros(30), np.zeros(30)


TUNING = [predator_and_prey, isomerisation, gene_expression, epidemic, decays, peaks, rosenbrock, network]
HELD_OUT = [stiff_reactions, drug, virus, signalling, neuron, ringing, ranging, boundary_value]
