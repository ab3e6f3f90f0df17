import os

# The suite runs in several processes, so threads would only get in each other's way.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from whole_runs import EXAMPLE

import taupovm


@pytest.fixture(scope="session")
def pythia_result():
    """The shipped Pythia events in ten bins."""
    return taupovm.unfold(EXAMPLE, bins=10, regions=[(-0.4, 0.4)])
