"""The demo's simulated users, who ask for a page, scroll, click, and sometimes ask for the next."""

import asyncio
import time
from contextlib import suppress

import msgspec
import numpy as np

from mirec import AsyncClient, Event
from mirec.errors import MirecError
from simulator.world import World, events_of

# Limits the visits that pile up while the server is stalled.
_MAX_CONCURRENT_VISITS = 50


async def send_visits(client: AsyncClient, feed: str, world: World, *, per_second: float) -> None:
    """Start visits at random (Poisson) times, until cancelled."""
    rng = np.random.default_rng()
    visits: set[asyncio.Task[None]] = set()
    async with asyncio.TaskGroup() as group:
        while True:
            await asyncio.sleep(rng.exponential(1 / per_second))
            if len(visits) < _MAX_CONCURRENT_VISITS:
                visit = group.create_task(_visit(client, feed, world, rng))
                visits.add(visit)
                visit.add_done_callback(visits.discard)


async def _visit(client: AsyncClient, feed: str, world: World, rng: np.random.Generator) -> None:
    """One session: a user asks for more pages for as long as they scroll to the end of each."""
    session_id = rng.bytes(8).hex()
    user_id = str(rng.choice(world.population.ids))
    earlier: list[str] = []
    # A user who gets an error leaves.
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
