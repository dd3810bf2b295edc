"""The embedded Valkey starts from a damaged append-only file, and in a folder with a long path."""

import asyncio
import os
import random
import tempfile

import pytest
import redis

from mirec.settings import load_settings
from mirec_cli.processes import valkey
from mirec_cli.processes.supervisor import ChildFailedError, Supervisor
from mirec_cli.processes.valkey_socket import reachable_socket

SETTINGS = "[feeds.home]\nchannels = {videos = {}}\n"
FIRST_FILE = "valkey/appendonlydir/appendonly.aof.1.incr.aof"


def command(*arguments):
    parts = [f"${len(argument)}\r\n{argument}\r\n" for argument in arguments]
    return f"*{len(parts)}\r\n{''.join(parts)}".encode()


LOST = command("SET", "lost", "a value")
TAILS = {
    "zeros": bytes(512),
    "garbage": random.Random(0).randbytes(300),
    "garbage that ends like a command": b"garbage\r\n",
    "half a command": LOST[:-5],
    "a command without its last argument": LOST.partition(b"$7")[0],
    "a command that ends in zeros": LOST[:-5] + bytes(5),
    "an unfinished transaction": command("MULTI") + LOST,
    "an unfinished transaction and zeros": command("MULTI") + LOST + bytes(100),
}


def run_valkey(settings, *commands):
    """Start Valkey as `mirec up` does, run the commands, and return the keys that it then has."""

    async def run():
        async with asyncio.timeout(60), reachable_socket(settings), Supervisor() as supervisor:
            await supervisor.start(valkey.valkey_child(settings, lock_file=lock.fileno()))
            await supervisor.until(valkey.wait_for_valkey(settings))
            with redis.Redis(unix_socket_path=str(settings.embedded_socket)) as client:
                for arguments in commands:
                    client.execute_command(*arguments)
                return sorted(key.decode() for key in client.scan_iter())

    with (settings.data_dir / "up.lock").open("w") as lock:
        return asyncio.run(run())


@pytest.fixture
def settings(write_settings, tmp_path_factory):
    """Settings whose Valkey has stored the keys "a" and "b", the second in a transaction."""
    settings = load_settings(write_settings(SETTINGS), data_dir=tmp_path_factory.mktemp("data"))
    run_valkey(settings, ["SET", "a", LOST], ["EVAL", "redis.call('INCR', 'b'); redis.call('INCR', 'b')", 0])
    return settings


def append(path, content):
    with path.open("ab") as file:
        file.write(content)


def the_cut(caplog):
    (record,) = [record for record in caplog.records if hasattr(record, "copy")]
    return record


@pytest.mark.parametrize("tail", TAILS.values(), ids=TAILS)
def test_a_damaged_tail_is_kept_cut_and_logged(settings, caplog, tail):
    append(settings.data_dir / FIRST_FILE, tail)

    assert run_valkey(settings, ["SET", "c", 1]) == ["a", "b", "c"]
    cut = the_cut(caplog)
    assert "damaged tail" in cut.message
    assert (cut.copy.read_bytes(), cut.cut_bytes) == (tail, len(tail))
    assert (settings.data_dir / FIRST_FILE).read_bytes()[cut.at_byte :].startswith(command("SELECT", "0"))


def test_writes_after_damage_in_the_middle_are_kept_and_reported(settings, caplog):
    append(settings.data_dir / FIRST_FILE, bytes(64) + LOST * 3)

    assert run_valkey(settings) == ["a", "b"]
    assert the_cut(caplog).copy.read_bytes() == bytes(64) + LOST * 3


def test_a_later_file_is_kept_with_the_damage_before_it(settings, caplog):
    """Valkey has two incremental files while it rewrites its snapshot."""
    first = settings.data_dir / FIRST_FILE
    append(first, bytes(64))
    first.with_name("appendonly.aof.2.incr.aof").write_bytes(LOST)
    append(first.with_name("appendonly.aof.manifest"), b"file appendonly.aof.2.incr.aof seq 2 type i\n")

    assert run_valkey(settings) == ["a", "b"]
    assert the_cut(caplog).copy.read_bytes() == bytes(64) + LOST


def test_valkey_is_reached_when_neither_folder_has_room_for_a_sockets_path(
    write_settings, tmp_path, monkeypatch
):
    (folder := tmp_path / ("long" * 30)).mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", None)
    settings = load_settings(write_settings(SETTINGS), data_dir=folder)

    assert run_valkey(settings, ["SET", "a", 1]) == ["a"]
    assert not settings.embedded_socket.parent.exists()


def test_nothing_is_cut_from_a_healthy_file(settings):
    assert run_valkey(settings) == run_valkey(settings) == ["a", "b"]
    assert list(settings.data_dir.glob("valkey/cut-*")) == []


def test_a_damaged_snapshot_fails_the_start_and_nothing_is_cut(settings):
    first = settings.data_dir / FIRST_FILE
    before = first.read_bytes()
    (snapshot,) = first.parent.glob("*.base.*")
    os.truncate(snapshot, 20)

    with pytest.raises(ChildFailedError):
        run_valkey(settings)
    assert first.read_bytes() == before
