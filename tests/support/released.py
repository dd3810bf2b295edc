"""Runs a release of mirec from the repository's history, with today's dependencies."""

import io
import subprocess
import sys
import tarfile

import pytest

from mirec.store.events import EVENTS_CODEC, RECEIPTS_CODEC, events_key
from mirec.store.receipts import feed_receipts
from tests.support.paths import ROOT

RELEASES = ["be8079a", "1371f56"]


def check_out(commit, folder):
    """Unpack the commit into the folder, and return the command that runs its `mirec`.

    The test is skipped if this clone lacks the commit. Nothing is compiled, so the kernels run in NumPy.
    """
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=False)
    if archive.returncode:
        pytest.skip(f"this clone does not have commit {commit}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return ["env", f"PYTHONPATH={folder}", sys.executable, "-P", "-m", "mirec_cli"]


async def send_old_receipts(rig, *pages):
    """Write receipts as a released ranker did: behind an empty list of events, with no arm or prediction."""
    fields = {
        "checked": EVENTS_CODEC.pack([]),
        "receipts": RECEIPTS_CODEC.pack(feed_receipts(rig.feed, pages)),
    }
    await rig.redis.xadd(events_key(rig.store.keys, "home", 0), fields)
