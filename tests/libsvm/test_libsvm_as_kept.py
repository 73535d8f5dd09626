"""Data as people keep it: in folders, under a header, with words for labels or with none."""

import gzip
import io
import os
import warnings
from pathlib import Path
from pipes import Pipe

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaguar import load_libsvm, save_libsvm
from jaguar._libsvm import ReadOptions, read_file, read_numbers
from jaguar._libsvm.opening import options_for_parts

ROWS = "1 1:2\n-1 3:1\n1 2:5\n"
UNFINISHED_OR_NO_DATA = ["part-1._COPYING_", "part-2.tmp", "part-3.gz.crdownload", "part-0~", "Thumbs.db"]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=[None, 3, 2**30], ids=["path", "slow pipe", "pipe"])
def load(request):
    def load_text(text, **options):
        write({"data": text})
        return load_libsvm("data" if request.param is None else Pipe(text, request.param), **options)

    return load_text


def write(files):
    for name, content in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)


@pytest.fixture
def spark_folder():
    write(
        {
            "out/day=2/part-0": "3 0:3",
            "out/day=1/part-1.gz": gzip.compress(b"2 2:2\n"),
            "out/day=1/part-0": "1 1:1",
            "out/day=1/part-2": "",
            "out/day=1/.part-0.crc": b"crc\0",
            "out/_SUCCESS": "{}",
            "out/day=1_$folder$": "9 1:9\n",
            **{f"out/day=2/{name}": "9 1:9\n" for name in UNFINISHED_OR_NO_DATA},
            "out/_temporary/part-0": "9 1:9\n",
        }
    )


@pytest.mark.parametrize(
    "sources",
    ["out", "./out/", Path("out"), "out/*", "out/*/part-*", "out/**", "o?t", ["out/day=1", "out/day=2/*"]],
    ids=str,
)
def test_a_folder_a_pattern_or_a_list_is_one_file(sources, spark_folder):
    X, y = load_libsvm(sources)
    assert y.tolist() == [1, 2, 3]
    assert X.toarray().tolist() == [[0, 1, 0], [0, 0, 2], [3, 0, 0]]  # The last file shows the base.


def test_a_list_keeps_its_order_and_a_hidden_name_may_be_spelled_out(spark_folder):
    assert load_libsvm(("out/day=2", io.StringIO("7 1:1"), "out/_temp*/*"))[1].tolist() == [3, 7, 9]


def test_an_unfinished_file_is_read_if_it_is_asked_for(spark_folder):
    for source in ("out/day=2/part-2.tmp", "out/*/*._COPYING_"):
        assert load_libsvm(source)[1].tolist() == [9]


@pytest.mark.skipif(os.name == "nt", reason="makes links")
def test_a_folder_that_links_lead_to_again_is_read_once():
    write({"out/day=1/part-0": "1 1:1", "out/day=2/part-0": "2 1:1"})
    os.symlink("day=2", "out/latest")
    assert load_libsvm("out")[1].tolist() == [1, 2]
    os.symlink(".", "out/day=2/same")
    assert load_libsvm("out/day=2/**/part-*")[1].tolist() == [2]


def test_a_file_whose_name_looks_like_a_pattern_is_itself():
    write({"data[1]": "1 1:1", "data1": "2 1:1"})
    assert load_libsvm("data[1]")[1].tolist() == [1]


def test_no_file_is_an_error_and_a_fault_names_its_own_file():
    write({"none/_SUCCESS": "", "parts/a": ROWS, "parts/b": "1 1:1\n1 1:x\n"})
    for sources, message in [("none", "holds no data files"), ("*.svm", "matches the pattern")]:
        with pytest.raises(FileNotFoundError, match=message):
            load_libsvm(sources)
    with pytest.raises(ValueError, match="empty"):
        load_libsvm([])
    with pytest.raises(ValueError, match=r"parts.b, line 2"):
        load_libsvm("parts")


@pytest.mark.parametrize("header", ["3", "3 3", "3 3 2", "\ufeff# 3 rows\r\n\r\n 3\t9 2 # counts\r"])
def test_counts_that_match_are_a_header(header, load):
    X, y = load(f"{header}\n{ROWS}# the end\n\n")
    assert (X.shape, y.tolist()) == ((3, 3), [1, -1, 1])


