import pytest

from mirec.bundle import load_bundle
from tests.support.places import DEMO_BUNDLE


@pytest.fixture(scope="session")
def demo_bundle():
    return load_bundle(DEMO_BUNDLE)


@pytest.fixture(scope="session")
def one_thread():
    """Several test workers share the cores, where torch's threads would only spin against each other."""
    import torch

    torch.set_num_threads(1)
