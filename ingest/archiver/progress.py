"""How far an archive has read from Redis. It is stored in the manifest, so it is committed with the rows."""

from collections.abc import Sequence
from pathlib import Path

import msgspec
from msgspec import Struct, field

from mirec.errors import InvalidInputError
from mirec.logs.folder import MANIFEST, read_manifest
from mirec.redis.streams import Cursor
from mirec.store.erasures import Erasure


class ArchiveTotals(Struct):
    """An archive's running counts. The field names appear in `logs.json` and in `mirec archive --once`."""

    pages: int = 0
    # Retries: pages whose request id was already archived.
    repeated_pages: int = 0
    # Pages that Redis dropped before they were read, or that were skipped because it dropped their events.
    lost_pages: int = 0
    # Events joined to their page. Duplicates with one value that are joined in the same batch count once.
    events: int = 0
    # Events that match no archived page, or no item on it. This includes `waiting_events`, which stop
    # counting as orphans if their page arrives.
    orphan_events: int = 0
    waiting_events: int = 0
    # Events of pages that were not logged whole.
    unsampled_events: int = 0
    # Entries of the event stream that Redis dropped before they were read.
    lost_event_batches: int = 0
    # Stream entries and events that were skipped as invalid.
    unreadable: int = 0
    # Events whose page was found, but was served longer than `archive.attribution` before them.
    late_events: int = 0
    # Actions with no request id, whose user had not been shown the item.
    pageless_actions: int = 0
    # Pages that were left out for lack of disk space.
    skipped_pages: int = 0
    # Pages that were removed because their user was erased.
    erased_pages: int = 0


class PartitionCursors(Struct):
    """How far one partition's page stream and event stream have been read."""

    pages: Cursor = Cursor()
    events: Cursor = Cursor()
    # Every entry that reached Redis before these times has been read.
    pages_through_ms: int = 0
    events_through_ms: int = 0
    # Events are complete from this time on. Redis dropped some earlier ones before they were read.
    events_whole_from_ms: int = 0


class ArchiverProgress(Struct):
    """The archiver's state in the manifest: its cursors in every partition, and its totals."""

    # This archive's name as a stream reader. Redis keeps the entries that it has not yet read.
    reader: str
    # Stored as "places" in logs.json.
    partitions: list[PartitionCursors] = field(default_factory=list, name="places")
    # The batch that last wrote the file of waiting events, or 0 if none are waiting.
    waiting_batch: int = 0
    totals: ArchiveTotals = field(default_factory=ArchiveTotals)
    # The erasures from before this time are done with. Later ones are applied again, in case a page was late.
    erased_before_ms: int = 0
    # The time of the latest erasure that has been applied at least once.
    last_erased_ms: int = 0
    # The file of pages that an erasure is rewriting, and the rows that it had.
    rewriting: tuple[str, int] | None = None

    def has_erased(self, erasures: Sequence[Erasure]) -> bool:
        return all(erasure.erased_ms <= self.last_erased_ms for erasure in erasures)

    @property
    def pages_through_ms(self) -> int:
        return min((cursors.pages_through_ms for cursors in self.partitions), default=0)

    @property
    def events_through_ms(self) -> int:
        return min((cursors.events_through_ms for cursors in self.partitions), default=0)

    @property
    def through_ms(self) -> int:
        """The time before which every page and event has been read, in all partitions."""
        return min(self.pages_through_ms, self.events_through_ms)


def read_progress(folder: Path) -> tuple[int, ArchiverProgress]:
    """Return the last committed batch number and the archiver's progress, from the manifest."""
    manifest = read_manifest(folder)
    if manifest.archiver is None:
        raise InvalidInputError(f"{folder} holds imported logs; move them, or set archive.dir")
    try:
        return manifest.batch, msgspec.convert(manifest.archiver, ArchiverProgress)
    except msgspec.ValidationError as error:
        raise InvalidInputError(f"{folder / MANIFEST} is damaged: {error}") from None