@pytest.mark.parametrize("count", [150_000, 150_001])
def test_the_rows_of_a_long_file_are_counted_to_tell_a_header(count):
    write({"data": f"{count}\n{ROWS * 50_000}"})
    assert load_libsvm("data")[1].size == count


@pytest.mark.parametrize("label", [0, 1, 2, 4, 10**18])
def test_a_lone_number_that_counts_nothing_is_a_row(label, load):
    assert load(f"{label}\n{ROWS}")[1].tolist() == [label, 1, -1, 1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"4 3 2\n{ROWS}", "counts 4 rows, but 3 follow"),
        (f"3 2 2\n{ROWS}", "counts 2 features, but the index 3"),
        ("3 3 2\n1 1:1\n1 1:x\n", "line 3: '1:x'"),
        ("2 0 1\n1 5 7\n0 1 1\n", "line 1: '0' has no index"),
    ],
)
def test_counts_that_do_not_match_are_an_error(text, message, load):
    with pytest.raises(ValueError, match=message):
        load(text)


def test_a_first_row_that_looks_like_a_header_survives_saving():
    save_libsvm("data", [[0], [1], [1]], [2, 5, 5])
    assert load_libsvm("data")[1].tolist() == [2, 5, 5]


@pytest.mark.parametrize(
    "labels",
    [
        ["spam", "ham", "spam"],
        ["<=50K", ">50K", "3d"],
        ["C#", "C++", "7"],
        ["été", "夏", "none"],
        ["+", "-", "+"],
    ],
    ids=lambda labels: ascii(labels[0]),
)
def test_words_are_labels(labels, load):
    X, y = load("3\n{} 1:2\n{}\n{} 2:1 # comment\n".format(*labels))
    assert (y.dtype.kind, y.tolist()) == ("U", labels)
    assert X.toarray().tolist() == [[2, 0], [0, 0], [0, 1]]


def test_a_first_word_alone_is_a_row_if_it_is_a_label_elsewhere(load):
    assert load("ham\nspam 1:1\nham 1:2\n")[1].tolist() == ["ham", "spam", "ham"]


def test_several_words_in_a_row(load):
    assert load("2:1\nb,a 1:1\nc 1:1\n", multilabel=True)[1] == [(), ("a", "b"), ("c",)]


def test_the_first_file_decides_the_kind_of_labels_for_all():
    write({"a": "# nothing\n", "b": "spam 1:1\nham 1:2\n", "c": "ham\n", "d": "1 1:1\n"})
    assert load_libsvm("?")[1].tolist() == ["spam", "ham", "ham", "1"]
    with pytest.raises(ValueError, match="b, line 1: 'spam' is a word among labels that are numbers"):
        load_libsvm(["d", "b"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Reviews\nspam 1:1\nham 1:2\n", "line 1: 'Reviews' .*title"),
        ("spam filter data\nspam 1:1\n", "line 1: 'spam' .*title"),
        (f"Données\n{ROWS}Données\n{ROWS}", "line 1: 'Données' .*title"),
        (f"l 1:1\n{ROWS}", "line 1: 'l' is a word among"),
        (f"{ROWS}spam 1:1\nham 1:1\n", "line 4: 'spam' is a word among"),
        ("\u22121 1:1\n\u22121 2:1\n", r"line 1: .*U\+2212"),
        ('"1" 1:1\n"2" 2:1\n', "line 1: .* is not a label"),
        ("spam 1:1\n? 1:1\n", "line 2: .* missing"),
        ("spam 1:1\nNaN 1:1\n", "line 2: .* missing"),
        ("spam 1:1\nham\xa01 1:2\n", r"line 2: .*U\+00A0"),
        (b"spam 1:1\r\n\r\ncaf\xe9 1:1\n", "line 3: .* not in UTF-8"),
        (f"spam 1:1\n{'a' * 256} 1:1\n", "line 2: .* too long"),
        ("spam,ham 1:1\nham 1:1\n", "line 1: .*list of labels.*multilabel"),
        ("spam,0.5,1\nspam,2,3\n", "line 1: .*CSV"),
        ("spam 1:1\nham 1:x\n", "line 2: '1:x'"),
    ],
)
def test_what_is_no_word_label_is_named(text, message, load):
    with pytest.raises(ValueError, match=message):
        load(text)


