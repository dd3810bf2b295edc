"""The settings and the rankers' keys in Redis, as format version 1 left them."""

import json
import os
import shutil

import pytest

from mirec.logs.reading import read_pages
from tests.support.calls import ids_of, offered, rank
from tests.support.paths import FROZEN_V1
from tests.support.processes import run_mirec


@pytest.fixture
def frozen_state(valkey):
    for key, commands in json.loads((FROZEN_V1 / "rankers_state.json").read_text()).items():
        for name, *arguments in commands:
            valkey.client.execute_command(name, key, *(argument.encode("latin-1") for argument in arguments))


def test_version_1_opens_whole_and_a_later_session_is_done_without(
    frozen_state, valkey, start_server, tmp_path
):
    config = shutil.copy(FROZEN_V1 / "mirec.toml", tmp_path)
    env = {"MIREC_REDIS_URL": valkey.url}
    server = start_server("serve", "--config", config, env=env)
    channels = {"videos": offered("v", 5)}
    assert ids_of(rank(server.http, channels=channels, session_id="s1", request_id="r1")) == ["v0", "v1"]
    # v2 and v3 share an author.
    reply = rank(server.http, channels=channels, session_id="s1", user={"id": "u1"}, request_id="r2")
    assert ids_of(reply) == ["v2", "v4"]

    (key,) = valkey.client.keys("*:session:*")
    valkey.client.setrange(key, 0, b"\x02")
    assert "session_unavailable" in rank(server.http, channels=channels, session_id="s1")["degraded"]
    assert valkey.client.get(key).startswith(b"\x02")

    server.stop()
    run_mirec("archive", "--config", config, "--once", env=os.environ | env)
    page = next(page for page in read_pages(tmp_path / "mirec-data/logs/home") if page.request_id == "r2")
    assert (json.loads(bytes(page.user_features)), page.history.ids, page.earlier.ids) == (
        {"age": 31},
        ["v3"],
        ["v0", "v1"],
    )
