"""The memory that a process may use."""

import subprocess
import sys

import numpy as np
import pytest
from command import IN_A_PROCESS
from scipy import sparse

import jaguar
from jaguar._base import memory

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits")


@pytest.fixture
def container(tmp_path, monkeypatch):
    """Lays out control groups as the kernel shows them."""

    def lay_out(groups, root, system, limits):
        (tmp_path / "cgroup").write_text(groups)
        (tmp_path / "mountinfo").write_text(
            f"20 1 8:1 / / rw - ext4 sda1 rw\n31 20 0:26 {root} {tmp_path}/fs rw shared:9 - {system} rw\n"
        )
        for name, text in limits.items():
            (tmp_path / "fs" / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "fs" / name).write_text(f"{text}\n")
        monkeypatch.setattr(memory, "_PROCESS", tmp_path)

    return lay_out


@pytest.mark.parametrize(
    "layout",
    [
        ("0::/\n", "/", "cgroup2 cgroup2", {"memory.max": 10**8}),
        ("0::/pod/job\n", "/", "cgroup2 cgroup2", {"pod/memory.max": 10**8, "pod/job/memory.max": "max"}),
        ("5:cpu:/x\n4:memory:/docker/a\n", "/docker/a", "cgroup cgroup", {"memory.limit_in_bytes": 10**8}),
    ],
    ids=["version 2", "a group above", "version 1"],
)
def test_a_model_too_wide_for_its_container_is_refused(container, layout):
    container(*layout)
    X = sparse.csr_matrix((np.ones(2), ([0, 1], [0, 10**8])))
    with pytest.raises(MemoryError, match="this container allows 100 MB"):
        jaguar.fit(X, [0, 1])


def test_a_group_without_a_limit_leaves_the_machines(container):
    container("0::/\n", "/", "cgroup2 cgroup2", {"memory.max": "max"})
    assert str(memory.memory_limit()).startswith("this machine has")
    assert 10**8 < memory.memory_limit().bytes < 10**14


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
    sizes = {"2GB": 2 * 10**9, "2g": 2 * 10**9, "512 MiB": 2**29, "1.5kb": 1500, "1e6": 10**6, 7: 7}
    assert {size: memory.parse_size("memory", size) for size in sizes} == sizes
    for size in ("lots", "2 GBs", "-1GB", "0", "1,5GB"):
        with pytest.raises(ValueError, match="memory must be"):
            memory.parse_size("memory", size)
