"""A filled page as the caller sees it."""

from collections.abc import Sequence

from mirec.arrays import Ints
from mirec.page import Page
from mirec.wire.rank import Explanation, RankedItem, RunnerUp


def ranked_items(page: Page, ids: Sequence[str], channel: Ints, names: Sequence[str]) -> list[RankedItem]:
    """ids, channel: [candidates]. names: [channels]."""
    items = [
        RankedItem(ids[candidate], names[channel[candidate]], position, utility)
        for position, (candidate, utility) in enumerate(zip(page.slots, page.utility, strict=True))
    ]
    for item, why in zip(items, page.explanations, strict=False):
        item.explain = Explanation(why.pointwise, item.score, why.p_seen, why.price, why.slot_score, None)
        if second := why.runner_up:
            item.explain.runner_up = RunnerUp(
                ids[second.index],
                names[channel[second.index]],
                second.score,
                second.slot_score,
                second.reason,
            )
    return items
