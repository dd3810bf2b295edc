"""The steps of a request, on a worker's state in this process and a real Redis."""

import asyncio
import json
import time

import numpy as np
import pytest

from mirec.bundle import load_bundle
from mirec.page import Candidates, Page, Removal
from mirec.redis.streams import Cursor
from mirec.settings import load_settings
from mirec.store.blocks import change_block
from mirec.store.bounds import change_bounds
from mirec.store.pages import PageStream
from service.items.cache import ItemCache
from service.metrics.worker import Stopwatch
from service.price_sync import PriceSync
from service.ranking.experiments import assign
from service.ranking.filtering import filter_candidates
from service.ranking.inputs import load_inputs
from service.ranking.pipeline import rank
from service.ranking.quote import Quote
from service.request.parser import parse_request
from service.state import WorkerState
from tests.support.calls import offered
from tests.support.paths import DEMO_BUNDLE

pytestmark = pytest.mark.anyio

EXPERIMENT = 'experiments.test = {control = "a", arms = {a = {}, b = {}}}\n'
CHANNELS = "channels = {products = {}, videos = {}}\n"


@pytest.fixture
async def start(valkey, write_settings, monkeypatch):
    monkeypatch.setenv("MIREC_REDIS_URL", valkey.url)
    workers = []

    def start_worker(feed):
        text = f'[serving]\nredis_deadline = "5s"\n[feeds.home]\n{feed}'
        workers.append(WorkerState(load_settings(write_settings(text))))
        return workers[-1], workers[-1].feeds["home"]

    yield start_worker
    for worker in workers:
        for redis in {worker.redis, worker.writing_redis, worker.ranking_redis}:
            await redis.aclose()


async def serve(worker, **body):
    page = await rank(worker, worker.feeds["home"], json.dumps(body).encode(), Stopwatch())
    page.record()
    return page.reply


async def parsed(worker, **body):
    settings = worker.configs["home"].settings
    text = json.dumps(body).encode()
    return await parse_request(text, settings, worker.settings.limits, worker.valid_features, now=time.time())


async def logged_pages(feed):
    assert await feed.page_outbox.send_now()
    return [page for page, _ in (await PageStream(feed.store, 0).read(Cursor())).pages]


async def test_each_candidate_that_is_filtered_out_carries_the_first_reason_that_applies(start):
    worker, feed = start('channels = {videos.max_views = 1, ads = {cost = "bid", max_total = 9}}')
    await serve(worker, channels={"videos": [{"id": "paged"}]}, session_id="s", user={"id": "u"})
    await serve(worker, channels={"videos": [{"id": "viewed"}]}, user={"id": "u"})
    await change_block(feed.store, "blocked", float("inf"), who="test")
    await feed.blocklist.refresh(feed.store)
    videos = [{"id": name} for name in ("blocked", "excluded", "paged", "viewed", "new")]
    ads = [{"id": "no bid"}, {"id": "bid", "features": {"bid": 1}}]
    channels = {"videos": videos, "ads": ads}
    request = await parsed(
        worker, channels=channels, session_id="s", user={"id": "u"}, exclude=["blocked", "excluded"]
    )
    config = worker.configs["home"]
    inputs = await load_inputs(worker, feed, config, request)
    first = [Removal.BLOCKED, Removal.EXCLUDED, Removal.IN_SESSION, Removal.VIEW_LIMIT]
    for is_contended, of_new in ((False, 0), (True, Removal.VIEWS_CONTENDED)):
        candidates = await filter_candidates(feed, config, request, inputs, is_contended=is_contended)
        assert list(candidates.removals) == [*first, of_new, Removal.UNKNOWN_COST, 0]
        assert candidates.open.tolist() == [not reason for reason in candidates.removals]


