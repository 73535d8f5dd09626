"""Fits on a real cluster of two worker processes, which the tests start on loopback."""

import inspect
import itertools
import os
import signal
import threading
import time
import zlib
from unittest import mock

import numpy as np
import pytest
from scipy import sparse

import jaguar
from jaguar import Status

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with (
        # A worker that is killed twice within this time would not be started again.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            local_directory=tmp_path_factory.mktemp("workers"),
        ) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def client(running):
    """Every test must leave the workers and the scheduler empty."""
    running.wait_for_workers(2, timeout=60)
    yield running
    deadline = time.monotonic() + 20
    while left := [
        key for keys in running.run(lambda dask_worker: list(dask_worker.data)).values() for key in keys
    ]:
        assert time.monotonic() < deadline, left
        time.sleep(0.02)


def make_rows(rows=600, features=20):
    rng = np.random.default_rng(0)
    X = sparse.csr_matrix(rng.normal(size=(rows, features)) * (rng.random((rows, features)) < 0.4))
    z = X @ rng.normal(size=features) / 2 + rng.normal(size=rows)
    order = np.argsort(z)
    return X[order], z[order]


def assert_same_optimum(model, expected):
    assert model.status == Status.CONVERGED
    assert model.settings["sharded"]
    assert model.objective == pytest.approx(expected.objective, rel=0, abs=1e-8)
    assert (model.lower_bound <= expected.objective).all()
    assert np.isfinite(model.lower_bound).all()


def count_tasks(client, name):
    """Those that have finished since the cluster started."""
    prefix = client.cluster.scheduler.task_prefixes.get(name)
    return 0 if prefix is None else prefix.state_counts["memory"]


def test_workers_read_their_own_files(client, tmp_path, monkeypatch):
    X, z = make_rows()
    y, weights = np.digitize(z, [-1, 1]), np.random.default_rng(1).random(z.size)
    (folder := tmp_path / "run[1]").mkdir()
    for number, rows in enumerate(np.split(np.arange(z.size), [10, 10, 400])):
        jaguar.save_libsvm(folder / f"part-{number}.gz", X[rows], y[rows])
    (folder / "_SUCCESS").touch()
    monkeypatch.chdir(folder)
    monkeypatch.setattr(zlib, "decompressobj", None)  # in this process only
    settings = {"loss": "multinomial", "alpha": 0.01, "sample_weight": weights, "class_weight": "balanced"}
    model = jaguar.fit(jaguar.open_libsvm("part-*"), workers=client, **settings)
    assert_same_optimum(model, jaguar.fit(X, y, **settings))
    moved = client.run(
        lambda dask_worker: [str(key) for log in dask_worker.transfer_incoming_log for key in log["keys"]]
    )
    assert [key for keys in moved.values() for key in keys if "parse" in key or "settle" in key] == []


@pytest.mark.parametrize("as_url", [False, True])
def test_a_large_file_is_shared_by_ranges_and_a_fault_has_its_line(as_url, client, tmp_path):
    X, z = make_rows(rows=14_000)
    path = tmp_path / "large.svm"
    jaguar.save_libsvm(path, X, z)
    data = jaguar.open_libsvm(path.as_uri() if as_url else path)
    settings = {"loss": "squared_error", "l1_ratio": 0.5, "offset": np.sin(z)}
    before = count_tasks(client, "jaguar-parse")
    assert_same_optimum(jaguar.fit(data, workers=client, **settings), jaguar.fit(X, z, **settings))
    assert count_tasks(client, "jaguar-parse") == before + 2
    lines = path.read_text().splitlines()
    lines[12_344] = "1 3:x"
    path.write_text("\n".join(lines))
    with pytest.raises(ValueError, match=r"large\.svm, line 12345\b") as caught:
        jaguar.fit(data, workers=client, **settings)
    assert caught.traceback  # It holds the fit's frames while the workers are checked.


