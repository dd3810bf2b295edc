"""Assembles staged rows into pages in time order, each with its user's click history at that time."""

from collections import Counter
from collections.abc import Iterator
from itertools import starmap
from pathlib import Path

from msgspec import Raw, json

from ingest.importers.feature_history import FeatureHistory
from ingest.importers.staging import Stage, StagedPage, StagedSlot
from ingest.readers.summary import Summary
from mirec.errors import InvalidInputError
from mirec.logs.records import HISTORY_LENGTH, NO_FEATURES, LoggedChannel, LoggedItems, LoggedPage, Shown
from mirec.logs.writing import write_pages
from mirec.wire.events import EXPOSURE
from mirec.wire.times import iso

# The channel of an item for which the input names none.
NO_CHANNEL = "other"
# Limits the search for distinct items in the history of a user who keeps clicking the same few.
_MAX_CLICKS_SEARCHED = 10 * HISTORY_LENGTH

# A click is dated no earlier than its page. Otherwise clock skew could put the click in that page's own
# history, and leak the label.
_GATHER_CLICKS = """CREATE TABLE clicks AS
    SELECT coalesce(pages.user_id, actions.user_id) AS user_id, actions.item_id, slots.position,
           max(actions.time_ms, coalesce(pages.time_ms, 0)) AS time_ms
    FROM actions LEFT JOIN pages USING (key) LEFT JOIN slots USING (key, item_id) WHERE type = 'click'"""
_HISTORY = f"""SELECT item_id FROM clicks WHERE user_id = ? AND time_ms < ?
    ORDER BY time_ms DESC, position DESC, item_id DESC LIMIT {_MAX_CLICKS_SEARCHED}"""
_GIVEN_HISTORY = """SELECT json FROM histories
    WHERE (owner = 'page' AND id = ?) OR (owner = 'user' AND id = ?) ORDER BY owner LIMIT 1"""
# The actions whose values are amounts. A label that is always 1 is only a flag, and a click's value is a
# count of clicks, not an amount.
_VALUED_ACTIONS = """SELECT type FROM actions WHERE type != 'click'
    GROUP BY type HAVING min(value) != 1 OR max(value) != 1"""
_SLOTS = "SELECT * FROM slots WHERE key = ? ORDER BY position IS NULL, position, time_ms, item_id"
# Append the user id to any request id that several pages share. Some logs number requests per user, and the
# number alone would join one user's events to another user's page.
_MAKE_IDS_UNIQUE = """UPDATE pages SET request_id = request_id || '/' || coalesce(user_id, '')
    WHERE request_id IN (SELECT request_id FROM pages GROUP BY request_id HAVING count(*) > 1)"""


def require_pages(stage: Stage, summary: Summary) -> None:
    if not stage.count("SELECT 1 FROM pages LIMIT 1"):
        last_file = summary.files[-1]
        dropped = [f"{count:,} {reason}" for reason, count in last_file.dropped.items()]
        raise InvalidInputError(
            f"found no pages in {last_file.file}" + (f"; dropped {', '.join(dropped)}" if dropped else "")
        )


def write_staged(
    stage: Stage,
    out: Path,
    summary: Summary,
    *,
    channel_feature: str | None,
    if_no_channel: InvalidInputError | None,
    has_positions: bool,
    overwrite: bool,
) -> None:
    """Write the staged pages to the log folder `out`, and fill in the summary's totals and notes.

    If no item shown has a channel, `if_no_channel` is raised and nothing is written.
    """
    assembler = _Assembler(stage, FeatureHistory(stage, channel_feature), has_positions)

    def pages() -> Iterator[LoggedPage]:
        yield from assembler.pages()
        if if_no_channel and assembler.without_channel == assembler.channels.total():
            raise if_no_channel

    summary.pages = write_pages(out, pages(), overwrite=overwrite)
    summary.channels = dict(assembler.channels.most_common())
    summary.actions = dict(assembler.actions.most_common())
    summary.shown = assembler.channels.total()
    summary.users = stage.count("SELECT DISTINCT user_id FROM pages WHERE user_id IS NOT NULL")
    summary.items = stage.count("SELECT DISTINCT item_id FROM slots")
    first, last = stage.execute("SELECT min(time_ms), max(time_ms) FROM pages").fetchone()
    summary.first, summary.last = iso(first / 1000), iso(last / 1000)
    summary.note(assembler.without_channel, f"items shown have no channel, so theirs is {NO_CHANNEL!r}")


