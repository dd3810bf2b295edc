from pathlib import Path

import pytest

import mirec_cli
from mirec.bundle import load_bundle


@pytest.fixture(scope="session")
def demo_bundle():
    return load_bundle(Path(mirec_cli.__file__).parent / "demo_bundle")


@pytest.fixture(scope="session")
def one_thread():
    """Several test workers share the cores, where torch's threads would only spin against each other."""
    import torch

    torch.set_num_threads(1)
