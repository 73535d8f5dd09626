"""The cache of parsed rows, and the parts that files are cut into."""

import copy
import gc
import gzip
import http.server
import io
import itertools
import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import jaguar
from jaguar._libsvm import ReadOptions, cache, parts

STORED = Path(__file__).parents[1] / "stored"
TEXT = "spam 1:0.5 3:2\nham 2:0.1\n# a comment\nham\neggs 1:1 7:1\n"
# A file that ends in this is large enough to have a cache of its own.
PADDING = "#" * 2**20
on_posix = pytest.mark.skipif(os.name == "nt", reason="needs links, limits or files that go while open")


def assert_holds(data, source):
    (X, y), (blocks, labels) = jaguar.load_libsvm(source), zip(*data.blocks(), strict=True)
    assert np.array_equal(sparse.vstack(blocks).toarray(), X.toarray())
    assert np.concatenate(labels).tolist() == y.tolist()


def files_in(folder):
    """A file that is written again under its name is another."""
    return {(path.name, path.stat().st_ino, path.stat().st_mtime_ns) for path in folder.iterdir()}


@contextmanager
def limited(name, most):
    resource = pytest.importorskip("resource")
    soft, hard = resource.getrlimit(getattr(resource, name))
    resource.setrlimit(getattr(resource, name), (most, hard))
    try:
        yield
    finally:
        resource.setrlimit(getattr(resource, name), (soft, hard))


def loss_that_calls(action):
    """The logistic loss. Its first call on the rows of `long_source` calls `action`."""
    pending = [action]

    def loss(y, z):
        if z.size > 1000 and pending:
            pending.pop()()
        return np.logaddexp(0, -y * z)

    return loss


@pytest.fixture
def source(tmp_path):
    (tmp_path / "rows.svm").write_text(TEXT)
    return tmp_path / "rows.svm"