def count_without_features(stage: Stage, kind: str) -> tuple[int, int]:
    """Return how many of the pages' items or users have no features, and how many there are in all."""
    table = "slots" if kind == "item" else "pages"
    ids = f"SELECT DISTINCT {kind}_id AS id FROM {table} WHERE {kind}_id IS NOT NULL"
    return stage.count(f"{ids} EXCEPT SELECT id FROM features WHERE kind = '{kind}'"), stage.count(ids)


class _Assembler:
    """Builds LoggedPages from the staging database, counting channels and actions for the summary."""

    def __init__(self, stage: Stage, feature_history: FeatureHistory, has_positions: bool) -> None:
        self._stage = stage
        self._feature_history = feature_history
        self._has_positions = has_positions
        self.channels: Counter[str] = Counter()
        self.actions: Counter[str] = Counter()
        self.without_channel = 0
        stage.execute(_MAKE_IDS_UNIQUE)
        stage.execute(_GATHER_CLICKS)
        stage.execute("CREATE INDEX by_user ON clicks (user_id, time_ms, position, item_id)")
        # A score that never varies is a placeholder, which live requests would not send.
        self._has_scores = stage.count("SELECT DISTINCT score FROM slots WHERE score IS NOT NULL LIMIT 2") > 1
        self._tracks_views = stage.count(f"SELECT 1 FROM actions WHERE type = '{EXPOSURE}' LIMIT 1") > 0
        self._has_given_history = stage.count("SELECT 1 FROM histories LIMIT 1") > 0
        self._valued_actions = {action for (action,) in stage.execute(_VALUED_ACTIONS)}

    def pages(self) -> Iterator[LoggedPage]:
        staged = starmap(StagedPage, self._stage.execute("SELECT * FROM pages ORDER BY time_ms, key"))
        return map(self._page, staged)

    def _page(self, staged: StagedPage) -> LoggedPage:
        page = LoggedPage(
            request_id=staged.request_id,
            timestamp_ms=staged.time_ms,
            channels={},
            shown=[],
            user_id=staged.user_id,
            user_features=NO_FEATURES,
            context=Raw(staged.context),
            session_id=staged.session_id,
            upstream_order=False,
            has_positions=self._has_positions,
        )
        if staged.user_id is not None:
            page.user_features = self._feature_history.as_of("user", staged.user_id, staged.time_ms).features
        page.history = self._history(staged)
        slots = starmap(StagedSlot, self._stage.execute(_SLOTS, (staged.key,)))
        shown = {slot.item_id: self._add_slot(slot, page) for slot in slots}
        query = "SELECT item_id, type, value FROM actions WHERE key = ?"
        for item_id, action, value in self._stage.execute(query, (staged.key,)):
            if item_id in shown and action == EXPOSURE:
                shown[item_id].seen = True
            elif item_id in shown:
                shown[item_id].actions[action] = value if action in self._valued_actions else None
                self.actions[action] += 1
        return page

    def _add_slot(self, slot: StagedSlot, page: LoggedPage) -> Shown:
        """Add a staged slot to `page`, as both a candidate of its channel and a shown item."""
        item = self._feature_history.as_of("item", slot.item_id, page.timestamp_ms)
        if slot.features:
            item = self._feature_history.with_overrides(item, slot.features)
        name = slot.channel or item.channel or NO_CHANNEL
        self.channels[name] += 1
        self.without_channel += not (slot.channel or item.channel)
        channel = page.channels.setdefault(name, LoggedChannel())
        seen = bool(slot.seen) if slot.seen is not None or self._tracks_views else None
        page.shown.append(Shown(name, len(channel.ids), seen))
        channel.ids.append(slot.item_id)
        channel.features.append(item.features)
        if self._has_scores:
            channel.scores.append(slot.score)
        return page.shown[-1]

    def _history(self, page: StagedPage) -> LoggedItems:
        """Return the latest distinct items that the user clicked before the page, oldest first."""
        latest_first: dict[str, None] = {}
        for item_id in self._clicks_before(page):
            latest_first[item_id] = None
            if len(latest_first) == HISTORY_LENGTH:
                break
        ids = list(reversed(latest_first))
        return LoggedItems(
            ids, [self._feature_history.as_of("item", item_id, page.time_ms).features for item_id in ids]
        )

    def _clicks_before(self, page: StagedPage) -> Iterator[str]:
        """Yield the items clicked, latest first: those in the log, and then those that a file lists."""
        if page.user_id is not None:
            for (item_id,) in self._stage.execute(_HISTORY, (page.user_id, page.time_ms)):
                yield item_id
        if self._has_given_history:
            for (item_ids,) in self._stage.execute(_GIVEN_HISTORY, (page.key, page.user_id)):
                yield from reversed(json.decode(item_ids))
