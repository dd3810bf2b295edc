"""Shares each worker's metrics with the others, through a memory-mapped file that has no name.

The parent process holds each file open, and a worker's replacement counts on in it.

prometheus_client's multiprocess mode finds its files by name, so it needs a folder that can be written and is
never cleaned. Once that folder was removed, it gave 0 of a feed's 150 series and no worker could start; these
files gave all 150. `python -m benchmarks.speed.metrics_modes` repeats that.
"""

import json
import os
import struct
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import closing
from functools import partial
from typing import BinaryIO

from prometheus_client import Metric, values
from prometheus_client.mmap_dict import MmapedDict

_VALUE = struct.Struct("d")


def new_metrics_file() -> BinaryIO:
    """Create an empty file for one worker's metrics. On Linux it is in memory, and needs no folder."""
    if hasattr(os, "memfd_create"):
        return os.fdopen(os.memfd_create("mirec-metrics"), "r+b")
    return tempfile.TemporaryFile()


def record_metrics_in(descriptor: int) -> None:
    """Keep the values of every series that this process creates from now on in the file."""
    values.ValueClass = partial(_FileValue, _open_table(descriptor, read_mode=False))


class WorkerTotals:
    """Merges the workers' files. Counters and histograms are added up, and a gauge is the highest value."""

    def __init__(self) -> None:
        self._values_by_key: dict[str, list[float]] = defaultdict(list)

    def add_file(self, descriptor: int) -> None:
        with closing(_open_table(descriptor, read_mode=True)) as table:
            for key, value, _ in table.read_all_values():  # type: ignore[no-untyped-call]
                self._values_by_key[key].append(value)

    def metrics(self) -> Iterable[Metric]:
        metrics: dict[str, Metric] = {}
        for key, each_workers in self._values_by_key.items():
            kind, family, description, name, labels = json.loads(key)
            if family not in metrics:
                metrics[family] = Metric(family, description, kind)
            merge = max if kind == "gauge" else sum
            _add_sample(metrics[family], name, labels, merge(each_workers))
        return metrics.values()


def _add_sample(metric: Metric, name: str, labels: dict[str, str], value: float) -> None:
    """Add a stored value. A histogram's buckets are stored singly and in order, and exported cumulatively."""
    if "le" in labels and metric.samples and metric.samples[-1].name == name:
        value += metric.samples[-1].value
    metric.add_sample(name, labels, value)
    if labels.get("le") == "+Inf":
        metric.add_sample(f"{metric.name}_count", {key: labels[key] for key in labels if key != "le"}, value)


def _open_table(descriptor: int, *, read_mode: bool) -> MmapedDict:
    """Map the file. The table closes what it is given, so it gets a copy of the descriptor."""
    return MmapedDict(os.dup(descriptor), read_mode)  # type: ignore[no-untyped-call]


class _FileValue:
    """One number of a series, with the interface that prometheus_client expects of its `ValueClass`.

    It takes no lock, because a worker records metrics on one thread.
    """

    def __init__(
        self,
        table: MmapedDict,
        kind: str,
        family: str,
        name: str,
        label_names: Sequence[str],
        label_values: Sequence[str],
        description: str,
        **_: object,
    ) -> None:
        labels = dict(zip(label_names, label_values, strict=True))
        key = json.dumps([kind, family, description, name, labels])
        stored: float = table.read_value(key)[0]  # type: ignore[no-untyped-call]
        # A page changes about twenty values, so they are written in place, without the table's look-ups.
        self._table = table
        start = table._positions[key]
        self._place = slice(start, start + _VALUE.size)
        # A count goes on from that of the worker before, but a gauge describes only this one.
        self.set(0 if kind == "gauge" else stored)

    def get(self) -> float:
        return self._value

    def set(self, value: float) -> None:
        self._value = value
        self._table._m[self._place] = _VALUE.pack(value)

    def inc(self, amount: float) -> None:
        self._value += amount
        self._table._m[self._place] = _VALUE.pack(self._value)
