"""Rank requests built before a load test starts, so that building them is not timed."""

import time
from dataclasses import dataclass

import msgspec
import numpy as np
from msgspec.structs import replace

from loadtest.plan import LoadPlan
from mirec.wire.rank import Candidate, RankReply, RankRequest
from simulator.world import World, events_of

# Limits on the pool of prebuilt requests, which the test cycles through.
_MAX_TOTAL_CANDIDATES = 100_000
_MAX_REQUESTS = 1000
# Histories are shared by all feeds, so a real user with a simulated one's id must gain no click.
_USER_PREFIX = "loadtest-"


@dataclass
class PrebuiltRequest:
    """A rank request that is already encoded, and can be sent many times with different request ids."""

    request: RankRequest
    # The request's JSON, with no request id.
    encoded: bytes

    def body(self, request_id: str) -> bytes:
        """Return the JSON body with the request id spliced in."""
        return b'{"request_id":"%b",%b' % (request_id.encode(), self.encoded[1:])

    def events_body(self, world: World, rng: np.random.Generator, reply: RankReply) -> bytes:
        """Simulate the user's reactions to the reply, and return the JSON body that reports them."""
        events = events_of(self.request, world.react(rng, self.request, [item.id for item in reply.items]))
        # Take channels from the reply, since the feed's may differ from the simulator's.
        channel_of: dict[object, str] = {item.id: item.channel for item in reply.items}
        for event in events:
            event |= {"request_id": reply.request_id, "channel": channel_of[event["item_id"]]}
            event["user_id"] = f"{_USER_PREFIX}{event['user_id']}"
        return msgspec.json.encode({"events": events})


def prebuild_requests(world: World, plan: LoadPlan) -> list[PrebuiltRequest]:
    rng = np.random.default_rng(0)
    prebuilt = []
    for _ in range(min(max(_MAX_TOTAL_CANDIDATES // plan.candidates, 1), _MAX_REQUESTS)):
        request = world.request(rng, candidates=plan.candidates, now=time.time(), history=50)
        request.request_id = None
        request.shadow = not plan.whole_path
        if plan.channels and set(plan.channels) != set(world.channels):
            request.channels = _spread_over_channels(request, plan.channels)
        user = request.user and replace(request.user, id=f"{_USER_PREFIX}{request.user.id}")
        sent = replace(request, user=user) if plan.whole_path else request
        prebuilt.append(PrebuiltRequest(request, msgspec.json.encode(sent)))
    return prebuilt


def _spread_over_channels(request: RankRequest, channels: list[str]) -> dict[str, list[Candidate] | None]:
    """Spread the request's candidates evenly over a feed whose channels are not the simulator's."""
    candidates = [candidate for offered in request.channels.values() for candidate in offered or []]
    candidates.sort(key=lambda candidate: candidate.score or 0, reverse=True)
    return {name: candidates[index :: len(channels)] for index, name in enumerate(channels)}
