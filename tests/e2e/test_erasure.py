"""After an erasure, no file under `mirec up` has the user, and none was ever open to other users."""

import os
import stat

import polars as pl
import pytest
import redis

from mirec.settings import load_settings
from tests.support.processes import GENEROUS_TIMEOUTS, run_mirec
from tests.support.waiting import wait_for

SETTINGS = GENEROUS_TIMEOUTS + '[archive]\nflush_interval = "200ms"\n[feeds.home.channels.videos]\n'
FORMER = "[feeds.old.channels.videos]\n"


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


def files_with(folder, text):
    found = []
    for path in filter(os.path.isfile, folder.rglob("*")):
        try:
            content = (
                pl.read_parquet(path).write_json().encode()
                if path.suffix == ".parquet"
                else path.read_bytes()
            )
        except FileNotFoundError:
            content = text.encode()
        found += [path.name] * (text.encode() in content)
    return found


def open_to_others(folder):
    return [path for path in folder.rglob("*") if stat.S_IMODE(path.lstat().st_mode) & 0o077]


def test_an_erased_user_leaves_valkeys_files_and_every_feeds_logs(write_settings, start_server, tmp_path):
    (data := tmp_path / "mirec-data").mkdir()
    config = write_settings(SETTINGS + FORMER)
    server = start_server("up", "--config", config)
    for user in ("bo", "ann"):
        users = [{"id": user, "features": {"email": f"{user}@example.org"}}]
        server.http.put("/v1/users", json={"users": users}).raise_for_status()
        for feed in ("home", "old"):
            request = {"user": {"id": user}, "channels": {"videos": [{"id": "v1"}]}}
            server.http.post(f"/v1/feeds/{feed}/rank", json=request).raise_for_status()
    wait_for(lambda: server.output().count('"archiving"') == 2)
    assert server.stop() == 0
    assert len(files_with(data, "ann@example.org")) == 3
    assert open_to_others(data) == []
    (data / "valkey/cut-20270101T000000.000000Z.aof").write_text("ann@example.org")

    server = start_server("up", "--config", write_settings(SETTINGS))
    with redis.Redis(unix_socket_path=str(load_settings(config).embedded_socket)) as valkey:
        # Compression would hide from this test what a snapshot holds.
        valkey.config_set("rdbcompression", "no")
    server.http.delete("/v1/users/ann").raise_for_status()
    run_mirec("archive", "--config", config, "--once")

    assert files_with(data / "logs", "ann@example.org") == []
    wait_for(lambda: files_with(data, "ann@example.org") == [], timeout=60)
    assert len(files_with(data, "bo@example.org")) == 3


def test_what_the_commands_write_is_closed_to_other_users(tmp_path):
    (tmp_path / "log.csv").write_text("item,click\na,1\nb,0\n")
    (out := tmp_path / "out").mkdir()
    run_mirec("init", out / "new" / "mirec.toml")
    run_mirec(
        "import",
        "table",
        tmp_path / "log.csv",
        "--item",
        "item",
        "--label",
        "click=click",
        "--out",
        out / "logs",
    )
    run_mirec("simulate", "--write-logs", out / "simulated", "--pages", 100)

    assert len(list(out.rglob("*.parquet"))) >= 4
    assert open_to_others(out) == []
