import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data sets. Tests that ask for it skip without one."""
    folder = os.environ.get("PIPELINE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the real data sets: set PIPELINE_DATA")
    return Path(folder).resolve()
