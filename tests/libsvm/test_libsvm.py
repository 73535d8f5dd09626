"""The reader: the forms that files take, its options, its errors and its limits."""

import gzip
import io
import locale
import pickle
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pipes import Pipe

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from jaguar import load_libsvm
from jaguar._libsvm import ReadOptions, read_blocks, read_file
from jaguar._libsvm.assemble import Assembler
from jaguar._libsvm.parse import parse_blocks
from jaguar_c.libsvm.text import PADDING, Parser

CLEAN = "1 1:0.5 3:-2\n-1 2:10\n3\n2 1:1 4:0.25\n"
MATRIX = [[0.5, 0, -2, 0], [0, 10, 0, 0], [0, 0, 0, 0], [1, 0, 0, 0.25]]
LABELS = [1, -1, 3, 2]


def load(text, size=2**30, **options):
    """Reads the text as it arrives, `size` bytes at a time."""
    return load_libsvm(Pipe(text, size), **options)


def assert_clean(X, y):
    assert_array_equal(X.toarray(), MATRIX)
    assert_array_equal(y, LABELS)


class Endless:
    """A file that repeats its text for ever."""

    def __init__(self, text):
        self.text = text
        self.bytes_read = 0

    def read(self, size):
        chunk = self.text * (size // len(self.text))
        self.bytes_read += len(chunk)
        return chunk


FORMS = {
    "clean": CLEAN,
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "byte-order mark": "\ufeff" + CLEAN,
    "joined files with marks": "\ufeff" + CLEAN.replace("\n3", "\n\ufeff3"),
    "tabs": CLEAN.replace(" ", "\t"),
    "doubled blanks": CLEAN.replace(" ", " \t "),
    "blanks around lines": " " + CLEAN.replace("\n", " \n "),
    "blank lines": "\n" + CLEAN.replace("\n", "\n\n \t\n"),
    "no last newline": CLEAN.rstrip(),
    "comment lines": "# 1 1:1\n" + CLEAN + "  # the end",
    "trailing comments": CLEAN.replace("\n", "#9:9 # more\n"),
    "Latin-1 comments": CLEAN.replace("\n", " # café\xa0\x85\n").encode("latin-1"),
    "Shift JIS comments": ("# 表示\n" + CLEAN).encode("shift-jis"),
    "binary comments": CLEAN.encode().replace(b"\n", b" # \x00\xff\x1a\n"),
    "spelled numbers": "+1 1:.5 3:-2.\n-1.0 002:1E+1\n3e0\n20E-1 1:+1 4:2500e-4\n",
    "unsorted": "1 3:-2 1:0.5\n-1 2:10\n3\n2 4:0.25 1:1\n",
    "query ids": "1 qid:7 1:0.5 3:-2\n-1 qid:7 2:10\n3 qid:8\n2 1:1 4:0.25\n",
    "zero-based": "1 0:0.5 2:-2\n-1 1:10\n3\n2 0:1 3:0.25\n",
    **{
        f"{encoding}{' with a mark' if mark else ''}": f"{mark}# 🐆 \u0a0d\r\n{CLEAN}".encode(encoding)
        for encoding in ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
        for mark in ("\ufeff", "")
    },
}


@pytest.mark.parametrize("n_jobs", [1, 3])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_cut_at_every_position_reads_as_the_clean_file(form, n_jobs):
    for size in range(1, 4 * len(CLEAN) + 40 if "utf" in form else len(FORMS[form]) + 2):
        assert_clean(*load(FORMS[form], size, n_jobs=n_jobs))


def test_the_result_is_an_ordinary_csr_matrix():
    X, y = load(CLEAN + "0 2:0\n")
    assert type(X) is sparse.csr_matrix
    assert (X.dtype, X.indices.dtype, X.indptr.dtype, y.dtype) == (np.float64, np.int32, np.int32, np.float64)
    assert X.nnz == 6
    X.check_format(full_check=True)
    X.eliminate_zeros()
    X.data *= 2
    assert_array_equal(pickle.loads(pickle.dumps(X))[:4].toarray(), 2 * np.array(MATRIX))


@pytest.mark.parametrize(("text", "shape"), [("", (0, 0)), ("\n# only this\n", (0, 0)), ("1\n2\n", (2, 0))])
def test_files_without_entries(text, shape):
    X, y = load(text)
    assert (X.shape, y.shape) == (shape, shape[:1])
    assert load(text, n_features=3)[0].shape == (shape[0], 3)


def test_long_rows_are_sorted():
    columns = np.random.default_rng(0).permutation(5000)
    X, _ = load("1 " + " ".join(f"{column}:{column}.5" for column in columns))
    assert_array_equal(X.indices, np.arange(5000))
    assert_array_equal(X.data, np.arange(5000) + 0.5)


def test_paths_and_open_files(tmp_path):
    path = tmp_path / "données.svm"
    path.write_text(CLEAN)
    assert_clean(*load_libsvm(path))
    assert_clean(*load_libsvm(str(path)))
    for mode in ("r", "rb"):
        with open(path, mode) as file:
            assert_clean(*load_libsvm(file))
            assert not file.closed
    with pytest.raises(FileNotFoundError):
        load_libsvm(tmp_path / "missing")
    with pytest.raises(TypeError, match="a path or an open file"):
        load_libsvm(3)


def test_an_archive_on_standard_input():
    archive = gzip.compress(b"1 2:3\r\n")
    code = "import jaguar; X, y = jaguar.load_libsvm('-'); print(X.toarray().tolist(), y.tolist())"
    run = subprocess.run([sys.executable, "-c", code], input=archive, capture_output=True, check=True)
    assert run.stdout.strip() == b"[[0.0, 3.0]] [1.0]"


def test_a_locale_with_a_decimal_comma_changes_nothing():
    previous = locale.setlocale(locale.LC_NUMERIC)
    try:
        locale.setlocale(locale.LC_NUMERIC, "de_DE.UTF-8")
    except locale.Error:
        pytest.skip("the locale de_DE.UTF-8 is not installed")
    try:
        assert locale.localeconv()["decimal_point"] == ","
        assert_clean(*load(CLEAN))
        assert load("9007199254740993.000000000000000001")[1][0] == 2**53 + 2
    finally:
        locale.setlocale(locale.LC_NUMERIC, previous)


def test_query_ids_come_back_exact():
    ids = [72048431380967004, 2**63 - 1, -(2**63), 0]
    X, _, qid = load("".join(f"0 qid:{id} 1:2\n" for id in ids), query_id=True)
    assert X.shape == (4, 1)
    assert qid.dtype == np.int64
    assert qid.tolist() == ids


def test_several_labels():
    X, y = load("3,1 2:1\n 1:5\n2.5\n-1,0,7 qid:1 1:1\n", 16, multilabel=True)
    assert y == [(1, 3), (), (2.5,), (-1, 0, 7)]
    assert_array_equal(X.toarray(), [[0, 1], [5, 0], [0, 0], [1, 0]])


FAULTS = [
    ("1 2:1 2:5", "2:5", "repeats an index"),
    ("1 7:1 2:1 07:3 1:1", "07:3", "repeats an index"),
    ("1 1:nan", "1:nan", "is missing"),
    ("1 1:?", "1:?", "is missing"),
    ("1 1:-inf", "1:-inf", "is infinite"),
    ("1 1:1e309", "1:1e309", "too large"),
    ("1 1:", "1:", "has no value"),
    ("1 1: 2", "1:", "blank after the colon"),
    ("1 1:2x", "1:2x", "not a number"),
    ("1 1:1e", "1:1e", "not a number"),
    ("1 1:.", "1:.", "not a number"),
    ("1 1:0x10", "1:0x10", "not a number"),
    ("1 -3:1", "-3:1", "negative index"),
    ("1 1.5:1", "1.5:1", "not plain digits"),
    ("1 age:1", "age:1", "not named"),
    ("1 1:0,5", "1:0,5", "decimal point"),
    ("1 1:1,2:1", "1:1,2:1", "not commas"),
    ("1,1:1,2:1", "1,1:1,2:1", "not commas"),
    ("1 1:2:3", "1:2:3", "LIBFFM"),
    ("1 1:1 25", "25", "cut-off"),
    ("1 1:1 qid:3", "qid:3", "out of place"),
    ("1 qid:1.5 1:1", "qid:1.5", "not a query id"),
    ("1 qid:9223372036854775808", "qid:9223372036854775808", "not a query id"),
    ("Training data, March", "Training", "title or header"),
    ("nan 1:1", "nan", "label that is missing"),
    ("label,height,weight", "label,height,weight", "CSV"),
    ("1,0.5,3.25", "1,0.5,3.25", "CSV"),
    ("1;0,5;3", "1;0,5;3", "CSV"),
    ("1, 0.5, 3", "1,", "CSV"),
    ("1 0.5 3.25", "0.5", "dense table"),
    ("1,3 2:1", "1,3", "multilabel=True"),
    ("2:1 3:1", "2:1", "no label"),
    ("1 1:\u22122", "1:\u22122", "U+2212"),
    ("1\xa01:2", "1\xa01:2", "U+00A0"),
    ("\0\0\0", "\0\0\0", "binary"),
    ("\x1b[32m1 1:1", "\x1b[32m1", "colour codes"),
    ("1 1:" + "x" * 5000, "1:" + "x" * 38 + "...", "not a number"),
    ("1 4000000000000000000:1", "4000000000000000000:1", "1,073,741,824; renumber the features, or raise"),
    ("1 18446744073709551617:1", "18446744073709551617:1", "max_features"),
]


@pytest.mark.parametrize(("line", "token", "cause"), FAULTS, ids=[repr(fault[0][:30]) for fault in FAULTS])
def test_errors_give_the_file_the_line_the_token_and_the_cause(line, token, cause, tmp_path):
    path = tmp_path / "bad.svm"
    path.write_bytes(f"1 1:1\r\n\r\n# comment\n{line}\n1 1:1\n".encode())
    with pytest.raises(ValueError, match="line 4") as caught:
        load_libsvm(path)
    message = str(caught.value)
    assert message.startswith(f"{path}, line 4: {token!r} ")
    assert cause in message
    assert "\n" not in message


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1,,2 1:1", {"multilabel": True}, "not a list of labels"),
        ("1, 2 1:1", {"multilabel": True}, "not a list of labels"),
        ("1,inf 1:1", {"multilabel": True}, "label that is infinite"),
        ("1 qid:1\n1 1:1", {"query_id": True}, "line 2: the row has no 'qid:'"),
        ("1 0:1", {"zero_based": False}, "'0:1' has index 0.*zero_based=True"),
        ("", {"zero_based": "yes"}, "zero_based must be"),
        ("", {"n_features": -1}, "n_features must be"),
        ("", {"max_features": 0}, "max_features must be"),
        ("", {"max_line_bytes": 0}, "max_line_bytes must be"),
        ("", {"n_jobs": 0}, "n_jobs must be"),
    ],
)
def test_errors_that_depend_on_options(text, options, message):
    with pytest.raises(ValueError, match=message):
        load(text, **options)


