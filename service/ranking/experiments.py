"""A request's part in an experiment: its arm, and the pages of fixed and incumbent arms."""

from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np

from mirec.errors import InvalidInputError
from mirec.experiments.assignment import Assignment
from mirec.page import Candidates, Page, PricesAndQuotas, Removal
from mirec.page.fixed import fixed_slots
from mirec.page.limits import PageLimits
from service.config import FeedConfig
from service.request.parser import ParsedRequest


def assign(request: ParsedRequest, feed: FeedConfig) -> tuple[ParsedRequest, FeedConfig, Assignment | None]:
    """Return the request as its arm takes it, the configuration that serves it, and its arm if it has one."""
    assigner = feed.assigner
    assignment = (
        assigner.assign(request.user_id, request.session_id, request.request_id) if assigner else None
    )
    if assignment is None:
        return request, feed, None
    arm = feed.arms[assignment.arm]
    if arm.blend != "incumbent":
        return request, arm, assignment
    # A shadow request with no incumbent page asks for mirec's.
    if request.shadow and request.incumbent is None:
        return request, feed, None
    return _with_incumbent_offered(request), arm, assignment


def _with_incumbent_offered(request: ParsedRequest) -> ParsedRequest:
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
    for index, sent in request.inline_features.items():
        if (in_history := index - len(request.candidate_ids)) >= 0:
            inline_features[len(ids) + in_history] = sent
    return replace(
        request,
        page_size=len(request.incumbent),
        channel_sizes=sizes,
        candidate_ids=ids,
        raw_scores=scores,
        scores=np.array(scores, float),
        inline_features=inline_features,
    )


def baseline_page(
    arm: FeedConfig, request: ParsedRequest, candidates: Candidates, pricing: PricesAndQuotas
) -> Page:
    """A page that no score, price, share or rule affects. Its utilities are the caller's scores, or 0.

    A fixed page keeps to the budgets. An incumbent page loses only its blocked items.
    """
    if arm.blend == "fixed":
        limits = PageLimits(candidates, PricesAndQuotas(pricing.prices, budgets=pricing.budgets))
        slots = fixed_slots(arm.fixed_pattern, candidates, request.page_size, limits)
    else:
        starts = list(accumulate(request.channel_sizes, initial=0))
        slots = [
            request.candidate_ids.index(item, starts[channel]) for item, channel in request.incumbent or ()
        ]
        if candidates.removals is not None:
            slots = [each for each in slots if candidates.removals[each] != Removal.BLOCKED]
    return Page(request.page_size, slots, [request.raw_scores[candidate] or 0.0 for candidate in slots])
