"""The configuration that the parent process passes to each worker."""

from dataclasses import dataclass

from mirec.settings import Settings


@dataclass(frozen=True)
class WorkerConfig:
    """A worker's start-up arguments, which it reads as a pickle from its standard input."""

    # Passed by the parent, not read from the file, so that a restarted worker has the same settings as the
    # rest.
    settings: Settings
    # The inherited descriptors of every worker's metrics file, and the one in which this worker records.
    metrics_files: list[int]
    own_metrics_file: int
