"""Time and memory of `mirec train` on some logs, and on ten times as many.

    python -m benchmarks.training_scale LOGS WORK

The larger logs are the same pages again and again, later and with new users. Both runs take one epoch on
one thread, as early stopping would otherwise decide the ratio.
"""

import argparse
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from msgspec.structs import replace

from mirec.logs.reading import count_pages, read_pages
from mirec.logs.records import LoggedPage
from mirec.logs.writing import write_pages

_COPIES = 10


def repeated(logs: Path) -> Iterator[LoggedPage]:
    """The logs' pages, `_COPIES` times over. Each copy has later times and its own request and user ids."""
    times = [page.timestamp_ms for page in read_pages(logs)]
    for copy in range(_COPIES):
        for page in read_pages(logs):
            yield replace(
                page,
                request_id=f"{copy}-{page.request_id}",
                user_id=page.user_id and f"{copy}-{page.user_id}",
                timestamp_ms=page.timestamp_ms + copy * (times[-1] - times[0] + 1),
            )


def cost_of_training(logs: Path, bundle: Path) -> tuple[float, float]:
    """Train for one epoch in a subprocess, and return its CPU seconds and its peak memory in MB."""
    command = [
        sys.executable,
        "-P",
        "-m",
        "mirec_cli",
        "train",
        str(logs),
        "--out",
        str(bundle),
        "--epochs",
        "1",
    ]
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL, env={**os.environ, "OMP_NUM_THREADS": "1"})
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"training on {logs} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("logs", type=Path)
    parser.add_argument("work", type=Path, help="a folder for the larger logs and the bundles")
    arguments = parser.parse_args()
    larger = arguments.work / "logs"
    write_pages(larger, repeated(arguments.logs), overwrite=True)
    costs = {logs: cost_of_training(logs, arguments.work / "bundle") for logs in (arguments.logs, larger)}
    print("| Pages | CPU | Against the first | Peak memory |\n|---|---|---|---|")
    for logs, (seconds, megabytes) in costs.items():
        ratio = seconds / costs[arguments.logs][0]
        print(f"| {count_pages(logs):,} | {seconds:.0f} s | {ratio:.1f}× | {megabytes:,.0f} MB |")


if __name__ == "__main__":
    main()