@pytest.mark.parametrize("row", ["1:0.5 3:1", "-1:0.5 3:1", "spam:2 3:1"])
def test_a_weight_on_a_label_gets_advice_that_is_true(row):
    with pytest.raises(ValueError, match=r"weight.*--weights") as caught:
        load_libsvm(io.StringIO(row))
    assert "multilabel" not in str(caught.value)


@pytest.mark.parametrize("size", [3, 2**30])
def test_labels_may_be_missing_on_request(size):
    options = ReadOptions(optional_labels=True)
    numbers = read_file(Pipe("1:2 3:1\n? 2:1\n5 1:1\nnan\nqid:1 1:4\n\n", size), options)
    assert_array_equal(numbers.y, [np.nan, np.nan, 5, np.nan, np.nan])
    assert numbers.X.toarray().tolist() == [[2, 0, 1], [0, 1, 0], [1, 0, 0], [0, 0, 0], [4, 0, 0]]
    assert read_file(Pipe("? 1:1\n2:1\nham 1:1\n", size), options).y.tolist() == ["", "", "ham"]


def test_a_blank_line_among_rows_without_labels_is_not_skipped_in_silence():
    with pytest.warns(UserWarning, match="blank lines were skipped"):
        read_file(io.StringIO("1:2\n\n1:3\n"), ReadOptions(optional_labels=True))


def test_a_file_of_numbers():
    write({"good": gzip.compress(b"# years\n2\n0.5\r\n1e-1"), "title": "weight\n1\n", "two": "1\n1 2\n"})
    assert read_numbers("good").tolist() == [2, 0.5, 0.1]
    for name, message in [("title", "line 1: 'weight'"), ("two", "line 2: '1 2'")]:
        with pytest.raises(ValueError, match=f"{name}, {message} is not a finite number"):
            read_numbers(name)


def test_a_part_of_a_file_is_read_as_the_whole_is():
    write({"words": "spam 1:1\nham 1:1\n", "counted": f"3\n{ROWS}", "numbers": ROWS})
    assert options_for_parts("counted", ReadOptions()) is None
    part = "2\n7 1:1\n7 1:1\n"
    for name, labels in [("words", ["2", "7", "7"]), ("numbers", [2, 7, 7])]:
        assert read_file(io.StringIO(part), options_for_parts(name, ReadOptions())).y.tolist() == labels


def test_mutated_openings_give_one_answer_or_one_line_however_they_are_cut():
    seeds = [f"3\n{ROWS}", f"3 3 2\n{ROWS}", "ham\nspam 1:2\nham,é 3:1\n", "? 1:1\n2:1\nspam 1:1\n"]
    pieces = [
        b"\n",
        b"\r",
        b" ",
        b"#",
        b":",
        b",",
        b"?",
        b"1",
        b"w",
        b"\xff",
        b"\0",
        b"\xef\xbb\xbf",
        b"\x1c",
        b"",
    ]
    rng, accepted = np.random.default_rng(0), 0

    def outcome(text, options, chunk_bytes):
        try:
            X, y, label_sets, *_ = read_file(Pipe(text, chunk_bytes), options)
        except ValueError as error:
            message = str(error)
        else:
            return X.toarray().tolist(), repr(y.tolist()), repr(label_sets)
        assert message.startswith("the input")
        assert message.isprintable()
        return None

    for _ in range(400):
        text = bytearray(seeds[rng.integers(len(seeds))].encode())
        for at in rng.integers(len(text), size=rng.integers(3)):
            text[at : at + rng.integers(2)] = pieces[rng.integers(len(pieces))]
        options = ReadOptions(multilabel=rng.random() < 0.3, optional_labels=rng.random() < 0.3, n_jobs=1)
        with warnings.catch_warnings(action="ignore"):
            whole = outcome(text, options, 2**19)
            assert outcome(text, options, 2) == whole, text
        accepted += whole is not None
    assert 100 < accepted < 300