@pytest.mark.parametrize("n_jobs", [1, 3])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_the_first_fault_is_reported_wherever_the_blocks_are_cut(newline, n_jobs):
    text = newline.join(["1 1:1", "", "# note", "2 2:2", "", "3 3:x", "4 4:y", "5 " + "5" * 30])
    for size in range(1, len(text) + 1):
        with pytest.raises(ValueError, match="line 6: '3:x'"):
            load(text, size, n_jobs=n_jobs, max_line_bytes=20)


@pytest.mark.parametrize(
    ("text", "options", "option"),
    [
        ("1,2 1:1", {}, "multilabel"),
        ("1 0:1", {"zero_based": False}, "zero_based"),
        ("1 9:1", {"max_features": 8}, "max_features"),
        ("1 1:1", {"max_line_bytes": 4}, "max_line_bytes"),
        ("1 1:1", {"query_id": True}, "query_id"),
    ],
)
def test_an_error_can_name_a_flag_in_place_of_its_option(text, options, option):
    with pytest.raises(ValueError, match=option) as caught:
        load(text, **options)
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.option == option
    assert "--flag" in error.with_flag("--flag")
    assert option not in error.with_flag("--flag")


def test_the_index_limit_is_exact_and_adjustable():
    assert load("1 8:1", max_features=8)[0].shape == (1, 8)
    assert load("1 9:1", max_features=8, n_features=9)[0].shape == (1, 9)
    X, _ = load("1 1:2 4000000000000000000:1", max_features=10**30)
    assert X.shape == (1, 4 * 10**18)
    assert X.indices.tolist() == [0, 4 * 10**18 - 1]


