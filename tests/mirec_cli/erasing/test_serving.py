"""An erased user on running rankers, and `mirec archive` taking them out of the models' files."""

import shutil
import subprocess
import sys
import time

import pytest

from export.bundle import export_bundle
from mirec.bundle import load_bundle
from mirec.bundle.folder import roll_back
from models.training.checkpoint import load_checkpoint
from tests.mirec_cli.erasing.test_files import files_in, rows_of
from tests.support.calls import new_connection
from tests.support.paths import FROZEN_V1
from tests.support.planted import item_features, planted_pages, trained
from tests.support.processes import GENEROUS_TIMEOUTS
from tests.support.waiting import wait_for

SETTINGS = f"""
{GENEROUS_TIMEOUTS}
[feeds.home]
model = "bundle"
learn_live = false
channels = {{goods = {{}}}}

[feeds.trial]
learn_live = false
channels = {{goods = {{}}}}
[feeds.trial.experiments.e]
control = "own"
arms = {{own = {{model = "arm"}}}}
"""
GOODS = [{"id": f"i{n}", "features": item_features(n)} for n in range(8)]
WITHOUT_TORCH = "import sys; sys.modules.update(torch=None); from mirec_cli.main import main; main()"


@pytest.fixture
def config(tmp_path, write_settings, valkey):
    for name in ("bundle", "arm"):
        shutil.copytree(FROZEN_V1 / "bundle", tmp_path / name)
    shutil.copy(FROZEN_V1 / "model.checkpoint", tmp_path / "bundle.checkpoint")
    return write_settings(f'redis_url = "{valkey.url}"\nallow_lossy_redis = true\n{SETTINGS}')


def page_for(http, user, feed="home"):
    body = {"user": {"id": user}, "channels": {"goods": GOODS}, "timestamp": "2026-12-20T12:00:00Z"}
    reply = http.post(f"/v1/feeds/{feed}/rank", json=body).json()
    assert reply["model"]
    assert "model_failed" not in reply["degraded"]
    return reply["model"], [(item["id"], item["score"]) for item in reply["items"]]


def is_stranger(http, user, feed="home"):
    return page_for(http, user, feed) == page_for(http, "never seen", feed)


def test_a_user_is_a_stranger_to_every_model_that_has_their_earlier_pages(
    config, start_server, tmp_path, valkey, one_thread
):
    server = start_server("serve", "--config", config, "--workers", 2)
    other = page_for(server.http, "u8")
    assert not is_stranger(server.http, "u5")
    assert not is_stranger(server.http, "u5", "trial")

    assert server.http.delete("/v1/users/u5").status_code == 204
    for _ in range(6):
        with new_connection(server) as http:
            assert is_stranger(http, "u5")
            assert is_stranger(http, "u5", "trial")
            assert page_for(http, "u8") == other

    # Whatever has a lifetime ends, and the ranker restarts.
    valkey.client.delete(*(key for key in valkey.client.scan_iter() if valkey.client.pttl(key) >= 0))
    server.stop()
    server = start_server("serve", "--config", config)
    assert is_stranger(server.http, "u5")

    def serve(model):
        wait_for(lambda: page_for(server.http, "u8")[0] == model)

    later = planted_pages(150)
    for page in later:
        page.timestamp_ms = int(time.time() * 1000)
    serve(export_bundle(trained(later, tmp_path / "shards", epochs=0), tmp_path / "bundle").model)
    assert not is_stranger(server.http, "u5")
    serve(roll_back(tmp_path / "bundle"))
    assert is_stranger(server.http, "u5")
    serve(
        export_bundle(
            trained(planted_pages(100) + later, tmp_path / "shards", epochs=0), tmp_path / "bundle"
        )[0]
    )
    assert is_stranger(server.http, "u5")

    # With no Redis to ask, anybody may have been erased.
    valkey.stop()
    assert is_stranger(server.http, "u8")


def test_the_archiver_needs_no_torch_and_rankers_take_the_rewritten_model(
    config, start_server, start_command, tmp_path, valkey, one_thread
):
    def holders(user):
        return [file for file in files_in(tmp_path) if any(rows_of(user, file))]

    server = start_server("serve", "--config", config)
    other = page_for(server.http, "u8")
    server.http.delete("/v1/users/u5")
    # As a release before this one recorded it.
    valkey.client.zadd("mirec:v1:{shared}:erasures", {"u9": int(time.time() * 1000) - 60_000})
    assert len(holders("u5")) == len(holders("u9")) == 3

    once = [sys.executable, "-P", "-c", WITHOUT_TORCH, "archive", "--config", config, "--once"]
    subprocess.run(once, check=True, capture_output=True)
    assert holders("u5") == holders("u9") == []
    wait_for(lambda: is_stranger(server.http, "u9"))
    assert page_for(server.http, "u8") == other

    # A checkpoint from elsewhere brings the user back, long after the list of ids has expired.
    valkey.client.delete("mirec:v1:{shared}:erasures")
    shutil.rmtree(tmp_path / "arm")
    export_bundle(load_checkpoint(FROZEN_V1 / "model.checkpoint"), tmp_path / "arm")
    assert len(holders("u5")) == 1
    archiver = start_command("archive", "--config", config)
    wait_for(lambda: not holders("u5"), timeout=60)
    assert archiver.stop() == 0
    load_bundle(tmp_path / "arm")

    (tmp_path / "bundle.checkpoint").write_text("damaged")
    failed = subprocess.run(once, capture_output=True, text=True)
    assert (failed.returncode, "bundle.checkpoint" in failed.stderr.splitlines()[-1]) == (1, True)