@pytest.fixture
def long_source(tmp_path):
    """Rows that make several blocks with little memory."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(12_000, 6)) * (rng.random((12_000, 6)) < 0.8)
    jaguar.save_libsvm(tmp_path / "long.svm", X, X[:, 0] + rng.normal(size=12_000) > 0)
    return tmp_path / "long.svm"


def test_a_kept_cache_is_reused_until_a_file_changes(source, tmp_path):
    other, folder = tmp_path / "other.svm", tmp_path / "new" / "cache"
    source.write_text(TEXT + PADDING)
    other.write_text("ham 1:3\n")
    assert_holds(jaguar.open_libsvm([source, other], cache=folder), [source, other])
    kept, data = files_in(folder), jaguar.open_libsvm([source, other], cache=folder)
    assert_holds(data, [source, other])
    assert files_in(folder) == kept
    before = other.stat()
    other.write_text("ham 1:4\n")
    os.utime(other, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert_holds(data, [source, other])
    assert (len(files_in(folder)), len(files_in(folder) & kept)) == (2, 1)
    for again in (copy.deepcopy(data), pickle.loads(pickle.dumps(data))):
        assert_holds(again, [source, other])


@pytest.mark.parametrize("is_kept", [True, False])
def test_small_files_share_a_block_and_each_may_change(is_kept, tmp_path):
    folder, kept = tmp_path / "parts", tmp_path / "cache" if is_kept else None
    folder.mkdir()
    for number in range(200):
        (folder / f"{number:03}").write_text(f"2\n{number} {number + 1}:1\n-1 1:2" * (number % 9 > 0))
    data = jaguar.open_libsvm(folder, cache=kept)
    for change in (lambda: None, lambda: (folder / "100").write_text("7 3:3"), (folder / "150").unlink):
        change()
        assert len(list(data.blocks())) == 1
        assert_holds(data, folder)
    assert not is_kept or len(files_in(kept)) == 1
    (folder / "120").write_text("1 1:1\n1 1:x\n")
    with pytest.raises(ValueError, match="120, line 2"):
        jaguar.fit(data)


@on_posix
def test_there_may_be_more_large_files_than_can_be_open(source, tmp_path):
    source.write_text(TEXT + PADDING)
    (folder := tmp_path / "parts").mkdir()
    most = max(map(int, os.listdir("/dev/fd"))) + 40
    for number in range(most):
        os.link(source, folder / str(number))
    gc.collect()
    with limited("RLIMIT_NOFILE", most):
        assert_holds(jaguar.open_libsvm(folder, cache=tmp_path / "cache"), [source] * most)


def test_a_cache_inside_the_folder_of_data_is_not_read_as_data(tmp_path):
    (tmp_path / "part").write_text("1 1:1\n-1 2:1\n")
    for _ in range(2):
        assert_holds(jaguar.open_libsvm(tmp_path, cache=tmp_path / "cache"), tmp_path / "part")


def test_a_cache_does_not_let_through_what_the_options_refuse(source, tmp_path):
    assert_holds(jaguar.open_libsvm(source, cache=tmp_path / "cache"), source)
    with pytest.raises(ValueError, match="line 5"):
        jaguar.fit(jaguar.open_libsvm(source, cache=tmp_path / "cache", max_features=5))


@on_posix
def test_a_cache_that_is_damaged_anywhere_or_gone_is_made_again(source, tmp_path):
    data = jaguar.open_libsvm(source, cache=tmp_path / "cache")
    assert_holds(data, source)
    (path,) = (tmp_path / "cache").iterdir()
    whole = path.read_bytes()
    for place in range(0, len(whole), 9):
        for content in (whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :], whole[:place]):
            path.write_bytes(content)
            assert_holds(jaguar.open_libsvm(source, cache=tmp_path / "cache"), source)
            assert path.read_bytes() == whole
    path.unlink()
    assert_holds(data, source)


def test_the_stored_version_2_opens_and_is_what_is_written(source, tmp_path):
    described, (block,) = cache.read_cache(STORED / "cache.v2.rows")
    rows, labels = block.load()
    assert labels.decoded().tolist() == ["spam", "ham", "ham", "eggs"]
    assert (rows.starts.tolist(), rows.columns[rows.indices].tolist()) == ([0, 2, 3, 3, 5], [1, 3, 2, 1, 7])
    assert rows.values.tolist() == [0.5, 2, 0.1, 1, 1]
    cache.write_cache(tmp_path / "again", described, parts.Part([source], ReadOptions()).blocks())
    assert (tmp_path / "again").read_bytes() == (STORED / f"cache.v{cache.VERSION}.rows").read_bytes()


def test_the_stored_version_1_is_made_again_and_removed(source, tmp_path):
    assert_holds(jaguar.open_libsvm(source, cache=tmp_path / "cache"), source)
    (path,) = (tmp_path / "cache").iterdir()
    whole = path.read_bytes()
    for name in (path.name, f"{path.name.partition('-')[0]}-earlier.rows"):
        shutil.copyfile(STORED / "cache.v1.rows", path.with_name(name))
    assert_holds(jaguar.open_libsvm(source, cache=tmp_path / "cache"), source)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [whole]


@on_posix
@pytest.mark.parametrize("event", ["other blocks", "a new source", "no folder"])
def test_a_fit_keeps_its_rows_whatever_another_program_does(event, long_source, tmp_path):
    folder, expected, happened = tmp_path / "cache", jaguar.fit(*jaguar.load_libsvm(long_source)), []

    def interfere():
        if event == "a new source":
            long_source.write_text("1 1:1\n-1 2:1\n")
        else:
            shutil.rmtree(folder)
        if event != "no folder":
            assert_holds(jaguar.open_libsvm(long_source, cache=folder, memory="1GB"), long_source)
        happened.append(event)

    data = jaguar.open_libsvm(long_source, cache=folder, memory="1MB")
    assert len(list(data.blocks())) > 1
    assert jaguar.fit(data, loss=loss_that_calls(interfere), n_jobs=1).objective == pytest.approx(
        expected.objective
    )
    assert happened


def test_programs_with_unlike_memory_fill_one_folder_at_once(long_source, tmp_path):
    expected, start = jaguar.fit(*jaguar.load_libsvm(long_source)).objective[0], threading.Barrier(3)

    def fit(memory):
        start.wait()
        return jaguar.fit(jaguar.open_libsvm(long_source, cache=tmp_path / "cache", memory=memory)).objective[
            0
        ]

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(fit, ["1MB", "4MB", "1GB"])) == pytest.approx([expected] * 3)
    assert len(files_in(tmp_path / "cache")) == 1


@pytest.mark.parametrize("lost", ["draft", "file"])
def test_a_cache_that_is_removed_as_it_appears_costs_time_only(lost, source, tmp_path, monkeypatch):
    def replace(draft, target, replace=os.replace):
        if lost == "draft":
            os.unlink(draft)
        replace(draft, target)
        os.unlink(target)

    monkeypatch.setattr(os, "replace", replace)
    assert_holds(jaguar.open_libsvm(source, cache=tmp_path / "cache"), source)


@on_posix
def test_a_cache_that_is_written_into_during_a_fit_is_not_read(long_source, tmp_path):
    def overwrite():
        (path,) = (tmp_path / "cache").iterdir()
        with open(path, "r+b") as file:
            file.seek(path.stat().st_size * 3 // 4)
            file.write(b"\x7f" * path.stat().st_size)

    data = jaguar.open_libsvm(long_source, cache=tmp_path / "cache", memory="1MB")
    with pytest.raises(OSError, match="another program wrote into the cache"):
        jaguar.fit(data, loss=loss_that_calls(overwrite), n_jobs=1)
    assert_holds(data, long_source)


@on_posix
@pytest.mark.parametrize("is_kept", [True, False])
def test_a_kill_while_writing_leaves_a_draft_that_the_next_program_removes(is_kept, source, tmp_path):
    folder = tmp_path / "cache"
    folder.mkdir()
    program = f"""if True:
        import resource, signal, sys, jaguar
        sys.dont_write_bytecode = True
        signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
        jaguar.fit(jaguar.open_libsvm(sys.argv[1], cache=sys.argv[2] if {is_kept} else None))
    """
    run = subprocess.run(
        [sys.executable, "-c", program, source, folder], env=os.environ | {"TMPDIR": str(folder)}
    )
    assert run.returncode == -signal.SIGXFSZ
    assert [path.suffix for path in folder.iterdir()] == [".tmp"] * is_kept
    assert_holds(jaguar.open_libsvm(source, cache=folder), source)
    assert [path.suffix for path in folder.iterdir()] == [".rows"]


@pytest.mark.parametrize("is_kept", [True, False])
def test_a_full_disk_is_named(is_kept, source, tmp_path, monkeypatch):
    folder = tmp_path / "cache"
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    data = jaguar.open_libsvm(source, cache=folder if is_kept else None)
    with (
        pytest.raises(OSError, match="the disk is too full for the cache") as caught,
        limited("RLIMIT_FSIZE", 100),
    ):
        jaguar.fit(data)
    assert caught.value.filename == str(folder)
    assert list(folder.iterdir()) == []
    assert_holds(data, source)


def test_a_stream_decides_the_kind_of_labels_for_the_files_after_it(tmp_path):
    (tmp_path / "later").write_text("1 1:1\n")
    data = jaguar.open_libsvm([io.StringIO(TEXT), tmp_path / "later"])
    assert_holds(data, [io.StringIO(TEXT), tmp_path / "later"])


def test_a_stream_is_read_once_and_serves_again():
    data = jaguar.open_libsvm(io.StringIO(TEXT))
    for _ in range(2):
        assert_holds(data, io.StringIO(TEXT))
    broken = jaguar.open_libsvm(io.StringIO("1 1:1\n1 x\n"))
    for message in ("line 2", "cannot be read again"):
        with pytest.raises(ValueError, match=message):
            jaguar.fit(broken)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_ranges_that_are_cut_anywhere_hold_each_row_once(end, tmp_path):
    path, lines = tmp_path / "rows.svm", ["1 1:1", "", "2 2:1 3:1", "# no row", "3", "4 4:1"]
    options = ReadOptions(header=False, labels="numbers")
    for last, cut in itertools.product(["", end + "5 x"], range(50)):
        path.write_bytes((end.join(lines) + last).encode())
        spans = range(min(cut, path.stat().st_size)), range(cut, path.stat().st_size)
        blocks = (block for span in spans for block in parts.Part([path], options, span).blocks())
        if last:
            with pytest.raises(ValueError, match=r"rows\.svm, line 7\b"):
                list(blocks)
        else:
            assert [label for block in blocks for label in block.labels.numbers] == [1, 2, 3, 4]


@pytest.mark.parametrize(("start", "count"), [(b"", 4), (b"200 1\n", 1), (None, 1)])
def test_only_a_plain_file_with_no_header_is_cut(start, count, tmp_path):
    text = (b"1 1:1 #" + b"." * 22_000 + b"\n") * 200
    (tmp_path / "data").write_bytes(gzip.compress(text, 0) if start is None else start + text)
    planned = parts.plan_parts(tmp_path / "data", ReadOptions(), readers=4)
    assert len(planned) == count
    assert sum(block.extent().rows for part in planned for block in part.blocks()) == 200


def test_many_small_files_make_a_few_parts_for_each_reader(tmp_path):
    for number in range(300):
        (tmp_path / f"{number:03}").write_text(f"{number} 1:1\n")
    planned = parts.plan_parts(tmp_path, ReadOptions(), readers=2)
    assert 2 <= len(planned) <= 10
    assert [y for part in planned for block in part.blocks() for y in block.labels.numbers] == [*range(300)]


@pytest.mark.parametrize(
    "url", ["memory://shards-test", "memory://shards-test/*", "memory://shards-test/b.svm"]
)
def test_a_url_goes_through_fsspec(url, tmp_path):
    system = pytest.importorskip("fsspec").filesystem("memory")
    system.pipe(
        {
            "/shards-test/b.svm": TEXT.encode(),
            "/shards-test/_SUCCESS": b"x",
            "/shards-test/c.svm": b"",
            "/shards-test/d._COPYING_": b"x",
        }
    )
    try:
        assert_holds(jaguar.open_libsvm(url, cache=tmp_path), io.StringIO(TEXT))
        with pytest.raises(FileNotFoundError, match="nothing"):
            jaguar.fit(jaguar.open_libsvm("memory://shards-test/nothing*"))
    finally:
        system.rm("/shards-test", recursive=True)


@on_posix
@pytest.mark.parametrize("pattern", ["data", "data/*", "data/**/part-*", "data/*/part-0", "{}/data/**"])
def test_a_file_url_finds_what_the_path_does(pattern, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder, text in {"data/a": "1 1:1", "elsewhere": "2 2:1"}.items():
        Path(folder).mkdir(parents=True)
        Path(folder, "part-0").write_text(text)
    Path("data/b").symlink_to("../elsewhere")
    assert_holds(jaguar.open_libsvm(f"file://{pattern.format(tmp_path)}"), io.StringIO("1 1:1\n2 2:1"))


@pytest.fixture
def server():
    """Serves its `content` with its `extra_headers`, on loopback."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_HEAD(self):
            self.send_response(200)
            for header in {"Content-Length": len(served.content), **served.extra_headers}.items():
                self.send_header(*header)
            self.end_headers()

        def do_GET(self):
            self.do_HEAD()
            self.wfile.write(served.content)

    pytest.importorskip("fsspec.implementations.http")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as served:
        threading.Thread(target=served.serve_forever, args=[0.01]).start()
        yield served
        served.shutdown()


