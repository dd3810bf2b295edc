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


def _make_certificate(folder, name, *options):
    """Write a certificate for 127.0.0.1 and its key, and return their paths."""
    certificate = folder / f"{name}.pem"
    key = folder / f"{name}-key.pem"
    make = "openssl req -x509 -nodes -days 1 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1"
    subject = f"-subj /CN={name} -addext subjectAltName=IP:127.0.0.1"
    files = ["-keyout", key, "-out", certificate]
    subprocess.run([*make.split(), *subject.split(), *files, *options], check=True, capture_output=True)
    return certificate, key


def wait_until_replicating(replica):
    wait_for(lambda: replica.client.info("replication").get("master_link_status") == "up", timeout=40)


def wait_until_failover_is_possible(sentinel):
    def knows_a_replica():
        with contextlib.suppress(redis.ConnectionError):
            replicas = client.sentinel_slaves("main")
            return any(
                known["master-link-status"] == "ok" and known["flags"] == "slave" for known in replicas
            )

    with redis.Redis.from_url(sentinel.url) as client:
        wait_for(knows_a_replica, timeout=60)


@contextlib.contextmanager
def moving_slots(shards, *tags):
    """Move these hash tags' slots to the other of two shards. Half of their keys go before the block."""
    moves = []
    for tag in tags:
        slot = shards[0].client.execute_command("CLUSTER", "KEYSLOT", tag)
        source, target = shards if slot < 8192 else shards[::-1]
        ids = [shard.client.execute_command("CLUSTER", "MYID") for shard in (source, target)]
        target.client.execute_command("CLUSTER", "SETSLOT", slot, "IMPORTING", ids[0])
        source.client.execute_command("CLUSTER", "SETSLOT", slot, "MIGRATING", ids[1])
        moves.append((slot, source, target, ids[1]))

    def move(slot, source, target, step):
        keys = source.client.execute_command("CLUSTER", "GETKEYSINSLOT", slot, 10**6)[::step]
        source.client.migrate("127.0.0.1", target.port, keys, 0, 5000, auth=PASSWORD)

    for slot, source, target, _ in moves:
        move(slot, source, target, 2)
    yield
    for slot, source, target, target_id in moves:
        move(slot, source, target, 1)
        for shard in (target, source):
            shard.client.execute_command("CLUSTER", "SETSLOT", slot, "NODE", target_id)


