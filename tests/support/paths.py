"""Where tests find the project's files and the machine's programs."""

import shutil
from pathlib import Path

import pytest

import mirec_cli

ROOT = Path(__file__).parents[2]
FROZEN_V1 = ROOT / "tests" / "fixtures" / "v1"
FROZEN_V2 = ROOT / "tests" / "fixtures" / "v2"
# The first release's demo bundle, which has no light scorer and no effects of neighbours.
RELEASED_DEMO_BUNDLE = ROOT / "tests" / "fixtures" / "released_demo_bundle"
DEMO_BUNDLE = Path(mirec_cli.__file__).parent / "demo" / "bundle"


def program(name):
    """Its path. The test is skipped if it is not installed."""
    return shutil.which(name) or pytest.skip(f"needs {name} on PATH")
