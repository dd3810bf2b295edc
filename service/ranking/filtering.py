"""The filter step: builds a request's candidate arrays, and removes those that may not be on its page."""

import math

import numpy as np

from mirec.page import Candidates, Removal
from service.config import FeedConfig
from service.http.time_slices import in_slices
from service.ranking.feature_values import FeatureValues
from service.ranking.inputs import RankInputs
from service.request.parser import ParsedRequest
from service.resources import FeedResources


async def filter_candidates(
    feed: FeedResources, config: FeedConfig, request: ParsedRequest, inputs: RankInputs, *, is_contended: bool
) -> Candidates:
    """Each candidate that is removed gets the first `Removal` that applies to it.

    is_contended: whether the user's other requests have kept changing their record of views.
    """
    ids = request.candidate_ids
    features = inputs.items.features[: len(ids)] if feed.usage or config.rules.max_repeats else []
    channel = np.arange(len(request.channel_sizes)).repeat(request.channel_sizes)
    candidates = Candidates(channel, np.ones(len(ids), bool))
    distinct_ids = set(ids)
    if len(distinct_ids) < len(ids):
        index_by_id = {item_id: index for index, item_id in enumerate(ids)}
        candidates.item = np.array([index_by_id[item_id] for item_id in ids])
    in_session = [item_id for page in inputs.session_pages for item_id in page.ids]
    for reason, removed_ids in (
        (Removal.BLOCKED, feed.blocklist.among(distinct_ids)),
        (Removal.EXCLUDED, distinct_ids.intersection(request.exclude)),
        (Removal.IN_SESSION, distinct_ids.intersection(in_session)),
    ):
        if removed_ids:
            candidates.remove([index for index, item_id in enumerate(ids) if item_id in removed_ids], reason)
    if feed.usage:
        candidates.usage, steps = feed.usage.find(features)
        if steps:
            await in_slices(steps)
        if (unknown := feed.usage.reader.settle_costs(candidates.usage, request.channel_sizes)) is not None:
            has_budget = [each.max_total < math.inf for each in config.constraints[-unknown.shape[1] :]]
            candidates.remove((unknown & has_budget).nonzero()[0].tolist(), Removal.UNKNOWN_COST)
            feed.metrics.unknown_costs.inc(int(unknown.sum()))
    if inputs.views:
        inputs.views.filter(config.view_limits, request, candidates, is_contended=is_contended)
    if config.rules.max_repeats and config.blend == "mirec":
        candidates.values_of = values = FeatureValues(config.rules.max_repeats, features)
        await in_slices(values.read_ahead())
    return candidates