@pytest.mark.parametrize("ending", ["", "\n", "\r\n1\n"])
def test_the_line_limit_is_exact_wherever_the_blocks_are_cut(ending):
    text = f"1\r\n2 1:1\n3 1:1 2:1 3:1{ending}"
    for size in range(1, len(text) + 1):
        assert load(text, size, max_line_bytes=13)[0].nnz == 4
        with pytest.raises(ValueError, match=r"line 3: .* limit of 12 bytes.*max_line_bytes"):
            load(text, size, max_line_bytes=12)


def test_an_endless_line_is_refused_at_the_limit():
    file = Endless(b"1:1 ")
    with pytest.raises(ValueError, match=r"line 1: .*67,108,864 bytes"):
        load_libsvm(file)
    assert file.bytes_read <= 2**26 + 2**20


def test_a_huge_index_is_refused_without_reading_on():
    file = Endless(b"1 4000000000000000000:1\n")
    with pytest.raises(ValueError, match="line 1"):
        load_libsvm(file, n_jobs=2)
    assert file.bytes_read <= 2**21


@pytest.mark.parametrize(
    ("text", "limit"),
    [("1 1:1 2:2 3:3\n" * 20, 60), ("1\n" * 20 + "1 1:1\n", 21), ("1 1:1 2:2\n" * 9 + "1 50:1\n", 50)],
    ids=["entries", "rows", "columns"],
)
def test_offsets_widen_to_64_bits_when_they_must(text, limit):
    def assembled(int32_limit):
        assembler = Assembler(ReadOptions(), int32_limit)
        for block in parse_blocks(Pipe(text, 16), ReadOptions()):
            assembler.add(block)
        return assembler.finish().X

    narrow, wide = assembled(limit), assembled(limit - 1)
    assert narrow.indices.dtype == narrow.indptr.dtype == np.int32
    assert wide.indices.dtype == wide.indptr.dtype == np.int64
    assert_array_equal(wide.toarray(), narrow.toarray())


