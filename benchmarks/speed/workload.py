"""The reference request and its variations, from the simulator."""

import secrets
from collections.abc import Callable
from functools import partial
from itertools import count, cycle
from pathlib import Path

import msgspec
import numpy as np

import mirec_cli
from benchmarks.speed.open_loop import Traffic
from loadtest.prebuilt_requests import Visit
from mirec.wire.rank import RankReply, RankRequest
from simulator.world import World

BUNDLE = Path(mirec_cli.__file__).parent / "demo" / "bundle"
CANDIDATES, BEHAVIOURS, SLOTS, STORED_ITEMS = 300, 50, 10, 100_000

_CANDIDATES_PREPARED = 600_000
_PAGES_A_SESSION = 3
_decode_reply = msgspec.json.Decoder(RankReply).decode


def reference_world() -> World:
    return World(items=STORED_ITEMS)


class Workload:
    def __init__(self, world: World) -> None:
        self.world = world
        self._rng = np.random.default_rng(0)
        self.reference = self.visits()

    def visits(
        self, *, candidates: int = CANDIDATES, inline: bool = False, history: int = BEHAVIOURS
    ) -> list[Visit]:
        requests = (
            self.world.request(self._rng, candidates=candidates, history=history, inline=inline)
            for _ in range(_CANDIDATES_PREPARED // candidates)
        )
        return [_visit(request) for request in requests]

    def traffic(
        self, visits: list[Visit], *, events: bool, edit: Callable[[int, bytes], bytes] | None = None
    ) -> Traffic:
        """Each run goes on where the last stopped. Request ids are new, or the events would be repeats."""
        upcoming = cycle(visits)

        def request(number: int) -> tuple[bytes, Callable[[bytes], bytes] | None]:
            visit = next(upcoming)
            body = visit.body(secrets.token_hex(12))
            return edit(number, body) if edit else body, partial(self._events, visit) if events else None

        return request

    def _events(self, visit: Visit, reply: bytes) -> bytes:
        return visit.events_body(self.world, self._rng, _decode_reply(reply))


def unknown_ids(_: int, body: bytes) -> bytes:
    """Candidates that are not in the store, as popular or rare as those that are."""
    head, marker, rest = body.partition(b',"user":')
    return head.replace(b'{"id":"', b'{"id":"x') + marker + rest


def ever_new_ids() -> Callable[[int, bytes], bytes]:
    numbers = count()
    return lambda _, body: unknown_ids(0, body).replace(b'{"id":"x', b'{"id":"%d' % next(numbers))


def in_sessions() -> Callable[[int, bytes], bytes]:
    """Fifty sessions at a time, each of three pages."""
    numbers = count()

    def edit(_: int, body: bytes) -> bytes:
        number = next(numbers)
        return b'{"session_id":"%d-%d",%b' % (number // (50 * _PAGES_A_SESSION), number % 50, body[1:])

    return edit


def _visit(request: RankRequest) -> Visit:
    request.request_id = None
    encoded = msgspec.json.encode(request)
    # Reacting to a page needs only the user, and the candidates would take gigabytes.
    return Visit(msgspec.structs.replace(request, channels={}), encoded)
