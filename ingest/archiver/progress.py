"""What an archive has taken from Redis. It is kept in the manifest, so it moves together with the rows."""

from msgspec import Struct, field

from mirec.redis.streams import Cursor


class Totals(Struct):
    pages: int = 0
    # A retry with a request id that is already archived.
    repeated_pages: int = 0
    # Removed from Redis before they were read, or left out because their events had been.
    lost_pages: int = 0
    # Those that found their page, however often each was sent.
    events: int = 0
    # Those with no page so far. The ones still waiting stop being orphans if it comes.
    orphan_events: int = 0
    waiting_events: int = 0
    unsampled_events: int = 0
    lost_event_batches: int = 0
    unreadable: int = 0


class PartitionCursors(Struct):
    """How far one partition has been read. All that reached Redis before these times is archived."""

    pages: Cursor = Cursor()
    events: Cursor = Cursor()
    pages_through_ms: int = 0
    events_through_ms: int = 0
    # Redis had dropped events from before this time unread.
    events_whole_from_ms: int = 0


class ArchiverProgress(Struct):
    # The name under which Redis keeps entries for this archive.
    reader: str
    places: list[PartitionCursors] = []
    # The batch that last wrote the file of waiting events.
    waiting_batch: int = 0
    totals: Totals = field(default_factory=Totals)

    @property
    def pages_through_ms(self) -> int:
        return min((place.pages_through_ms for place in self.places), default=0)

    @property
    def events_through_ms(self) -> int:
        return min((place.events_through_ms for place in self.places), default=0)

    @property
    def through_ms(self) -> int:
        return min(self.pages_through_ms, self.events_through_ms)
