import numpy as np

from mirec.allocation.view_limits import VIEW, ViewLimits
from mirec.page import Candidates
from mirec.settings.channels import MAX_KEPT_VIEWS
from tests.support.feeds import feed_with

NOW = 1_800_000_000
HOUR = 3600
IDS = ["post", "promo", "ad"]
CANDIDATES = Candidates(np.array([0, 0, 1]), np.ones(3, bool), usage=np.array([[0], [1], [0]], np.float32))
LIMITS = ViewLimits(
    feed_with(
        {"posts": {}, "ads": {"max_views": 1, "max_views_period": "1h"}},
        groups={"promos": {"match": {"promo": True}, "max_views": 2}},
        max_views=3,
        max_views_period="7d",
    )
)


def reached(pages, *, hours_later=0, request_id="new"):
    views = np.zeros(0, VIEW)
    for page in pages:
        views = LIMITS.with_page(views, page, IDS, NOW)
    barred = LIMITS.reached(views, request_id, IDS, CANDIDATES, NOW + hours_later * HOUR)
    return [item for item, is_barred in zip(IDS, barred, strict=True) if is_barred]


def test_each_limit_holds_for_its_own_items_and_period():
    assert [reached("abc"[:pages]) for pages in range(4)] == [[], ["ad"], ["promo", "ad"], IDS]
    assert [reached("ab", hours_later=hours) for hours in (1, 24)] == [["promo"], []]
    assert [reached("abc", hours_later=hours) for hours in (167, 168)] == [IDS, []]


def test_a_retry_is_one_view_and_may_have_its_items_again():
    assert reached("aaa") == ["ad"]
    assert reached("a", request_id="a") == []


def test_a_record_drops_its_expired_views_and_is_bounded():
    views = LIMITS.with_page(np.zeros(0, VIEW), "old", IDS, NOW)
    assert len(LIMITS.with_page(views, "new", ["one"], NOW + 168 * HOUR)) == 1
    assert len(LIMITS.with_page(views, "new", list(map(str, range(5000))), NOW)) == MAX_KEPT_VIEWS
