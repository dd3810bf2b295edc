"""Runs `mirec train` for one feed, in a process of low priority."""

import asyncio
import signal
from contextlib import suppress
from pathlib import Path

from ingest.archiver.archive import feed_folder
from mirec.bundle.training_files import RETRAINING_CHECKPOINT, RETRAINING_FOLDER
from mirec.logs.reading import TimeRange
from mirec.settings import Settings
from mirec.settings.values import DAY_SECONDS, folder_name
from mirec.wire.times import iso
from mirec_cli.processes.supervisor import PYTHON, Child, spawn, stop_child
from mirec_cli.retraining.lock import RunLock

_NICENESS = 19
_STOP_SECONDS = 10
_MAX_REASON_LENGTH = 500


async def run_training(config: Path, settings: Settings, name: str, span: TimeRange, lock: RunLock) -> str:
    """Train, and stop the process if cancelled. Return how it ended, in case it has left no record."""
    feed = settings.feeds[name]
    assert feed.retrain is not None
    # Not beside the bundle, since the encoded logs go here too and the rankers' volume may be small.
    folder = settings.data_dir / RETRAINING_FOLDER / folder_name(name)
    folder.mkdir(parents=True, exist_ok=True)
    options = {
        "--out": feed.model,
        "--config": config,
        "--checkpoint": folder / RETRAINING_CHECKPOINT,
        "--since": iso(span.since_ms / 1000),
        "--until": iso(span.until_ms / 1000),
    }
    arguments = [str(feed_folder(settings, name)), *(f"{flag}={value}" for flag, value in options.items())]
    log = folder / "train.log"
    with log.open("wb") as output:
        child = Child(
            "mirec train",
            [*PYTHON, "-m", "mirec_cli", "train", "--scheduled", *arguments],
            # Unbuffered, so that an error is the last line of the output.
            env={"MIREC_DATA_DIR": str(settings.data_dir), "PYTHONUNBUFFERED": "1"},
            output=output,
            inherited_files=[lock.descriptor],
            niceness=_NICENESS,
            stop_seconds=_STOP_SECONDS,
        )
        limit = max(feed.retrain, DAY_SECONDS)
        try:
            process = await spawn(child)
            _prefer_for_oom_kill(process.pid)
            code = await asyncio.wait_for(process.wait(), limit)
        except TimeoutError:
            return f"training was stopped after {limit / 3600:.0f} hours"
        finally:
            await stop_child(child)
    return _describe_exit(code, log)


def _prefer_for_oom_kill(pid: int) -> None:
    """Have Linux kill this process first when memory runs out, and not Valkey or a ranker."""
    with suppress(OSError):
        Path(f"/proc/{pid}/oom_score_adj").write_text("1000")


def _describe_exit(code: int, log: Path) -> str:
    if code == -signal.SIGKILL:
        return "training was killed, perhaps for lack of memory"
    if code < 0 or code > 128:
        return f"training was ended by signal {abs(code) % 128}"
    last_line = log.read_text(errors="replace").strip().rpartition("\n")[2]
    return last_line.removeprefix("mirec: ")[:_MAX_REASON_LENGTH] or f"training ended with code {code}"
