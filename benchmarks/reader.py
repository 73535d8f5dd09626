"""The LIBSVM reader and writer beside scikit-learn's and svmloader: time, and peak memory on Linux."""

import bz2
import io
import itertools
import multiprocessing
import re
import shutil
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import svmloader
from common import argument_parser, best_time, print_table
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

import jaguar

OURS = {
    "jaguar, one thread": partial(jaguar.load_libsvm, n_jobs=1),
    "jaguar, all threads": jaguar.load_libsvm,
}
THEIRS = {
    "scikit-learn": load_svmlight_file,
    "svmloader": partial(svmloader.load_svmfile, ltype="d", zero_based=False),
}


def megabytes(size):
    return f"{size / 1e6:,.0f}"


def compare_readers(title, path, repeats):
    """The readers take turns, so that a slow spell of the machine falls on them all."""
    readers = OURS | THEIRS
    rounds = [[best_time(partial(read, str(path)), 1) for read in readers.values()] for _ in range(repeats)]
    seconds = dict(zip(readers, np.min(rounds, axis=0).tolist(), strict=True))
    print(f"{title}, {megabytes(path.stat().st_size)} MB, best of {repeats}\n")
    print_table(
        ["Reader", "Seconds", *[f"Speed against {other}" for other in THEIRS]],
        [[name, time, *[seconds[other] / time for other in THEIRS]] for name, time in seconds.items()],
    )


def with_17_digits(path):
    X, y = jaguar.load_libsvm(path)
    values = X.data * np.random.default_rng(0).uniform(0.5, 1.5, X.nnz)
    copy = path.with_name("17-digits.svm")
    with copy.open("w") as file:
        for label, (start, end) in zip(y, itertools.pairwise(X.indptr), strict=True):
            entries = zip(X.indices[start:end].tolist(), values[start:end].tolist(), strict=True)
            print(f"{label:g}", *[f"{index + 1}:{value:.17g}" for index, value in entries], file=file)
    return copy


def compare_writers(path, repeats):
    X, y = jaguar.load_libsvm(path)
    ours = best_time(lambda: jaguar.save_libsvm(io.BytesIO(), X, y), repeats)
    theirs = best_time(lambda: dump_svmlight_file(X, y, io.BytesIO(), zero_based=False), repeats)
    print(f"Writing to memory, best of {repeats}\n")
    print_table(["Writer", "Seconds"], [["jaguar", ours], ["scikit-learn", theirs]])


def resident_bytes(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+) kB", Path("/proc/self/status").read_text())[1])


def matrix_and_peak_bytes(reader, path):
    before = resident_bytes("VmRSS")
    X, _ = (OURS | THEIRS)[reader](str(path))
    return X.data.nbytes + X.indices.nbytes + X.indptr.nbytes, resident_bytes("VmHWM") - before


def compare_memory(path):
    tenfold = path.with_name("tenfold.svm")
    with tenfold.open("wb") as file:
        file.writelines([path.read_bytes()] * 10)
    rows = []
    for file, reader in [*itertools.product([path], OURS | THEIRS), *itertools.product([tenfold], OURS)]:
        # A process remembers its peak, so each measurement gets a new one.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            matrix, peak = process.submit(matrix_and_peak_bytes, reader, file).result()
        rows.append([reader, *map(megabytes, [file.stat().st_size, matrix, peak]), peak / matrix])
    print("Growth of peak resident memory\n")
    print_table(["Reader", "File, MB", "Matrix, MB", "Peak, MB", "Peak / matrix"], rows)


def main():
    parts = {
        "plain": lambda: compare_readers("Uncompressed", plain, arguments.repeats),
        "digits": lambda: compare_readers("17-digit values", with_17_digits(plain), arguments.repeats),
        "bzip2": lambda: compare_readers("bzip2", archive, arguments.repeats),
        "write": lambda: compare_writers(plain, arguments.repeats),
        "memory": lambda: compare_memory(plain),
    }
    parser = argument_parser(__doc__)
    parser.add_argument("--name", default="imdb_tfidf", help="the data set (default: %(default)s)")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()

    archive = arguments.data / f"{arguments.name}.svm.bz2"
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder) / "plain.svm"
        with bz2.open(archive) as packed, plain.open("wb") as unpacked:
            shutil.copyfileobj(packed, unpacked)
        for part in arguments.only:
            parts[part]()


if __name__ == "__main__":
    main()
