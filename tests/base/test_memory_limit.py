"""The memory and the cores that a process may use."""

import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from command import IN_A_PROCESS
from scipy import sparse

import jaguar
from jaguar._base.cores import available_cores

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits")
V1, V2 = "cgroup cgroup", "cgroup2 cgroup2"


@pytest.fixture
def container(tmp_path, monkeypatch):
    """Lays out control groups as the kernel shows them, and returns what stands for /proc/self."""
    read_bytes = Path.read_bytes

    def read_here(path):
        return read_bytes(tmp_path / path.name if path.parent == Path("/proc/self") else path)

    def lay_out(groups, root, system, limits):
        (tmp_path / "cgroup").write_text(groups)
        (tmp_path / "mountinfo").write_text(
            "20 1 8:1 / / rw - ext4 sda1 rw\n"
            f"31 20 0:26 {root} {tmp_path}/f\\040s rw shared:9 - {system} rw\n"
        )
        for name, text in limits.items():
            (tmp_path / "f s" / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "f s" / name).write_text(f"{text}\n")
        monkeypatch.setattr(Path, "read_bytes", read_here)
        return tmp_path

    return lay_out


@on_linux
@pytest.mark.parametrize(
    "layout",
    [
        ("0::/\n", "/", V2, {"memory.max": 10**8, "memory.high": "max"}),
        ("0::/\n", "/", V2, {"memory.max": 10**9, "memory.high": 10**8}),
        ("0::/pod/job\n", "/", V2, {"pod/memory.high": 10**8, "pod/job/memory.max": "max"}),
        ("5:cpu:/x\n4:memory:/docker/a\n", "/docker/a", V1, {"memory.limit_in_bytes": 10**8}),
        ("4:memory:/a\n", "/a", V1, {"memory.stat": f"cache 5\nhierarchical_memory_limit {10**8}"}),
    ],
    ids=["version 2", "memory.high", "a group above", "version 1", "a group out of sight"],
)
def test_a_model_too_wide_for_its_container_is_refused(container, layout):
    container(*layout)
    X = sparse.csr_matrix((np.ones(2), ([0, 1], [0, 10**8])))
    with pytest.raises(MemoryError, match="this container allows 100 MB"):
        jaguar.fit(X, [0, 1])


def test_a_group_without_a_limit_leaves_the_machines(container):
    container("0::/\n", "/", V2, {"memory.max": "max"})
    X = sparse.csr_matrix((np.ones(2), ([0, 1], [0, 10**14])))
    with pytest.raises(MemoryError, match=r"this machine has [\d.]+ [GT]B"):
        jaguar.fit(X, [0, 1])


@on_linux
@pytest.mark.parametrize(
    ("layout", "cores"),
    [
        (("0::/\n", "/", V2, {"cpu.max": "200000 100000"}), 2),
        (("0::/\n", "/", V2, {"cpu.max": "max 100000"}), 64),
        (("0::/\n", "/", V2, {"cpu.max": "9900000 100000"}), 64),
        (("0::/\n", "/", V2, {"cpu.max": "1000 100000"}), 1),
        (("0::/a/b\n", "/", V2, {"a/cpu.max": "125000 50000", "a/b/cpu.max": "800000 100000"}), 3),
        (("3:cpu,cpuacct:/a/b\n", "/", V1, {"a/cpu.cfs_quota_us": 400, "a/cpu.cfs_period_us": 100}), 4),
        (("3:cpu,cpuacct:/a\n", "/a", V1, {"cpu.cfs_quota_us": -1, "cpu.cfs_period_us": 100}), 64),
    ],
)
def test_threads_keep_to_a_containers_quota(container, layout, cores, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    assert available_cores(container(*layout)) == cores


@on_linux
@pytest.mark.parametrize("multilabel", [False, True])
def test_rows_that_outgrow_the_container_are_refused(container, multilabel):
    container("0::/\n", "/", V2, {"memory.max": 4 * 10**7})
    file = io.BytesIO(b"1 1:1 2:1 3:1\n" * 1_200_000)
    with pytest.raises(MemoryError, match=r"rows take .* this container allows 40 MB; open_libsvm"):
        jaguar.load_libsvm(file, multilabel=multilabel)
    assert file.read(1)


@on_linux
@pytest.mark.skipif("libasan" in os.environ.get("LD_PRELOAD", ""), reason="the sanitizer maps terabytes")
def test_rows_that_outgrow_the_processs_limit_are_refused():
    program = """if True:
        import resource, jaguar
        class Endless:
            def read(self, size):
                return b"1 1:1 2:1 3:1 4:1 5:1 6:1 7:1\\n" * 10_000
        mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (mapped + 10**8,) * 2)
        jaguar.load_libsvm(Endless(), n_jobs=1)
    """
    message = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
    assert "MemoryError: the input does not fit in memory" in message
    assert "open_libsvm" in message


@on_linux
def test_a_model_too_wide_for_the_processs_limit_is_refused(tmp_path):
    (tmp_path / "wide").write_text("1 1:1\n2 500000000:1\n")
    line = [
        "bash",
        "-c",
        'ulimit -v 3000000 && OPENBLAS_NUM_THREADS=1 "$@"',
        "-",
        *IN_A_PROCESS,
        "train",
        "wide",
    ]
    run = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True)
    assert (run.returncode, run.stderr.count("\n")) == (1, 1)
    assert "wide has 500,000,000 features" in run.stderr
    assert "this process's limits allow" in run.stderr


def test_sizes_are_read_as_people_write_them():
    sizes = {"2GB": "2 GB", "2g": "2 GB", "512 MiB": "537 MB", "1.5kb": "1.5 kB", "1e6": "1 MB", 7: "7 bytes"}
    for size, words in sizes.items():
        assert repr(jaguar.open_libsvm("data", memory=size)).endswith(f"within {words}>")
    for size in ("lots", "2 GBs", "-1GB", "0", "1,5GB"):
        with pytest.raises(ValueError, match="memory must be"):
            jaguar.open_libsvm("data", memory=size)
