"""Seeded problems for the losses of several arguments, and their optima by SciPy's densities and SLSQP."""

import numpy as np
from scipy import optimize, special, stats

import jaguar


def _ordinal(y, z, cuts):
    edges = special.expit(np.concatenate([[-np.inf], cuts, [np.inf]]) - z[:, :1])
    return np.log(np.maximum(np.diff(edges)[np.arange(len(y)), y.astype(int)], 1e-300))


def _zero_inflated(y, z, _):
    extra = special.expit(z[:, 1])
    return np.log(extra * (y == 0) + (1 - extra) * stats.poisson.pmf(y, np.exp(z[:, 0])))


def _negative_binomial(y, z, shared):
    dispersion = np.exp(shared[0])
    return stats.nbinom.logpmf(y, 1 / dispersion, 1 / (1 + dispersion * np.exp(z[:, 0])))


def _weibull(y, z, shared):
    law = stats.weibull_min(np.exp(shared[0]), scale=np.exp(z[:, 0]))
    return np.where(y[:, 1] == 1, law.logpdf(y[:, 0]), law.logsf(y[:, 0]))


def _censored(y, z, shared):
    law, (lower, upper) = stats.norm(z[:, 0], np.exp(shared[0])), y.T
    return np.where(lower == upper, law.logpdf(lower), np.log(law.cdf(upper) - law.cdf(lower)))


def spread_and_tail(y, mean, log_scale, log_freedom):
    """A user's loss with two predictors and a shared parameter."""
    return -stats.t.logpdf(y, np.exp(log_freedom), mean, np.exp(log_scale))


# Each row's log-likelihood from y, a column for each predictor, and the shared parameters.
LOG_LIKELIHOODS = {
    "binomial": lambda y, z, _: y * special.log_expit(z[:, 0]) + (1 - y) * special.log_expit(-z[:, 0]),
    "negative_binomial": _negative_binomial,
    "zero_inflated_poisson": _zero_inflated,
    "ordinal": _ordinal,
    "weibull": _weibull,
    "censored_normal": _censored,
    "student": lambda y, z, shared: -spread_and_tail(y, *z.T, *shared),
}
STUDENT = jaguar.Loss(spread_and_tail, predictors=2, shared=1, start={"log_freedom": 1.5})
# Each is the arguments of a fit, and what must not be negative in one predictor's weights and their sizes.
LIMITS = {
    "none": ({}, None),
    "bounds": ({"bounds": (-0.05, 0.2)}, lambda w, _: [w + 0.05, 0.2 - w]),
    "order": ({"constraint": jaguar.Monotone(range(4))}, lambda w, _: np.diff(w[:4])),
    "l1 ball": ({"constraint": jaguar.L1Ball(0.3)}, lambda _, sizes: 0.3 - sizes.sum()),
    "l2 ball": ({"constraint": jaguar.L2Ball(0.2)}, lambda w, _: 0.04 - w @ w),
    "simplex": ({"constraint": jaguar.Simplex(0.5)}, lambda w, _: [*w, w.sum() - 0.5, 0.5 - w.sum()]),
    "l3 ball": ({"constraint": jaguar.LpBall(3, 0.2)}, lambda w, _: 0.008 - (np.abs(w) ** 3).sum()),
}


def save(path, X, y):
    """Several targets stand in their order, with commas between."""
    with path.open("w") as file:
        for row, labels in zip(X.tolist(), y.reshape(len(y), -1).tolist(), strict=True):
            entries = (f"{at}:{value!r}" for at, value in enumerate(row, 1) if value)
            print(",".join(map(repr, labels)), *entries, file=file)
    return jaguar.open_libsvm(path)


def loss_of(name):
    return STUDENT if name == "student" else name


def targets(name, z, rng):
    """Drawn from the model, at these linear predictions."""
    if name == "binomial":
        return rng.binomial(7, special.expit(z)) / 7
    if name == "negative_binomial":
        return rng.poisson(np.exp(z + 1) * rng.gamma(1.5, 1 / 1.5, z.size)).astype(float)
    if name == "zero_inflated_poisson":
        return rng.poisson(np.exp(z + 1.5)) * (rng.random(z.size) > special.expit(z - 1)).astype(float)
    if name == "ordinal":
        return np.digitize(z + rng.logistic(size=z.size), [-1.2, 0, 0.8]).astype(float)
    if name == "weibull":
        time, end = np.exp(z) * rng.weibull(1.7, z.size), rng.exponential(3, z.size)
        return np.column_stack([np.minimum(time, end), time < end])
    if name == "student":
        return z + np.exp(z / 3) * rng.standard_t(3, z.size)
    value, kind = z + rng.normal(size=z.size), rng.integers(4, size=z.size)
    lower = np.where(value < -0.7, -np.inf, np.where(kind == 0, np.floor(value), value))
    upper = np.where(value < -0.7, -0.7, np.where(kind == 0, np.floor(value) + 1, value))
    return np.column_stack([lower, np.where((kind == 1) & (value > 1), np.inf, upper)])


def draw(name, rows=300, features=5, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, features)) * (rng.random((rows, features)) < 0.7)
    return X, targets(name, X @ rng.normal(size=features) / np.sqrt(2 * features), rng)


def parameters(model):
    return np.concatenate([model.coef.ravel(), model.intercept, list(model.shared.values())])


def row_losses(name, X, y, point, predictors, offset=None):
    cut = predictors * X.shape[1]
    z = X @ point[:cut].reshape(predictors, -1).T + point[cut : cut + predictors]
    z[:, 0] += 0 if offset is None else offset
    with np.errstate(all="ignore"):
        return -LOG_LIKELIHOODS[name](y, z, point[cut + predictors :])


def objective(name, X, y, point, predictors, alpha=1e-4, l1_ratio=0.0, sample_weight=None, offset=None):
    w = point[: predictors * X.shape[1]]
    loss = np.average(row_losses(name, X, y, point, predictors, offset), weights=sample_weight)
    return loss + alpha * (l1_ratio * np.abs(w).sum() + (1 - l1_ratio) / 2 * w @ w)


def local_optimum(name, X, y, model, inequalities=None, **settings):
    """The least objective that SLSQP finds from the model. The weights are split by their signs, for L1.

    `inequalities` gives numbers of one predictor's weights and their sizes, none of which may be negative.
    """
    count, cut, start = len(model.coef), model.coef.size, parameters(model)
    threshold = settings.get("alpha", 1e-4) * settings.get("l1_ratio", 0)

    def value(split):
        w, sizes = split[:cut] - split[cut : 2 * cut], split[:cut] + split[cut : 2 * cut]
        found = objective(name, X, y, np.append(w, split[2 * cut :]), count, **settings)
        return found + threshold * (sizes - np.abs(w)).sum() if np.isfinite(found) else 1e9

    def slack(split):
        parts = zip(split[:cut].reshape(count, -1), split[cut : 2 * cut].reshape(count, -1), strict=True)
        return np.concatenate([np.ravel(inequalities(up - down, up + down)) for up, down in parts])

    split = np.concatenate([np.maximum(start[:cut], 0), np.maximum(-start[:cut], 0), start[cut:]])
    return optimize.minimize(
        value,
        split + 0.01,
        method="SLSQP",
        bounds=[(0, None)] * (2 * cut) + [(None, None)] * (start.size - cut),
        constraints=[{"type": "ineq", "fun": slack}] if inequalities else [],
        options={"ftol": 1e-12, "maxiter": 300},
    ).fun
