"""Compressed files: whole ones load, and no broken one gives fewer rows."""

import bz2
import gzip
import importlib
import io
import lzma
import sys
import tarfile
import threading
import zipfile
from contextlib import suppress
from functools import partial
from pipes import Pipe

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaguar import load_libsvm, save_libsvm
from jaguar._libsvm import bzip2

zstd = importlib.import_module("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd")

COMPRESS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "Zstandard": partial(zstd.compress, options={zstd.CompressionParameter.checksum_flag: 1}),
}

every_codec = pytest.mark.parametrize("codec", COMPRESS)
with_and_without_threads = pytest.mark.parametrize("n_jobs", [1, 2])


def numbered_rows(first, last):
    return b"".join(b"%d 1:%d\n" % (row, row * 7919 % 10007) for row in range(first, last))


def labels(archive, n_jobs=None, size=2**30):
    return load_libsvm(Pipe(archive, size), n_jobs=n_jobs)[1]


@pytest.fixture(scope="module")
def many_blocks():
    """40,000 rows in bzip2 blocks of 100 kB."""
    return bz2.compress(numbered_rows(0, 40_000), compresslevel=1)


@every_codec
def test_the_content_decides_and_not_the_name(codec, tmp_path):
    (tmp_path / "packed.txt").write_bytes(COMPRESS[codec]("1 1:1\r\n2 1:1".encode("utf-16")))
    (tmp_path / "plain.gz").write_bytes(b"3 1:1")
    assert load_libsvm(tmp_path / "packed.txt")[1].tolist() == [1, 2]
    assert load_libsvm(tmp_path / "plain.gz")[1].tolist() == [3]


@every_codec
@with_and_without_threads
def test_joined_and_padded_streams_cut_anywhere(codec, n_jobs):
    text = numbered_rows(0, 30)
    parts = [COMPRESS[codec](part) for part in (text[:100], b"", text[100:])]
    for size in [*range(1, 20), len(parts[0]), 10_000]:
        assert_array_equal(labels(b"".join(parts), n_jobs, size), np.arange(30))
        assert_array_equal(labels(bytes(4).join([*parts, b""]), n_jobs, size), np.arange(30))
    assert len(labels(parts[1], n_jobs)) == 0


@every_codec
def test_a_few_bytes_may_hold_megabytes_of_rows(codec):
    archive = COMPRESS[codec](numbered_rows(0, 1000) * 120) + COMPRESS[codec](numbered_rows(0, 1000))
    assert_array_equal(labels(archive, n_jobs=1), np.tile(np.arange(1000), 121))


@every_codec
@with_and_without_threads
def test_an_archive_cut_off_anywhere_is_an_error(codec, n_jobs):
    first, second = COMPRESS[codec](numbered_rows(0, 5)), COMPRESS[codec](numbered_rows(5, 10))
    for size in set(range(6, len(first + second))) - {len(first)}:
        with pytest.raises(ValueError, match=f"the {codec} archive is cut off"):
            labels((first + second)[:size], n_jobs)


@every_codec
@with_and_without_threads
def test_a_damaged_byte_never_changes_the_rows(codec, n_jobs):
    archive = COMPRESS[codec](numbered_rows(0, 5)) + COMPRESS[codec](numbered_rows(5, 10))
    refused = 0
    for position in range(len(archive)):
        damaged = bytearray(archive)
        damaged[position] ^= 0x10
        try:
            assert_array_equal(labels(damaged, n_jobs), np.arange(10))
        except ValueError:
            refused += 1
    assert refused > 0.8 * len(archive)  # No checksum covers a time stamp or padding.


@pytest.mark.parametrize("size", [1001, 2**19])
def test_bzip2_blocks_are_decompressed_apart_and_in_order(size, many_blocks):
    assert len(list(bzip2.decompress_blocks(iter([many_blocks]), threads=3))) > 4
    assert_array_equal(labels(many_blocks, 3, size), np.arange(40_000))


def test_a_missing_bzip2_block_is_noticed(many_blocks):
    archive, *pieces = bzip2._cut_at_marks(iter([many_blocks]))
    for piece in pieces[:-2] + pieces[-1:]:
        archive = archive.then(piece)
    with pytest.raises(ValueError, match="damaged"):
        labels(archive.to_bytes(), n_jobs=2)


