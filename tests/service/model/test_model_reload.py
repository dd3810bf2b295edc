"""Swapping the model under load, and serving when it fails."""

import io
import json
import shutil
import threading

import numpy as np
import pytest

from mirec.bundle import load_bundle
from mirec.bundle.description import ARRAYS_FILE
from mirec.bundle.folder import read_files, roll_back, write_files
from tests.support.calls import ids_of, new_connection, offered, rank, scores_of
from tests.support.paths import DEMO_BUNDLE
from tests.support.waiting import wait_for

SETTINGS = """
[feeds.home]
model = "home"
channels = {products = {}, videos = {}}
[feeds.buying]
model = "buying"
weights = {click = 0, subscribe = 1}
channels = {products = {}}
"""
FOLDERS = ["home", "buying"]
CHANNELS = {"products": offered("p", 20), "videos": offered("v", 20, rating=4)}
NOON = "2026-12-20T12:00:00Z"


def demo_files(change=lambda arrays: None):
    """Return the demo bundle's files with `change` applied to the weights, ready for `write_files`."""
    files = read_files(DEMO_BUNDLE)[1]
    arrays = dict(np.load(io.BytesIO(files[ARRAYS_FILE])))
    change(arrays)
    np.savez(saved := io.BytesIO(), **arrays)
    return files | {ARRAYS_FILE: saved.getvalue()}


def shift_items(arrays):
    arrays["embedding.items.narrow.bias"] += 0.5


def is_refused(server, feed):
    return f'mirec_model_refused{{feed="{feed}"}} 1.0' in server.http.get("/metrics").text


def test_models_are_swapped_refused_and_rolled_back_with_no_failed_request(server):
    path = server.log.parent / "home"
    replies = []
    done = threading.Event()

    def send_requests():
        with new_connection(server) as http:
            while not done.wait(0.01):
                replies.append(
                    http.post("/v1/feeds/home/rank", json={"channels": CHANNELS, "timestamp": NOON})
                )

    def wait_for_model(model_id):
        wait_for(lambda: replies and replies[-1].json()["model"] == model_id)

    load = threading.Thread(target=send_requests)
    load.start()
    try:
        wait_for_model(None)
        wait_for_model(first := write_files(path, demo_files()))
        wait_for_model(second := write_files(path, demo_files(shift_items)))
        wait_for_model(roll_back(path))

        manifest = json.loads((path / "manifest.json").read_text())
        for damage, cause in [
            ({"version": 99}, "format version 99"),
            ({"sha256": dict.fromkeys(manifest["sha256"], "0")}, "does not match its checksum"),
        ]:
            (path / "manifest.json").write_text(json.dumps(manifest | damage))
            wait_for(lambda: cause in server.output() and is_refused(server, "home"))  # noqa: B023
            assert rank(server.http, channels=CHANNELS)["model"] == first
        wait_for_model(roll_back(path))
        wait_for(lambda: not is_refused(server, "home"))
    finally:
        done.set()
        load.join()

    assert {(reply.status_code, *reply.json()["degraded"]) for reply in replies} == {(200, "no_prices")}
    # One page per model shows that no reply mixed one model's cached rows with another's weights.
    pages = {(reply.json()["model"], *scores_of(reply.json()).items()) for reply in replies}
    assert sorted(str(page[0]) for page in pages) == sorted(["None", first, second])
    assert len({page[1:] for page in pages}) == 3


def test_a_bundle_that_predicts_nothing_the_feed_values_is_refused_until_it_is_taken_away(server):
    write_files(server.log.parent / "buying", demo_files())
    wait_for(lambda: is_refused(server, "buying"))
    assert "feeds.buying.weights" in server.output()
    shutil.rmtree(server.log.parent / "buying")
    wait_for(lambda: not is_refused(server, "buying"))
    assert (
        "model_failed" not in rank(server.http, "buying", channels={"products": offered("p", 3)})["degraded"]
    )


def spoil_the_last_channel(arrays):
    """Make PCR raise for requests that include the last channel."""
    arrays["embedding.channels.weight"][-1] = np.nan


def spoil_a_later_slot(arrays):
    """Make CAR return NaN half-way down the page."""
    arrays["car.slots.weight"][3] = np.nan


@pytest.mark.parametrize("spoil", [spoil_the_last_channel, spoil_a_later_slot])
def test_a_model_that_fails_on_a_request_gives_way_to_upstream_order(
    start_server, write_settings, valkey, tmp_path, spoil
):
    model_id = write_files(tmp_path / "failing", demo_files(spoil))
    first, *_, last = load_bundle(DEMO_BUNDLE).description.schema.channels
    config = write_settings(f'[feeds.home]\nmodel = "failing"\nchannels = {{{first} = {{}}, {last} = {{}}}}')
    server = start_server("serve", "--config", config, env={"MIREC_REDIS_URL": valkey.url})
    channels = {first: offered("p", 5)[::-1], last: offered("v", 5)}
    for _ in range(3):
        reply = rank(server.http, channels=channels, page_size=6)
        assert ("model_failed" in reply["degraded"], reply["model"]) == (True, None)
        assert ids_of(reply) == ["p4", "v0", "p3", "v1", "p2", "v2"]
    assert server.output().count("scoring with the model failed") == 1
    assert rank(server.http, channels={first: offered("p", 5)}, page_size=2)["model"] == model_id