def test_a_late_wide_index_widens_the_many_before_it():
    X, _ = load("1 1:1 2:1 3:1\n" * 300_000 + f"1 {2**31 + 1}:1\n", max_features=2**32)
    assert_array_equal(X.indices, np.append(np.tile([0, 1, 2], 300_000), 2**31), strict=True)
    assert_array_equal(X.indptr, np.append(3 * np.arange(300_001), 900_001), strict=True)


def test_the_base_of_a_training_file_keeps_its_test_file_from_shifting():
    train = read_file(io.StringIO("1 0:1 2:1\n"), ReadOptions())
    assert train.zero_based
    assert not read_file(io.StringIO("1 2:7\n"), ReadOptions()).zero_based
    X, _ = load("1 2:7\n", zero_based=train.zero_based, n_features=train.X.shape[1])
    assert_array_equal(X.toarray(), [[0, 0, 7]])


def test_a_narrower_file_is_padded():
    assert_array_equal(load(CLEAN, n_features=6)[0].toarray(), np.pad(MATRIX, [(0, 0), (0, 2)]))


@pytest.mark.parametrize(
    ("last_line", "expected", "dropped"),
    [("2 1:5", [[1, 2]] * 9 + [[5, 0]], 9), ("2 0:5", [[0, 1]] * 9 + [[5, 0]], 18)],
    ids=["one-based", "zero-based, as only the last block shows"],
)
def test_a_wider_file_loses_features_with_one_warning(last_line, expected, dropped):
    with pytest.warns(UserWarning, match=f"dropped {dropped} entries beyond the 2 features") as caught:
        X, _ = load("1 1:1 2:2 3:3\n" * 9 + last_line, 16, n_features=2)
    assert [warning.filename for warning in caught] == [__file__]
    X.check_format(full_check=True)
    assert_array_equal(X.toarray(), expected)


