"""What the benchmarks share: their arguments, the data sets as binary tasks, timing and tables."""

import argparse
import os
import time
from pathlib import Path

import numpy as np
from scipy import sparse

import jaguar


def argument_parser(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "data",
        nargs="?" if "JAGUAR_DATA" in os.environ else None,
        type=Path,
        default=os.environ.get("JAGUAR_DATA"),
        help="a folder of NAME.svm.bz2 files (default: $JAGUAR_DATA)",
    )
    return parser


def binary_task(folder, name):
    """A CSR matrix and labels of ±1."""
    X, y = jaguar.load_libsvm(Path(folder) / f"{name}.svm.bz2")
    if name.startswith("mnist"):
        X, positive = X / 255, y >= 5
    elif name == "news20":
        lengths = np.sqrt(np.asarray(X.multiply(X).sum(axis=1)).ravel())
        X, positive = sparse.diags(1 / np.where(lengths > 0, lengths, 1)) @ X, y >= 11
    else:
        positive = y == y.max()
    X = sparse.csr_matrix(X)
    X.sort_indices()
    return X, np.where(positive, 1.0, -1.0)


def text_like(rows, features, entries, skew=1.0):
    """Generated rows of about unit length. A column's length falls as its rank to the power `skew`."""
    rng = np.random.default_rng(0)
    length = entries // rows
    shares = np.cumsum((np.arange(features) + 100.0) ** -skew)
    indices = np.empty((rows, length), dtype=np.int32)
    for block in np.array_split(indices, 1 + entries // 1_000_000):
        block[:] = np.sort(np.searchsorted(shares, rng.random(block.shape) * shares[-1]))
    values = rng.uniform(0.5 / length**0.5, 1.5 / length**0.5, indices.size)
    X = sparse.csr_matrix((values, indices.ravel(), np.arange(rows + 1) * length), shape=(rows, features))
    X.sum_duplicates()
    z = X @ rng.normal(size=features)
    return X, np.where(3 * (z - z.mean()) + rng.logistic(size=rows) > 0, 1.0, -1.0)


def click_log(entries, seed=0, fields=30):
    """Generated clicks: one-hot fields of 4 to rows / 4 values, by Zipf's law, in rows of unit length."""
    rng, rows = np.random.default_rng(seed), entries // fields
    sizes = np.geomspace(4, rows / 4, fields).astype(int)
    indices = np.empty((rows, fields), dtype=np.int32)
    for field, (first, size) in enumerate(zip(np.cumsum(sizes) - sizes, sizes, strict=True)):
        shares = np.cumsum(1 / np.arange(1, size + 1))
        ranks = np.searchsorted(shares, rng.random(rows) * shares[-1])
        indices[:, field] = first + rng.permutation(size)[ranks]
    arrays = np.full(indices.size, fields**-0.5), indices.ravel(), np.arange(rows + 1) * fields
    X = sparse.csr_matrix(arrays, shape=(rows, sizes.sum()))
    z = X @ rng.normal(size=X.shape[1])
    return X, np.where(2 * (z - z.mean()) - 2 + rng.logistic(size=rows) > 0, 1.0, -1.0)


def dense_table(rows, features, kind=np.float64):
    """Generated rows of about unit length with ten common factors, and targets from 100 columns at most."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, features)) + 0.3 * rng.normal(size=(rows, 10)) @ rng.normal(
        size=(10, features)
    )
    z = X[:, :100] @ rng.normal(size=min(features, 100))
    return (X / (2 * features) ** 0.5).astype(kind), 2 * z / z.std() + rng.logistic(size=rows)


def best_time(action, repeats=3):
    """The shortest of several runs, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return min(times)


def print_table(header, rows):
    """A Markdown table, ready for the docs."""
    print("| " + " | ".join(header) + " |")
    print("|" + "---|" * len(header))
    for row in rows:
        cells = [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row]
        print("| " + " | ".join(cells) + " |", flush=True)
    print()
