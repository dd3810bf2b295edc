"""`mirec evaluate --live`, on logs whose clicks depend on item ids that the bundle has never seen."""

import random

import pytest

from mirec.logs.records import LoggedChannel, LoggedPage, Shown
from tests.support.paths import FROZEN_V1
from tests.support.planted import raw
from tests.support.shop import invoke, logs_of

BUNDLE = FROZEN_V1 / "bundle"
FIGURES = ("auc", "log_loss", "ndcg_at_10", "predicted_over_observed")


def page_of(number, seconds, *, seen=True, has_positions=True):
    """Six items in a random order for a new user, who clicks the two best if they are seen."""
    items = random.Random(number).sample(["best-0", "best-1", "dull-0", "dull-1", "dull-2", "dull-3"], 6)
    shown = [
        Shown("goods", rank, seen, {"click": None, "unknown": None} if seen and "best" in item else {})
        for rank, item in enumerate(items)
    ]
    channels = {"goods": LoggedChannel(items, [raw()] * 6)}
    return LoggedPage(
        f"r{number}", 1000 * seconds, channels, shown, f"new-{number}", has_positions=has_positions
    )


def live_report(folder, pages):
    return invoke("evaluate", BUNDLE, logs_of(folder, pages), "--live", "--json").json


@pytest.mark.parametrize("has_positions", [True, False])
def test_live_figures_stand_beside_those_of_the_bundle_alone(tmp_path, has_positions):
    report = live_report(tmp_path, [page_of(n, 60 * n, has_positions=has_positions) for n in range(60)])
    frozen = report["frozen"]
    assert frozen == invoke("evaluate", BUNDLE, tmp_path, "--json").json
    assert frozen["auc"] < 0.7 < 0.9 < report["auc"]
    assert report["log_loss"] < frozen["log_loss"]
    assert report["ndcg_at_10"] > frozen["ndcg_at_10"]
    printed = invoke("evaluate", BUNDLE, tmp_path, "--live").stdout
    assert f"Bundle alone    AUC {frozen['auc']:.4f}" in printed
    assert f"Learning live   AUC {report['auc']:.4f}" in printed


@pytest.mark.parametrize(
    "pages",
    [
        pytest.param([page_of(n, n) for n in range(60)], id="within a minute"),
        pytest.param([*(page_of(n, 60 * n, seen=False) for n in range(20)), page_of(20, 9000)], id="unseen"),
    ],
)
def test_nothing_is_learned_from_a_page_itself_from_the_last_minute_or_from_unseen_items(tmp_path, pages):
    report = live_report(tmp_path, pages)
    assert [report[name] for name in FIGURES] == [report["frozen"][name] for name in FIGURES]
