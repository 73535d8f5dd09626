"""Stored models of tables and of likelihoods. `python test_stored_tables.py` made those of version 3."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaguar
from jaguar.sklearn import JaguarClassifier, JaguarClassifierCV, JaguarRegressor, JaguarRegressorCV

STORED = Path(__file__).parents[1] / "stored"
TABLE = pd.DataFrame(
    {
        "area": ["city", "moor", None] * 4,
        "power": np.arange(12.0) % 5,
        "age": pd.Categorical([18, 19, 20, 21] * 3),
    }
)
COUNTS = np.array([3, 0, 1, 0, 4, 1, 2, 0, 2, 1, 0, 1])
GRADES = pd.Categorical.from_codes(np.minimum(COUNTS, 2), ["low", "middle", "high"], ordered=True)
OPTIONS = {"alpha": 0.1, "tol": 1e-10}
TIED = {"constraint": jaguar.Monotone("age", increasing=False), "smooth": {"age": 0.5}}
MODELS = {
    "updatable": lambda: jaguar.fit(TABLE, COUNTS, "poisson", updatable=True, **TIED, **OPTIONS),
    "weibull": lambda: jaguar.fit(TABLE, np.c_[COUNTS + 1, COUNTS < 3], "weibull", **OPTIONS),
    "ordinal": lambda: jaguar.fit(TABLE, GRADES, "ordinal", **OPTIONS),
}


def estimators():
    search = {"alphas": [0.1], "cv": 2, "tol": 1e-10}
    return [
        JaguarClassifier("ordinal", **OPTIONS).fit(TABLE, GRADES),
        JaguarClassifierCV(**search).fit(TABLE, COUNTS > 0),
        JaguarRegressor("poisson", updatable=True, **TIED, **OPTIONS).fit(TABLE, COUNTS),
        JaguarRegressorCV(**search).fit(TABLE, COUNTS),
    ]


def outputs(model):
    return (
        model.predict_proba(TABLE)
        if getattr(model, "classes", getattr(model, "classes_", None)) is not None
        else model.predict(TABLE)
    )


@pytest.mark.parametrize("name", MODELS)
def test_a_stored_model_of_version_3_is_the_model_of_its_fit(name):
    model, again = jaguar.LinearModel.load(STORED / f"{name}.v3.model"), MODELS[name]()
    assert (model.coef_names, list(model.shared)) == (again.coef_names, list(again.shared))
    assert_allclose(outputs(model), outputs(again), atol=1e-3)


def test_a_stored_model_of_version_3_takes_an_update_with_a_new_level():
    new = TABLE.assign(age=TABLE["age"].cat.rename_categories({18: 22}))
    model = jaguar.LinearModel.load(STORED / "updatable.v3.model").update(new, COUNTS)
    assert model.coef_names[-1] == "age=22"
    assert_allclose(model.coef, MODELS["updatable"]().update(new, COUNTS).coef, atol=1e-3)


@pytest.mark.skipif(np.lib.NumpyVersion(np.__version__) < "1.26.1", reason="the pickle is from NumPy 2")
@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_stored_estimators_of_version_3_predict_and_train_on():
    stored, fitted = pickle.loads((STORED / "estimators.v3.pickle").read_bytes()), estimators()
    for pair in zip(stored, fitted, strict=True):
        assert_allclose(*map(outputs, pair), atol=1e-3)
    assert_allclose(*(each[2].partial_fit(TABLE, COUNTS[::-1]).coef_ for each in (stored, fitted)), atol=1e-3)


def test_a_model_of_version_2_still_takes_a_category_of_digits_as_a_number():
    model = jaguar.LinearModel.load(STORED / "postcode.v2.model")
    frame = pd.DataFrame({"postcode": pd.Categorical(["1000", "7000"])})
    assert (model.coef_names, model.predict(frame).round(3).tolist()) == (["postcode"], [1, 7])


if __name__ == "__main__":
    for name, make in MODELS.items():
        with (STORED / f"{name}.v3.model").open("xb") as file:
            make().save(file)
    with (STORED / "estimators.v3.pickle").open("xb") as file:
        pickle.dump(estimators(), file)
