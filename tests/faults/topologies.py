"""Redis as production runs it, on loopback: with passwords and TLS, behind Sentinels, or as a cluster."""

import contextlib
import shutil
import socket
import subprocess

import redis

from mirec_cli.processes.valkey import valkey_binary
from tests.support.paths import program
from tests.support.processes import Process, Valkey
from tests.support.waiting import free_port, wait_for

PASSWORD = "s3cret-of-redis"
SENTINEL_PASSWORD = "s3cret-of-sentinel"


class Topologies:
    """Starts Redis servers in each topology.

    With `tls`, they are the system's Redis, since the embedded Valkey is built without TLS.
    """

    def __init__(self, folder, started, *, tls):
        self._folder = folder
        self._started = started
        self._tls = tls
        self._binary = valkey_binary()
        self._scheme = "redis"
        self._query = []
        if tls:
            program("redis-server")
            program("openssl")
            self._certificate = folder / "certificate.pem"
            self._key = folder / "key.pem"
            make = "openssl req -x509 -nodes -days 1 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1"
            subject = "-subj /CN=test -addext subjectAltName=IP:127.0.0.1"
            files = ["-keyout", self._key, "-out", self._certificate]
            subprocess.run([*make.split(), *subject.split(), *files], check=True, capture_output=True)
            self._binary = shutil.which("redis-server")
            self._scheme = "rediss"
            self._query = [f"ssl_ca_certs={self._certificate}"]
        # Bound but not listening, so it refuses connections and nobody else can take the port.
        self._dead_socket = socket.socket()
        self._dead_socket.bind(("127.0.0.1", 0))

    def close(self):
        self._dead_socket.close()

    def standalone(self):
        """Start one server. Return its URL and the server."""
        server = self._server("standalone")
        return self._url("", [server.public_port], "/0"), server

    def sentinel(self):
        """Start a primary, a replica and a Sentinel. Return the URL, the primary and the replica."""
        primary = self._server("primary", "--repl-diskless-sync-delay", 0)
        replica = self._server("replica", "--replicaof", "127.0.0.1", primary.public_port)
        wait_for(lambda: replica.client.info("replication")["master_link_status"] == "up")
        # The first address is dead, as one Sentinel of several may be.
        ports = [self._dead_socket.getsockname()[1], self._sentinel(primary)]
        return (
            self._url("+sentinel", ports, "/main", f"sentinel_password={SENTINEL_PASSWORD}"),
            primary,
            replica,
        )

    def cluster(self, scheme="+cluster"):
        """Start a cluster of three shards. Return its URL and the shards."""
        bus_ports = [free_port() for _ in range(3)]
        options = (
            ["--cluster-enabled", "yes", "--tls-cluster", "yes"]
            if self._tls
            else ["--cluster-enabled", "yes"]
        )
        shards = [
            self._server(f"shard{bus_port}", *options, "--cluster-port", bus_port) for bus_port in bus_ports
        ]
        for number, shard in enumerate(shards):
            slots = number * 16384 // 3, (number + 1) * 16384 // 3 - 1
            shard.client.execute_command("CLUSTER", "ADDSLOTSRANGE", *slots)
            shard.client.execute_command("CLUSTER", "SET-CONFIG-EPOCH", number + 1)
        for shard in shards[1:]:
            shard.client.execute_command("CLUSTER", "MEET", "127.0.0.1", shards[0].public_port, bus_ports[0])
        wait_for(
            lambda: all(b"state:ok" in shard.client.execute_command("CLUSTER", "INFO") for shard in shards),
            40,
        )
        return self._url(scheme, [shards[0].public_port], ""), shards

    def _url(self, topology, ports, path, *query):
        hosts = ",".join(f"127.0.0.1:{port}" for port in ports)
        return f"{self._scheme}{topology}://:{PASSWORD}@{hosts}{path}?{'&'.join([*self._query, *query])}"

    def _tls_options(self, port):
        files = ["--tls-cert-file", self._certificate, "--tls-key-file", self._key]
        trust = ["--tls-ca-cert-file", self._certificate, "--tls-auth-clients", "no"]
        return ["--tls-port", port, "--tls-replication", "yes", *files, *trust]

    def _server(self, name, *options):
        """Start a server. Tests inspect it without TLS through `client`; mirec is given `public_port`."""
        port = free_port()
        login = ["--requirepass", PASSWORD, "--masterauth", PASSWORD, "--appendonly", "yes"]
        tls = self._tls_options(port) if self._tls else []
        server = self._started(Valkey(self._folder / name, *login, *tls, *options, binary=self._binary))
        server.public_port = port if self._tls else server.port
        server.client.close()
        server.client = redis.Redis.from_url(server.url, password=PASSWORD, socket_timeout=5)
        return server

    def _sentinel(self, primary):
        plain_port = free_port()
        port = free_port()
        config = self._folder / "sentinel.conf"
        config.write_text(
            f"bind 127.0.0.1\nport {plain_port}\nrequirepass {SENTINEL_PASSWORD}\n"
            f"sentinel monitor main 127.0.0.1 {primary.public_port} 1\nsentinel auth-pass main {PASSWORD}\n"
            "sentinel down-after-milliseconds main 1500\nsentinel failover-timeout main 5000\n"
        )
        command = [self._binary, config, "--sentinel", *(self._tls_options(port) if self._tls else [])]
        self._started(Process(command, self._folder / "sentinel.log", cwd=self._folder))
        client = redis.Redis.from_url(f"redis://:{SENTINEL_PASSWORD}@127.0.0.1:{plain_port}")

        def knows_the_replica():
            with contextlib.suppress(redis.ConnectionError):
                return any(known["master-link-status"] == "ok" for known in client.sentinel_slaves("main"))

        with client:
            wait_for(knows_the_replica, timeout=40)
        return port if self._tls else plain_port
