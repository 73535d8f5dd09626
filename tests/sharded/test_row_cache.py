"""The cache of parsed rows, and the parts that files are cut into."""

import errno
import gc
import io
import itertools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import jaguar
from jaguar._libsvm import ReadOptions, cache, parts

STORED = Path(__file__).parents[1] / "stored"
TEXT = "spam 1:0.5 3:2\nham 2:0.1\n# a comment\nham\neggs 1:1 7:1\n"


def assert_holds(data, source):
    (X, y), (blocks, labels) = jaguar.load_libsvm(source), zip(*data.blocks(), strict=True)
    assert np.array_equal(sparse.vstack(blocks).toarray(), X.toarray())
    assert np.concatenate(labels).tolist() == y.tolist()


@pytest.fixture
def source(tmp_path):
    (tmp_path / "rows.svm").write_text(TEXT)
    return tmp_path / "rows.svm"


@pytest.fixture
def parsed(monkeypatch):
    """The files that have been parsed."""
    files, parse = [], parts.parse_compact
    monkeypatch.setattr(parts, "parse_compact", lambda file, *rest: files.append(file) or parse(file, *rest))
    return files


def test_a_kept_cache_is_reused_until_a_file_changes(source, parsed, tmp_path):
    other, folder = tmp_path / "other.svm", tmp_path / "new" / "cache"
    other.write_text("ham 1:3\n")
    for _ in range(2):
        data = jaguar.open_libsvm([source, other], cache=folder)
        assert_holds(data, [source, other])
    assert parsed == [source, other]
    before = other.stat()
    other.write_text("ham 1:4\n")
    os.utime(other, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert_holds(data, [source, other])
    assert parsed == [source, other, other]
    assert len(list(folder.iterdir())) == 2


def test_a_cache_inside_the_folder_of_data_is_not_read_as_data(tmp_path):
    (tmp_path / "part").write_text("1 1:1\n-1 2:1\n")
    for _ in range(2):
        assert jaguar.open_libsvm(tmp_path, cache=tmp_path / "cache").layout().rows == 2


def test_a_cache_does_not_let_through_what_the_options_refuse(source, tmp_path):
    jaguar.open_libsvm(source, cache=tmp_path / "cache").stored()
    with pytest.raises(ValueError, match="line 5"):
        jaguar.open_libsvm(source, cache=tmp_path / "cache", max_features=5).stored()


def test_a_cache_that_is_damaged_anywhere_or_gone_is_made_again(source, tmp_path):
    data = jaguar.open_libsvm(source, cache=tmp_path / "cache")
    (block,) = data.stored()
    whole = block.home.read_bytes()
    for place in range(0, len(whole), 9):
        flipped = whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]
        for content in (flipped, whole[:place]):
            block.home.write_bytes(content)
            assert_holds(jaguar.open_libsvm(source, cache=tmp_path / "cache"), source)
    block.home.unlink()
    assert_holds(data, source)


def test_the_stored_version_1_opens_and_is_what_is_written(source, tmp_path):
    described, (block,) = cache.read_cache(STORED / "cache.v1.rows")
    rows, labels = block.load()
    assert labels.decoded().tolist() == ["spam", "ham", "ham", "eggs"]
    assert (rows.starts.tolist(), rows.columns[rows.indices].tolist()) == ([0, 2, 3, 3, 5], [1, 3, 2, 1, 7])
    assert rows.values.tolist() == [0.5, 2, 0.1, 1, 1]
    cache.write_cache(tmp_path / "again", described, parts.Part(source, ReadOptions()).blocks())
    assert (tmp_path / "again").read_bytes() == (STORED / f"cache.v{cache.VERSION}.rows").read_bytes()