@pytest.mark.parametrize("fails", [False, True])
async def test_a_quote_that_has_paused_knows_of_the_pages_served_meanwhile(start, fails):
    worker, feed = start("channels = {products.max_share = 0.1, videos = {}}")
    request = await parsed(worker, channels={"products": offered("p", 1)})
    quote, other = (
        Quote(feed.allocator(), request, Candidates(np.zeros(1, int), np.ones(1, bool))) for _ in "ab"
    )
    before = quote.pricing.quotas[0].room[0]

    def long_work():
        asyncio.get_running_loop().call_soon(other.reserve, Page(1, [0], [1.0]), None)
        yield time.sleep(0.01)
        if fails:
            raise FloatingPointError

    await asyncio.gather(quote.in_slices(long_work()), return_exceptions=True)
    assert quote.pricing.quotas[0].room[0] < before


async def test_a_live_change_replaces_the_configuration_of_the_feed_and_its_arms(start):
    worker, feed = start(CHANNELS + EXPERIMENT)
    before = worker.configs["home"]
    await change_bounds(feed.store, before.settings, {"videos": {"max_share": 0.3}}, who="test")
    await PriceSync(worker, feed).read()
    assert [each.constraints[1].max_share for each in worker.configs["home"].with_arms] == [0.3] * 3
    assert [each.max_shares[1] for each in feed.allocators.values()] == [0.3] * 3
    assert [each.constraints[1].max_share for each in before.with_arms] == [1] * 3


async def test_an_incumbent_arm_keeps_the_features_of_candidates_and_of_the_history(start):
    arms = '{a.blend = "incumbent", b.blend = "incumbent"}'
    worker, _ = start(CHANNELS + f'experiments.test = {{control = "a", arms = {arms}}}')
    request = await parsed(
        worker,
        channels={"videos": offered("v", 1, n=1)},
        incumbent=[{"id": "p", "channel": "products"}],
        user={"history": ["h"], "history_features": {"h": {"n": 2}}},
    )
    request, _, _ = assign(request, worker.configs["home"])
    assert (request.candidate_ids, request.inline_features) == (["p", "v0"], {1: b'{"n": 1}', 2: b'{"n": 2}'})


@pytest.mark.parametrize("has_features", [True, False])
@pytest.mark.parametrize(
    ("needs", "is_kept"),
    [("", False), (EXPERIMENT, True), (f'model = "{DEMO_BUNDLE}"\n', True)],
    ids=range(3),
)
async def test_a_page_that_is_not_logged_whole_is_logged_briefly_if_its_actions_are_needed(
    start, needs, is_kept, has_features
):
    worker, feed = start(CHANNELS + needs + f"log_sample = {1e-12 if has_features else 1}")
    if "model" in needs:
        feed.model().item_cache = ItemCache(2**20, load_bundle(DEMO_BUNDLE))
    worker.circuit_breaker.healthy = has_features
    reply = await serve(worker, channels={"videos": offered("v", 1)}, user={"id": "u"})
    assert ("features_unavailable" not in reply.degraded) == has_features
    logged = [
        (page.request_id, page.brief_ids, page.channels, bool(page.receipt))
        for page in await logged_pages(feed)
    ]
    assert logged == [(reply.request_id, ["v0"], {}, True)] * is_kept


@pytest.mark.parametrize("history", [None, ["h"]])
async def test_a_whole_page_is_logged_with_its_receipt_and_whether_it_used_the_stored_history(start, history):
    worker, feed = start(CHANNELS + EXPERIMENT)
    await serve(worker, channels={"videos": offered("v", 2, n=1)}, user={"id": "u", "history": history})
    (page,) = await logged_pages(feed)
    assert (page.shown_ids(), page.brief_ids, page.history.ids) == (["v0", "v1"], [], history or [])
    assert page.receipt
    assert page.used_stored_history == (history is None)


async def test_nothing_is_logged_at_a_log_sample_of_zero(start):
    worker, feed = start(CHANNELS + EXPERIMENT + "log_sample = 0")
    await serve(worker, channels={"videos": offered("v", 1)})
    assert await logged_pages(feed) == []
