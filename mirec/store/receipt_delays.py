"""How far each worker has got in sending its receipts, which tells a late page from one never served."""

from mirec.redis.connection import Script, call
from mirec.store.feed import FeedStore

# A worker that has been silent for this long is taken to be dead, and its unsent receipts to be lost.
_SILENT_MS = 30_000

# Stores the time before which all of a worker's receipts are stored, and the present time. Returns nothing.
_REPORT = Script("""#!lua flags=allow-oom
local workers_key = KEYS[1]
local worker = ARGV[1]
local delay_ms = ARGV[2]
local silent_ms = ARGV[3]

local time = redis.call('TIME')
local now_ms = time[1] * 1000 + math.floor(time[2] / 1000)
redis.call('HSET', workers_key, worker, string.format('%.0f %.0f', now_ms - delay_ms, now_ms))
redis.call('PEXPIRE', workers_key, silent_ms)
""")

# Returns how many milliseconds ago every living worker had stored all its receipts. It forgets the dead.
_READ = Script("""#!lua flags=allow-oom
local workers_key = KEYS[1]
local silent_ms = tonumber(ARGV[1])

local time = redis.call('TIME')
local now_ms = time[1] * 1000 + math.floor(time[2] / 1000)
local workers = redis.call('HGETALL', workers_key)
local delay_ms = 0
for i = 1, #workers, 2 do
  local stored_until_ms, reported_ms = string.match(workers[i + 1], '(%d+) (%d+)')
  if now_ms - reported_ms > silent_ms then
    redis.call('HDEL', workers_key, workers[i])
  else
    delay_ms = math.max(delay_ms, now_ms - stored_until_ms)
  end
end
return delay_ms
""")


async def report_receipt_delay(store: FeedStore, worker_id: str, seconds: float) -> None:
    """Say how long the worker's oldest unsent receipt has waited, which is 0 if it has none."""
    await _REPORT(store.redis, [store.key("receipt-delays")], worker_id, round(1000 * seconds), _SILENT_MS)


async def withdraw_receipt_delay(store: FeedStore, worker_id: str) -> None:
    """Say that the worker has stopped, and will send no more."""
    await call(store.redis, "HDEL", store.key("receipt-delays"), worker_id)


async def read_receipt_delay(store: FeedStore) -> float:
    """Every page that was served more than this many seconds ago has its receipt in Redis, or never will."""
    return int(await _READ(store.redis, [store.key("receipt-delays")], _SILENT_MS)) / 1000
