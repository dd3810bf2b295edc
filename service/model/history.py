"""Reads a feed's kept models and training runs from its model folder, when an operator asks."""

import asyncio
from functools import partial
from pathlib import Path

import msgspec

from mirec.bundle import BundleError
from mirec.bundle.folder import kept_models
from mirec.bundle.runs import read_runs
from mirec.daemon_thread import in_daemon_thread
from mirec.wire.models import ModelHistory, TrainingRun

_READ_SECONDS = 1


class ModelHistoryReader:
    """Makes one read at a time, in a thread, so a volume that hangs stops no page and takes one thread."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._reading: asyncio.Future[ModelHistory] | None = None

    async def read(self) -> ModelHistory:
        if self._path is None:
            return ModelHistory()
        if self._reading is None or self._reading.done():
            self._reading = asyncio.wrap_future(in_daemon_thread(partial(_read_history, self._path)))
        finished, _ = await asyncio.wait([self._reading], timeout=_READ_SECONDS)
        return finished.pop().result() if finished else ModelHistory(error="the model folder does not answer")


def _read_history(path: Path) -> ModelHistory:
    try:
        runs = msgspec.convert(read_runs(path), list[TrainingRun], from_attributes=True)
        return ModelHistory(kept_models(path), runs)
    except (BundleError, OSError) as error:
        return ModelHistory(error=str(error))
