"""python -m benchmarks.speed [PART]... [--seconds S] [--rates R...] [--out FOLDER]

Needs Linux, two idle cores, a git checkout and `pip install '.[benchmark]'`.
"""

import argparse
import gc
import os
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from benchmarks.speed import cores, largest, servers, workload
from benchmarks.speed.ablations import ABLATIONS, DRIFT_FILE_VARIABLE, MARK
from benchmarks.speed.measures import Case, Measurement, measure
from benchmarks.speed.plot import draw_latency
from benchmarks.speed.pools import compare_pools
from benchmarks.valkey import scratch_cluster
from mirec import Record
from simulator.groups import item_features

# Pages a second: where CPU time is compared, and where latency is.
_RATE = 100
_RATES = (50, 100, 150, 200, 250, 300)
_OVERLOAD_RATE = 600
# The length of one case's turn, in seconds.
_TURN_SECONDS = 2
_WARM_UP_SECONDS = 5
_DRIFT_WARM_UP_SECONDS = 15
_DRIFT_REPORT_SECONDS = 3.5
# A baseline is not offered higher rates once its p99 is over this.
_HOPELESS_MS = 200


class Benchmark:
    """The parts of the speed benchmark. Each public method is one PART of the command and fills `results`."""

    def __init__(self, seconds: float, rates: Sequence[int], out: Path, scratch: Path) -> None:
        self._seconds = seconds
        self._rates = rates
        self._out = out
        self._scratch = scratch
        self._workload = load = workload.ReferenceWorkload(workload.reference_world())
        self._reference = load.traffic(load.reference, events=True)
        self._in_sessions = load.traffic(load.reference, events=True, edit=workload.in_sessions())
        self._without_events = load.traffic(load.reference, events=False)
        start = b'"request_id":"'
        self._marked = load.traffic(
            load.reference, events=True, edit=lambda _, body: body.replace(start, start + MARK.encode(), 1)
        )
        self.results: dict[str, object] = {}

    def compare(self) -> None:
        """Compare the CPU time of a page and its events with the release's, and on Redis Cluster."""
        with (
            self._mirec() as today,
            self._mirec(installed_in=self._release) as release,
            scratch_cluster() as cluster_url,
            self._mirec(redis_url=cluster_url) as on_cluster,
        ):
            running = {"mirec": today, "the release": release, "mirec on Redis Cluster": on_cluster}
            self._cpu({name: Case(server, self._reference, _RATE) for name, server in running.items()})

    def baselines(self) -> None:
        """Compare the CPU time of a page alone with that of other servers, which have no route for events."""
        servers.export_straightforward_model(self._scratch)
        with (
            self._mirec() as today,
            servers.baseline_server("model_server") as model_server,
            servers.baseline_server("straightforward", str(self._scratch)) as straightforward,
            servers.baseline_server("empty_route") as empty,
        ):
            running = {"mirec": today, "LitServe": model_server, "an empty route": empty}
            cases = {name: Case(server, self._without_events, _RATE) for name, server in running.items()}
            self._cpu(cases | {"straightforward": Case(straightforward, self._without_events, 5)})

    def rates(self) -> None:
        """Measure latency at rising rates, and plot it."""
        with (
            self._mirec() as today,
            self._mirec(servers.reference_settings(rules=True)) as with_rules,
            self._mirec(installed_in=self._release) as release,
            servers.baseline_server("model_server") as model_server,
        ):
            measure({"warm-up": Case(model_server, self._without_events, _RATE)}, seconds=_WARM_UP_SECONDS)
            offered = {
                "mirec": (today, self._reference),
                "mirec, rules and sessions": (with_rules, self._in_sessions),
                "the first release": (release, self._reference),
                "LitServe, no events": (model_server, self._without_events),
            }
            curves: dict[str, list[Measurement]] = {name: [] for name in offered}
            for rate in self._rates:
                cases = {name: Case(*each, rate) for name, each in offered.items()}
                for name, result in self._measure(cases).items():
                    curves[name].append(result)
                    if result.served_p99_ms > _HOPELESS_MS and not name.startswith("mirec"):
                        del offered[name]
        draw_latency(curves, self._out / "latency.png")

    def overload(self) -> None:
        """Offer far more than a worker can serve, in one turn each, since every turn starts with a burst."""
        with self._mirec() as today, self._mirec(installed_in=self._release) as release:
            running = {"mirec": today, "the release": release}
            cases = {name: Case(server, self._reference, _OVERLOAD_RATE) for name, server in running.items()}
            self._report(measure(cases, seconds=self._seconds))

    def variants(self) -> None:
        """Measure the CPU time of variations on the reference request."""
        load = self._workload
        traffic = partial(load.traffic, events=True)
        inline = load.requests(inline=True)
        with (
            self._mirec() as server,
            # Its own server, or this case would evict the other cases' rarer items from the cache.
            self._mirec() as churned,
            self._mirec(servers.reference_settings(rules=True)) as with_rules,
            self._mirec(servers.reference_settings(shortlist=False)) as scoring_all,
            self._mirec(servers.reference_settings(max_views=True)) as limiting_views,
            servers.mirec_server(servers.reference_settings()) as unstored,
        ):
            # Let it see the requests once, as the other servers have had time to cache their stored items.
            measure({"warm-up": Case(unstored, traffic(inline), _RATE)}, seconds=len(inline) / _RATE)
            self._cpu(
                {
                    "reference": Case(server, self._reference, _RATE),
                    "inline features": Case(server, traffic(inline), _RATE),
                    "inline features, none stored": Case(unstored, traffic(inline), _RATE),
                    "unknown ids, repeated": Case(
                        server, traffic(load.reference[:100], edit=workload.unknown_ids, events=False), _RATE
                    ),
                    "3,000 candidates": Case(server, traffic(load.requests(candidates=3000)), _RATE / 5),
                    "ids never seen before": Case(
                        churned,
                        traffic(load.reference, edit=workload.never_seen_ids(), events=False),
                        _RATE / 2,
                    ),
                    "rules and sessions": Case(with_rules, self._in_sessions, _RATE),
                    "max_views": Case(limiting_views, self._reference, _RATE),
                    "all candidates scored": Case(scoring_all, self._reference, _RATE),
                }
            )

    def ablations(self) -> None:
        """Measure the CPU time of a page and its events without each of some mechanisms."""
        with ExitStack() as stack:
            running = {"mirec": stack.enter_context(self._mirec())}
            for name in ABLATIONS:
                running[f"without the {name}"] = stack.enter_context(self._mirec(without=name))
            self._cpu({name: Case(server, self._reference, _RATE) for name, server in running.items()})

    def receipts(self) -> None:
        """Compare the CPU time of a page and its events with and without sending a receipt.

        One worker serves both in turns, since two processes differ by more than receipts cost. It has no
        caps, which without receipts would be enforced in another way.
        """
        load = self._workload
        settings = servers.reference_settings(caps=False)
        with servers.mirec_server(settings, load.world, without="receipts") as server:
            baseline = Case(server, self._marked, _RATE)
            measure({"warm-up": baseline}, seconds=_WARM_UP_SECONDS)
            had_view_rates = server.has_view_rates()
            self._cpu({"without receipts": baseline, "with receipts": Case(server, self._reference, _RATE)})
            if had_view_rates or not server.has_view_rates():
                raise SystemExit("only one of the two kinds of request should have left receipts")

    def drift(self) -> None:
        """Compare the CPU time of a page with and without sampling for drift, on one worker in turns.

        The difference is below most hosts' noise, so the worker also times the sampling itself.
        """
        file = self._scratch / "drift-seconds"
        os.environ[DRIFT_FILE_VARIABLE] = str(file)
        with self._mirec(without="drift samples") as server:
            sampled = Case(server, self._reference, _RATE)
            # Long enough to spend what the budgets start with.
            measure({"warm-up": sampled}, seconds=_DRIFT_WARM_UP_SECONDS)
            self._cpu({"without drift samples": Case(server, self._marked, _RATE), "with them": sampled})

            def totals() -> tuple[float, float]:
                # The worker writes the file when it next reports.
                time.sleep(_DRIFT_REPORT_SECONDS)
                return float(file.read_text()), servers.cpu_seconds(server.serving)

            measure({"warm-up": sampled}, seconds=_WARM_UP_SECONDS)
            own_before, all_before = totals()
            measure({"sampled": Case(server, self._without_events, _RATE)}, seconds=self._seconds)
            own, everything = totals()
        share = self.results["drift"] = (own - own_before) / (everything - all_before)
        print(f"sampling and reporting drift: {share:.2%} of the CPU time of pages without events")

    def experiment(self) -> None:
        """Compare the CPU time of a page and its events with and without an experiment."""
        self._with_and_without("an experiment", servers.EXPERIMENT)

    def groups(self) -> None:
        """The same for the simulator's 20 groups. Both kinds of server store the features that they match."""
        catalogue = self._workload.world.catalogue
        features = item_features(catalogue, seed=0)
        items = list(map(Record, catalogue.ids, features))
        self._with_and_without("20 groups", servers.group_settings(features), items=items)

    def largest(self) -> None:
        """Measure how long each of the largest requests holds up a worker's others, beside the release."""
        with (
            servers.mirec_server(largest.settings()) as today,
            servers.mirec_server(largest.settings(released=True), installed_in=self._release) as release,
        ):
            for request in largest.large_requests():
                running = (today, release) if request.is_released else (today,)
                stalls = [largest.longest_stall_ms(each.port, request) for each in running]
                self.results[request.name] = stalls
                in_release = f", and {stalls[1]:.0f} ms in the release" if request.is_released else ""
                print(f"{request.name}: {stalls[0]:.0f} ms{in_release}", flush=True)

    def scrapes(self) -> None:
        """Compare p99 latency with and without a metrics scrape every second."""
        with self._mirec() as server:
            unscraped = Case(server, self._reference, _RATE)
            self._measure({"unscraped": unscraped, "scraped": unscraped._replace(scrape_seconds=1)})

    def pools(self) -> None:
        """Compare how pools of kept connections are spread over two workers, with and without dispatch.

        The requests are large, so that the load generator takes little of the two cores that the workers use.
        """
        load = self._workload
        traffic = load.traffic(load.requests(candidates=3000), events=True)
        gc.freeze()
        lines = self.results["pools"] = []
        for line in compare_pools(load.world, traffic, seconds=self._seconds, scratch=self._scratch):
            lines.append(line)
            print(line, flush=True)

    def soak(self) -> None:
        """Run for ten minutes with new items in one request in ten, so that the cache fills and evicts."""
        new_items = self._workload.traffic(
            self._workload.reference, events=False, edit=workload.never_seen_ids()
        )
        with self._mirec() as server:
            case = Case(server, lambda n: (self._reference if n % 10 else new_items)(n), _RATE)
            for minute in range(1, 11):
                self._report(measure({f"soak, minute {minute}": case}, seconds=60))

    @cached_property
    def _release(self) -> Path:
        servers.install_release(self._scratch / "release")
        return self._scratch / "release"

    @contextmanager
    def _mirec(self, settings: str | None = None, **options: Any) -> Iterator[servers.RunningServer]:
        with servers.mirec_server(
            settings or servers.reference_settings(), self._workload.world, **options
        ) as server:
            # Warm up for long enough that prices and allowances are published.
            measure({"warm-up": Case(server, self._reference, _RATE)}, seconds=_WARM_UP_SECONDS)
            yield server

    def _with_and_without(self, name: str, added: str, **options: Any) -> None:
        """Each has three servers, since two processes differ by as much as the added settings may cost."""
        settings = {"without": servers.reference_settings()}
        settings["with"] = settings["without"] + added
        with ExitStack() as stack:
            cases = {
                f"{kind} {copy}": Case(
                    stack.enter_context(self._mirec(text, **options)), self._reference, _RATE
                )
                for copy in range(3)
                for kind, text in settings.items()
            }
            cpu_ms = np.reshape([each.cpu_ms for each in self._measure(cases).values()], (-1, 2))
        ratios = cpu_ms[:, 1] / cpu_ms[:, 0]
        error = ratios.std(ddof=1) / np.sqrt(len(ratios))
        print(f"with {name}: {ratios.mean():.3f} ± {error:.3f} × the CPU time without")

    def _cpu(self, cases: Mapping[str, Case]) -> None:
        """Measure the cases, and print the CPU time of each as a multiple of the first one's."""
        # A garbage collection of the prebuilt requests would be timed as server latency.
        gc.freeze()
        measure(cases, seconds=_TURN_SECONDS)
        results = self._measure(cases)
        first = next(iter(results))
        for name, result in results.items():
            ratio, error = result.cpu_ratio(results[first])
            print(f"{name:>36}: {result.cpu_ms:6.2f} ms of CPU, {ratio:.3f} ± {error:.3f} × {first}")

    def _measure(self, cases: Mapping[str, Case]) -> dict[str, Measurement]:
        gc.freeze()
        return self._report(
            measure(cases, seconds=self._seconds, rounds=max(round(self._seconds / _TURN_SECONDS), 2))
        )

    def _report(self, results: dict[str, Measurement]) -> dict[str, Measurement]:
        """Record and print measurements, and return them."""
        for name, result in results.items():
            self.results[f"{len(self.results)}: {name}"] = result
            stages = " ".join(f"{stage} {ms:.2f}" for stage, ms in result.stage_ms.items())
            print(
                f"{name}: {result.served_rate:.0f}/{result.offered_rate:.0f} a second, "
                f"p50 {result.p50_ms:.1f} p99 {result.p99_ms:.1f} ms "
                f"({result.served_p99_ms:.1f} of those served), "
                f"{result.light:.1%} light, CPU {result.cpu_ms:.2f} ms, "
                f"{result.memory_mb:.0f} MB, {result.stolen:.1%} stolen, "
                f"{result.degraded} degraded, failures {result.failures}\n    {result.quiet}\n    {stages}",
                flush=True,
            )
        return results


def main() -> None:
    parts = {name: part for name, part in vars(Benchmark).items() if not name.startswith("_")}
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; default all")
    parser.add_argument("--seconds", type=float, default=20, help="length of each measurement")
    parser.add_argument("--rates", type=int, nargs="+", default=_RATES, help="pages a second, for `rates`")
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for the JSON and the plot")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - parts.keys():
        parser.error(f"unknown part {unknown.pop()}")
    os.sched_setaffinity(0, {cores.OTHER_CORE})
    arguments.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        benchmark = Benchmark(arguments.seconds, arguments.rates, arguments.out, Path(scratch))
        for name in arguments.parts or parts:
            parts[name](benchmark)
    (arguments.out / "speed.json").write_bytes(msgspec.json.format(msgspec.json.encode(benchmark.results)))


if __name__ == "__main__":
    main()
