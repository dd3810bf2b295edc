"""python -m benchmarks.speed [PART]... [--seconds S] [--out FOLDER] [--let-cores-halt]

Needs Linux, two idle cores and `pip install '.[benchmark]'`.
"""

import argparse
import gc
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from pathlib import Path

import msgspec

from benchmarks.speed import cores, servers, workload
from benchmarks.speed.measures import Measure, highest_rate, measure, sweep
from benchmarks.speed.open_loop import Arrivals, Outcome, Traffic, offer, timetable
from benchmarks.speed.plot import draw_latency
from mirec_cli.processes.supervisor import ONE_THREAD

_RATE = 100
_ROUNDS = 4

# What is offered to a server, and at what rate.
_Case = tuple[servers.Running, Traffic, float]


class Benchmark:
    def __init__(self, seconds: float, out: Path) -> None:
        self._seconds, self._out = seconds, out
        self._load = workload.Workload(workload.reference_world())
        self._alone = self._load.traffic(self._load.reference, events=False)
        self._with_events = self._load.traffic(self._load.reference, events=True)
        self.results: dict[str, object] = {}

    def compare(self) -> None:
        with ExitStack() as stack:
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            _python("benchmarks.reference_model", str(workload.BUNDLE), folder, "--whole-lists")
            running = {
                "straightforward": (stack.enter_context(servers.other("straightforward", folder)), 10),
                "model server": (stack.enter_context(servers.other("model_server")), _RATE),
                "empty route": (stack.enter_context(servers.other("empty_route")), _RATE),
                "mirec": (stack.enter_context(self._ours()), _RATE),
            }
            cpu_ms = self._cpu_in_turns(
                {name: (server, self._alone, rate) for name, (server, rate) in running.items()}
            )
        arithmetic = msgspec.json.decode(_python("benchmarks.speed.arithmetic"))
        cpu_ms["limit"] = (
            cpu_ms["empty route"] + 1000 * arithmetic["multiply_adds"] / arithmetic["per_second"]
        )
        self.results |= {"cpu_ms": cpu_ms, "arithmetic": arithmetic}
        print(arithmetic)
        for name, cost in cpu_ms.items():
            print(f"{name:>16}: {cost:6.2f} ms of CPU a request, {cost / cpu_ms['mirec']:.2f} × mirec's")

    def variants(self) -> None:
        load = self._load
        traffic = partial(load.traffic, events=False)
        variants = {
            "reference": (self._alone, _RATE),
            "known ids, repeated": (traffic(load.reference[:100]), _RATE),
            "unknown ids, repeated": (traffic(load.reference[:100], edit=workload.unknown_ids), _RATE),
            "inline features": (traffic(load.visits(inline=True)), _RATE / 2),
            "3,000 candidates": (traffic(load.visits(candidates=3000)), _RATE / 10),
        }
        with self._ours() as server, self._ours() as churned, self._ours(rules=True) as with_rules:
            cases: dict[str, _Case] = {name: (server, *offered) for name, offered in variants.items()}
            # On a server of its own, or it would push the others' rarer items out of the cache.
            cases["ids never seen before"] = (
                churned,
                traffic(load.reference, edit=workload.ever_new_ids()),
                _RATE / 2,
            )
            cases["rules and sessions"] = (
                with_rules,
                traffic(load.reference, edit=workload.in_sessions()),
                _RATE,
            )
            cpu_ms = self.results["variants_cpu_ms"] = self._cpu_in_turns(cases)
        for name, cost in cpu_ms.items():
            print(f"{name:>22}: {cost:6.2f} ms of CPU, {cost / cpu_ms['reference']:.2f} × the reference's")

    def rates(self) -> None:
        curves: dict[Arrivals, dict[str, list[Measure]]] = {"even": {}, "Poisson": {}}
        for name, rules in (("plain", False), ("with rules and sessions", True)):
            edit = workload.in_sessions() if rules else None
            traffic = self._load.traffic(self._load.reference, events=True, edit=edit)
            with self._ours(rules=rules) as server:
                run = partial(measure, server, traffic, seconds=self._seconds)
                for arrivals, by_name in curves.items():
                    by_name[name] = [
                        self._report(f"{name}, {arrivals}", each)
                        for each in sweep(partial(run, arrivals=arrivals), range(50, 2000, 25))
                    ]
                    print(f"{name}, {arrivals}: {highest_rate(by_name[name]):.0f} a second within the budget")
                twice = 2 * max(highest_rate(curves["even"][name]), _RATE)
                self._report(f"{name}, overloaded", run(rate=twice, scrape_seconds=1))
        draw_latency(curves, self._out / "latency.png")

    def scrapes(self) -> None:
        """Short turns with and without, since the machine changes by more than a scrape does."""
        pooled = {scrape_seconds: Outcome(0, 0) for scrape_seconds in (None, 1)}
        offsets = timetable(_RATE, self._seconds / 2, "even")
        with self._ours() as server:
            turn = partial(offer, server.port, self._with_events, offsets, seconds=self._seconds / 2)
            for _ in range(2 * _ROUNDS):
                for scrape_seconds, outcome in pooled.items():
                    outcome.latencies_ms += turn(scrape_seconds=scrape_seconds).latencies_ms
        p99_ms = dict(zip(("unscraped", "scraped"), (o.percentile(99) for o in pooled.values()), strict=True))
        self.results["p99_ms"] = p99_ms
        print("p99 in ms, scraped every second or not:", p99_ms, flush=True)

    def soak(self) -> None:
        """Ten minutes in which one request in ten is of new items, so that the cache fills and turns over."""
        new_items = self._load.traffic(self._load.reference, events=False, edit=workload.ever_new_ids())
        with self._ours() as server:
            for minute in range(1, 11):
                self._report(
                    f"soak, minute {minute}",
                    measure(
                        server,
                        lambda n: (self._with_events if n % 10 else new_items)(n),
                        rate=_RATE,
                        seconds=60,
                    ),
                )

    def _cpu_in_turns(self, cases: Mapping[str, _Case]) -> dict[str, float]:
        """They take turns, so that a change in the machine's speed falls on all of them."""
        cpu_ms = dict.fromkeys(cases, 0.0)
        for server, traffic, rate in cases.values():
            measure(server, traffic, rate=rate, seconds=2)
        for _ in range(_ROUNDS):
            for name, (server, traffic, rate) in cases.items():
                turn = measure(server, traffic, rate=rate, seconds=self._seconds / _ROUNDS)
                cpu_ms[name] += self._report(name, turn).cpu_ms / _ROUNDS
        return cpu_ms

    @contextmanager
    def _ours(self, *, rules: bool = False) -> Iterator[servers.Running]:
        with servers.ours(self._load.world, rules=rules) as server:
            # Long enough for prices and allowances to be published.
            measure(server, self._with_events, rate=_RATE, seconds=5)
            yield server

    def _report(self, name: str, result: Measure) -> Measure:
        self.results[f"{len(self.results)}: {name}"] = result
        stages = " ".join(f"{stage} {lap:.2f}" for stage, lap in result.stage_ms.items())
        print(
            f"{name}: {result.served_rate:.0f}/{result.offered_rate:.0f} a second, "
            f"p50 {result.p50_ms:.1f} p99 {result.p99_ms:.1f} ms, "
            f"CPU {result.cpu_ms:.2f} ms ({result.all_processes_cpu_ms:.2f} in all), "
            f"{result.memory_mb:.0f} MB, {result.stolen:.1%} stolen, "
            f"{result.degraded} degraded, failures {result.failures}  {stages}",
            flush=True,
        )
        return result


