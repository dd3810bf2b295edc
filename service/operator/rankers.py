"""The workers' own reports, added up."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence
from itertools import accumulate

from mirec.store.rankers import BUDGET_MS, LATENCY_EDGES_MS, RankerStatus
from mirec.wire.status import Latency, Rankers


def summed(workers: Sequence[RankerStatus]) -> Rankers:
    pages = sum(worker.pages for worker in workers)
    degraded = sum((Counter(worker.degraded) for worker in workers), Counter[str]())
    return Rankers(
        workers=len(workers),
        # A worker that has only just started would turn one page into a huge rate.
        pages_per_second=sum(worker.pages / max(worker.seconds, 1) for worker in workers),
        shed_per_second=sum(worker.shed / max(worker.seconds, 1) for worker in workers),
        latency=_latency(workers) if pages else None,
        degraded={reason: count / pages for reason, count in degraded.items()},
        models=list(dict.fromkeys(worker.model for worker in workers)),
        model_errors=sorted({worker.model_error for worker in workers if worker.model_error}),
    )


def _latency(workers: Sequence[RankerStatus]) -> Latency:
    buckets = zip(*(worker.latency_counts for worker in workers), strict=False)
    no_slower = list(accumulate(map(sum, buckets)))
    edges: list[float | None] = [*LATENCY_EDGES_MS, None]
    p50, p99 = (edges[bisect_left(no_slower, no_slower[-1] * percent / 100)] for percent in (50, 99))
    return Latency(BUDGET_MS, p50, p99, no_slower[LATENCY_EDGES_MS.index(BUDGET_MS)] / no_slower[-1])
