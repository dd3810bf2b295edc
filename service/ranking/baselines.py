"""The pages of an experiment's fixed and incumbent arms, which no score, price, share or rule affects."""

from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np

from mirec.errors import InvalidInputError
from mirec.page import Candidates, Page, PricesAndQuotas
from mirec.page.fixed import fixed_slots
from mirec.page.limits import PageLimits
from service.ranking.request import ParsedRequest
from service.state import FeedState


def with_incumbent_offered(request: ParsedRequest) -> ParsedRequest:
    """The request, with the incumbent's items added to the end of any list that lacks them.

    A page is counted and logged by its candidates, and the caller's own blender may have had others.
    """
    if request.incumbent is None:
        raise InvalidInputError("is required, since this user is in an incumbent arm", field="incumbent")
    ids: list[str] = []
    scores: list[float | None] = []
    sizes = []
    inline_features = {}
    for channel, (start, stop) in enumerate(pairwise(accumulate(request.channel_sizes, initial=0))):
        offered = request.candidate_ids[start:stop]
        added = [item for item, placed in request.incumbent if placed == channel and item not in offered]
        for index in range(start, stop) if request.inline_features else ():
            if index in request.inline_features:
                inline_features[index + len(ids) - start] = request.inline_features[index]
        ids += offered + added
        scores += request.raw_scores[start:stop] + [None] * len(added)
        sizes.append(len(offered) + len(added))
    return replace(
        request,
        page_size=len(request.incumbent),
        channel_sizes=sizes,
        candidate_ids=ids,
        raw_scores=scores,
        scores=np.array(scores, float),
        inline_features=inline_features,
    )


def baseline_page(feed: FeedState, request: ParsedRequest, candidates: Candidates, now: float) -> Page:
    """The arm's page. Its items' utilities are the caller's own scores, or 0.

    A fixed page keeps to the budgets. An incumbent page loses only its blocked items.
    """
    if feed.blend == "fixed":
        _, budgets = feed.allocator.limits(request.page_size, now, candidates.usage)
        limits = PageLimits(candidates, PricesAndQuotas(np.zeros(len(feed.constraints)), budgets=budgets))
        slots = fixed_slots(feed.fixed_pattern, candidates, request.page_size, limits)
    else:
        starts = list(accumulate(request.channel_sizes, initial=0))
        incumbent = dict(request.incumbent or ())
        blocked = feed.blocklist.among(incumbent)
        slots = [
            request.candidate_ids.index(item, starts[channel])
            for item, channel in incumbent.items()
            if item not in blocked
        ]
    return Page(request.page_size, slots, [request.raw_scores[candidate] or 0.0 for candidate in slots])
