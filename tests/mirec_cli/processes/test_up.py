import asyncio
import contextlib
import shutil
import signal
import stat

import httpx
import psutil
import pytest

from mirec_cli.processes import supervisor as supervising
from mirec_cli.processes.supervisor import Child, Supervisor
from tests.support.calls import offered, rank
from tests.support.processes import run_mirec, running
from tests.support.waiting import free_port, wait_for

SETTINGS = '[feeds.home]\nhorizon = "7d"\ncount = "served"\nchannels = {videos = {}}\n'


def descendants(server):
    return psutil.Process(server.pid).children(recursive=True)


def named(server, word):
    return running(descendants(server), word)


def exposures(server):
    try:
        return server.http.get("/v1/feeds/home/completeness").json().get("exposures")
    except httpx.TransportError:
        return None


def test_a_stop_leaves_no_child_and_a_restart_has_every_served_exposure(
    start_server, write_settings, tmp_path
):
    config = write_settings(SETTINGS)
    # Too deep for a socket's path, and with characters that mean something in a URL.
    data_dir = tmp_path / ("deep #?% é " * 10).strip()
    for number, stop_signal in enumerate([signal.SIGINT, signal.SIGTERM]):
        server = start_server("up", "--config", config, "--data-dir", data_dir, "--workers", 2)
        wait_for(lambda: exposures(server) == 10 * number)  # noqa: B023
        children = descendants(server)
        assert not any(each.net_connections("tcp") for each in named(server, "valkey-server"))
        assert stat.S_IMODE((data_dir / "valkey").stat().st_mode) == 0o700
        rank(server.http, channels={"videos": offered("v", 10)})
        server.signal(stop_signal)
        assert server.popen.wait(30) == 0
        assert running(children) == []
        assert '"level": "error"' not in server.output()
        assert "Traceback" not in server.output()


def test_whatever_dies_is_restarted_and_a_second_up_is_refused(start_server, write_settings, tmp_path):
    config = write_settings(SETTINGS)
    server = start_server("up", "--config", config)
    for arguments, cause in [
        (["--port", free_port()], "is in use by another mirec"),
        (
            ["--port", server.port, "--data-dir", tmp_path / "other"],
            f"port {server.port}: address already in use",
        ),
    ]:
        refused = run_mirec("up", "--config", config, *arguments, check=False)
        assert (refused.returncode, refused.stderr.count("\n")) == (1, 1)
        assert cause in refused.stderr

    for number, word in enumerate(
        ["service.server.worker", "mirec_cli controller", "valkey-server", "mirec_cli serve"], 1
    ):
        (victim,) = named(server, word)
        doomed = [victim, *victim.children()]
        victim.kill()
        wait_for(lambda: not running(doomed) and named(server, word))  # noqa: B023
        wait_for(lambda: exposures(server) is not None and server.http.get("/readyz").json()["redis"])
        rank(server.http, channels={"videos": offered("v", 10)})
        wait_for(lambda: exposures(server) == 10 * number)  # noqa: B023

    children = descendants(server)
    server.kill()
    wait_for(lambda: not running(children))


@pytest.mark.parametrize(
    "temporary_name", ["t", pytest.param("long" * 30, marks=pytest.mark.long, id="long")]
)
def test_up_recovers_from_a_power_cut_and_a_cleaned_temporary_folder(
    start_server, write_settings, tmp_path_factory, tmp_path, temporary_name
):
    temporary = tmp_path_factory.mktemp(temporary_name)
    data_dir = tmp_path / ("deep" * 30)
    append_only_file = data_dir / "valkey/appendonlydir/appendonly.aof.1.incr.aof"
    append_only_file.parent.mkdir(parents=True)
    append_only_file.with_name("appendonly.aof.manifest").write_text(
        f"file {append_only_file.name} seq 1 type i\n"
    )
    append_only_file.write_bytes(bytes(512))
    config = write_settings(SETTINGS)
    server = start_server("up", "--config", config, "--data-dir", data_dir, env={"TMPDIR": str(temporary)})
    rank(server.http, channels={"videos": offered("v", 10)})
    wait_for(lambda: exposures(server) == 10)

    # Each is moved out first, or `up` could restore its link in the middle of the deletion.
    for entry in list(temporary.iterdir()):
        shutil.rmtree(entry.rename(tmp_path / entry.name))
    (valkey,) = named(server, "valkey-server")
    (worker,) = named(server, "service.server.worker")
    valkey.suspend()
    wait_for(lambda: valkey.status() == psutil.STATUS_STOPPED)
    unfinished = b"*1\r\n$5\r\nMULTI\r\n"
    with append_only_file.open("ab") as file:
        file.write(unfinished)
    valkey.kill()
    worker.kill()

    wait_for(lambda: exposures(server) == 10, timeout=60)
    wait_for(lambda: server.http.get("/readyz").json()["redis"])
    rank(server.http, channels={"videos": offered("v", 10)})
    wait_for(lambda: exposures(server) == 20)
    copies = sorted(data_dir.glob("valkey/cut-*.aof"))
    assert [copy.read_bytes() for copy in copies] == [bytes(512), unfinished]
    assert server.output().count("cut a damaged tail") == 2
    assert 'mirec_rank_requests_total{feed="home",outcome="ok"} 2.0' in server.http.get("/metrics").text


def test_a_crashing_child_is_restarted_ever_more_slowly(caplog):
    async def supervise():
        async with Supervisor() as supervisor:
            supervisor.started = True
            await supervisor.start(Child("crasher", ["sh", "-c", "exit 3"]))
            while len(caplog.records) < 3:
                await asyncio.sleep(0.05)

    asyncio.run(supervise())
    assert [(each.code, each.restart_in_seconds) for each in caplog.records[:3]] == [
        (3, 0.2),
        (3, 0.4),
        (3, 0.8),
    ]


def test_a_stop_during_a_restart_reaches_the_new_process(monkeypatch):
    child = Child("sleeper", ["sleep", "60"])
    spawn = supervising.spawn

    async def supervise():
        restarting = asyncio.Event()

        async def slow_spawn(child):
            restarting.set()
            await asyncio.sleep(0.1)
            await spawn(child)

        async with Supervisor() as supervisor:
            supervisor.started = True
            await supervisor.start(child)
            monkeypatch.setattr(supervising, "spawn", slow_spawn)
            child.process.kill()
            await restarting.wait()
        return child.process.returncode

    assert asyncio.run(supervise()) == -signal.SIGTERM


def test_a_stop_ends_work_that_swallows_its_first_cancellation():
    async def work():
        signal.raise_signal(signal.SIGTERM)
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.sleep(60)
        await asyncio.sleep(60)

    async def supervise():
        async with asyncio.timeout(20), Supervisor() as supervisor:
            return await supervisor.until(work())

    assert asyncio.run(supervise()) is False


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ('redis_url = "http://127.0.0.1:1"\n' + SETTINGS, "redis_url"),
        (SETTINGS + 'model = "broken"', "manifest.json is damaged"),
    ],
)
def test_a_start_that_cannot_work_ends_with_one_line(write_settings, tmp_path, settings, cause):
    (tmp_path / "broken").mkdir()
    (tmp_path / "broken/manifest.json").write_text("{")
    refused = run_mirec(
        "up", "--config", write_settings(settings), "--port", free_port(), check=False, timeout=60
    )
    assert (refused.returncode, refused.stderr.count("\n")) == (1, 1), refused.stderr
    assert cause in refused.stderr
