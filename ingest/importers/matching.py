"""Matches actions that were logged apart from their pages to the items shown."""

from itertools import starmap

from ingest.importers.staging import Stage, StagedAction, UnmatchedAction, unshown_key

_INDEX_REQUESTS = "CREATE INDEX by_request ON pages (request_id)"
_INDEX_SHOWINGS = (
    "CREATE TABLE showings AS SELECT user_id, item_id, slots.time_ms, key FROM slots JOIN pages USING (key)",
    "CREATE INDEX by_viewer ON showings (user_id, item_id, time_ms)",
)
# An action may lack its user, and its item if the request showed only one. Two results leave it in doubt.
_BY_REQUEST = """SELECT key, item_id, pages.time_ms, user_id FROM pages JOIN slots USING (key)
    WHERE request_id = :request_id AND coalesce(user_id = :user_id, 1) AND coalesce(item_id = :item_id, 1)
    LIMIT 2"""
_LATEST_SHOWING = """SELECT key, item_id, time_ms, user_id FROM showings
    WHERE user_id = :user_id AND item_id = :item_id AND time_ms <= coalesce(:time_ms, 1e18)
    ORDER BY time_ms DESC, key LIMIT 1"""


def match_actions(stage: Stage) -> None:
    """Stage each unmatched action on its slot.

    An action with a request belongs to that request's page. Any other belongs to the latest page that showed
    the item to the user by then. One that finds no slot is kept for the user's history.
    """
    if stage.count("SELECT 1 FROM unmatched WHERE request_id IS NOT NULL LIMIT 1"):
        stage.execute(_INDEX_REQUESTS)
    if stage.count("SELECT 1 FROM unmatched WHERE request_id IS NULL LIMIT 1"):
        for statement in _INDEX_SHOWINGS:
            stage.execute(statement)
    for action in starmap(UnmatchedAction, stage.execute("SELECT * FROM unmatched")):
        query = _LATEST_SHOWING if action.request_id is None else _BY_REQUEST
        slots = stage.execute(query, action._asdict()).fetchall()
        if len(slots) == 1:
            key, item_id, shown_ms, user_id = slots[0]
            time_ms = action.time_ms or shown_ms
            stage.add_action(StagedAction(key, item_id, action.type, action.value, time_ms, user_id))
        else:
            stage.add_action(_for_history(action))


def _for_history(action: UnmatchedAction) -> StagedAction:
    """Convert an action that has no slot. It has no user if it lacks the item or time that history needs."""
    user_id = action.user_id if action.item_id and action.time_ms else None
    key = unshown_key(action.user_id, action.time_ms) + (action.request_id or "")
    return StagedAction(key, action.item_id or "", action.type, action.value, action.time_ms or 0, user_id)