def test_selections_from_parquet_files_stay_in_step(client, tmp_path):
    dd = pytest.importorskip("dask.dataframe")
    frame = dd.from_array(np.random.default_rng(0).normal(size=(400, 3)), 50, ["a", "b", "c"])
    frame.assign(y=2 * frame.a - frame.b, k=frame.c).to_parquet(tmp_path)
    table = dd.read_parquet(tmp_path)
    ordered = table.set_index("k", shuffle_method="tasks", npartitions=2)
    for X, y in ((table, table.y), (table, table.y.compute()), (ordered, ordered.y)):
        model = jaguar.fit(
            X[["a", "b"]], y, "squared_error", alpha=1, penalty_weight={"a": 0, "b": 0}, workers=client
        )
        assert np.allclose(model.coef, [2, -1], atol=1e-2)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_dask_arrays_with_uneven_and_empty_chunks(is_sparse, client):
    X, z = make_rows()
    y, offset = np.round(np.exp(z / 3)), np.cos(z)
    lazy = da.from_array(X if is_sparse else X.toarray(), chunks=((7, 0, 393, 200), (5, 15)), asarray=False)
    settings = {"loss": "poisson", "alpha": 0.01, "constraint": jaguar.L1Ball(1.0)}
    model = jaguar.fit(
        lazy,
        da.from_array(y, 250),
        sample_weight=1 + y,
        offset=da.from_array(offset, 111),
        workers=client,
        **settings,
    )
    assert_same_optimum(model, jaguar.fit(X, y, sample_weight=1 + y, offset=offset, **settings))


def test_the_answers_of_many_chunks_are_added_on_the_workers(client):
    X, z = make_rows()
    before, lazy = count_tasks(client, "jaguar-add"), da.from_array(X.toarray(), (15, 20))
    assert_same_optimum(jaguar.fit(lazy, z > 0, workers=client), jaguar.fit(X, z > 0))
    assert count_tasks(client, "jaguar-add") > before


@pytest.mark.parametrize("kind", [TimeoutError, KeyError])
def test_an_error_of_the_loss_is_not_taken_for_a_lost_worker(kind, client):
    here = os.getpid()

    def loss(y, z):
        if os.getpid() != here:
            raise kind("from the loss")
        return np.logaddexp(0, -y * z)

    X, z = make_rows()
    with pytest.raises(kind, match="from the loss"):
        jaguar.fit(X, z > 0, loss, workers=client)


def test_rows_in_memory_are_dealt_out(client):
    X, z = make_rows()
    assert_same_optimum(jaguar.fit(X, z > 0, workers=client), jaguar.fit(X, z > 0))


def test_a_bad_chunk_is_refused_by_name(client):
    X, z = make_rows()
    dense = X.toarray()
    dense[500, 3] = np.nan
    with pytest.raises(ValueError, match="X contains NaN"):
        jaguar.fit(da.from_array(dense, 200), z > 0, workers=client)
    with pytest.raises(ValueError, match="X has 600 rows and y has 599"):
        jaguar.fit(da.from_array(dense, 200), z[1:] > 0, workers=client)
    with pytest.raises(ValueError, match="paths or URLs"):
        jaguar.fit(jaguar.open_libsvm("-"), workers=client)


def test_the_estimators_use_the_current_client_and_predict_lazily(client):
    estimators = pytest.importorskip("jaguar.sklearn")
    X, z = make_rows()
    lazy, words = (
        da.from_array(X.toarray(), (250, 20)),
        np.array(["low", "mid", "top"])[np.digitize(z, [-1, 1])],
    )
    for kind, y in ((estimators.JaguarClassifier, words), (estimators.JaguarRegressor, z)):
        expected = kind(alpha=0.01).fit(X, y)
        with client.as_current():
            fitted = kind(alpha=0.01).fit(lazy, da.from_array(y, 100))
        assert_same_optimum(fitted.to_model(), expected.to_model())
        assert fitted.n_features_in_ == 20
        for name in {"predict", "predict_log_proba", "decision_function"} & set(dir(fitted)):
            predictions, eager = getattr(fitted, name)(lazy), getattr(fitted, name)(X.toarray())
            assert (type(predictions), predictions.shape, predictions.dtype) == (
                da.Array,
                eager.shape,
                eager.dtype,
            )
            assert predictions.compute(scheduler="sync").ravel().tolist() == pytest.approx(
                eager.ravel().tolist()
            )


def test_predictions_compute_nothing_until_asked():
    def fail(chunk):
        raise ZeroDivisionError

    X, z = make_rows()
    model, lazy = jaguar.fit(X, z, "squared_error", offset=z / 2), da.from_array(X.toarray(), 250)
    predictions = model.predict(lazy.map_blocks(fail, dtype=float, meta=np.empty((0, 0))), offset=0)
    with pytest.raises(ZeroDivisionError):
        predictions.compute(scheduler="sync")
    assert model.predict(lazy, z / 2).compute(scheduler="sync") == pytest.approx(model.predict(X, z / 2))
    with pytest.raises(ValueError, match="X has 19 features"):
        model.predict(lazy[:, 1:], offset=0)


def test_with_no_client_a_dask_array_is_fitted_in_memory():
    X, z = make_rows()
    model = jaguar.fit(da.from_array(X.toarray(), 250), da.from_array(z > 0, 250), seed=0)
    assert np.array_equal(model.coef, jaguar.fit(X.toarray(), z > 0, seed=0).coef)


