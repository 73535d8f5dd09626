"""What a pipeline needs of a model: file objects, repeatable fits, a log, and single rows."""

import gzip
import io
import logging
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import jaguar
from jaguar.sklearn import JaguarClassifier

X = sparse.random(300, 3000, density=0.01, format="csr", random_state=0)
Y = np.arange(300) % 3
MODEL = jaguar.fit(X, Y, tol=0.01)


class Socket(io.RawIOBase):
    """It cannot seek, and takes a part of each write."""

    def __init__(self):
        self.content = bytearray()

    def write(self, data):
        self.content += data[:1000]
        return min(len(data), 1000)

    def readall(self):
        return bytes(self.content)


def test_a_model_goes_through_any_binary_file():
    MODEL.save(socket := Socket())
    with gzip.open(packed := io.BytesIO(), "wb") as file:
        MODEL.save(file)
    (prefixed := io.BytesIO(b"header" + socket.content)).seek(6)
    for file in (socket, gzip.open(io.BytesIO(packed.getvalue())), prefixed):  # noqa: SIM115
        assert_array_equal(jaguar.LinearModel.load(file).coef, MODEL.coef)
        assert not file.closed
    text = b"solver_type L2R_LR\nnr_class 2\nlabel 1 -1\nnr_feature 1\nbias -1\nw\n0.5\n"
    assert jaguar.LinearModel.load(io.BytesIO(text)).coef == 0.5
    with pytest.raises(ValueError, match="the file is a damaged or cut-off model"):
        jaguar.LinearModel.load(io.BytesIO(socket.content[:-30]))
    with pytest.raises(TypeError, match="binary mode, 'wb'"):
        MODEL.save(io.StringIO())


def test_with_no_seed_a_fit_repeats_and_is_logged(caplog):
    def weights():
        options = {"l1_ratio": 1, "tol": 0.01}
        return jaguar.fit(X, Y > 0, **options).coef, JaguarClassifier(**options).fit(X, Y > 0).coef_

    first = weights()
    assert not caplog.records
    with caplog.at_level(logging.DEBUG, "jaguar"):
        assert_array_equal(weights(), first)
    assert "tolerance was met" in caplog.messages[-1]
    assert not np.array_equal(jaguar.fit(X, Y > 0, l1_ratio=1, tol=0.01, seed=1).coef, first[0])


def wide_indices(rows):
    rows.indices, rows.indptr = rows.indices.astype(np.int64), rows.indptr.astype(np.int64)
    return rows


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(
    "form",
    [sparse.csr_matrix, sparse.csr_array, wide_indices, lambda X: X.astype("f"), lambda X: X.toarray()],
)
def test_one_row_scores_as_it_does_among_many(classes, form):
    estimator = JaguarClassifier(tol=0.01).fit(X, Y % classes)
    expected = estimator.predict_proba(X.toarray())
    for model in (estimator, estimator.to_model()):
        assert_allclose(model.predict_proba(form(X[7:8])), expected[7:8], rtol=1e-6)


@pytest.mark.parametrize(
    ("array", "value", "message"),
    [
        ("data", np.nan, "NaN"),
        ("indices", 3000, "outside"),
        ("indices", -1, "outside"),
        ("indptr", 99, "indptr"),
    ],
)
def test_one_row_is_still_checked(array, value, message):
    getattr(row := X[:1], array)[-1] = value
    for model in (MODEL, JaguarClassifier(tol=0.1).fit(X, Y)):
        with pytest.raises(ValueError, match=message):
            model.predict(row)


def test_a_lambda_stops_an_estimators_pickle_and_not_its_models():
    estimator = JaguarClassifier(lambda y, z: np.exp(-y * z), tol=0.1).fit(X, Y > 0)
    with pytest.raises((AttributeError, pickle.PicklingError)):
        pickle.dumps(estimator)
    assert_array_equal(pickle.loads(pickle.dumps(estimator.to_model())).predict(X), estimator.predict(X))
