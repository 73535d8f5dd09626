"""The order of an ordinal model's levels, its probabilities, and levels that have no rows."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from likelihood_problems import draw

import jaguar

LEVELS = ["poor", "fair", "good", "best"]


@pytest.mark.parametrize(
    "column",
    [
        lambda codes: pd.Series(pd.Categorical.from_codes(codes, LEVELS, ordered=True)),
        lambda codes: pl.Series(np.array(LEVELS)[codes], dtype=pl.Enum(LEVELS)),
        lambda codes: pa.DictionaryArray.from_arrays(codes, LEVELS, ordered=True),
    ],
)
def test_a_categorical_y_gives_the_order(column):
    X, y = draw("ordinal")
    numbered, file = jaguar.fit(X, y, "ordinal"), io.BytesIO()
    jaguar.fit(X, column(y.astype(int)), "ordinal").save(file)
    model = jaguar.LinearModel.load(io.BytesIO(file.getvalue()))
    assert list(model.shared) == ["poor|fair", "fair|good", "good|best"]
    assert model.coef == pytest.approx(numbered.coef)
    places = [LEVELS.index(label) for label in model.classes]
    assert model.predict_proba(X) == pytest.approx(numbered.predict_proba(X)[:, places])
    assert model.predict(X).tolist() == [LEVELS[int(level)] for level in numbered.predict(X)]


def test_plain_text_warns_of_its_order():
    X, y = draw("ordinal")
    with pytest.warns(UserWarning, match="alphabetical order, from 'best' to 'poor'"):
        jaguar.fit(X, np.array(LEVELS)[y.astype(int)], "ordinal")


def test_two_levels_are_the_logistic_model():
    X, y = draw("ordinal")
    model, logistic = jaguar.fit(X, y > 1, "ordinal"), jaguar.fit(X, y > 1)
    assert model.predict_proba(X) == pytest.approx(logistic.predict_proba(X), abs=1e-6)
    assert model.intercept.tolist() == [0]


def test_many_levels_with_one_row_each():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 2))
    model = jaguar.fit(X, X @ [2, -1] + rng.logistic(size=300), "ordinal", alpha=0)
    assert model.coef[0] == pytest.approx([2, -1], abs=0.3)
    assert (np.diff(list(model.shared.values())) > 0).all()


@pytest.mark.filterwarnings("ignore:the score still rises")
@pytest.mark.parametrize("absent", [0, 1, 3])
def test_a_fold_may_lack_a_level(absent):
    X, y = draw("ordinal")
    train, test = np.flatnonzero(y[:200] != absent), np.arange(200, 300)
    path = jaguar.fit_path(X, y, "ordinal", alphas=[0.1, 10], cv=[(train, test)], scoring="neg_log_loss")
    model, known = jaguar.fit(X[train], y[train], "ordinal", alpha=0.1), test[y[test] != absent]
    chances = model.predict_proba(X[known])[y[known, np.newaxis] == model.classes]
    assert path.scores[1, 0] == pytest.approx(np.log(chances).mean(), abs=1e-5)
