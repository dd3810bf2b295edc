"""Users' click histories, and the erasure of users."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

import msgspec

from mirec.logs.records import HISTORY_LENGTH
from mirec.redis.connection import Commands, Script
from mirec.redis.keys import Keys, hashed_id
from mirec.settings import Settings
from mirec.store.erasures import erased_at_key
from mirec.store.events import remembered_ms
from mirec.store.features import batches_by_hash_tag, user_key
from mirec.store.live.users import LiveUser
from mirec.store.receipts import Marker
from mirec.store.user_views import views_key
from mirec.wire.events import CLICK, CheckedEvent

# Merges new clicks into users' histories. Returns nothing. A history is the JSON [[item, milliseconds], ...],
# oldest first, with each item once at its latest click. Merging the same clicks twice changes nothing.
_MERGE_CLICKS = Script("""#!lua
-- For each user, KEYS has the history and the two records of `_ERASE`.
local keys_per_user = 3
local max_length = tonumber(ARGV[1])
local ttl_ms = ARGV[2]
-- The rest of ARGV are each user's new clicks, as [[item, milliseconds, whether that is an estimate, when
-- the user was last known to be there], ...].
local first_clicks = 3

local function insert(history, item, clicked_ms)
  -- If the item is in the history already, keep only the later of the two clicks.
  for i = #history, 1, -1 do
    if history[i][1] == item then
      if clicked_ms <= history[i][2] then return end
      table.remove(history, i)
      break
    end
  end
  -- Insert it in order of time, and drop the oldest click if the history is then too long.
  local previous = #history
  while previous > 0 and history[previous][2] > clicked_ms do previous = previous - 1 end
  table.insert(history, previous + 1, {item, clicked_ms})
  if #history > max_length then table.remove(history, 1) end
end

for user = 0, #KEYS / keys_per_user - 1 do
  local first_key = user * keys_per_user + 1
  local history_key, erased_at_key, erased_items_key = unpack(KEYS, first_key, first_key + 2)
  local stored = redis.call('MGET', history_key, erased_at_key, erased_items_key)
  local history = cjson.decode(stored[1] or '[]')
  local erased_ms = tonumber(stored[2] or -1)
  local erased_items = stored[3]
  for _, click in ipairs(cjson.decode(ARGV[first_clicks + user])) do
    local item, clicked_ms, is_estimate, present_ms = unpack(click)
    local identity = is_estimate and item or string.format('%.0f %s', clicked_ms, item)
    local may_be_retry = erased_items and erased_items:find(redis.sha1hex(identity), 1, true)
    if present_ms > erased_ms and not may_be_retry then insert(history, item, clicked_ms) end
  end
  if #history > 0 then redis.call('SET', history_key, cjson.encode(history), 'PX', ttl_ms) end
end
""")

# Deletes a user's records, and leaves what is needed to refuse their earlier clicks: the time, which
# rankers also need for ever; for clicks with no time of their own, the SHA-1 of each item; and for clicks
# that were stamped ahead, the SHA-1 of their time and item. Returns nothing.
_ERASE = Script("""#!lua flags=allow-oom
local history_key = KEYS[1]
local erased_at_key = KEYS[2]
local erased_items_key = KEYS[3]
local first_other_key = 4  -- The rest of KEYS are the user's features, and their records on each feed.
local now_ms = ARGV[1]
local erased_items_ttl_ms = ARGV[2]

local digests = {}
for i, click in ipairs(cjson.decode(redis.call('GET', history_key) or '[]')) do
  local item, clicked_ms = unpack(click)
  digests[i] = redis.sha1hex(item)
  if clicked_ms > tonumber(now_ms) then
    digests[i] = digests[i] .. redis.sha1hex(string.format('%.0f %s', clicked_ms, item))
  end
end
if #digests > 0 then
  -- Keep those of a recent erasure too, up to a few histories' worth.
  local earlier = (redis.call('GET', erased_items_key) or ''):sub(1, 8000)
  redis.call('SET', erased_items_key, table.concat(digests) .. earlier, 'PX', erased_items_ttl_ms)
end
redis.call('SET', erased_at_key, now_ms)
redis.call('DEL', history_key, unpack(KEYS, first_other_key))
""")

_decode_clicks = msgspec.json.Decoder(list[tuple[str, int]]).decode


def history_key(keys: Keys, user_id: str) -> str:
    return keys.record("clicks", user_id)


def decode_history(stored: bytes | None) -> list[str]:
    """Return the item ids of a stored history, oldest click first."""
    return [item_id for item_id, _ in _decode_clicks(stored)] if stored else []


async def add_clicks(
    redis: Commands, keys: Keys, events: Iterable[CheckedEvent], pages: Mapping[str, Marker], *, ttl: float
) -> None:
    """Add each click to its user's history, which expires after `ttl` idle seconds.

    The user is that of the click's page in `pages`, or else the one that the click names. A request that
    brought its own history leaves the stored one alone, unless the click names a user. Clicks and pages from
    before a user was erased are left out.
    """
    clicks_by_user = defaultdict(list)
    for event in events:
        if event.type != CLICK:
            continue
        page = pages.get(event.request_id, Marker())
        user_id, present_ms = event.user_id, event.timestamp_ms
        if page.user_id not in (None, user_id) and (
            user_id or event.is_unverified or not page.has_own_history
        ):
            user_id, present_ms = page.user_id, min(page.served_ms, present_ms)
        if user_id is not None:
            clicks_by_user[user_id].append(
                (event.item_id, event.timestamp_ms, event.time_is_estimated, present_ms)
            )
    if not clicks_by_user:
        return
    for users in batches_by_hash_tag({history_key(keys, user): user for user in clicks_by_user}):
        await _MERGE_CLICKS(
            redis,
            [each for key, user in users.items() for each in (key, *_erasure_keys(keys, user))],
            HISTORY_LENGTH,
            max(1, round(ttl * 1000)),
            *(msgspec.json.encode(clicks_by_user[user]) for user in users.values()),
        )


async def erase_user(redis: Commands, settings: Settings, user_id: str, *, now_ms: int) -> None:
    """Delete a user's features, history, views and live learning, so that no earlier event restores them."""
    keys = Keys(settings.namespace)
    retry_ms = max(map(remembered_ms, settings.feeds.values()))
    script_keys = [history_key(keys, user_id), *_erasure_keys(keys, user_id), user_key(keys, user_id)]
    script_keys += [LiveUser(hashed_id(user_id)).key(keys, feed_name) for feed_name in settings.feeds]
    script_keys += [views_key(keys, feed_name, hashed_id(user_id)) for feed_name in settings.feeds]
    await _ERASE(redis, script_keys, now_ms, retry_ms)


def _erasure_keys(keys: Keys, user_id: str) -> tuple[str, str]:
    """The keys that record an erasure. They share the history's hash tag, and do not name the user."""
    return erased_at_key(keys, hashed_id(user_id)), keys.hashed_record("erased-items", user_id)
