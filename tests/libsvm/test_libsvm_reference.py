"""The reader against scikit-learn's, bit for bit."""

import bz2
import io
import os
from pipes import Pipe

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaguar import load_libsvm, save_libsvm

datasets = pytest.importorskip("sklearn.datasets")

# scikit-learn takes a minute over the largest sets, so only JAGUAR_FULL_DATA=1 compares all their rows.
MAX_BYTES = -1 if os.environ.get("JAGUAR_FULL_DATA") == "1" else 4_000_000
DATA_SETS = """20ng_tfidf_bigram a9a a9a.t abalone_scale australian heart_scale imdb_tfidf mnist mnist.t
    mushrooms news20 pendigits pendigits.t""".split()  # noqa: SIM905


def assert_identical(ours, theirs):
    (X, y, *qid), (expected_X, expected_y, *expected_qid) = ours, theirs
    assert X.shape == expected_X.shape
    assert_array_equal(X.indptr, expected_X.indptr)
    assert_array_equal(X.indices, expected_X.indices)
    assert X.data.tobytes() == expected_X.data.tobytes()
    assert y == expected_y if isinstance(y, list) else y.tobytes() == expected_y.tobytes()
    assert_array_equal(qid, expected_qid)


def existing(path):
    if not path.exists():
        pytest.skip(f"the data folder has no {path.name}")
    return path


@pytest.mark.parametrize("name", DATA_SETS)
def test_real_data(name, data_folder):
    path = existing(data_folder / f"{name}.svm.bz2")
    with bz2.open(path) as file:
        text = b"".join(file.readlines(MAX_BYTES))
        is_whole = not file.read(1)
    ours = load_libsvm(path if is_whole else io.BytesIO(text))
    assert_identical(ours, datasets.load_svmlight_file(io.BytesIO(text)))

    copy = io.BytesIO()
    save_libsvm(copy, *ours)
    assert_identical(load_libsvm(io.BytesIO(copy.getvalue())), ours)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("agaricus.txt.test", {}),
        ("rank.test", {}),
        ("svmlight_classification.txt", {}),
        ("svmlight_classification.txt", {"zero_based": True, "n_features": 30}),
        ("svmlight_multilabel.txt", {"multilabel": True}),
    ],
)
def test_files_of_other_readers(name, options, data_folder):
    path = existing(data_folder / "format" / name)
    assert_identical(load_libsvm(path, **options), datasets.load_svmlight_file(str(path), **options))


def random_text(rng, multilabel, query_id):
    def number():
        value = rng.normal() * 10.0 ** rng.choice([0, 0, -5, 20, rng.integers(-320, 300)])
        return format(value, rng.choice([".17g", ".17g", "+.18e", ".6g", ".0f" if abs(value) < 1e9 else "E"]))

    lines, base = [], rng.integers(2)
    for _ in range(6):
        parts = [",".join(number() for _ in range(rng.integers(1, 4) if multilabel else 1))]
        parts += [f"qid:{rng.integers(2**63)}"] * query_id
        indices = np.unique(rng.integers(0, 10 ** rng.integers(1, 10), rng.integers(0, 6))) + base
        parts += [f"{index}:{number()}" for index in indices]
        lines.append(rng.choice([" ", "\t", "  "]).join(parts) + rng.choice(["", " ", " # 1:1", "\n"]))
    return rng.choice(["\n", "\r\n"]).join(lines).encode()


@pytest.mark.parametrize("seed", range(6))
def test_random_files_cut_at_every_position(seed):
    options = {"multilabel": seed % 2 == 1, "query_id": seed % 3 == 1}
    text = random_text(np.random.default_rng(seed), **options)
    expected = datasets.load_svmlight_file(io.BytesIO(text), **options)
    for size in range(1, len(text) + 1):
        assert_identical(load_libsvm(Pipe(text, size), n_jobs=1 + size % 2, **options), expected)


def test_scikit_learn_reads_what_we_write_and_the_reverse():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, 9)) * (rng.random((50, 9)) < 0.3)
    X[:, -1] = 0
    ours, theirs = io.BytesIO(), io.BytesIO()
    save_libsvm(ours, X, X[:, 0], query_id=np.arange(50))
    datasets.dump_svmlight_file(X, X[:, 0], theirs, comment="a header", query_id=np.arange(50))
    assert_array_equal(datasets.load_svmlight_file(io.BytesIO(ours.getvalue()))[0].toarray(), X)
    for text in (ours.getvalue(), theirs.getvalue()):
        expected = datasets.load_svmlight_file(io.BytesIO(text), query_id=True)
        assert_identical(load_libsvm(io.BytesIO(text), query_id=True), expected)
