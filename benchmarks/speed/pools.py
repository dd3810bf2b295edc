"""How a client's pool of kept connections is spread over two workers, by mirec's dispatcher and without."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from benchmarks.speed import cores, servers
from benchmarks.speed.measures import BUDGET_MS
from benchmarks.speed.open_loop import LoadResult, Traffic, poisson_schedule, send_load
from benchmarks.speed.uvicorn_workers import WORKERS
from benchmarks.valkey import scratch_valkey
from mirec import Client
from simulator.world import World

_POOL_SIZES = (2, 8, 32)
_RATE = 200
_TURN_SECONDS = 1
_COMMANDS = {
    "mirec": ["mirec_cli", "serve"],
    "uvicorn's workers": ["benchmarks.speed.uvicorn_workers"],
    "SO_REUSEPORT": ["benchmarks.speed.uvicorn_workers", "--reuse-port"],
}


def compare_pools(world: World, traffic: Traffic, *, seconds: float, scratch: Path) -> Iterator[str]:
    """Yield a line for each server and size of pool. The servers take turns, each with a new pool."""
    rng = np.random.default_rng(0)
    with _two_worker_servers(world, scratch) as running:
        for server in running.values():
            send_load(server.port, traffic, poisson_schedule(_RATE, 3, rng), seconds=3)
        for pool in _POOL_SIZES:
            results = {name: LoadResult(0, 0) for name in running}
            busiest: dict[str, list[float]] = {name: [] for name in running}
            for _ in range(round(seconds / _TURN_SECONDS)):
                offsets = poisson_schedule(_RATE, _TURN_SECONDS, rng)
                for name, server in running.items():
                    before = _cpu_by_worker(server)
                    results[name].add(
                        send_load(server.port, traffic, offsets, seconds=_TURN_SECONDS, pool=pool)
                    )
                    used = _cpu_by_worker(server) - before
                    busiest[name].append(used.max() / used.sum())
            for name, result in results.items():
                late = 1 - sum(ms <= BUDGET_MS for ms in result.latencies_ms) / result.offered
                yield (
                    f"{pool} connections, {name}: the busier worker does {np.mean(busiest[name]):.0%} "
                    f"(at worst {max(busiest[name]):.0%}), p99 {result.percentile(99):.0f} ms, "
                    f"{late:.1%} over {BUDGET_MS} ms, {result.light / result.offered:.1%} light"
                )


def _cpu_by_worker(server: servers.RunningServer) -> np.ndarray:
    return np.array([servers.cpu_seconds([worker]) for worker in server.serving])


@contextmanager
def _two_worker_servers(world: World, scratch: Path) -> Iterator[dict[str, servers.RunningServer]]:
    """Each server has one worker on each core. They share a Valkey, and no controller runs."""
    config = scratch / "pools.toml"
    config.write_text(f"workers = {WORKERS}\nallow_lossy_redis = true\n{servers.reference_settings()}")
    with ExitStack() as stack:
        env = {
            "MIREC_CONFIG": str(config),
            "MIREC_REDIS_URL": f"unix://{stack.enter_context(scratch_valkey())}",
        }
        running = {
            name: stack.enter_context(servers.start_server(command, "/readyz", env))
            for name, command in _COMMANDS.items()
        }
        with Client(f"http://127.0.0.1:{running['mirec'].port}") as client:
            client.put_items(world.item_records())
            client.put_users(world.user_records())
        for server in running.values():
            children = server.all_processes[0].children()
            server.serving = [each for each in children if "resource_tracker" not in str(each.cmdline())]
            for worker, core in zip(server.serving, (cores.SERVER_CORE, cores.OTHER_CORE), strict=True):
                cores.pin([worker], core)
            servers.wait_until_idle(server.serving)
        yield running
