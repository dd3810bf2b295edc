"""The largest requests that the default limits allow, some that they refuse, and the stalls they cause."""

import gzip
import json
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from http.client import HTTPConnection
from typing import NamedTuple

from benchmarks.speed.workload import BUNDLE

_CHANNELS = [f"c{number}" for number in range(64)]
_MODEL = f'model = "{BUNDLE}"\n'
_REPEATS = "max_repeats = {shop = 2}\n"
_ODD_FIELDS = {"timestamp": "Sun, 20 Dec 2099 08:59:00 GMT", **{f"f{number}": "x" for number in range(40)}}
_PROBE_PAUSE_SECONDS = 0.002


class LargeRequest(NamedTuple):
    name: str
    method: str
    path: str
    body: bytes
    status: int
    # Whether the release takes it too.
    is_released: bool = True
    # Bodies for PUT /v1/items, which are sent first.
    stored: Sequence[bytes] = ()


def settings(*, released: bool = False) -> str:
    """Five feeds of 64 channels, of which the first is capped. The release always scores all candidates."""
    channels = ", ".join(["c0 = {max_share = 0.1}", *(f"{name} = {{}}" for name in _CHANNELS[1:])])
    scoring_all = "" if released else 'shortlist_per_slot = "all"\n'
    feeds = {"model": _MODEL, "all": _MODEL + scoring_all, "repeats": _REPEATS, "both": _MODEL + _REPEATS}
    feeds["skip"] = _MODEL + ("" if released else 'on_bad_input = "skip"\n')
    tables = (f"[feeds.{name}]\n{keys}channels = {{{channels}}}\n" for name, keys in feeds.items())
    return 'log_level = "error"\n' + "".join(tables)


def large_requests() -> Iterator[LargeRequest]:
    def rank(name: str, feed: str, body: object, status: int = 200) -> LargeRequest:
        return LargeRequest(name, "POST", f"/v1/feeds/{feed}/rank", _encoded(body), status)

    def report(name: str, events: object) -> LargeRequest:
        return LargeRequest(name, "POST", "/v1/feeds/model/events", _encoded({"events": events}), 202)

    plain = [{"id": f"i{number}", "score": 1 - number / 5000} for number in range(5000)]
    few_shops = [each | {"features": {"shop": n % 5 if n < 4800 else n}} for n, each in enumerate(plain)]
    features = {f"f{number}": number for number in range(160)}
    heavy = [each | {"features": features | {"shop": n % 5}} for n, each in enumerate(plain)]
    yield rank("5,000 candidates in 64 channels, 100 slots", "model", _page(plain, 64))
    yield rank("The same, all scored", "all", _page(plain, 64))
    yield rank("5,000 in 4 channels, all scored", "all", _page(plain, 4))
    yield rank("max_repeats with five shops", "repeats", _page(few_shops, 2))
    yield rank("The same with a model, in 64 channels", "both", _page(few_shops, 64))
    yield rank("8 MB of inline features", "both", _page(heavy, 4))
    for count in (450, 5000):
        large = [{"id": f"large{number}"} for number in range(count)]
        yield rank(f"{count} items of 64 kB in the store", "both", _page(large, 4))._replace(
            stored=_with_large_features(large)
        )
    ids = [f"{number:0250}" for number in range(10_000)]
    yield rank(
        "Longest history and exclusions",
        "model",
        _page(plain, 4) | {"exclude": ids, "user": {"history": ids}},
    )
    clicks = [{"type": "click", "request_id": each, "item_id": each, "user_id": each} for each in ids]
    yield report("10,000 clicks", clicks)
    yield report("10,000 exposures of unknown pages", [{**each, "type": "exposure"} for each in clicks])
    yield report("10,000 bad events", [{**each, "position": "first"} for each in clicks])
    records = [{"id": number, "features": dict(list(features.items())[:80])} for number in range(10_000)]
    yield LargeRequest("10,000 items", "PUT", "/v1/items", _encoded({"items": records}), 200)

    spelled = [each | {"score": f"{each['score']:.4f}".replace(".", ",")} for each in plain]
    odd_clicks = [{"type": "click", "request_id": n, "item_id": n, **_ODD_FIELDS} for n in range(10_000)]
    packed = rank("8 MB of inline features, gzipped", "both", _page(heavy, 4))
    for request in (
        rank("5,000 scores with a decimal comma", "model", _page(spelled, 4)),
        rank("A mistake after 8 MB, skipped", "skip", _page([*heavy[1:], {"id": None}], 64)),
        packed._replace(body=gzip.compress(packed.body)),
        report("10,000 clicks with written dates and unknown fields", odd_clicks),
        LargeRequest("10,000 items to merge", "PATCH", "/v1/items", _encoded({"items": records}), 200),
        LargeRequest("A scrape of five feeds with 64 channels", "GET", "/metrics", b"", 200),
    ):
        yield request._replace(is_released=False)

    keys = dict.fromkeys(map(str, range(600_000)))
    yield rank("Refused: 9 MB", "model", "x" * 9 * 2**20, 413)
    yield rank("Refused: 600,000 candidates", "model", _page([{"id": "xy"}] * 600_000, 1), 422)
    yield rank("Refused: 600,000 features", "model", {"channels": {}, "context": keys}, 422)
    yield rank("Refused: 1,600,000 exclusions", "model", {"channels": {}, "exclude": ["xy"] * 1_600_000}, 422)
    yield rank("Refused: a mistake after 8 MB", "model", _page([*heavy[1:], {"id": None}], 64), 422)
    many = _encoded({"items": [{"id": "xy"}] * 600_000})
    yield LargeRequest("Refused: 600,000 items", "PUT", "/v1/items", many, 422)


def longest_stall_ms(port: int, request: LargeRequest) -> float:
    """Send a request, and return the longest wait of the health checks that are sent meanwhile."""
    with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        for body in request.stored:
            connection.request("PUT", "/v1/items", body)
            connection.getresponse().read()
    waits = []
    answered = threading.Event()

    def probe() -> None:
        with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
            while not answered.wait(_PROBE_PAUSE_SECONDS):
                sent_at = time.monotonic()
                connection.request("GET", "/healthz")
                connection.getresponse().read()
                waits.append(time.monotonic() - sent_at)

    prober = threading.Thread(target=probe)
    prober.start()
    try:
        with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
            connection.request(request.method, request.path, request.body)
            reply = connection.getresponse()
            text = reply.read()
        # What the request leaves to the background counts too: its log, and prefetching.
        time.sleep(0.5)
    finally:
        answered.set()
        prober.join()
    if reply.status != request.status:
        raise SystemExit(f"{request.name}: got {reply.status} {text[:200]!r}")
    return 1000 * max(waits)


def _with_large_features(items: Sequence[dict[str, str]]) -> list[bytes]:
    features = {f"f{number}": "x" * 240 for number in range(255)}
    batches = (items[start : start + 100] for start in range(0, len(items), 100))
    return [_encoded({"items": [item | {"features": features} for item in batch]}) for batch in batches]


def _page(candidates: Sequence[object], channels: int) -> dict[str, object]:
    lists = {name: candidates[index::channels] for index, name in enumerate(_CHANNELS[:channels])}
    return {"channels": lists, "page_size": 100}


def _encoded(body: object) -> bytes:
    return json.dumps(body, separators=(",", ":")).encode()
