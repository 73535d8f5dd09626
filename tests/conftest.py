import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data_folder():
    """The folder of real data sets. Tests that want it are skipped where it is missing."""
    folder = Path(os.environ.get("JAGUAR_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("no real data: set JAGUAR_DATA to a folder of LIBSVM files")
    return folder
