"""Several labels, paths and folds give from disk and on a cluster what they give in memory."""

import io

import dask.array as da
import numpy as np
import pytest
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.model_selection import GroupKFold, TimeSeriesSplit

import jaguar
from jaguar.sklearn import JaguarClassifierCV

ROWS = 150
rng = np.random.default_rng(0)
X = sparse.csr_matrix(rng.normal(size=(ROWS, 6)) * (rng.random((ROWS, 6)) < 0.6))
Z = X @ rng.normal(size=(6, 3)) + rng.logistic(size=(ROWS, 3))
CLASSES, MARKS, COUNTS = Z.argmax(axis=1) + 1.0, Z > 0.5, rng.poisson(np.exp(Z[:, 0] / 4)) + 0.0
WEIGHTS, OFFSET = rng.integers(0, 3, ROWS), rng.normal(size=ROWS) / 4


@pytest.fixture(scope="module")
def client():
    with Client(
        n_workers=2, threads_per_worker=1, processes=False, dashboard_address=None, set_as_default=False
    ) as found:
        yield found


@pytest.fixture(params=["loaded", "disk", "cluster"])
def route(request, force, tmp_path):
    """Gives the keywords of a fit to files of these labels, which stand before each row."""

    def keywords(labels, **options):
        rows = [
            " ".join(f"{j + 1}:{value!r}" for j, value in enumerate(row) if value)
            for row in X.toarray().tolist()
        ]
        lines = [f"{label} {row or '1:0'}\n" for label, row in zip(labels, rows, strict=True)]
        for number, part in enumerate((lines[:40], lines[40:])):
            (tmp_path / f"part-{number}").write_text("".join(part))
        if request.param == "disk":
            force("streamed")
        workers = request.getfixturevalue("client") if request.param == "cluster" else None
        return {
            "X": jaguar.open_libsvm(tmp_path, memory="40kB" if request.param == "disk" else None, **options),
            "workers": workers,
        }

    return keywords


def correlation(model, X, y, sample_weight=None, offset=None):
    return np.corrcoef(model.predict(X, offset) + 1e-3 * X[:, 0].toarray().ravel(), y)[0, 1]


SEARCHES = {
    "two classes": (CLASSES == 1, {"cv": 2, "l1_ratio": 1, "class_weight": "balanced", "scoring": "roc_auc"}),
    "one against the rest": (CLASSES, {"cv": GroupKFold(2), "groups": np.arange(ROWS) % 7}),
    "softmax": (
        CLASSES,
        {
            "loss": "multinomial",
            "cv": [(np.flatnonzero(CLASSES > 1), [9, 3, 3, 70, 8])],
            "scoring": "accuracy",
        },
    ),
    "counts": (
        COUNTS,
        {"loss": "poisson", "cv": TimeSeriesSplit(2), "sample_weight": WEIGHTS, "offset": OFFSET},
    ),
    "a function's score": (Z[:, 0], {"loss": "squared_error", "cv": 2, "scoring": correlation}),
}


@pytest.mark.filterwarnings("ignore:the score still rises")
@pytest.mark.parametrize("search", SEARCHES)
def test_cross_validation(search, route):
    y, options = SEARCHES[search]
    options = {"alphas": [0.03, 0.003], "tol": 1e-10} | options
    path, expected = jaguar.fit_path(**route(y + 0.0), **options), jaguar.fit_path(X, y + 0.0, **options)
    assert_allclose(path.scores, expected.scores, atol=1e-4)
    assert_allclose(path.coefs.toarray(), expected.coefs.toarray(), atol=1e-4)


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_a_grid_starts_where_the_weights_leave_zero(loss, route):
    options = {"loss": loss, "alphas": 2, "l1_ratio": 1, "tol": 1e-4}
    path = jaguar.fit_path(**route(CLASSES), **options)
    assert_allclose(path.alphas, jaguar.fit_path(X, CLASSES, **options).alphas, rtol=1e-6)
    assert path.coefs[0].nnz == 0 < path.coefs[1].nnz


@pytest.mark.parametrize("names", [[1.0, 2.5, 12.0], ["a", "ab", "b"]], ids=["numbers", "words"])
def test_several_labels(names, route):
    sets = [tuple(np.array(names)[row].tolist()) for row in MARKS]
    rows = route([",".join(map(str, labels)) for labels in sets], multilabel=True)
    model, expected = jaguar.fit(**rows, sample_weight=WEIGHTS), jaguar.fit(X, sets, sample_weight=WEIGHTS)
    assert model.classes.tolist() == names
    assert_allclose(model.objective, expected.objective, atol=1e-8)
    assert model.predict(X) == expected.predict(X)
    search = {"alphas": [0.1], "cv": 2}
    assert_allclose(
        jaguar.fit_path(**rows, **search).scores, jaguar.fit_path(X, sets, **search).scores, atol=1e-4
    )


def test_a_dask_matrix_of_labels_and_an_estimators_search(client):
    rows, marks = da.from_array(X.toarray(), (60, -1)), np.c_[MARKS, np.zeros(ROWS)]
    with client.as_current():
        model = jaguar.fit(rows, da.from_array(marks, (60, -1)))
        search = JaguarClassifierCV(alphas=[10, 0.01, 1e-5], cv=2).fit(rows, da.from_array(CLASSES, 60))
    assert model.settings["sharded"]
    assert search.to_model().settings["sharded"]
    assert_array_equal(model.predict(X), jaguar.fit(X, marks).predict(X))
    assert_allclose(
        search.scores_, JaguarClassifierCV(alphas=[10, 0.01, 1e-5], cv=2).fit(X, CLASSES).scores_, atol=1e-3
    )


def test_files_that_fit_in_memory_get_its_solvers():
    text = io.BytesIO()
    jaguar.save_libsvm(text, X, CLASSES)
    options = {"loss": "multinomial", "l1_ratio": 1, "seed": 0}
    model = jaguar.fit(jaguar.open_libsvm(io.BytesIO(text.getvalue())), **options)
    assert_array_equal(model.coef, jaguar.fit(X, CLASSES, **options).coef)
