import os
from functools import partial
from pathlib import Path

import pytest
from command import run_command

from jaguar_c import kernels


@pytest.fixture(scope="session")
def data_folder():
    """The folder of real data sets. Tests that want it are skipped where it is missing."""
    folder = Path(os.environ.get("JAGUAR_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("no real data: set JAGUAR_DATA to a folder of LIBSVM files")
    return folder


@pytest.fixture(params=kernels.supported())
def kernel(request):
    """Runs a test once with each set of kernels that the processor has."""
    chosen = kernels.active()
    kernels.select(request.param)
    yield request.param
    kernels.select(chosen)


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs a line such as "train data.svm" in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return partial(run_command, capsys)