@pytest.mark.parametrize("n_jobs", [1, 3])
def test_blocks_add_up_to_the_file_with_one_warning(n_jobs):
    options = ReadOptions(n_features=3, zero_based=False, n_jobs=n_jobs)
    with pytest.warns(UserWarning, match="dropped 20 entries") as caught:
        blocks = list(read_blocks(Pipe("# a comment that fills blocks\n" + CLEAN * 20, 16), options))
    assert len(caught) == 1
    assert len(blocks) > 20
    assert all(block.X.shape[0] for block in blocks)
    assert_array_equal(sparse.vstack([block.X for block in blocks]).toarray(), np.array(MATRIX * 20)[:, :3])
    assert_array_equal(np.concatenate([block.y for block in blocks]), LABELS * 20)


def test_blocks_need_a_fixed_base_and_hold_the_file_to_it():
    with pytest.raises(ValueError, match="needs n_features"):
        next(read_blocks(io.StringIO(CLEAN), ReadOptions(n_features=3)))
    with pytest.raises(ValueError, match="line 2: '0:1' has index 0"):
        next(read_blocks(io.StringIO("1 1:1\n1 0:1\n"), ReadOptions(n_features=3, zero_based=False)))


def test_blocks_of_an_endless_file_take_bounded_memory():
    blocks = read_blocks(Endless(b"1 1:0.5 2:0.25\n"), ReadOptions(n_features=2, zero_based=False, n_jobs=2))
    peaks = []
    tracemalloc.start()
    try:
        for count in (10, 60):
            for _ in range(count):
                next(blocks)
            peaks.append(tracemalloc.get_traced_memory()[1])
    finally:
        tracemalloc.stop()
        blocks.close()
    assert peaks[1] < peaks[0] + 2**21


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_stops_the_read_and_its_threads(n_jobs):
    threads_before = threading.active_count()
    timer = threading.Timer(0.1, signal.raise_signal, [signal.SIGINT])
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            load_libsvm(Endless(b"1 1:1 #" + b"." * 1000 + b"\n"), n_jobs=n_jobs)
    finally:
        timer.join()
        signal.signal(signal.SIGINT, handler)
    assert threading.active_count() <= threads_before
    assert_clean(*load(CLEAN, n_jobs=n_jobs))


def test_other_threads_run_while_the_parser_does():
    parser = Parser(min_index=0, max_index=9, multilabel=False, query_id=False)
    text = CLEAN.encode() * 20_000 + PADDING
    parser.parse(text)
    begun, interval = threading.Event(), sys.getswitchinterval()
    with ThreadPoolExecutor(1) as pool:
        sys.setswitchinterval(60)  # The waiting thread gets the GIL only if this one lets it go.
        try:
            waiter = pool.submit(begun.wait)
            begun.set()
            deadline = time.monotonic() + 5
            while not waiter.done() and time.monotonic() < deadline:
                parser.parse(text)
            assert waiter.done()
        finally:
            sys.setswitchinterval(interval)


def test_reads_in_several_threads_do_not_disturb_each_other():
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda k: load(f"{k} 1:{k}\n" * 200, 16), range(8)))
    for k, (X, y) in enumerate(results):
        assert X.data.tolist() == y.tolist() == [k] * 200


def test_progress_goes_to_standard_error_and_only_on_request(tmp_path, capsys):
    path = tmp_path / "train.svm"
    path.write_text(CLEAN)
    load_libsvm(path)
    assert capsys.readouterr() == ("", "")
    assert_clean(*load_libsvm(path, progress=True))
    printed = capsys.readouterr()
    assert printed.out == ""
    assert "Reading train.svm" in printed.err
    assert "%" in printed.err
