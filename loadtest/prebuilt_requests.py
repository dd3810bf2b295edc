"""Requests made ahead of a load test, so that making them is no part of what is timed."""

import time
from dataclasses import dataclass

import msgspec
import numpy as np

from loadtest.plan import LoadPlan
from mirec.wire.rank import Candidate, RankReply, RankRequest
from simulator.world import World, events_of

_MAX_CANDIDATES_PREPARED = 100_000


@dataclass
class Visit:
    request: RankRequest
    # The request's JSON, with no request id.
    encoded: bytes

    def body(self, request_id: str) -> bytes:
        return b'{"request_id":"%b",%b' % (request_id.encode(), self.encoded[1:])

    def events_body(self, world: World, rng: np.random.Generator, reply: RankReply) -> bytes:
        events = events_of(self.request, world.react(rng, self.request, [item.id for item in reply.items]))
        channel_of: dict[object, str] = {item.id: item.channel for item in reply.items}
        for event in events:
            event |= {"request_id": reply.request_id, "channel": channel_of[event["item_id"]]}
        return msgspec.json.encode({"events": events})


def prepared_visits(world: World, plan: LoadPlan) -> list[Visit]:
    rng = np.random.default_rng(0)
    visits = []
    for _ in range(min(max(_MAX_CANDIDATES_PREPARED // plan.candidates, 1), 1000)):
        request = world.request(rng, candidates=plan.candidates, now=time.time(), history=50)
        request.request_id = None
        if plan.channels and set(plan.channels) != set(world.channels):
            request.channels = _dealt(request, plan.channels)
        visits.append(Visit(request, msgspec.json.encode(request)))
    return visits


def _dealt(request: RankRequest, channels: list[str]) -> dict[str, list[Candidate] | None]:
    """The same candidates, spread evenly over a feed whose channels are not the simulator's."""
    candidates = [candidate for offered in request.channels.values() for candidate in offered or []]
    candidates.sort(key=lambda candidate: candidate.score or 0, reverse=True)
    return {name: candidates[index :: len(channels)] for index, name in enumerate(channels)}
