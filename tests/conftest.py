import os
import signal
from pathlib import Path

import pytest
import torch


def pytest_configure():
    # A shell's background job ignores Ctrl-C, and the tests of it could not raise it.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if "PYTEST_XDIST_WORKER" in os.environ:  # The workers share the cores.
        torch.set_num_threads(1)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


@pytest.fixture(scope="session")
def real_data():
    """The folder of public data sets that DCR_DATA names. They are not part of the project."""
    if "DCR_DATA" not in os.environ:
        pytest.skip("DCR_DATA does not name a folder of data sets")
    return Path(os.environ["DCR_DATA"])
