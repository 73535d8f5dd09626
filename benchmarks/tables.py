"""Fits from a pandas frame beside glum's, to the same optimum: time, and extra memory."""

import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import argument_parser, best_time, print_table
from glum import GeneralizedLinearRegressor

import jaguar

# A fit has reached the optimum when this share of the null model's excess is left.
ACCURACY = 1e-4
SIZES = {
    "15 factors": [2, 2, 3, 3, 4, 5, 6, 8, 10, 12, 16, 20, 25, 40, 60],
    "20 factors": [2, 2, 2, 3, 3, 4, 4, 5, 6, 7, 8, 10, 12, 15, 22, 26, 35, 50, 80, 600],
}
CASES = [
    ("15 factors", "poisson", 1e-4, 0.0),
    ("15 factors", "poisson", 0.0, 0.0),
    ("15 factors", "logistic", 1e-4, 1.0),
    ("20 factors", "poisson", 1e-4, 0.0),
    ("20 factors", "gamma", 1e-4, 0.0),
    ("20 factors", "poisson", 1e-4, 0.5),
    ("bemtpl97", "poisson", 1e-4, 0.0),
]


def generated(rows, sizes, loss, numbers=3):
    """Levels follow Zipf's law, and each column depends on the one before."""
    rng, columns, z, draw = np.random.default_rng(0), {}, np.zeros(rows), np.zeros(rows)
    for at, size in enumerate(sizes):
        draw = np.where(rng.random(rows) < 0.3 * bool(at), draw, rng.random(rows))
        shares = np.cumsum(1 / np.arange(1, size + 1))
        codes = np.searchsorted(shares, draw * shares[-1])
        columns[f"factor {at}"] = pd.Categorical.from_codes(codes, [f"level {k:03}" for k in range(size)])
        z += rng.normal(0, 0.15, size)[codes]
    for at in range(numbers):
        columns[f"number {at}"] = rng.normal(at, 1, rows)
        z += 0.1 * columns[f"number {at}"]
    mean = np.exp(z - z.mean() - 1)
    if loss == "logistic":
        return pd.DataFrame(columns), (rng.random(rows) < mean / (1 + mean)).astype(float)
    return pd.DataFrame(columns), rng.poisson(mean).astype(float) if loss == "poisson" else rng.gamma(
        2, mean / 2
    )


def from_one_hot(path):
    """A LIBSVM file whose rows have one entry for each factor."""
    X, y = jaguar.load_libsvm(path)
    return pd.DataFrame(X.indices.reshape(len(y), -1)).add_prefix("factor ").astype("category"), y


def by_jaguar(frame, y, loss, alpha, l1_ratio, tol, jobs):
    model = jaguar.fit(frame, y, loss, alpha=alpha, l1_ratio=l1_ratio, tol=tol, n_jobs=jobs)
    return model.coef[0], model.decision_function


def by_glum(frame, y, loss, alpha, l1_ratio, tol):
    family = "binomial" if loss == "logistic" else loss
    options = {"alpha": alpha, "l1_ratio": l1_ratio, "gradient_tol": tol, "drop_first": not alpha}
    model = GeneralizedLinearRegressor(family=family, **options).fit(frame, y)
    return model.coef_, model.linear_predictor


def objective(frame, y, loss, alpha, l1_ratio, w, predictor):
    z = predictor(frame)
    losses = (
        y * np.exp(-z) + z
        if loss == "gamma"
        else (np.exp(z) if loss == "poisson" else np.logaddexp(0, z)) - y * z
    )
    return losses.mean() + alpha * (l1_ratio * np.abs(w).sum() + (1 - l1_ratio) / 2 * w @ w)


def peak_megabytes(action):
    """Of what Python and NumPy allocate."""
    tracemalloc.start()
    action()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def race(folder, rows, jobs, name, loss, alpha, l1_ratio):
    """jaguar has its default tolerance, and glum the loosest that reaches the optimum."""
    frame, y = (
        generated(rows, SIZES[name], loss) if name in SIZES else from_one_hot(folder / f"{name}.svm.bz2")
    )
    problem = frame, y, loss, alpha, l1_ratio
    least = objective(*problem, *by_jaguar(*problem, 1e-9, jobs))
    constant = np.log(y.mean() / (1 - y.mean()) if loss == "logistic" else y.mean())
    limit = least + ACCURACY * (objective(*problem, np.zeros(1), lambda _: np.full(len(y), constant)) - least)
    ours = partial(by_jaguar, *problem, None, jobs)
    if objective(*problem, *ours()) > limit:
        raise SystemExit(f"jaguar fell short on {name}, {loss}")
    for tol in 10.0 ** -np.arange(2, 8):
        if objective(*problem, *(theirs := partial(by_glum, *problem, tol))()) <= limit:
            break
    else:
        raise SystemExit(f"glum fell short on {name}, {loss}")
    mine, glums, one_hot = best_time(ours), best_time(theirs, 2), (12 * frame.size + 4 * len(y)) / 1e6
    return f"{name}, {loss}", alpha, l1_ratio, mine, glums, mine / glums, peak_megabytes(ours), one_hot


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    parser.add_argument("--rows", type=int, default=400_000)
    parser.add_argument("--jobs", type=int, default=1, help="jaguar's threads; OMP_NUM_THREADS sets glum's")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print_table(
        ["Table", "alpha", "L1 share", "jaguar, s", "glum, s", "Ratio", "Extra MB", "One-hot CSR, MB"],
        (race(arguments.data, arguments.rows, arguments.jobs, *case) for case in CASES),
    )
