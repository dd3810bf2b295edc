"""Simulated people who ask for a page, scroll, click, and sometimes ask for the next."""

import asyncio
import time
from contextlib import suppress

import msgspec
import numpy as np

from mirec import AsyncClient, Event
from mirec.errors import MirecError
from simulator.world import World, events_of

# So that a stalled server does not pile visits up without end.
_MAX_AT_ONCE = 50


async def send_visitors(client: AsyncClient, feed: str, world: World, *, per_second: float) -> None:
    """Until cancelled."""
    rng = np.random.default_rng()
    visits: set[asyncio.Task[None]] = set()
    async with asyncio.TaskGroup() as group:
        while True:
            await asyncio.sleep(rng.exponential(1 / per_second))
            if len(visits) < _MAX_AT_ONCE:
                visit = group.create_task(_visit(client, feed, world, rng))
                visits.add(visit)
                visit.add_done_callback(visits.discard)


async def _visit(client: AsyncClient, feed: str, world: World, rng: np.random.Generator) -> None:
    session_id, user_id = rng.bytes(8).hex(), str(rng.choice(world.population.ids))
    earlier: list[str] = []
    # A person who meets an error just leaves.
    with suppress(MirecError):
        while True:
            request = world.request(rng, now=time.time(), user_id=user_id)
            request.session_id = session_id
            page = [item.id for item in (await client.rank(feed, request)).items]
            reactions = world.react(rng, request, page, earlier)
            await client.report(feed, msgspec.convert(events_of(request, reactions), list[Event]))
            if not reactions or not reactions[-1].seen:
                return
            earlier = page
