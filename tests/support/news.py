"""A news feed in which neighbours matter, by other fields and in other directions than in the simulator."""

import numpy as np

from mirec.logs.records import LoggedChannel, LoggedItems, LoggedPage, Shown
from tests.support.planted import raw

PAGE_SIZE = 8
CHANNELS = ("articles", "clips")
# The number of values of each field. `region` and `colour` have no effect.
FIELDS = {"outlet": 8, "story": 12, "layout": 3, "region": 5, "colour": 4}
# Log-odds gained when the item 1, 2 or 3 slots above has the same value. Layout matters at one distance only.
EFFECTS = {"outlet": (-1.0, -0.6, -0.3), "story": (0.8, 0.4, 0.0), "layout": (0.0, -0.5, 0.0)}

_rng = np.random.default_rng(7)
_VALUES = {name: _rng.integers(count, size=400) for name, count in FIELDS.items()}
_QUALITY = _rng.normal(-2, 0.5, 400)


def _features(item):
    return raw(**{name: f"{name}-{values[item]}" for name, values in _VALUES.items()})


def _logged(items):
    return [f"n{item}" for item in items], [_features(item) for item in items]


def click_probability(items, above):
    """Of each of `items`, in the slot below the items `above`."""
    log_odds = _QUALITY[items].copy()
    for name, effects in EFFECTS.items():
        for other, effect in zip(reversed(above), effects, strict=False):
            log_odds += effect * (_VALUES[name][items] == _VALUES[name][other])
    return 1 / (1 + np.exp(-log_odds))


def items_of(page):
    """The candidates' item numbers, and those of the previous page."""
    ids = [item for channel in page.channels.values() for item in channel.ids]
    return np.array([int(item[1:]) for item in ids]), [int(item[1:]) for item in page.earlier.ids]


def expected_clicks(page, slots):
    items, earlier = items_of(page)
    shown = items[slots].tolist()
    return sum(click_probability([item], earlier + shown[:slot])[0] for slot, item in enumerate(shown))


def greedy_truth(page):
    """The page of a greedy ranker that knows the truth."""
    items, earlier = items_of(page)
    slots = []
    for _ in range(PAGE_SIZE):
        probability = click_probability(items, earlier + items[slots].tolist())
        probability[slots] = 0
        slots.append(int(probability.argmax()))
    return slots


def news_pages(count, seed=0):
    """Pages of 30 candidates, ordered by a noisy upstream score. Every other one is a session's second."""
    rng = np.random.default_rng(seed)
    pages = []
    for number in range(count):
        previous = pages[-1] if number % 2 else None
        channels = {}
        for index, name in enumerate(CHANNELS):
            items = 200 * index + rng.choice(200, 15, replace=False)
            scores = 1 / (1 + np.exp(-_QUALITY[items] - rng.normal(0, 0.3, 15)))
            order = np.argsort(-scores)
            channels[name] = LoggedChannel(*_logged(items[order]), scores[order].tolist())
        page = LoggedPage(f"r{seed}-{number}", 1000 * number, channels, [], f"u{number // 2 % 300}")
        if previous:
            page.earlier = LoggedItems(*_logged([int(item[1:]) for item in previous.shown_ids()]))
            page.earlier_channels = [shown.channel for shown in previous.shown]
        items, above = items_of(page)
        jittered = np.log([s for channel in channels.values() for s in channel.scores]) + rng.normal(
            0, 0.4, 30
        )
        for candidate in np.argsort(-jittered)[:PAGE_SIZE].tolist():
            clicked = rng.random() < click_probability([items[candidate]], above)[0]
            actions = {"click": None} if clicked else {}
            page.shown.append(Shown(CHANNELS[candidate // 15], candidate % 15, seen=True, actions=actions))
            above.append(items[candidate])
        pages.append(page)
    return pages
