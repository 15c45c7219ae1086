import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """The folder of real inputs, with `cases/` and `data/` inside."""
    folder = os.environ.get("TORCHFLEET_DATA")
    if not folder or not Path(folder, "data").is_dir():
        pytest.skip("TORCHFLEET_DATA does not name the folder of real inputs")
    return Path(folder)
