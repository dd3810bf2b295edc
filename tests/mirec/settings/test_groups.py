import math

import pytest

from mirec.errors import SettingsError
from mirec.settings import load_settings

FEED = """
[feeds.home]
channels = {products = {}, ads = {max_share = 0.1, cost = "bid", max_total = 90}}
groups.shoes = {match = {tags = ["shoes", "boots"]}, max_share = 0.2, max_total = 500}
"""
EXPERIMENT = 'experiments.x.control = "a"\nexperiments.x.arms.a.'


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("groups.g = {}", "feeds.home.groups.g.match"),
        ("groups.g.match = {}", "feeds.home.groups.g.match"),
        ("groups.g.match.seller = []", "groups.g.match: seller must be"),
        ('groups.g.match.seller = " "', "groups.g.match: seller must be"),
        ("groups.g.match.price = {above = 5}", "groups.g.match: price must be"),
        ("groups.g.match.price = nan", "groups.g.match"),
        ("groups.g = {match.a = 1, min_gap = 1}", "groups.g.min_gap: unknown setting"),
        ("groups.g = {match.a = 1, max_total = -1}", "groups.g.max_total"),
        ("groups.g = {match.a = 1, max_views = 0}", "groups.g.max_views"),
        (
            "groups.g = {match.a = 1, min_share = 0.3, max_share = 0.2}",
            "groups.g.min_share (0.3) is above its",
        ),
        ("groups.g = {match.a = 1, min_total = 9, max_total = 8}", "groups.g.min_total (9) is above its"),
        ("groups.g = {match.a = 1, min_total = 9, max_share = 0}", "above its max_share of 0"),
        ("groups.g = {match.a = 1, min_share = 0.1, max_total = 0}", "above its max_total of 0"),
        ('groups.g = {match = {tags = "boots", a = 1}, min_share = 0.3}', "every item of g is in shoes"),
        ('groups.g = {match.tags = "boots", min_total = 501}', "above groups.shoes.max_total"),
        ("groups.ads.match.a = 1", "groups.ads has the name of a channel"),
        ("\n".join(f"groups.{number}.match.a = 1" for number in range(64)), "takes at most 64"),
        (EXPERIMENT + "groups.hats = {}", "arms.a.groups has 'hats'"),
        (EXPERIMENT + "groups.shoes.min_share = 0.5", "arms.a: groups.shoes.min_share"),
        (EXPERIMENT + 'channels.ads.cost = "fee"', "channels.ads.cost is the same in every arm"),
    ],
)
def test_a_bad_group_is_refused_with_its_key(write_settings, more, words):
    with pytest.raises(SettingsError) as refused:
        load_settings(write_settings(FEED + more), environ={})
    assert words in str(refused.value)


def test_a_total_bounds_the_cost_if_there_is_one_and_else_the_exposures(write_settings):
    more = 'groups.g = {match.tags = ["boots", "hats"], min_share = 0.3}'
    feed = load_settings(write_settings(FEED + more), environ={}).feeds["home"]

    changed = feed.with_bounds({"ads": {"max_total": 70}, "g": {"min_total": 5}})

    assert [(each.key, *each[2:]) for each in changed.constraints] == [
        ("channel:products", 0, 1, 0, math.inf),
        ("channel:ads", 0, 0.1, 0, math.inf),
        ("group:shoes", 0, 0.2, 0, 500),
        ("group:g", 0.3, 1, 5, math.inf),
        ("cost:ads", 0, 1, 0, 70),
    ]
