"""Models that LIBLINEAR trained and wrote, against its own predictor."""

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import jaguar

liblinear = pytest.importorskip("liblinear.liblinearutil")

X, y = reference.make_data()
ROWS = sparse.vstack([X, sparse.csr_matrix((1, 9))], format="csr")  # with no bias, the last row is a tie
CODES = X[:, :3].toarray().argmax(axis=1)
LABELS = {"two": 3 * y * y[0], "two, reversed": -3 * y * y[0], "three": np.array([5, -1, 2])[CODES]}


def trained(targets, flags, path):
    liblinear.save_model(str(path), liblinear.train(targets, X, f"-q {flags}"))
    return liblinear.load_model(str(path))


@pytest.mark.parametrize("bias", [-1, 2])
@pytest.mark.parametrize(
    ("solver", "labels"),
    [*((s, name) for s in range(8) for name in LABELS), *((s, "two") for s in (11, 12, 13))],
)
def test_the_predictions_are_liblinears(solver, labels, bias, tmp_path):
    theirs = trained(LABELS[labels], f"-s {solver} -B {bias}", tmp_path / "model")
    jaguar.LinearModel.load(tmp_path / "model").save(tmp_path / "ours")
    ours = jaguar.LinearModel.load(tmp_path / "ours")
    assert_allclose(ours.predict(ROWS), liblinear.predict([], ROWS, theirs, "-q")[0], atol=1e-12)
    if theirs.is_probability_model():
        chances = np.array(liblinear.predict([], ROWS, theirs, "-q -b 1")[2])
        assert_allclose(ours.predict_proba(ROWS), chances[:, np.argsort(theirs.get_labels())], atol=1e-12)


@pytest.mark.parametrize("solver", [0, 4])
@pytest.mark.parametrize("labels", ["0 1", "1 0", "-1 1", "5 -1 2", "2 5 -1", "7"])
def test_ties_keep_their_label_through_loading_and_export(labels, solver, command):
    count = len(labels.split())
    columns = 1 if count == 2 and solver == 0 else count
    weights = np.array([[1, 1, 0], [0, 1, 1], [1, 0, 1], [-2, 3, 1]])[:, :columns]
    header = f"solver_type {'MCSVM_CS' if solver else 'L2R_LR'}\nnr_class {count}\nlabel {labels}\n"
    np.savetxt("model", weights, header=f"{header}nr_feature 4\nbias -1\nw", comments="")
    rows = sparse.csr_matrix(np.vstack([np.zeros(4), np.eye(4), -np.eye(4)]))
    expected = liblinear.predict([], rows, liblinear.load_model("model"), "-q")[0]
    assert command("export model exported") == (0, "", "")
    assert liblinear.predict([], rows, liblinear.load_model("exported"), "-q")[0] == expected
    for name in ("model", "exported"):
        assert jaguar.LinearModel.load(name).predict(rows).tolist() == expected


def test_a_model_trained_on_one_class_predicts_it(command):
    trained(np.full(60, 7), "-s 0 -B 1", "theirs")
    jaguar.LinearModel.load("theirs").save("ours")
    model = jaguar.LinearModel.load("ours")
    assert (model.predict(X).tolist(), model.predict_proba(X).tolist()) == ([7] * 60, [[1]] * 60)
    jaguar.save_libsvm("data", X, np.full(60, 7))
    assert command("predict data theirs") == (0, "7\n" * 60, "accuracy 100.00% (60/60)\n")
    assert command("predict data theirs --probability").out.splitlines()[:2] == ["labels 7", "7 1.0"]
    assert command("inspect theirs").status == 0


def test_a_one_class_model_marks_the_same_outliers(tmp_path):
    theirs = trained(np.ones(60), "-s 21", tmp_path / "model")
    rows = sparse.csr_matrix(np.random.default_rng(1).normal(size=(50, 9)))
    assert_array_equal(
        jaguar.LinearModel.load(tmp_path / "model").predict(rows),
        liblinear.predict([], rows, theirs, "-q")[0],
    )


def test_a_file_from_windows_reads_the_same(tmp_path):
    trained(y, "-s 0 -B 1", tmp_path / "model")
    (tmp_path / "other").write_bytes(
        b"\xef\xbb\xbf" + (tmp_path / "model").read_text().replace("\n", "\r\n").encode()
    )
    assert_array_equal(*(jaguar.LinearModel.load(tmp_path / name).coef for name in ("model", "other")))


def test_a_cut_off_or_changed_file_is_refused(tmp_path):
    trained(LABELS["three"], "-s 0 -B 1", tmp_path / "model")
    whole = (tmp_path / "model").read_text()
    changes = [
        ("nr_feature 9", "nr_feature 99999999999999"),
        ("nr_feature 9", "nr_feature -1"),
        ("nr_class 3", "nr_class 0"),
    ]
    changes += [
        ("L2R_LR", "NEW"),
        ("bias 1", "bias"),
        ("bias 1", "bias inf"),
        ("label ", "label 7 "),
        ("w\n", "w\nnan "),
    ]
    for text in [
        *(whole.replace(*change) for change in changes),
        *(whole[:size] for size in range(12, len(whole) - 2, 7)),
    ]:
        (tmp_path / "model").write_text(text)
        with pytest.raises(ValueError, match="damaged or cut-off LIBLINEAR model"):
            jaguar.LinearModel.load(tmp_path / "model")
