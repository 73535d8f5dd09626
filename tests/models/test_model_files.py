"""Model files and pickles: whole, versioned, and safe from damage."""

import json
import os
import pickle
import zipfile
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import jaguar

STORED = Path(__file__).parents[1] / "stored"
X, y = reference.make_data()


@pytest.fixture
def saved(tmp_path):
    jaguar.fit(X, y).save(tmp_path / "model")
    return tmp_path / "model"


def rewrite_header(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    header = json.loads(members["header.json"])
    change(header)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"header.json": json.dumps(header)}).items():
            archive.writestr(name, content)


@pytest.mark.parametrize(
    "settings",
    [
        {"loss": jaguar.Pinball(0.2), "constraint": jaguar.L1Ball(2), "bounds": (-np.arange(9), None)},
        {"loss": lambda y, z: (y - z) ** 4, "penalty_weight": np.arange(9), "fit_intercept": False},
        {
            "class_weight": {1: 2},
            "constraint": jaguar.LpBall(3),
            "max_iter": 9,
            "tol": 0,
            "seed": np.int64(4),
        },
    ],
)
def test_a_file_and_a_pickle_hold_the_whole_model(settings, tmp_path):
    model = jaguar.fit(X, y, **settings)
    model.zero_based = True
    model.save(tmp_path / "model")
    assert_equal(vars(jaguar.LinearModel.load(tmp_path / "model")), vars(model))
    assert_equal(vars(pickle.loads(pickle.dumps(model))), vars(model))


def test_the_settings_describe_the_fit():
    model = jaguar.fit(
        X, y, jaguar.Huber(2), alpha=0.5, constraint=jaguar.L2Ball(3), bounds=(0, None), seed=7
    )
    expected = {"loss": "huber", "delta": 2, "alpha": 0.5, "constraint": "l2-ball", "radius": 3, "lower": 0}
    assert (
        expected | {"upper": None, "method": "coordinate-newton", "seed": 7}
    ).items() <= model.settings.items()


def test_a_cut_off_file_is_refused(saved):
    whole = saved.read_bytes()
    for size in range(0, len(whole), 13):
        saved.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="damaged"):
            jaguar.LinearModel.load(saved)


def test_a_changed_byte_is_refused_or_harmless(saved):
    whole, model, refusals = saved.read_bytes(), jaguar.LinearModel.load(saved), []
    for place in range(0, len(whole), 3):
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 0x41]) + whole[place + 1 :])
        try:
            assert_equal(vars(jaguar.LinearModel.load(saved)), vars(model))
        except ValueError as error:
            refusals.append(str(error))
    assert refusals
    assert all("damaged" in refusal for refusal in refusals)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header: header.update(version=4), "version 4, from a newer jaguar-c"),
        (
            lambda header: header.update(format="jaguar checkpoint"),
            "is a jaguar checkpoint, not a jaguar model",
        ),
        (lambda header: header["content"].pop("coef"), "damaged.*'coef' is missing"),
        (lambda header: header["content"].update(feature_names=["a"]), "damaged.*do not fit"),
        (lambda header: header["content"].update(classes=[1, 2, 3]), "damaged.*do not fit"),
    ],
)
def test_another_version_or_kind_is_refused(saved, change, message):
    rewrite_header(saved, change)
    with pytest.raises(ValueError, match=message):
        jaguar.LinearModel.load(saved)


@pytest.mark.parametrize("outputs", [1, 3])
def test_few_weights_among_millions_make_a_small_file_and_pickle(outputs, tmp_path):
    coef = np.zeros((outputs, 1_664_476))
    coef[:, -1::-500] = np.random.default_rng(0).normal(size=(outputs, 3329))
    model = jaguar.LinearModel(coef=coef, intercept=np.ones(outputs), classes=np.arange(max(outputs, 2)))
    model.save(tmp_path / "model")
    assert max((tmp_path / "model").stat().st_size, len(pickle.dumps(model))) < 50_000 * outputs
    assert np.array_equal(jaguar.LinearModel.load(tmp_path / "model").coef, coef)
    assert np.array_equal(pickle.loads(pickle.dumps(model)).coef, coef)


@pytest.mark.parametrize("shape", [[1, 10**15], [10**30, 1], [-1, -9], [1, 1], [9], ["a", 9]], ids=str)
def test_a_false_shape_of_sparse_weights_is_damage(shape, tmp_path):
    jaguar.LinearModel(coef=np.eye(9)[-1:], intercept=np.zeros(1)).save(tmp_path / "model")
    rewrite_header(tmp_path / "model", lambda header: header["content"]["coef"].update(shape=shape))
    with pytest.raises(ValueError, match="damaged"):
        jaguar.LinearModel.load(tmp_path / "model")


