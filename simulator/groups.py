"""Twenty overlapping groups of the simulated catalogue, with floors, caps and budgets that all bind."""

from dataclasses import replace
from typing import Any

import numpy as np

from mirec.allocation.usage import UsageReader
from mirec.settings import FeedSettings
from mirec.wire.decoding import Features
from simulator.catalogue import Catalogue
from simulator.workload import Workload

# Floors ask for this multiple of what a group would have if pages were filled at random, and caps allow this.
_FLOOR_FACTOR = 1.5
_CAP_FACTOR = 0.6
# Where a group has both totals, its budget is this multiple of its floor.
_SOLD_ROOM = 1.02
# The fraction of the items that have each of these flags. They are independent of each other.
_FLAGS = {
    "new_seller": 0.08,
    "local": 0.15,
    "eco": 0.006,
    "charity": 0.004,
    "mature": 0.03,
    "reported": 0.008,
    "coupon": 0.06,
    "free_shipping": 0.2,
    "exclusive": 0.05,
}
_SPONSORS = {"acme": 0.008, "globex": 0.02}
# A coupon's worth and the cost of shipping are log-normal, with these medians and this deviation of the log.
_MEDIAN_COSTS = {"worth": 5, "shipping": 0.4}
_LOG_COST_SD = 0.7
_TOP_RATING = 4.3

# Each group's match, the bounds that it has, and its cost if any.
GROUPS: dict[str, tuple[dict[str, Any], str, str | None]] = {
    "fashion": ({"topic": "fashion"}, "min_share", None),
    "food": ({"tags": "food"}, "min_share", None),
    "family": ({"topic": ["pets", "home", "books"]}, "min_share", None),
    "games": ({"topic": "games"}, "max_share", None),
    "tech": ({"tags": "tech"}, "max_share", None),
    "top_rated": ({"top_rated": True}, "max_share", None),
    "newcomers": ({"new_seller": True}, "min_share", None),
    "local": ({"local": True}, "min_share", None),
    "local_newcomers": ({"local": True, "new_seller": True}, "min_share", None),
    "eco": ({"eco": True}, "min_share", None),
    "charity": ({"charity": True}, "min_share", None),
    "mature": ({"mature": True}, "max_share", None),
    "reported": ({"reported": True}, "max_share", None),
    "acme": ({"sponsor": "acme"}, "min_total", None),
    "globex": ({"sponsor": "globex"}, "min_total max_total", None),
    "exclusives": ({"exclusive": True}, "max_total", None),
    "coupons": ({"coupon": True}, "max_total", "worth"),
    "sport_coupons": ({"coupon": True, "tags": "sport"}, "min_total", "worth"),
    "free_shipping": ({"free_shipping": True}, "max_total", "shipping"),
    "local_shipping": ({"free_shipping": True, "local": True}, "max_share", None),
}


def item_features(catalogue: Catalogue, seed: int) -> list[Features]:
    """Return each item's usual features, with those that the groups ask about."""
    rng = np.random.default_rng([seed, len(GROUPS)])
    size = len(catalogue.ids)
    flags = {name: (rng.permutation(size) < fraction * size).tolist() for name, fraction in _FLAGS.items()}
    flags["top_rated"] = (catalogue.rating >= _TOP_RATING).tolist()
    sponsor = np.searchsorted(np.cumsum(list(_SPONSORS.values())) * size, rng.permutation(size), "right")
    sponsors = [*_SPONSORS, "none"]
    costs = {
        name: rng.lognormal(np.log(median), _LOG_COST_SD, size).round(2)
        for name, median in _MEDIAN_COSTS.items()
    }
    return [
        {
            **catalogue.features(item),
            **{name: True for name, has in flags.items() if has[item]},
            **{name: values.item(item) for name, values in costs.items()},
            "sponsor": sponsors[sponsor[item]],
        }
        for item in range(size)
    ]


def group_settings(usage_by_key: dict[str, float], exposures: float) -> dict[str, dict[str, Any]]:
    """Return the `groups` table, given a candidate's mean usage and the exposures in a window."""
    groups = {}
    for name, (match, bounds, cost) in GROUPS.items():
        mean = usage_by_key.get(f"{'cost' if cost else 'group'}:{name}", 0.0)
        values = {
            "min_share": _FLOOR_FACTOR * mean,
            "max_share": _CAP_FACTOR * mean,
            "min_total": _FLOOR_FACTOR * mean * exposures,
            "max_total": (_SOLD_ROOM * _FLOOR_FACTOR if "min_total" in bounds else _CAP_FACTOR)
            * mean
            * exposures,
        }
        groups[name] = {"match": match, "cost": cost} | {bound: values[bound] for bound in bounds.split()}
    return groups


def with_groups(workload: Workload, features: list[Features], exposures: float) -> Workload:
    """Give a workload the groups. exposures: those that a window is expected to have."""
    assert workload.items is not None

    def feed_with(usage_by_key: dict[str, float]) -> FeedSettings:
        values = workload.feed.model_dump(exclude_unset=True)
        return FeedSettings.model_validate(values | {"groups": group_settings(usage_by_key, exposures)})

    unbounded = feed_with({})
    item_usage = UsageReader(unbounded).read(features)
    offered = np.bincount(workload.items.ravel(), minlength=len(features)) / workload.items.size
    feed = feed_with(dict(zip(unbounded.usage_keys, (offered @ item_usage).tolist(), strict=True)))
    return replace(workload, feed=feed, item_usage=item_usage)