@pytest.mark.parametrize("is_kept", [True, False])
def test_a_kill_while_writing_leaves_nothing_behind(is_kept, source, tmp_path):
    folder = tmp_path / "cache"
    folder.mkdir()
    program = (
        "import os, sys, jaguar; from jaguar._libsvm import cache; write = cache.write_all\n"
        "cache.write_all = lambda file, array: (write(file, array), file.flush(), os._exit(9))\n"
        f"jaguar.fit(jaguar.open_libsvm(sys.argv[1], cache=sys.argv[2] if {is_kept} else None))"
    )
    environment = os.environ | {"TMPDIR": str(folder)}
    assert subprocess.run([sys.executable, "-c", program, source, folder], env=environment).returncode == 9
    assert [path.suffix for path in folder.iterdir()] == [".tmp"] * is_kept
    assert_holds(jaguar.open_libsvm(source, cache=folder), source)
    assert [path.suffix for path in folder.iterdir()] == [".rows"]


@pytest.mark.parametrize("is_kept", [True, False])
def test_a_full_disk_is_named(is_kept, source, tmp_path, monkeypatch):
    def fail(file, array):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    folder = tmp_path / "cache"
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    data = jaguar.open_libsvm(source, cache=folder if is_kept else None)
    with monkeypatch.context() as patch:
        patch.setattr(cache, "write_all", fail)
        with pytest.raises(OSError, match="the disk is too full for the cache") as caught:
            jaguar.fit(data)
    assert caught.value.filename == str(folder)
    del caught  # On Windows an open file has a name, and the traceback keeps it open.
    gc.collect()
    assert list(folder.iterdir()) == []
    assert_holds(data, source)


def test_a_stream_is_read_once_and_serves_again():
    data = jaguar.open_libsvm(io.StringIO(TEXT))
    for _ in range(2):
        assert_holds(data, io.StringIO(TEXT))
    broken = jaguar.open_libsvm(io.StringIO("1 1:1\n1 x\n"))
    for message in ("line 2", "cannot be read again"):
        with pytest.raises(ValueError, match=message):
            broken.stored()


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_ranges_that_are_cut_anywhere_hold_each_row_once(end, tmp_path):
    path, lines = tmp_path / "rows.svm", ["1 1:1", "", "2 2:1 3:1", "# no row", "3", "4 4:1"]
    options = ReadOptions(header=False, labels="numbers")
    for last, cut in itertools.product(["", end + "5 x"], range(50)):
        path.write_bytes((end.join(lines) + last).encode())
        spans = range(min(cut, path.stat().st_size)), range(cut, path.stat().st_size)
        blocks = (block for span in spans for block in parts.Part(path, options, span).blocks())
        if last:
            with pytest.raises(ValueError, match=r"rows\.svm, line 7\b"):
                list(blocks)
        else:
            assert [label for block in blocks for label in block.labels.numbers] == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("name", "start", "count"), [("a.svm", "", 4), ("a.svm", "200 1\n", 1), ("a.gz", "", 1)]
)
def test_only_a_plain_file_with_no_header_is_cut(name, start, count, tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "_SMALLEST_PART", 1)
    jaguar.save_libsvm(tmp_path / name, np.random.default_rng(0).random((200, 1)), np.arange(200))
    (tmp_path / name).write_bytes(start.encode() + (tmp_path / name).read_bytes())
    planned = parts.plan_parts(tmp_path / name, ReadOptions(), readers=4)
    assert len(planned) == count
    assert sum(block.extent().rows for part in planned for block in part.blocks()) == 200


@pytest.mark.parametrize(
    "url", ["memory://shards-test", "memory://shards-test/*", "memory://shards-test/b.svm"]
)
def test_a_url_goes_through_fsspec(url, tmp_path):
    system = pytest.importorskip("fsspec").filesystem("memory")
    system.pipe(
        {"/shards-test/b.svm": TEXT.encode(), "/shards-test/_SUCCESS": b"x", "/shards-test/c.svm": b""}
    )
    try:
        assert_holds(jaguar.open_libsvm(url, cache=tmp_path), io.StringIO(TEXT))
        with pytest.raises(FileNotFoundError, match="nothing"):
            jaguar.fit(jaguar.open_libsvm("memory://shards-test/nothing*"))
    finally:
        system.rm("/shards-test", recursive=True)
