"""The writer: what it writes reads back the same, and what cannot is refused."""

import bz2
import gzip
import io
import lzma

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from jaguar import load_libsvm, save_libsvm

DENSE = np.array([[1, 0, 3], [0, 0, 0], [0, 2, 0]])
TEXT = "1 1:1 3:3\n-1\n0.5 2:2\n"
LABELS = [1, -1, 0.5]


def written(X, y, **options):
    file = io.StringIO()
    save_libsvm(file, X, y, **options)
    return file.getvalue()


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int8, np.uint64])
@pytest.mark.parametrize(
    "convert",
    [
        *[np.asarray, np.asfortranarray, np.ndarray.tolist, sparse.csr_matrix, sparse.csr_array],
        *[sparse.csc_array, sparse.coo_matrix, sparse.lil_matrix, sparse.dok_array, sparse.bsr_matrix],
        sparse.dia_matrix,
    ],
)
def test_every_kind_of_matrix_gives_the_same_text(convert, dtype):
    assert written(convert(DENSE.astype(dtype)), LABELS) == TEXT


def test_booleans_columns_and_strided_labels():
    assert written([[True], [False]], np.array([[True], [False]])) == "1 1:1\n0\n"
    assert written(DENSE, np.repeat(LABELS, 2)[::2]) == TEXT
    assert written(np.empty((0, 3)), []) == ""


@pytest.mark.parametrize("dtype", [np.float64, np.int8])
def test_unsorted_and_repeated_entries_are_merged_in_a_copy(dtype):
    X = sparse.csr_matrix((np.array([1, 2, 4, 0], dtype), [2, 0, 2, 1], [0, 4]), shape=(1, 3))
    for array in (X.data, X.indices, X.indptr):
        array.flags.writeable = False
    assert written(X, [1]) == "1 1:2 2:0 3:5\n"
    assert X.indices.tolist() == [2, 0, 2, 1]


@pytest.mark.parametrize("seed", range(40))
def test_random_data_round_trips(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 12, 2)
    X = (
        rng.normal(size=shape)
        * 10.0 ** rng.integers(-300, 300, shape)
        * (rng.random(shape) < rng.random() ** 2)
    )
    zero_based, multilabel, has_ids = rng.random(3) < 0.5
    y = rng.normal(size=len(X)).tolist()
    if multilabel:
        y = [tuple(np.sort(rng.normal(size=rng.integers(3)))) for _ in X]
    ids = rng.integers(-(2**63), 2**63, len(X)) if has_ids else None
    if seed % 4 == 0:  # enough rows to be written in several blocks
        copies = 140_000 // (len(X) + np.count_nonzero(X))
        X, y, ids = np.tile(X, (copies, 1)), y * copies, np.tile(ids, copies) if has_ids else None

    text = written(X, y, zero_based=zero_based, multilabel=multilabel, query_id=ids)
    X_back, y_back, *ids_back = load_libsvm(io.StringIO(text), multilabel=multilabel, query_id=has_ids)
    assert_array_equal(X_back.toarray(), X, strict=True)
    assert list(y_back) == y
    assert_array_equal(ids_back, [ids] if has_ids else [])


def test_zeros_are_added_only_where_the_shape_needs_them():
    X = [[0, 5, 0], [0, 0, 0]]
    assert written(X, [1, 2]) == "1 2:5 3:0\n2\n"
    assert written(X, [1, 2], zero_based=True) == "1 0:0 1:5 2:0\n2\n"
    assert written(X, [(), ()], multilabel=True) == " 2:5 3:0\n 1:0\n"
    assert written(DENSE, LABELS, zero_based=True) == "1 0:1 2:3\n-1\n0.5 1:2\n"


def test_float32_and_wide_indices_are_exact():
    X = sparse.csr_matrix((np.float32([0.1]), [2**40], [0, 1]), shape=(1, 2**40 + 1))
    assert written(X, [1]) == f"1 {2**40 + 1}:0.10000000149011612\n"


