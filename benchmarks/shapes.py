"""The race on seeded problems whose shape, columns, targets, loss and penalty are all drawn at random."""

import numpy as np
import race
from peers import Task
from scipy import sparse

KINDS = [(loss, l1) for loss in ("logistic", "logistic", "squared_error", "squared_hinge") for l1 in (0, 1)]
KINDS += [("hinge", 0), ("poisson", 0), ("poisson", 1)]


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def dense_matrix(rng, entries):
    """From 30 times as wide as it is tall to 3 columns, which share a few factors and may be far from 0."""
    features = int(log_uniform(rng, 3, min(entries / 30, (30 * entries) ** 0.5)))
    rows, factors, share = int(entries / features), int(log_uniform(rng, 1, 50)), rng.uniform(0, 0.95)
    X = rng.normal(size=(rows, factors)) @ rng.normal(0, (share / factors) ** 0.5, (factors, features))
    X += rng.normal(0, (1 - share) ** 0.5, X.shape) + rng.normal(size=features) * rng.integers(2)
    return np.maximum(X, 0) if rng.random() < 0.2 else X


def sparse_matrix(rng, entries):
    """The columns' frequencies follow Zipf's law. Each row has a topic, which ranks them its own way."""
    length = log_uniform(rng, 3, min(200, entries / 50))
    rows, features = int(entries / length), int(log_uniform(rng, 3 * length, min(entries, 1e4 * length)))
    shares = np.cumsum((np.arange(features) + log_uniform(rng, 1, 100)) ** -rng.uniform(0, 1.3))
    owners = np.repeat(np.arange(rows), 1 + rng.poisson(length - 1, rows))
    ranks = np.searchsorted(shares, rng.random(owners.size) * shares[-1])
    topics = rng.choice(rng.integers(features, size=int(log_uniform(rng, 2, 100))), rows)
    ranks += topics[owners] * (rng.random(owners.size) < rng.uniform(0, 0.8))
    X = sparse.csr_matrix((np.ones(ranks.size), (owners, rng.permutation(features)[ranks % features])))
    X.data = rng.lognormal(0, rng.uniform(0, 1) * rng.integers(2), X.nnz)
    return X


def problem(seed, is_dense):
    """X with 1e3 to 1e7 entries, y, and the task."""
    rng = np.random.default_rng([seed, is_dense])
    X = (dense_matrix if is_dense else sparse_matrix)(rng, log_uniform(rng, 1e3, 1e7))
    (rows, features), (loss, l1_ratio) = X.shape, KINDS[rng.integers(len(KINDS))]
    matters = rng.permutation(features) < max(2, log_uniform(rng, 0.01, 1) * features)
    z = X @ (rng.normal(size=features) * matters)
    z = (z - z.mean()) / (z.std() or 1.0)
    if loss == "poisson":
        y = rng.poisson(log_uniform(rng, 0.1, 10) * np.exp(np.clip(rng.uniform(0.2, 1) * z, -4, 4))) + 0.0
    else:
        y = log_uniform(rng, 0.5, 5) * z + rng.logistic(size=rows)
        if loss != "squared_error":
            y = np.where(y >= np.quantile(y, 1 - log_uniform(rng, 0.02, 0.5)), 1.0, -1.0)

    scales = rng.lognormal(0, rng.uniform(0, 1.5) * rng.integers(2), features)
    X = X * scales if is_dense else X @ sparse.diags(scales)
    if rng.integers(2):  # rows of unit length, on average
        X = X / np.sqrt(np.square(X if is_dense else X.data).sum() / rows)
    if is_dense:
        X = np.asarray(X, np.float32 if rng.random() < 1 / 3 else float, "F" if rng.random() < 1 / 4 else "C")
    else:
        X.sort_indices()
    intercept, C = bool(rng.integers(4)), log_uniform(rng, 0.01, 100)
    if l1_ratio:  # from 3 to 1,000 times the C at which the first weight leaves 0
        centre = y.mean() if intercept else float(loss == "poisson")
        slopes = (y - centre) * {"logistic": 0.5, "squared_hinge": 2}.get(loss, 1)
        C = log_uniform(rng, 3, 1000) / np.abs(X.T @ slopes).max()
    return X, y, Task(loss, l1_ratio, float(f"{C:.2g}"), intercept)


def cases(seeds, is_dense):
    for seed in seeds:
        X, y, task = problem(seed, is_dense)
        form = f"{X.dtype}, {'F' if np.isfortran(X) else 'C'}" if is_dense else f"{X.nnz:,} entries"
        yield f"{seed}: {X.shape[0]:,} × {X.shape[1]:,}, {form}", X, y, task


if __name__ == "__main__":
    parser = race.argument_parser(__doc__)
    parser.add_argument("--first", type=int, default=2000, help="seed; the solvers were tuned on those below")
    parser.add_argument("--count", type=int, default=50, help="of each kind")
    parser.add_argument("--kinds", nargs="+", choices=["sparse", "dense"], default=["sparse", "dense"])
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    results = {kind: race.run(cases(seeds, kind == "dense"), arguments) for kind in arguments.kinds}
    if arguments.plot:
        race.plot(results, arguments.plot)
