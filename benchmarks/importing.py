"""Measures the CPU time and memory of `mirec import table` on a log, and on one ten times as long.

    python -m benchmarks.importing

The logs are random and out of order, with a user for every four rows and an item for every ten.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

FLAGS = "--user user --item item --time time --label click=click --channel kind --items items.csv --out logs"
START_SECONDS = 1_700_000_000


def write_files(folder: Path, rows: int) -> None:
    """Write a random `log.csv` of `rows` rows, and its `items.csv`."""
    rng = np.random.default_rng(0)
    items = rows // 10
    tables = {
        "log.csv": {"user": rows // 4, "item": items, "time": 6 * 86400, "click": 2},
        "items.csv": {"item": items, "kind": 8, "author": items // 2, "seconds": 300},
    }
    for name, upper_bounds in tables.items():
        cells = rng.integers(
            list(upper_bounds.values()), size=(rows if name == "log.csv" else items, len(upper_bounds))
        )
        if name == "items.csv":
            cells[:, 0] = np.arange(items)
        else:
            cells[:, 2] += START_SECONDS
        np.savetxt(folder / name, cells, "%d", ",", header=",".join(upper_bounds), comments="")


def measure(rows: int) -> tuple[float, float]:
    """Import a log of `rows` rows in a subprocess, and return its CPU seconds and peak megabytes."""
    with tempfile.TemporaryDirectory() as folder:
        write_files(Path(folder), rows)
        command = [sys.executable, "-P", "-m", "mirec_cli", "import", "table", "log.csv", *FLAGS.split()]
        with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as process:
            _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("the import failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=70_000)
    rows = parser.parse_args().rows
    results = {count: measure(count) for count in (rows, 10 * rows)}
    for count, (seconds, megabytes) in results.items():
        ratios = seconds / results[rows][0], megabytes / results[rows][1]
        print(
            f"{count:9,} rows {seconds:7.1f} CPU s (×{ratios[0]:.1f}) {megabytes:5.0f} MB (×{ratios[1]:.1f})"
        )


if __name__ == "__main__":
    main()
