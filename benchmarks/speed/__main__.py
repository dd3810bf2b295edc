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
from benchmarks.speed.measures import Measurement, highest_rate, measure, sweep
from benchmarks.speed.open_loop import Arrivals, LoadResult, Traffic, make_schedule, send_load
from benchmarks.speed.plot import draw_latency
from mirec_cli.processes.supervisor import ONE_THREAD

# The reference rate, in pages a second.
_RATE = 100
# Rounds into which a measurement is split when several cases are interleaved.
_ROUNDS = 4
# The same where the cases differ by only a percent or two.
_FINE_ROUNDS = 40

# A server, the traffic to send to it, and the rate.
_Case = tuple[servers.RunningServer, Traffic, float]


class Benchmark:
    """The parts of the speed benchmark. Each public method is one PART of the command and fills `results`."""

    def __init__(self, seconds: float, out: Path) -> None:
        self._seconds = seconds
        self._out = out
        self._workload = workload.ReferenceWorkload(workload.reference_world())
        self._without_events = self._workload.traffic(self._workload.reference, events=False)
        self._with_events = self._workload.traffic(self._workload.reference, events=True)
        self.results: dict[str, object] = {}

    def compare(self) -> None:
        """Compare mirec's CPU time per request with the baseline servers' and the arithmetic limit."""
        with ExitStack() as stack:
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            _run_module("benchmarks.reference_model", str(workload.BUNDLE), folder, "--whole-lists")
            running = {
                "straightforward": (
                    stack.enter_context(servers.baseline_server("straightforward", folder)),
                    10,
                ),
                "model server": (stack.enter_context(servers.baseline_server("model_server")), _RATE),
                "empty route": (stack.enter_context(servers.baseline_server("empty_route")), _RATE),
                "mirec": (stack.enter_context(self._warm_mirec()), _RATE),
            }
            cpu_ms = self._interleaved_cpu_ms(
                {name: (server, self._without_events, rate) for name, (server, rate) in running.items()}
            )
        arithmetic = msgspec.json.decode(_run_module("benchmarks.speed.arithmetic"))
        cpu_ms["limit"] = (
            cpu_ms["empty route"] + 1000 * arithmetic["multiply_adds"] / arithmetic["per_second"]
        )
        self.results |= {"cpu_ms": cpu_ms, "arithmetic": arithmetic}
        print(arithmetic)
        for name, cost in cpu_ms.items():
            print(f"{name:>16}: {cost:6.2f} ms of CPU a request, {cost / cpu_ms['mirec']:.2f} × mirec's")

    def variants(self) -> None:
        """Measure the CPU time of variations on the reference request."""
        load = self._workload
        traffic = partial(load.traffic, events=False)
        variants = {
            "reference": (self._without_events, _RATE),
            "known ids, repeated": (traffic(load.reference[:100]), _RATE),
            "unknown ids, repeated": (traffic(load.reference[:100], edit=workload.unknown_ids), _RATE),
            "inline features": (traffic(load.requests(inline=True)), _RATE / 2),
            "3,000 candidates": (traffic(load.requests(candidates=3000)), _RATE / 10),
        }
        with (
            self._warm_mirec() as server,
            self._warm_mirec() as churned,
            self._warm_mirec(rules=True) as with_rules,
        ):
            cases: dict[str, _Case] = {name: (server, *offered) for name, offered in variants.items()}
            # This case has its own server, or it would evict the other cases' rarer items from the cache.
            cases["ids never seen before"] = (
                churned,
                traffic(load.reference, edit=workload.never_seen_ids()),
                _RATE / 2,
            )
            cases["rules and sessions"] = (
                with_rules,
                traffic(load.reference, edit=workload.in_sessions()),
                _RATE,
            )
            cpu_ms = self.results["variants_cpu_ms"] = self._interleaved_cpu_ms(cases)
        for name, cost in cpu_ms.items():
            print(f"{name:>22}: {cost:6.2f} ms of CPU, {cost / cpu_ms['reference']:.2f} × the reference's")

    def receipts(self) -> None:
        """Compare the CPU time of a page and its events with and without sending a receipt.

        Neither server has caps, since without receipts they would be enforced in another way.
        """
        with (
            self._warm_mirec(caps=False) as sending,
            self._warm_mirec(caps=False, receipts=False) as baseline,
        ):
            cases = {
                "with": (sending, self._with_events, _RATE),
                "without": (baseline, self._with_events, _RATE),
            }
            cpu_ms = self.results["receipts_cpu_ms"] = self._interleaved_cpu_ms(cases, _FINE_ROUNDS)
            if (sending.has_view_rates(), baseline.has_view_rates()) != (True, False):
                raise SystemExit("only one of the two servers should have sent receipts")
        print(f"CPU in ms with receipts and without: {cpu_ms}, {cpu_ms['with'] / cpu_ms['without']:.3f} ×")

    def rates(self) -> None:
        """Measure latency at rising rates and under overload, and plot it."""
        curves: dict[Arrivals, dict[str, list[Measurement]]] = {"even": {}, "Poisson": {}}
        for name, rules in (("plain", False), ("with rules and sessions", True)):
            edit = workload.in_sessions() if rules else None
            traffic = self._workload.traffic(self._workload.reference, events=True, edit=edit)
            with self._warm_mirec(rules=rules) as server:
                run = partial(measure, server, traffic, seconds=self._seconds)
                for arrivals, by_name in curves.items():
                    by_name[name] = [
                        self._report(f"{name}, {arrivals}", result)
                        for result in sweep(partial(run, arrivals=arrivals), range(50, 2000, 25))
                    ]
                    print(f"{name}, {arrivals}: {highest_rate(by_name[name]):.0f} a second within the budget")
                overload_rate = 2 * max(highest_rate(curves["even"][name]), _RATE)
                self._report(f"{name}, overloaded", run(rate=overload_rate, scrape_seconds=1))
        draw_latency(curves, self._out / "latency.png")

    def scrapes(self) -> None:
        """Compare p99 latency with and without a metrics scrape every second.

        Short rounds alternate, because the machine's speed drifts by more than a scrape costs.
        """
        pooled = {scrape_seconds: LoadResult(0, 0) for scrape_seconds in (None, 1)}
        offsets = make_schedule(_RATE, self._seconds / 2, "even")
        with self._warm_mirec() as server:
            run_round = partial(send_load, server.port, self._with_events, offsets, seconds=self._seconds / 2)
            for _ in range(2 * _ROUNDS):
                for scrape_seconds, outcome in pooled.items():
                    outcome.latencies_ms += run_round(scrape_seconds=scrape_seconds).latencies_ms
        p99_ms = dict(
            zip(
                ("unscraped", "scraped"), (outcome.percentile(99) for outcome in pooled.values()), strict=True
            )
        )
        self.results["p99_ms"] = p99_ms
        print("p99 in ms, scraped every second or not:", p99_ms, flush=True)

    def soak(self) -> None:
        """Run for ten minutes with new items in one request in ten, so that the cache fills and evicts."""
        new_items = self._workload.traffic(
            self._workload.reference, events=False, edit=workload.never_seen_ids()
        )
        with self._warm_mirec() as server:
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

    def _interleaved_cpu_ms(self, cases: Mapping[str, _Case], rounds: int = _ROUNDS) -> dict[str, float]:
        """Return each case's CPU time per request.

        The cases are interleaved, so that a change in the machine's speed affects them all equally.
        """
        cpu_ms = dict.fromkeys(cases, 0.0)
        for server, traffic, rate in cases.values():
            measure(server, traffic, rate=rate, seconds=2)
        for _ in range(rounds):
            for name, (server, traffic, rate) in cases.items():
                result = measure(server, traffic, rate=rate, seconds=self._seconds / rounds)
                cpu_ms[name] += self._report(name, result).cpu_ms / rounds
        return cpu_ms

    @contextmanager
    def _warm_mirec(self, **options: bool) -> Iterator[servers.RunningServer]:
        with servers.mirec_server(self._workload.world, **options) as server:
            # Warm up for long enough that prices and allowances are published.
            measure(server, self._with_events, rate=_RATE, seconds=5)
            yield server

    def _report(self, name: str, result: Measurement) -> Measurement:
        """Record and print a measurement, and return it."""
        self.results[f"{len(self.results)}: {name}"] = result
        stages = " ".join(f"{stage} {ms:.2f}" for stage, ms in result.stage_ms.items())
        print(
            f"{name}: {result.served_rate:.0f}/{result.offered_rate:.0f} a second, "
            f"p50 {result.p50_ms:.1f} p99 {result.p99_ms:.1f} ms, "
            f"CPU {result.cpu_ms:.2f} ms ({result.all_processes_cpu_ms:.2f} in all), "
            f"{result.memory_mb:.0f} MB, {result.stolen:.1%} stolen, "
            f"{result.degraded} degraded, failures {result.failures}  {stages}",
            flush=True,
        )
        return result


def _run_module(module: str, *arguments: str) -> bytes:
    command = [sys.executable, "-m", module, *arguments]
    return subprocess.run(command, env=os.environ | ONE_THREAD, check=True, stdout=subprocess.PIPE).stdout


def main() -> None:
    parts = {
        part.__name__: part
        for part in (
            Benchmark.compare,
            Benchmark.variants,
            Benchmark.receipts,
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
    # A garbage collection of the prebuilt requests would be timed as server latency.
    gc.freeze()
    with nullcontext() if arguments.let_cores_halt else cores.keep_awake():
        for name in arguments.parts or parts:
            parts[name](benchmark)
    (arguments.out / "speed.json").write_bytes(msgspec.json.format(msgspec.json.encode(benchmark.results)))


if __name__ == "__main__":
    main()
