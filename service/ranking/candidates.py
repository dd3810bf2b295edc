"""Builds a request's candidate arrays, and rules out those that may not be on its page."""

import math
import time
from itertools import chain

import numpy as np

from mirec.page import Candidates
from service.http.time_slices import in_slices
from service.ranking.inputs import RankInputs
from service.ranking.request import ParsedRequest
from service.state import FeedState


async def build_candidates(feed: FeedState, request: ParsedRequest, inputs: RankInputs) -> Candidates:
    """Rule out items that are blocked, excluded, already in the session, or seen too often by the user."""
    ids = request.candidate_ids
    distinct_ids = set(ids)
    is_open = np.ones(len(ids), dtype=bool)
    excluded_ids = feed.blocklist.among(distinct_ids) | distinct_ids.intersection(
        chain(request.exclude, *(page.ids for page in inputs.session_pages))
    )
    if excluded_ids:
        is_open[[index for index, item_id in enumerate(ids) if item_id in excluded_ids]] = False
    # Candidates that are the same item get the same index. None means that all the items differ.
    item_indices = None
    if len(distinct_ids) < len(ids):
        index_by_id = {item_id: index for index, item_id in enumerate(ids)}
        item_indices = np.array([index_by_id[item_id] for item_id in ids])
    channel = np.arange(len(request.channel_sizes)).repeat(request.channel_sizes)
    candidates = Candidates(channel, is_open, item_indices)
    await _add_usage(feed, request, inputs, candidates)
    if record := inputs.views:
        limits = feed.view_limits
        if record.is_contended:
            is_open &= ~limits.covered(candidates)
        else:
            is_open &= ~limits.reached(record.views, request.request_id, ids, candidates, time.time())
    return candidates


async def _add_usage(
    feed: FeedState, request: ParsedRequest, inputs: RankInputs, candidates: Candidates
) -> None:
    """Look up the candidates' groups and costs. One whose cost is unknown cannot be paid from a budget."""
    if feed.usage is None:
        return
    candidates.usage, steps = feed.usage.find(inputs.items.features[: len(request.candidate_ids)])
    if steps:
        await in_slices(steps)
    unknown = feed.usage.reader.settle_costs(candidates.usage, request.channel_sizes)
    if unknown is not None:
        has_budget = [each.max_total < math.inf for each in feed.constraints[-unknown.shape[1] :]]
        candidates.open &= ~(unknown & has_budget).any(axis=1)
        feed.metrics.unknown_costs.inc(int(unknown.sum()))
