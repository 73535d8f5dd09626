import os
import signal
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import pytest
from command import run_command

from jaguar._linear import forcing
from jaguar_c import kernels


def pytest_configure():
    # A shell starts a background job with SIGINT ignored, and the tests' own children would inherit that.
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def data_folder():
    """The folder of real data sets. Tests that want it are skipped where it is missing."""
    folder = os.environ.get("JAGUAR_DATA", "")
    if not os.path.isdir(folder):
        pytest.skip("no real data: set JAGUAR_DATA to a folder of LIBSVM files")
    return Path(folder)


@pytest.fixture(params=kernels.supported())
def kernel(request):
    """Runs a test once with each set of kernels that the processor has."""
    chosen = kernels.active()
    kernels.select(request.param)
    yield request.param
    kernels.select(chosen)


@pytest.fixture
def force():
    """`force(name)` overrules the choice of solver until the test ends, or until it is called again."""
    with ExitStack() as stack:
        yield lambda solver: stack.enter_context(forcing.force(solver))


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs a line such as "train data.svm" in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return partial(run_command, capsys)
