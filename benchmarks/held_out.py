"""Races solvers that stop early by design: the seconds in which jaguar reaches each one's held-out loss.

Snap ML has the rows in memory, and Vowpal Wabbit reads them from text. All have two threads.
"""

import argparse
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from common import click_log, print_table

import jaguar


def timed(fit):
    """The seconds of `fit`, and what it returns."""
    start = time.perf_counter()
    result = fit()
    return time.perf_counter() - start, result


def by_snap_ml(X, y, held_out, epochs, is_dual):
    import snapml

    options = {"max_iter": epochs, "tol": 1e-9, "dual": is_dual, "fit_intercept": True, "random_state": 0}
    model = snapml.LogisticRegression(regularizer=1.0, n_jobs=2, **options)
    seconds, _ = timed(partial(model.fit, X, y))
    return seconds, held_out @ np.ravel(model.coef_) + model.intercept_


def by_vowpal_wabbit(folder, passes):
    import vowpalwabbit

    def run(flags):
        vowpalwabbit.Workspace(f"--quiet {flags}").finish()

    more = f"--passes {passes} -c -k --holdout_off" * (passes > 1)
    seconds, _ = timed(
        partial(run, f"-d {folder}/train.vw --loss_function logistic -b 22 {more} -f {folder}/m")
    )
    run(f"-d {folder}/test.vw -t -i {folder}/m -p {folder}/scores")
    return seconds, np.loadtxt(folder / "scores")


def save_for_vowpal_wabbit(path, X, y):
    """A LIBSVM line with a bar after its label."""
    jaguar.save_libsvm(path, X, y)
    path.write_bytes(b"".join(line.replace(b" ", b" | ", 1) for line in path.read_bytes().splitlines(True)))


def main(entries, folder):
    X, y = click_log(entries * 11 // 10)
    rows = y.size * 10 // 11
    X, y, held_out, labels = X[:rows], y[:rows], X[rows:], y[rows:]
    jaguar.save_libsvm(folder / "train.svm", X, y)
    save_for_vowpal_wabbit(folder / "train.vw", X, y)
    save_for_vowpal_wabbit(folder / "test.vw", held_out, labels)

    def loss(scores):
        return np.logaddexp(0, -labels * scores).mean()

    def race(name, is_on_disk, peer):
        """Ours takes more and more rounds. From disk it parses the text anew, and stays out of memory."""
        seconds, scores = peer
        for rounds in (1, 2, 3, 4, 6, 8, 12, 16):
            data = [jaguar.open_libsvm(folder / "train.svm", memory=10 * entries)] if is_on_disk else [X, y]
            own, model = timed(partial(jaguar.fit, *data, alpha=1 / rows, max_iter=rounds, n_jobs=2, seed=0))
            if (reached := loss(held_out[:, : model.n_features] @ model.coef[0] + model.intercept)) <= loss(
                scores
            ):
                break
        ratio = own / seconds if reached <= loss(scores) else "not reached"
        return [name, seconds, f"{loss(scores):.5f}", own, f"{reached:.5f}", ratio]

    table = [
        race(f"Snap ML, {kind}, {epochs} epochs", False, by_snap_ml(X, y, held_out, epochs, kind == "dual"))
        for kind, epochs in [("dual", 2), ("dual", 5), ("primal", 5)]
    ]
    table += [
        race(f"Vowpal Wabbit, passes: {count}", True, by_vowpal_wabbit(folder, count)) for count in (1, 3)
    ]
    print_table(["Peer", "Its seconds", "Its held-out loss", "jaguar's seconds", "Its loss", "Ratio"], table)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--entries", type=int, default=30_000_000, help="of the click log")
    with tempfile.TemporaryDirectory() as temporary, warnings.catch_warnings(action="ignore"):
        main(parser.parse_args().entries, Path(temporary))