@pytest.mark.parametrize("convert", [np.array, sparse.csr_matrix])
def test_an_indicator_matrix_gives_its_column_numbers(convert):
    y = convert([[1, 0, 1], [0, 1, 0], [0, 0, 0]])
    assert written(DENSE, y, multilabel=True) == "0,2 1:1 3:3\n1\n 2:2\n"


@pytest.mark.parametrize(
    ("suffix", "decompress"),
    [(".svm", bytes), (".gz", gzip.decompress), (".BZ2", bz2.decompress), (".xz", lzma.decompress)],
)
def test_the_suffix_chooses_the_compression(suffix, decompress, tmp_path):
    path = tmp_path / f"data{suffix}"
    save_libsvm(path, DENSE, LABELS)
    assert decompress(path.read_bytes()) == TEXT.encode()
    assert_array_equal(load_libsvm(path)[0].toarray(), DENSE)


def test_open_files_and_standard_output(tmp_path, capsys):
    for opener, mode in [(open, "w"), (open, "wb"), (gzip.open, "wb"), (gzip.open, "wt")]:
        with opener(tmp_path / "data", mode) as file:
            save_libsvm(file, DENSE, LABELS)
            save_libsvm(file, DENSE, LABELS)
        assert load_libsvm(tmp_path / "data")[1].tolist() == LABELS * 2
    save_libsvm("-", DENSE, LABELS)
    assert capsys.readouterr().out == TEXT


def test_an_interrupted_write_leaves_the_old_file(tmp_path, monkeypatch):
    class Interrupted:
        blocks = 0

        def compress(self, text):
            self.blocks += 1
            if self.blocks == 2:
                raise KeyboardInterrupt
            return text

    monkeypatch.setattr(bz2, "BZ2Compressor", Interrupted)
    (tmp_path / "data.bz2").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        save_libsvm(tmp_path / "data.bz2", np.ones((100_000, 1)), np.ones(100_000))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def with_index(X, index):
    (X.col if X.format == "coo" else X.indices)[0] = index
    return X


@pytest.mark.parametrize(
    ("X", "y", "options", "message"),
    [
        ([[1], [np.nan]], [1, 2], {}, "X has nan in row 1"),
        (sparse.csr_matrix([[0], [0], [np.inf]]), LABELS, {}, "X has inf in row 2"),
        (DENSE, [1, 2, -np.inf], {}, "y has -inf in row 2"),
        (DENSE, [(), (1, np.nan), ()], {"multilabel": True}, "y has nan in row 1"),
        (DENSE, [1, 2], {}, "X has 3 rows, but y has 2"),
        ([1, 2, 3], LABELS, {}, "two dimensions"),
        (DENSE * 1j, LABELS, {}, "real numbers"),
        (sparse.csr_matrix(DENSE * 1j), LABELS, {}, "real numbers"),
        (DENSE, ["cat", "dog", "cat"], {}, "real numbers"),
        (DENSE, DENSE, {}, "multilabel=True"),
        (DENSE, [(1,), (), (1, 2)], {}, "multilabel=True"),
        (DENSE, LABELS, {"multilabel": True}, "a collection of labels"),
        (DENSE, DENSE, {"multilabel": True}, "only 0 and 1"),
        (np.empty((1, 0)), [()], {"multilabel": True}, "no labels"),
        (DENSE, LABELS, {"query_id": [1, 2]}, "one id for each row"),
        (DENSE, LABELS, {"query_id": [1, 2, 2.5]}, "whole numbers"),
        (DENSE, LABELS, {"query_id": np.uint64([1, 2, 2**63])}, "fit in 64 bits"),
        (DENSE, LABELS, {"zero_based": "auto"}, "True or False"),
        (with_index(sparse.csr_matrix(DENSE), 3), LABELS, {}, "ind"),
        (with_index(sparse.csc_matrix(DENSE), -1), LABELS, {}, "ind"),
        (with_index(sparse.coo_matrix(DENSE), 99), LABELS, {}, "ind"),
    ],
)
def test_bad_data_is_refused_before_anything_is_written(X, y, options, message):
    file = io.BytesIO()
    with pytest.raises(ValueError, match=message):
        save_libsvm(file, X, y, **options)
    assert file.getvalue() == b""