def test_a_pickle_is_never_read(saved):
    saved.write_bytes(pickle.dumps(jaguar.LinearModel.load(saved)))
    with pytest.raises(ValueError, match="not a jaguar model"):
        jaguar.LinearModel.load(saved)


def test_a_save_that_fails_leaves_the_earlier_file(saved, monkeypatch):
    def full_disk(_):
        raise OSError("no space left")

    earlier = saved.read_bytes()
    with pytest.raises(TypeError, match="strings or numbers"):
        jaguar.fit(X, [Fraction(int(label), 3) for label in y]).save(saved)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        jaguar.fit(X, -y).save(saved)
    assert saved.read_bytes() == earlier
    assert list(saved.parent.iterdir()) == [saved]


ROWS = np.array([[1.0, 0.0], [0.0, 1.0], [-1.0, -1.0]] * 2)
LABELS = ["east", "north", "south-west"] * 2
with_numpy_2_pickles = pytest.mark.skipif(
    np.lib.NumpyVersion(np.__version__) < "1.26.1", reason="the pickles are from NumPy 2"
)


@pytest.mark.parametrize("name", ["classifier.v1.model", "model.v1.pickle"])
def test_a_stored_model_opens_whole(name):
    path = STORED / name
    model = jaguar.LinearModel.load(path) if path.suffix == ".model" else pickle.loads(path.read_bytes())
    assert model.predict(ROWS).tolist() == LABELS
    assert (model.zero_based, model.status, model.n_features) == (True, jaguar.Status.CONVERGED, 2)
    assert {
        "loss": "logistic",
        "alpha": 0.1,
        "constraint": "l2-ball",
        "radius": 1,
    }.items() <= model.settings.items()
    again = jaguar.fit(ROWS, LABELS, alpha=0.1, constraint=jaguar.L2Ball())
    assert_allclose(model.predict_proba(ROWS), again.predict_proba(ROWS), atol=1e-6)
    assert_allclose(model.objective, again.objective)
    assert (model.lower_bound.tolist(), model.feature_names, model.has_offset) == ([-np.inf] * 3, None, False)


def test_a_stored_model_of_version_2_has_sparse_weights_names_and_an_offset():
    model = jaguar.LinearModel.load(STORED / "tweedie.v2.model")
    assert model.feature_names == ["a", "b", *(f"empty {number}" for number in range(8))]
    assert (model.has_offset, model.settings["loss"], model.settings["power"]) == (True, "tweedie", 1.3)
    rows = np.pad(ROWS, [(0, 0), (0, 8)])
    assert_allclose(model.predict(rows, offset=1), np.exp(ROWS @ [1, 2] + 1), rtol=1e-4)
    assert 0 <= model.objective - model.lower_bound < 1e-4


@with_numpy_2_pickles
def test_stored_models_of_version_2_have_several_labels_and_a_softmax():
    labelled = jaguar.LinearModel.load(STORED / "labels.v2.model")
    assert labelled.predict(ROWS[:3]) == [("east",), ("east", "north"), ()]
    softmax = pickle.loads((STORED / "multinomial.v2.pickle").read_bytes())
    again = jaguar.fit(ROWS, LABELS, "multinomial", alpha=0.1)
    assert_allclose(softmax.predict_proba(ROWS), again.predict_proba(ROWS), atol=1e-6)


@with_numpy_2_pickles
@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_stored_estimators_of_version_2_predict_and_train_on():
    names = pytest.importorskip("jaguar.sklearn", exc_type=ImportError).__all__
    estimators = pickle.loads((STORED / "estimators.v2.pickle").read_bytes())
    assert [type(each).__name__ for each in estimators] == names
    for estimator, targets in zip(estimators, [LABELS, LABELS, *[np.exp(ROWS @ [1, 2])] * 2], strict=True):
        assert estimator.score(ROWS, targets) > 0.999
        assert np.isfinite(estimator.lower_bound_).all()
        assert estimator.fit(ROWS, targets).score(ROWS, targets) > 0.999
    assert (estimators[1].alpha_, estimators[1].scores_.shape) == (0.01, (2, 2))


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_stored_estimators_predict_and_train_on():
    pytest.importorskip("sklearn")
    classifier, regressor = pickle.loads((STORED / "estimators.v1.pickle").read_bytes())
    assert classifier.predict(ROWS).tolist() == LABELS
    assert (classifier.constraint, regressor.loss) == (jaguar.L2Ball(), jaguar.Huber(2))
    assert_array_equal(classifier.to_model().coef, classifier.coef_)
    assert (classifier.lower_bound_.tolist(), regressor.lower_bound_) == ([-np.inf] * 3, -np.inf)
    assert_allclose(regressor.predict(ROWS), ROWS @ [1, 2] + 3, atol=1e-6)
    assert_allclose(regressor.fit(ROWS, ROWS[:, 0]).coef_, [1, 0], atol=1e-6)
