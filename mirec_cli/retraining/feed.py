"""Retrains one feed when a run is due and its logs hold enough."""

import asyncio
import logging
import time
from pathlib import Path

from ingest.archiver.archive import feed_folder
from mirec.bundle import BundleError
from mirec.bundle.folder import read_state
from mirec.bundle.runs import Run, read_runs, record_run
from mirec.errors import MirecError
from mirec.logs.reading import TimeRange
from mirec.logs.tables import FileGoneError
from mirec.settings import Settings
from mirec.wire.models import Retraining, RetrainingState
from mirec_cli.retraining.lock import RunLock, try_run_lock
from mirec_cli.retraining.readiness import shortfall, training_range
from mirec_cli.retraining.requirements import missing_extra
from mirec_cli.retraining.schedule import next_run_at, past_runs
from mirec_cli.retraining.training_process import run_training

logger = logging.getLogger(__name__)


class FeedRetrainer:
    """`status` is what operators are to see, and None before the first step."""

    def __init__(self, config: Path, settings: Settings, name: str) -> None:
        feed = settings.feeds[name]
        assert feed.model is not None
        assert feed.retrain is not None
        self.name = name
        self.interval = feed.retrain
        self.status: Retraining | None = None
        self._config = config
        self._settings = settings
        self._feed = feed
        self._folder = feed.model
        self._runs: list[Run] = []

    async def step(self) -> Run | None:
        """Train if it is time to, and return the run."""
        if problem := missing_extra():
            self._block(problem)
            return None
        try:
            with try_run_lock(self._folder) as lock:
                self._read_runs()
                if lock is None:
                    self._set_status("training")
                    return None
                self._record_unfinished(lock)
                return await self._train_if_due(lock)
        except FileGoneError:
            # The archiver merged a file while it was being counted, which the next step will not meet.
            return None
        except (MirecError, OSError) as error:
            self._block(str(error))
            return None

    async def _train_if_due(self, lock: RunLock) -> Run | None:
        if self._waits_for_operator():
            return None
        now = time.time()
        if now < (due := next_run_at(self._runs, self.interval)):
            self._set_status("scheduled", next_at=due)
            return None
        span = training_range(self._feed, now)
        logs = feed_folder(self._settings, self.name)
        if lacking := shortfall(logs, self._feed, span, self._runs[0] if self._runs else None):
            self._set_status("waiting", lacking)
            return None
        run = await self._train(span, lock)
        if not self._waits_for_operator():
            self._set_status("scheduled", next_at=next_run_at(self._runs, self.interval))
        return run

    def _waits_for_operator(self) -> bool:
        """Whether a rollback has pinned the model. If so, the status says how to resume."""
        if rolled_back := read_state(self._folder).rolled_back:
            detail = (
                f"model {rolled_back} was rolled back; to resume, run mirec rollback {self._folder} --unpin"
            )
            self._set_status("waiting", detail, pinned=True)
        return rolled_back is not None

    async def _train(self, span: TimeRange, lock: RunLock) -> Run:
        """If this is cancelled, nothing is recorded, so the run is still due at the next start."""
        self._set_status("training")
        logger.info("training a model", extra={"feed": self.name})
        started_ms = _now_ms()
        lock.mark_started()
        try:
            ending = await run_training(self._config, self._settings, self.name, span, lock)
        except OSError as error:
            ending = f"training could not start: {error}"
        except asyncio.CancelledError:
            lock.mark_ended()
            self._set_status("waiting", "the retrainer was stopped during a run")
            raise
        # If the record cannot be written, the mark stays, and holds back further runs until it can.
        run = self._run_since(started_ms, failure=ending)
        lock.mark_ended()
        return run

    def _record_unfinished(self, lock: RunLock) -> None:
        """Record a run that died with its retrainer, so that one which kills both is not repeated at once."""
        if (started_ms := lock.unfinished_run_ms()) is not None:
            self._run_since(started_ms, failure="training was cut off, as by a power cut or a lack of memory")
            lock.mark_ended()

    def _run_since(self, started_ms: int, *, failure: str) -> Run:
        """Log and return the run that has been recorded since then. If there is none, record a failure."""
        self._read_runs()
        if not self._runs or self._runs[0].ended_ms < started_ms:
            self._runs.insert(0, Run(_now_ms(), "failed", failure))
            record_run(self._folder, self._runs[0])
        run = self._runs[0]
        fields = {"feed": self.name, "outcome": run.outcome, "model": run.model}
        if run.reason is None:
            logger.info("a new model passed the gate", extra=fields)
        else:
            logger.warning("training gave no new model", extra=fields | {"reason": run.reason})
        return run

    def _read_runs(self) -> None:
        try:
            self._runs = past_runs(read_runs(self._folder), time.time())
        except BundleError:
            # The next run replaces a damaged record.
            self._runs = []

    def _block(self, problem: str) -> None:
        if self.status is None or self.status.detail != problem:
            logger.error("cannot retrain", extra={"feed": self.name, "error": problem})
        self._set_status("blocked", problem)

    def _set_status(
        self,
        state: RetrainingState,
        detail: str | None = None,
        *,
        next_at: float | None = None,
        pinned: bool = False,
    ) -> None:
        self.status = Retraining(
            state, detail, next_at, self._runs[0].outcome if self._runs else None, pinned
        )


def _now_ms() -> int:
    return int(time.time() * 1000)