def test_a_bzip2_block_that_spells_a_mark_inside():
    # A block lists the bytes that it uses in 16-bit maps, and these make the maps spell the mark.
    used = [0x70, 0x90, 0xF0]
    for first, bits in [(0x20, 0x5926), (0x30, 0x5359)]:
        used += [first + k for k in range(16) if bits >> (15 - k) & 1]
    content = bytes(used) * 3
    archive = bz2.compress(content) * 2
    assert len(list(bzip2._find_marks(archive, 0))) == 6
    assert b"".join(bzip2.decompress_blocks(iter([archive]), threads=2)) == content * 2


def test_a_fault_in_the_text_stops_the_threads_that_decompress(many_blocks):
    threads_before = threading.active_count()
    with pytest.raises(ValueError, match="line 1: 'title'"):
        labels(bz2.compress(b"title\n") + many_blocks * 3, n_jobs=2)
    assert threading.active_count() <= threads_before


@every_codec
@with_and_without_threads
def test_any_length_of_zeros_may_pad_a_stream(codec, n_jobs):
    first, second = (COMPRESS[codec](numbered_rows(row, row + 5)) + bytes(5_000_000) for row in (0, 5))
    assert_array_equal(labels(first + second, n_jobs), np.arange(10))
    with pytest.raises(ValueError, match="damaged"):
        labels(first + b"1 1:1\n", n_jobs)


def test_zstandard_is_written_and_read_after_a_frame_to_skip(tmp_path):
    save_libsvm(tmp_path / "data.zst", [[2.0]], [7])
    packed = (tmp_path / "data.zst").read_bytes()
    assert zstd.decompress(packed) == b"7 1:2\n"
    assert labels(b"\x50\x2a\x4d\x18\x04\0\0\0size" + packed).tolist() == [7]


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_zip_gives_its_one_data_file(pack, tmp_path):
    members = {"set/": b"", "set/README.txt": b"Hello", "__MACOSX/set/._data": b"\0\5"}
    archive = zipped(members | {"set/data": pack(numbered_rows(0, 9))})
    (tmp_path / "data.zip").write_bytes(archive)
    assert_array_equal(load_libsvm(tmp_path / "data.zip")[1], np.arange(9))
    assert_array_equal(labels(archive), np.arange(9))


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"train": b"1 1:1", "test": b"2 1:1"}, r"holds 2 files \('train', 'test'\)"),
        ({"README": b"1"}, "no data file"),
        ({}, "no data file"),
    ],
)
def test_a_zip_of_more_or_fewer_is_refused(members, message):
    with pytest.raises(ValueError, match=message):
        labels(zipped(members))


@pytest.mark.parametrize("name", ["license_plates.svm", "set/Readme_views.txt", "copying.2024"])
@pytest.mark.parametrize(
    "content",
    [b"7 1:1", b"# plates\r\n\r\n7\r\n", b"\xef\xbb\xbf7 qid:1 1:1\n", gzip.compress(b"7 1:1")],
    ids=["a row", "a label", "a query", "gzip"],
)
def test_data_that_is_named_like_a_note_is_data(name, content):
    notes = {"LICENSE-MIT": b"Copyright 2024: all", "README.first": b"Rows read\n1 3:2\n", "COPYING": b"1"}
    assert labels(zipped(notes | {name: content})).tolist() == [7]
    with pytest.raises(ValueError, match="holds 2 files"):
        labels(zipped({name: content, "test.svm": b"1 1:1"}))


def test_a_cut_off_or_damaged_zip_never_changes_the_rows():
    archive = zipped({"data": numbered_rows(0, 10)})
    for position in range(4, len(archive)):
        with pytest.raises(ValueError, match="zip archive"):
            labels(archive[:position])
        damaged = bytearray(archive)
        damaged[position] ^= 0x11
        with suppress(ValueError):
            assert_array_equal(labels(damaged), np.arange(10))


def test_other_archives_are_named(tmp_path):
    (tmp_path / "data").write_text("1 1:1\n")
    with tarfile.open(tmp_path / "tar", "w:gz") as archive:
        archive.add(tmp_path / "data", "data")
    with pytest.raises(ValueError, match="this is a tar archive; unpack it"):
        load_libsvm(tmp_path / "tar")
