"""Likelihoods, summaries and updates of Dask arrays give what the same rows give in memory."""

import numpy as np
import pytest
from likelihood_problems import draw, loss_of, parameters

import jaguar

distributed = pytest.importorskip("distributed")
da = pytest.importorskip("dask.array")


@pytest.fixture(scope="module")
def client():
    with distributed.Client(
        processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None
    ) as running:
        yield running


@pytest.mark.parametrize("name", ["weibull", "ordinal", "student"])
def test_a_fit_its_errors_and_its_update(name, client):
    X, y = draw(name)
    found, clusters = [], np.arange(len(X)) % 20
    for rows in ((X, y), (da.from_array(X, chunks=(100, 5)), da.from_array(y, chunks=100))):
        model = jaguar.fit(*rows, loss_of(name), updatable=True)
        errors = model.summary(*rows, clusters=clusters).std_error
        found.append(np.concatenate([parameters(model), errors, parameters(model.update(*rows, keep=0.5))]))
    assert model.settings["sharded"]
    assert found[1] == pytest.approx(found[0], abs=1e-3)
