"""The worked page of docs/concepts.md, checked against the real page loop."""

import re
from dataclasses import dataclass

import numpy as np
import pytest

from mirec.page import Candidates, PageRules, PricesAndQuotas, fill_page
from tests.support.paths import ROOT


def table(first_heading):
    """The rows, as dicts by column heading, of the table whose first column has this heading."""
    text = (ROOT / "docs" / "concepts.md").read_text()
    block = re.search(rf"(?<=\n\n)\| {first_heading} \|.*\n(?:\|.*\n)+", text)[0]
    headings, _, *rows = (line.strip("| ").split(" | ") for line in block.splitlines())
    return [dict(zip(headings, row, strict=True)) for row in rows]


def number(text):
    return float(text.replace("−", "-"))


CANDIDATES = {row["Candidate"]: row for row in table("Candidate")}
SLOTS = table("Slot")
PAGES = {row["Page"]: row for row in table("Page")}
CHANNELS = list(dict.fromkeys(row["Channel"] for row in CANDIDATES.values()))
PRICES = {row["Channel"]: number(row["Price"]) for row in CANDIDATES.values()}
P_SEEN = [number(row["P(seen)"]) for row in SLOTS]


@dataclass
class ExampleScorer:
    """Fixed utilities, and a P(seen) that depends only on the slot."""

    pointwise: np.ndarray

    def score(self, slot):
        return self.pointwise, np.full(len(self.pointwise), P_SEEN[slot])

    def place(self, candidate):
        pass


def fill(prices):
    """The ids on the page that `fill_page` gives at these prices, and the page itself."""
    rows = CANDIDATES.values()
    page = fill_page(
        ExampleScorer(np.array([number(row["Utility"]) for row in rows])),
        Candidates(np.array([CHANNELS.index(row["Channel"]) for row in rows]), np.ones(len(rows), bool)),
        PricesAndQuotas(np.array([prices[channel] for channel in CHANNELS])),
        PageRules(),
        page_size=len(SLOTS),
        explain=True,
    )
    return [list(CANDIDATES)[index] for index in page.slots], page


def test_each_candidate_is_charged_its_channels_price():
    for row in CANDIDATES.values():
        assert number(row["Price"]) == PRICES[row["Channel"]]
        assert number(row["Utility − price"]) == pytest.approx(number(row["Utility"]) - number(row["Price"]))


def test_each_slot_shows_the_arithmetic_and_the_winner_of_the_page_loop():
    ids, page = fill(PRICES)
    assert ids == [row["Winner"] for row in SLOTS]
    priced = {item: number(row["Utility − price"]) for item, row in CANDIDATES.items()}
    for slot, row in enumerate(SLOTS):
        remaining = [item for item in CANDIDATES if item not in ids[:slot]]
        scores = {}
        for channel in CHANNELS:
            best = max((item for item in remaining if CANDIDATES[item]["Channel"] == channel), key=priced.get)
            scores[best] = P_SEEN[slot] * priced[best]
            assert row[channel] == f"{best}: {P_SEEN[slot]:.1f} × {priced[best]:.2f} = {scores[best]:.3f}"
        assert page.explanations[slot].slot_score == pytest.approx(scores[row["Winner"]])


@pytest.mark.parametrize(
    ("name", "prices"), [("With prices", PRICES), ("Without prices", dict.fromkeys(CHANNELS, 0.0))]
)
def test_the_page_loop_gives_the_documented_page_and_clicks(name, prices):
    ids, page = fill(prices)
    clicks = np.multiply(P_SEEN, page.utility)
    terms = " + ".join(f"{term:.3f}" for term in clicks)
    assert PAGES[name]["Items"] == ", ".join(ids)
    assert PAGES[name]["Expected clicks"] == f"{terms} = {clicks.sum():.3f}"
