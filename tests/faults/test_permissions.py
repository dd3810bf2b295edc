"""mirec as a Redis user with few permissions, and the controller's probes when Redis refuses its commands."""

import contextlib

import httpx
import pytest

from tests.faults.test_keys import use_everything
from tests.faults.topologies import Topologies
from tests.support.acl import documented_rules, url_of_user
from tests.support.waiting import free_port, wait_for


@pytest.mark.parametrize("topology", ["standalone", pytest.param("cluster", marks=pytest.mark.long)])
def test_every_process_works_as_the_manuals_user(tmp_path, started, deployment, start_command, topology):
    with contextlib.closing(Topologies(tmp_path, started, tls=False)) as topologies:
        if topology == "cluster":
            url, servers = topologies.cluster()
            url = url_of_user(url, servers, documented_rules("A cluster"))
        else:
            url, *servers = topologies.standalone()
            url = url_of_user(url.replace("/0", "/2"), servers, documented_rules("A database"))
    deployment.configure(url, horizon="1s")
    deployment.config.write_text(deployment.config.read_text() + '[archive]\nflush_interval = "500ms"\n')
    controller = deployment.controller()
    archiver = start_command("archive", "--config", deployment.config)
    ranker = deployment.ranker()
    traffic = deployment.traffic()
    traffic.wait_until_healthy()
    use_everything(deployment, 0)
    routes = [f"/v1/feeds/home/{route}" for route in ("overview", "audit", "series")]
    replies = [*map(ranker.http.get, [*routes, "/metrics"]), ranker.http.delete("/v1/users/0")]
    assert [reply.text for reply in replies if not reply.is_success] == []
    wait_for(lambda: deployment.get("windows")["windows"] and any(tmp_path.rglob("*.parquet")), timeout=60)
    traffic.finish()
    assert [process.stop() for process in (archiver, controller)] == [0, 0]
    ranker.stop()
    assert [entry for server in servers for entry in server.client.acl_log()] == []
    assert not any("undetected" in process.output() for process in (controller, ranker))


def test_a_controller_is_ready_only_while_it_can_count_and_lack_of_info_is_logged_once(valkey, deployment):
    url = url_of_user(valkey.url, [valkey], ["~*", "+@all", "-@dangerous"])
    deployment.configure(url, feed="partitions = 2")
    deployment.config.write_text("allow_lossy_redis = true\n" + deployment.config.read_text())
    port = free_port()
    controller = deployment.controller("--probe-port", port)
    ranker = deployment.ranker()

    def probe(path="/readyz", method="GET"):
        with contextlib.suppress(httpx.ConnectError):
            url = f"http://127.0.0.1:{port}{path}"
            return httpx.request(method, url, trust_env=False, timeout=10).status_code

    wait_for(lambda: probe() == 200 and controller.output().count("counting the partition") == 2, timeout=60)
    assert [probe(path, "HEAD") for path in ("/healthz?a=b", "/readyz?", "/other?/readyz")] == [200, 200, 404]
    # Each process asks once, as it starts.
    assert [(entry["object"], entry["count"]) for entry in valkey.client.acl_log()] == [("info", 2)]

    valkey.client.config_set("maxmemory", 1)
    status = valkey.client.get("mirec:v1:{feed/home}:status")
    wait_for(lambda: valkey.client.get("mirec:v1:{feed/home}:status") != status)
    assert probe() == 200
    valkey.client.config_set("maxmemory", 0)

    valkey.client.config_set("min-replicas-to-write", 1)
    assert [probe("/readyz?verbose"), probe("/readyz", "HEAD"), probe("/healthz")] == [503, 503, 200]
    valkey.client.config_set("min-replicas-to-write", 0)
    wait_for(lambda: probe() == 200)

    # Redis takes writes, but the event streams cannot be read.
    valkey.client.execute_command("ACL", "SETUSER", "app", "-type")
    wait_for(lambda: probe() == 503)
    valkey.client.execute_command("ACL", "SETUSER", "app", "+type")
    wait_for(lambda: probe() == 200)

    for process in (controller, ranker):
        (warning,) = (line for line in process.output().splitlines() if "restarts go undetected" in line)
        assert '"level": "warning"' in warning
    assert deployment.losses() == set()