class Topologies:
    """Starts Redis servers in each topology.

    With `tls`, they are the system's Redis, since the embedded Valkey is built without TLS. Their certificate
    is self-signed, or with `plain_ca` is signed by an authority that lacks what strict X.509 checks require.
    """

    def __init__(self, folder, started, *, tls, plain_ca=False):
        self._folder = folder
        self._started = started
        self._tls = tls
        self._binary = valkey_binary()
        self._scheme = "redis"
        self._query = []
        self.sentinels = []
        if tls:
            program("redis-server")
            program("openssl")
            self._authority, self._key = _make_certificate(folder, "authority")
            self._certificate = self._authority
            if plain_ca:
                signer = "-CA", self._authority, "-CAkey", self._key
                self._certificate, self._key = _make_certificate(folder, "server", *signer)
            self._binary = shutil.which("redis-server")
            self._scheme = "rediss"
            self._query = [f"ssl_ca_certs={self._authority}"]
        # Bound but not listening, so it refuses connections and nobody else can take the port.
        self._dead_socket = socket.socket()
        self._dead_socket.bind(("127.0.0.1", 0))
        self.dead_port = self._dead_socket.getsockname()[1]

    def close(self):
        self._dead_socket.close()

    def standalone(self):
        """Start one server. Return its URL and the server."""
        server = self._server("standalone")
        return self._url("", [server.public_port], "/0"), server

    def replicated(self):
        """Start a primary and its replica, and return them."""
        primary = self._server("primary")
        replica = self._server("replica", "--replicaof", "127.0.0.1", primary.public_port)
        wait_until_replicating(replica)
        return primary, replica

    def sentinel(self, count=1, down_after_ms=1500):
        """Start a primary, a replica and `count` Sentinels. Return the URL, the primary and the replica."""
        primary, replica = self.replicated()
        self.sentinels = [self._sentinel(primary, down_after_ms) for _ in range(count)]
        # The first address is dead, as one Sentinel of several may be.
        ports = [self.dead_port, *(sentinel.public_port for sentinel in self.sentinels)]
        return (
            self._url("+sentinel", ports, "/main", f"sentinel_password={SENTINEL_PASSWORD}"),
            primary,
            replica,
        )

    def cluster(self, scheme="+cluster", count=3):
        """Start a cluster of `count` shards. Return its URL and the shards."""
        shards = [self._cluster_node() for _ in range(count)]
        for number, shard in enumerate(shards):
            slots = number * 16384 // count, (number + 1) * 16384 // count - 1
            shard.client.execute_command("CLUSTER", "ADDSLOTSRANGE", *slots)
            shard.client.execute_command("CLUSTER", "SET-CONFIG-EPOCH", number + 1)
        for shard in shards[1:]:
            self._meet(shard, shards[0])
        wait_for(
            lambda: all(b"state:ok" in shard.client.execute_command("CLUSTER", "INFO") for shard in shards),
            40,
        )
        return self._url(scheme, [shards[0].public_port], ""), shards

    def cluster_replica(self, shard):
        """Add a replica of the shard to its cluster, and return it."""
        replica = self._cluster_node()
        self._meet(replica, shard)
        shard_id = shard.client.execute_command("CLUSTER", "MYID")
        replica_id = replica.client.execute_command("CLUSTER", "MYID")
        wait_for(lambda: shard_id in replica.client.execute_command("CLUSTER", "NODES"))
        replica.client.execute_command("CLUSTER", "REPLICATE", shard_id)
        wait_until_replicating(replica)
        wait_for(
            lambda: replica_id in b"".join(shard.client.execute_command("CLUSTER", "REPLICAS", shard_id))
        )
        return replica

    def _cluster_node(self):
        bus_port = free_port()
        tls = ["--tls-cluster", "yes"] if self._tls else []
        node = self._server(f"node{bus_port}", "--cluster-enabled", "yes", "--cluster-port", bus_port, *tls)
        node.bus_port = bus_port
        return node

    def _meet(self, node, other):
        node.client.execute_command("CLUSTER", "MEET", "127.0.0.1", other.public_port, other.bus_port)

    def _url(self, topology, ports, path, *query):
        hosts = ",".join(f"127.0.0.1:{port}" for port in ports)
        return f"{self._scheme}{topology}://:{PASSWORD}@{hosts}{path}?{'&'.join([*self._query, *query])}"

    def _tls_options(self, port):
        files = ["--tls-cert-file", self._certificate, "--tls-key-file", self._key]
        trust = ["--tls-ca-cert-file", self._authority, "--tls-auth-clients", "no"]
        return ["--tls-port", port, "--tls-replication", "yes", *files, *trust]

    def _server(self, name, *options):
        """Start a server. Tests inspect it without TLS through `client`; mirec is given `public_port`."""
        port = free_port()
        login = ["--requirepass", PASSWORD, "--masterauth", PASSWORD, "--appendonly", "yes"]
        options = ["--repl-diskless-sync-delay", 0, *options]
        tls = self._tls_options(port) if self._tls else []
        server = self._started(Valkey(self._folder / name, *login, *tls, *options, binary=self._binary))
        server.public_port = port if self._tls else server.port
        server.client.close()
        server.client = redis.Redis.from_url(server.url, password=PASSWORD, socket_timeout=5)
        return server

    def _sentinel(self, primary, down_after_ms):
        """Start a Sentinel. Tests reach it without TLS at `url`; mirec is given `public_port`."""
        plain_port = free_port()
        port = free_port()
        config = self._folder / f"sentinel{port}.conf"
        config.write_text(
            f"bind 127.0.0.1\nport {plain_port}\nrequirepass {SENTINEL_PASSWORD}\n"
            f"sentinel monitor main 127.0.0.1 {primary.public_port} 1\nsentinel auth-pass main {PASSWORD}\n"
            f"sentinel down-after-milliseconds main {down_after_ms}\nsentinel failover-timeout main 5000\n"
        )
        command = [self._binary, config, "--sentinel", *(self._tls_options(port) if self._tls else [])]
        sentinel = self._started(Process(command, config.with_suffix(".log"), cwd=self._folder))
        sentinel.url = f"redis://:{SENTINEL_PASSWORD}@127.0.0.1:{plain_port}"
        sentinel.public_port = port if self._tls else plain_port
        wait_until_failover_is_possible(sentinel)
        return sentinel
