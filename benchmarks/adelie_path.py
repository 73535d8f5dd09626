"""Serves adelie's paths to models.py from another interpreter, since adelie needs NumPy 1.

For each tolerance on standard input, it saves the path's weights and prints the processor time.
"""

import sys
import time
from pathlib import Path

import adelie
import numpy as np
from scipy import sparse


def main():
    folder, loss = Path(sys.argv[1]), sys.argv[2]
    X, y, alphas = (
        sparse.load_npz(folder / "X.npz"),
        np.load(folder / "y.npy"),
        np.load(folder / "alphas.npy"),
    )
    for tol in map(float, sys.stdin):
        start = time.process_time()
        glm = adelie.glm.binomial((y + 1) / 2) if loss == "logistic" else adelie.glm.gaussian(y)
        options = {"intercept": False, "early_exit": False, "progress_bar": False, "irls_tol": tol}
        coefs = adelie.grpnet(adelie.matrix.sparse(X), glm, lmda_path=alphas, tol=tol, **options).betas
        seconds = time.process_time() - start
        sparse.save_npz(folder / "coefs.npz", coefs, compressed=False)
        print(seconds, flush=True)


if __name__ == "__main__":
    main()
