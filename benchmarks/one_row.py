"""The time to predict one row, beside scikit-learn's `predict_proba` with the same kind of input."""

import timeit
import warnings

import numpy as np
import pandas as pd
from common import print_table, text_like
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from jaguar.sklearn import JaguarClassifier


def cases():
    rng = np.random.default_rng(0)
    X, y = text_like(2000, 100_000, 100_000)
    yield "Sparse, 100,000 features", X, y, LogisticRegression()
    yield "Sparse, 10 classes", X, rng.integers(10, size=2000), LogisticRegression(max_iter=3)
    yield "Dense, 100 features", rng.normal(size=(2000, 100)), y, LogisticRegression()
    frame = pd.DataFrame({f"column {at}": rng.choice([*"abcdefgh"], 2000) for at in range(15)})
    yield "A frame of 15 text columns", frame, y, make_pipeline(OneHotEncoder(), LogisticRegression())


def microseconds(models, row, rounds=15, calls=100):
    """The best of some rounds, in which the models take turns."""
    times = [
        [timeit.timeit(lambda m=m: m.predict_proba(row), number=calls) for m in models] for _ in range(rounds)
    ]
    return 1e6 * np.min(times, axis=0) / calls


def race(name, X, y, peer):
    estimator = JaguarClassifier("multinomial", tol=0.01).fit(X, y)
    theirs, model, own = microseconds([peer.fit(X, y), estimator.to_model(), estimator], X[:1])
    return name, theirs, model, own, model / theirs, own / theirs


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header = [
        "Row",
        "scikit-learn, µs",
        "LinearModel, µs",
        "Estimator, µs",
        "LinearModel's ratio",
        "Estimator's",
    ]
    print_table(header, (race(*case) for case in cases()))