def _python(module: str, *arguments: str) -> bytes:
    command = [sys.executable, "-m", module, *arguments]
    return subprocess.run(command, env=os.environ | ONE_THREAD, check=True, stdout=subprocess.PIPE).stdout


def main() -> None:
    parts = {
        part.__name__: part
        for part in (
            Benchmark.compare,
            Benchmark.variants,
            Benchmark.rates,
            Benchmark.scrapes,
            Benchmark.soak,
        )
    }
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; default all")
    parser.add_argument("--seconds", type=float, default=20, help="length of each measurement")
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for the JSON and the plot")
    parser.add_argument("--let-cores-halt", action="store_true", help="do not keep idle cores awake")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - parts.keys():
        parser.error(f"unknown part {unknown.pop()}")
    os.sched_setaffinity(0, {cores.OTHER_CORE})
    arguments.out.mkdir(parents=True, exist_ok=True)
    benchmark = Benchmark(arguments.seconds, arguments.out)
    # A collection of the prepared requests would be timed as the server's delay.
    gc.freeze()
    with nullcontext() if arguments.let_cores_halt else cores.kept_awake():
        for name in arguments.parts or parts:
            parts[name](benchmark)
    (arguments.out / "speed.json").write_bytes(msgspec.json.format(msgspec.json.encode(benchmark.results)))


if __name__ == "__main__":
    main()
