import os
from pathlib import Path

import pytest
import torch


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


@pytest.fixture(scope="session")
def real_data():
    """The folder of public data sets that DCR_DATA names. They are not part of the project."""
    if "DCR_DATA" not in os.environ:
        pytest.skip("DCR_DATA does not name a folder of data sets")
    return Path(os.environ["DCR_DATA"])