def loss_that_signals(folder, number, victim=None):
    """The logistic loss. Its 20th call on a worker sends a signal, once, to that worker or to `victim`."""
    here = os.getpid()

    def loss(y, z):
        if os.getpid() != here:
            with open(folder / "calls", "ab") as calls:
                calls.write(b".")
                calls.flush()
                if calls.tell() == 20:
                    os.kill(victim or os.getpid(), number)
        return np.logaddexp(0, -y * z)

    return loss


@pytest.mark.skipif(os.name == "nt", reason="sends a signal")
def test_ctrl_c_keeps_the_model_and_clears_the_workers(client, tmp_path):
    X, z = make_rows()
    lazy, loss = da.from_array(X.toarray(), 600), loss_that_signals(tmp_path, signal.SIGINT, os.getpid())
    with pytest.raises(KeyboardInterrupt) as caught:
        jaguar.fit(lazy, z > 0, loss, workers=client, checkpoint=tmp_path / "run")
    assert caught.value.jaguar_result.status == Status.UNFINISHED
    resumed = jaguar.fit(lazy.rechunk(200), z > 0, loss, workers=client, checkpoint=tmp_path / "run")
    assert_same_optimum(resumed, jaguar.fit(X, z > 0))


def test_a_killed_worker_costs_time_only(client, tmp_path):
    X, z = make_rows()
    for number, rows in enumerate(np.split(np.arange(z.size), 2)):
        jaguar.save_libsvm(tmp_path / f"{number}.svm", X[rows], z[rows] > 0)
    data, before = jaguar.open_libsvm(tmp_path / "*.svm"), set(client.run(os.getpid).values())
    loss = loss_that_signals(tmp_path, getattr(signal, "SIGKILL", signal.SIGTERM))
    model, unharmed = (jaguar.fit(data, loss=loss, workers=client) for _ in range(2))
    client.wait_for_workers(2, timeout=60)
    assert len(before - set(client.run(os.getpid).values())) == 1
    assert model.n_iter == unharmed.n_iter
    assert model.coef == pytest.approx(unharmed.coef, abs=1e-9)


@pytest.fixture
def six_files(tmp_path):
    X, z = make_rows()
    for number in range(6):
        jaguar.save_libsvm(tmp_path / f"{number}.gz", X[number::6], z[number::6] > 0)
    return jaguar.open_libsvm(tmp_path / "*.gz"), jaguar.fit(X, z > 0)


def fit_and_kill(client, data, method, call, delay=None, which=slice(None)):
    """Kills workers just before the client's `method` is called for that time, or `delay` seconds later."""
    client.wait_for_workers(2, timeout=60)
    victims, calls, original = (
        sorted(client.run(os.getpid).values())[which],
        itertools.count(),
        getattr(client, method),
    )

    def kill():
        for victim in victims:
            os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))

    def counted(*arguments, **keywords):
        if next(calls) == call:
            kill() if delay is None else timer.start()
        return original(*arguments, **keywords)

    timer = threading.Timer(delay, kill)
    with mock.patch.object(client, method, counted):
        model = jaguar.fit(data, workers=client)
    assert next(calls) > call
    if delay is not None:
        timer.join()
    while set(victims) & {nanny.pid for nanny in client.cluster.workers.values()}:
        time.sleep(0.02)
    return model


@pytest.mark.parametrize(("method", "which"), [("scatter", slice(None)), ("gather", slice(1))])
def test_workers_may_die_between_rounds_and_as_their_answers_are_fetched(method, which, client, six_files):
    data, expected = six_files
    assert_same_optimum(fit_and_kill(client, data, method, 3, which=which), expected)


@pytest.mark.parametrize("seed", range(int(os.environ.get("JAGUAR_KILLS", 2))))
def test_a_worker_may_die_at_any_moment(seed, client, six_files):
    (data, expected), rng = six_files, np.random.default_rng(seed)
    call, delay, victim = rng.integers(32), rng.random() * 0.03, rng.integers(2)
    model = fit_and_kill(client, data, "submit", call, delay, slice(victim, victim + 1))
    assert_same_optimum(model, expected)


def test_a_traceback_keeps_nothing_on_the_workers(client, six_files):
    """The fixture looks at the workers while `frames` still holds every variable of the fit."""
    wait = distributed.wait

    def remembering(*arguments, **keywords):
        client.frames += [frame.frame for frame in inspect.stack(0)]
        return wait(*arguments, **keywords)

    client.frames = []
    with mock.patch.object(distributed, "wait", remembering):
        assert_same_optimum(jaguar.fit(six_files[0], workers=client), six_files[1])
    assert client.frames
