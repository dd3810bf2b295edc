import json
import random

import msgspec
import pytest

from ingest.importers.metarank import import_metarank
from ingest.readers.options import ReadOptions
from mirec.errors import InvalidInputError
from mirec.logs.reading import read_pages
from tests.support.logged import item_features, outcomes

START = 1_700_000_000


def event(kind, second, fields=None, **rest):
    listed = [{"name": name, "value": value} for name, value in (fields or {}).items()]
    return {"event": kind, "timestamp": str((START + second) * 1000), "fields": listed, **rest}


def ranking(name, second, *items, **fields):
    return event("ranking", second, fields, id=name, user="ann", items=[{"id": item} for item in items])


def click(name, second, item, kind="click", **fields):
    return event("interaction", second, fields, ranking=name, item=item, type=kind)


EVENTS = [
    event("item", 0, {"genres": ["drama", "war"], "votes": 1, "sale": True}, item=1),
    event("item", 0, {"genres": "comedy"}, item="2"),
    event("item", 15, {"votes": 9, "sale": None}, item="1"),
    event("user", 0, {"age": 31}, user="ann"),
    ranking("r1", 10, "2", "1", "unknown", query="rain"),
    click("r1", 9, "1"),
    click("r1", 20, "2"),
    click("r1", 21, "2", "purchase", value=4.5),
    click("gone", 5, "2"),
    ranking("r2", 20, "1"),
    ranking("r3", 30, "1"),
]


def run(folder, events):
    folder.mkdir(exist_ok=True)
    (folder / "events.jsonl").write_text("".join(json.dumps(record) + "\n" for record in events))
    summary = import_metarank([folder / "events.jsonl"], "genres", folder / "logs", options=ReadOptions())
    return list(read_pages(folder / "logs")), summary


def test_a_page_has_its_clicks_and_only_what_was_known_before_it(tmp_path):
    (first, second, third), summary = run(tmp_path, EVENTS)
    assert [slot.channel for slot in first.shown] == ["comedy", "drama", "other"]
    assert outcomes(first) == {
        "2": (None, {"click": None, "purchase": 4.5}),
        "1": (None, {"click": None}),
        "unknown": (None, {}),
    }
    assert msgspec.json.decode(first.context) == {"query": "rain"}
    assert msgspec.json.decode(first.user_features) == {"age": 31}
    # The click on 1 is dated before its own page, and the click on 2 at exactly the second page's time.
    assert [page.history.ids for page in (first, second, third)] == [[], ["1"], ["1", "2"]]
    assert item_features(first)["1"] == {"genres": ["drama", "war"], "votes": 1, "sale": True}
    assert item_features(second)["1"] == {"genres": ["drama", "war"], "votes": 9}
    assert any(note.startswith("1 interactions belong to no page") for note in summary.notes)


def test_order_and_repeats_change_nothing(tmp_path):
    mixed = random.Random(0).sample(EVENTS * 2, len(EVENTS) * 2)
    pages, summary = run(tmp_path / "mixed", mixed)
    assert pages == run(tmp_path / "clean", EVENTS)[0]
    assert summary.files[0].dropped == {"repeated": len(EVENTS)}


@pytest.mark.parametrize(("relevancies", "scores"), [((0, 0), []), ((0.5, "2"), [0.5, 2])])
def test_relevancy_is_the_upstream_score_unless_it_never_varies(tmp_path, relevancies, scores):
    items = [{"id": n, "fields": [{"name": "relevancy", "value": r}]} for n, r in enumerate(relevancies)]
    (page,), _ = run(
        tmp_path, [event("item", 0, {"genres": "other"}, item=0), event("ranking", 0, id="r", items=items)]
    )
    assert page.channels["other"].scores == scores
    assert item_features(page) == {"0": {"genres": "other"}, "1": {}}


def test_impressions_say_what_was_seen(tmp_path):
    (page,), _ = run(tmp_path, [EVENTS[0], ranking("r", 0, "1", "2"), click("r", 1, "1", "impression")])
    assert outcomes(page) == {"1": (True, {}), "2": (False, {})}


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"event": "rating"}, "'rating' is not an `event`"),
        ({**ranking("r", 0, "1"), "timestamp": None}, "'timestamp' is missing"),
        ({**ranking("r", 0), "items": "1,2"}, r"\$\.items"),
        (click("r", 0, "1", value="12 kg"), "'12 kg' is not a number"),
        (event("item", 0, {"grid": [[1]]}, item=1), "has objects or lists in it"),
        (event("item", START, {"votes": 1}, item=1), "an implausible time"),
        (ranking("r", -START, "1"), "an implausible time"),
        (7, "is not a JSON object"),
    ],
)
def test_a_bad_event_is_named_by_its_line(tmp_path, bad, message):
    with pytest.raises(InvalidInputError, match=rf"events\.jsonl, line 2: .*{message}"):
        run(tmp_path, [EVENTS[0], bad])


def test_an_interaction_with_no_ranking_belongs_to_the_latest_that_showed_its_item(tmp_path):
    events = [*EVENTS[:5], ranking("r2", 20, "1"), click(None, 25, "1") | {"user": "ann"}]
    pages, _ = run(tmp_path, events)
    assert [outcomes(page)["1"][1] for page in pages] == [{}, {"click": None}]


def test_an_object_in_a_field_gives_a_feature_for_each_key(tmp_path):
    (page,), _ = run(
        tmp_path, [event("item", 0, {"genres": "ad", "size": {"width": 2}}, item=1), ranking("r", 1, "1")]
    )
    assert item_features(page) == {"1": {"genres": "ad", "size.width": 2}}


@pytest.mark.parametrize(
    ("events", "message"),
    [
        (
            [*EVENTS, *(click(f"lost{n}", 5, "1") for n in range(4))],
            "5 of the 7 'click' actions belong to no",
        ),
        ([*EVENTS[:5], click("r1", 11, "7")], "1 of the 1 actions belong to no item shown"),
        ([event("item", 0, {"genre": "ad"}, item=1), EVENTS[4]], "--channel: .* 'genres'.* are 'genre'"),
        ([*EVENTS, click("r1", 0, "1") | {"timestamp": "2023-11-14 23:13:30"}], "has no zone.*--timezone"),
        ([*EVENTS, ranking("r1", 40, "2") | {"user": "bob"}], "'r1' is also the id of another user's"),
    ],
    ids=["rankings", "items", "channel", "zones", "shared id"],
)
def test_a_result_that_would_be_wrong_is_not_written(tmp_path, events, message):
    with pytest.raises(InvalidInputError, match=message):
        run(tmp_path, events)
    assert [path.name for path in tmp_path.iterdir()] == ["events.jsonl"]


def test_ranklens_has_the_pages_that_its_notes_count(tmp_path, datasets):
    source = datasets / "ranklens" / "test.jsonl.gz"
    summary = import_metarank([source], "genres", tmp_path / "logs", options=ReadOptions())
    assert (summary.pages, summary.shown) == (1814, 1814 * 24)
    assert summary.notes[0].startswith("8 of ")
