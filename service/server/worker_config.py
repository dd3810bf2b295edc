"""What the parent tells a worker as it starts."""

from dataclasses import dataclass
from pathlib import Path

from mirec.settings import Settings


@dataclass(frozen=True)
class WorkerConfig:
    # From the parent rather than the file, so that a restarted worker matches the rest.
    settings: Settings
    handoff_socket: Path
    metrics_socket: Path