@pytest.mark.parametrize(
    ("header", "values", "start"),
    [
        ("ETag", ['"a"', '"b"'], PADDING),
        ("Last-Modified", ["Mon, 01 Jan 2024 00:00:00 GMT", "Tue, 02 Jan 2024 00:00:00 GMT"], PADDING),
        ("Last-Modified", ["Mon, 01 Jan 2024 00:00:00 GMT"] * 2, ""),
        ("Cache-Control", ["private"] * 2, PADDING),
    ],
    ids=["a tag", "a time", "the same second", "no way to tell"],
)
def test_a_file_on_a_web_server_is_read_again_when_it_changes(header, values, start, server, tmp_path):
    fsspec = pytest.importorskip("fsspec")
    url, folder = f"http://127.0.0.1:{server.server_port}/rows.svm", tmp_path / "cache"
    earlier = jaguar.open_libsvm(url, cache=folder)
    for value, text in zip(values, ["1 1:1", "2 1:3"], strict=True):
        server.content, server.extra_headers = f"{start}\n{text}".encode(), {header: value}
        assert_holds(earlier, io.StringIO(text))
        kept = files_in(folder)
        assert_holds(jaguar.open_libsvm(url, cache=folder), io.StringIO(text))
        # Early releases of fsspec do not pass the time on.
        assert (files_in(folder), len(kept)) == (kept, header in fsspec.filesystem("http").info(url))
