"""Serving while the bundle's volume hangs. A named pipe stands in for a file that never answers."""

import os
import time

import psutil
import pytest

from mirec.bundle.description import ARRAYS_FILE
from mirec.bundle.folder import write_files
from mirec_cli import preflight
from tests.service.model.test_model_reload import CHANNELS, demo_files, is_refused, shift_items
from tests.support.calls import new_connection, rank
from tests.support.processes import GENEROUS_TIMEOUTS, running
from tests.support.waiting import wait_for

SETTINGS = (
    GENEROUS_TIMEOUTS
    + """
[feeds.home]
model = "home"
channels = {products = {}, videos = {}}
[feeds.late]
model = "late"
channels = {products = {}, videos = {}}
"""
)


def hang(file):
    os.mkfifo(pipe := file.with_name("pipe"))
    pipe.replace(file)


def test_a_server_starts_serves_recovers_and_stops_while_a_volume_hangs(
    start_server, write_settings, valkey, tmp_path
):
    first = write_files(tmp_path / "home", demo_files())
    second = write_files(tmp_path / "late", demo_files(shift_items))
    late_manifest = tmp_path / "late/manifest.json"
    late_manifest.rename(tmp_path / "manifest.json")
    hang(late_manifest)

    server = start_server("serve", "--config", write_settings(SETTINGS), env={"MIREC_REDIS_URL": valkey.url})
    assert server.http.get("/readyz").json()["models"] == {"home": first, "late": None}
    assert "model_failed" in rank(server.http, "late", channels=CHANNELS)["degraded"]
    assert is_refused(server, "late")

    (worker,) = psutil.Process(server.pid).children()
    threads_before = min(worker.num_threads() for _ in range(100))
    hang(tmp_path / "home/manifest.json")
    (tmp_path / "manifest.json").replace(late_manifest)

    def serves_until_the_hang_is_reported():
        assert rank(server.http, channels=CHANNELS)["model"] == first
        assert server.http.get("/healthz").status_code == 200
        return is_refused(server, "home")

    wait_for(serves_until_the_hang_is_reported, interval=0.2)
    wait_for(lambda: rank(server.http, "late", channels=CHANNELS)["model"] == second)
    wait_for(lambda: not is_refused(server, "late"))
    # One more read hangs, however often the path has been checked.
    wait_for(lambda: worker.num_threads() <= threads_before + 1)
    assert server.output().count("reading the bundle failed") == 2
    assert server.stop() == 0
    assert "Traceback" not in server.output()


@pytest.mark.long
def test_a_worker_restarts_while_a_models_file_hangs_and_starts_no_more_threads(
    start_server, write_settings, tmp_path
):
    model_id = write_files(tmp_path / "home", demo_files())
    (tmp_path / "late").mkdir()
    server = start_server("up", "--config", write_settings(SETTINGS))
    hang(tmp_path / "home" / model_id / ARRAYS_FILE)

    def find_worker():
        children = psutil.Process(server.pid).children(recursive=True)
        return running(children, "service.server.worker_main")[0]

    killed = find_worker()
    killed.kill()
    wait_for(lambda: not killed.is_running())
    with new_connection(server) as http:
        assert "model_failed" in rank(http, channels=CHANNELS)["degraded"]
        worker = find_worker()
        threads = worker.num_threads()
        time.sleep(12)
        wait_for(lambda: worker.num_threads() <= threads)

        (tmp_path / "home" / model_id / ARRAYS_FILE).unlink()
        write_files(tmp_path / "home", demo_files())
        wait_for(lambda: rank(http, channels=CHANNELS)["model"] == model_id)
    assert server.stop() == 0


def test_check_gives_up_on_a_hung_volume(write_settings, tmp_path, monkeypatch):
    monkeypatch.setattr(preflight, "_CHECK_MODEL_SECONDS", 0.2)
    write_files(tmp_path / "home", demo_files())
    hang(manifest := tmp_path / "home/manifest.json")
    config = write_settings('[feeds.home]\nmodel = "home"\nchannels.videos = {}')
    (failed,) = [each for each in preflight.preflight(config) if each.result == "failed"]
    assert "volume hang" in failed.detail
    # Lets the reading thread end.
    manifest.write_bytes(b"")
