"""Logs whose rows are events or whole pages, or whose actions are times, ratings or in another file."""

import json
from datetime import datetime

import polars as pl
import pytest

from tests.ingest.importers.commands import advised, imported, refusal, write

pytestmark = pytest.mark.usefixtures("in_tmp_path")

T = 1_700_000_000
WHO = "--user who --item what --time at"
EVENTS = f"""\
req,who,what,at,type,paid
q1,ann,a,{T},impression,
q1,ann,b,{T},impression,
q1,ann,b,{T + 5},Click,
q1,ann,b,{T + 50},purchase,12.5
q2,ann,b,{T + 20},impression,
q2,ann,c,{T + 20},impression,
q3,bob,a,{T + 30},impression,
q3,bob,a,{T + 31},Click,
"""
SHOWN = f"""\
req,who,what,at
q1,ann,a,{T}
q1,ann,b,{T}
q2,ann,b,{T + 20}
q2,ann,c,{T + 20}
q3,bob,a,{T + 30}
"""
CLICKS = ["a b*", "b c", "a*"]


@pytest.mark.parametrize("skip", ["", "--skip-bad-rows"])
def test_a_label_on_a_column_of_types_is_told_the_flag_that_reads_it(skip):
    write("log.csv", EVENTS)
    flags = f"log.csv {WHO} --request req --label click=type {skip}"
    message = refusal(flags)
    assert "--skip-bad-rows" not in message
    assert "--event type" in message
    result = imported(f"{flags} --event type")
    assert result.clicks == CLICKS
    assert result.totals == (3, 5, 2, {"click": 2, "purchase": 1})
    assert [page.history.ids for page in result.pages] == [[], ["b"], []]


def test_events_with_no_label_are_told_the_flag_and_a_label_gives_a_type_its_value():
    write("log.csv", EVENTS)
    flags = f"log.csv {WHO} --request req"
    assert "use --event COL" in refusal(flags)
    result = imported(f"{flags} --event type --label purchase=paid")
    assert result.actions[0] == {"a": {}, "b": {"click": None, "purchase": 12.5}}


def test_with_no_request_an_action_belongs_to_the_latest_showing_before_it():
    write("log.csv", EVENTS + f"q0,bob,c,{T},click,\n")
    result = imported(f"log.csv {WHO} --event type")
    assert [page["b"] for page in result.actions if "b" in page] == [{"click": None}, {"purchase": None}]
    assert "1 interactions belong to no page" in result.said
    assert result.pages[-1].history.ids == ["c"]


def test_types_with_other_names_are_told_how_to_name_the_shown_one_and_the_click():
    write("log.csv", EVENTS.replace("impression", "view").replace("Click", "tap"))
    flags = f"log.csv {WHO} --request req"
    flags += " " + advised(refusal(f"{flags} --event type"), "--event")
    assert imported(f"{flags} {advised(imported(flags).said, '--label')}").clicks == CLICKS
    assert "the types are purchase, tap, view" in refusal(f"log.csv {WHO} --event type=shown")


def test_unknown_types_are_told_that_the_commonest_may_mean_shown():
    write("log.csv", EVENTS.replace("type", "event").replace("impression", "drawn").replace("Click", "tap"))
    flags = f"log.csv {WHO} --request req --label click=event=tap"
    assert imported(f"{flags} {advised(refusal(f'{flags} --event event'), '--event')}").clicks == CLICKS


def test_types_that_are_numbers_are_not_read_as_amounts():
    write("log.csv", f"who,what,at,event_type\nann,a,{T},0\nann,b,{T},0\nann,b,{T + 1},1\n")
    assert "may number the types of events" in refusal(f"log.csv {WHO} --label click=event_type")
    result = imported(f"log.csv {WHO} --event event_type=0 --label click=event_type=1")
    assert sorted(result.clicks) == ["a", "b*"]


def test_a_file_with_only_clicks_is_not_taken_for_items_shown():
    header, *rows = EVENTS.splitlines(keepends=True)
    write("a.csv", header + "".join(row for row in rows if "impression" not in row))
    write("b.csv", header + "".join(row for row in rows if "impression" in row))
    write("shown.csv", SHOWN)
    flags = f"{WHO} --request req --event type"
    assert (
        imported(f"a.csv b.csv {flags} {advised(refusal(f'a.csv b.csv {flags}'), '--event')}").clicks
        == CLICKS
    )
    assert imported(f"shown.csv --actions a.csv {flags}").clicks == CLICKS


@pytest.mark.parametrize(
    "clicks",
    [
        f"req,who,what,at\nq1,ann,b,{T + 5}\nq3,bob,a,{T + 31}\n",
        "what,req\nb,q1\na,q3\na,q3\n",
        f"who,what,click_time\nann,b,{T + 5}\nbob,a,{T + 31}\n",
    ],
    ids=["every column", "no user or time", "no request"],
)
def test_a_file_of_clicks_given_as_a_log_is_told_the_flag_that_reads_it(clicks):
    write("shown.csv", SHOWN)
    write("clicks.csv", clicks)
    flags = f"shown.csv clicks.csv {WHO} --request req"
    assert "--actions ACTION=FILE instead" in refusal(f"{flags} --label click=click")
    result = imported(f"{flags} --actions click=clicks.csv")
    assert result.clicks == CLICKS
    assert result.pages[1].history.ids == ["b"]


def test_a_file_of_actions_may_have_values_and_other_names_but_must_match():
    write("shown.csv", SHOWN)
    write("orders.csv", "order_req,sku,total\nq2,c,30\nq3,a,4.5\n")
    flags = f"shown.csv {WHO} --request req --actions purchase=orders.csv --label purchase=total"
    assert "--columns orders.csv=order_req,sku,total" in refusal(flags)
    result = imported(f"{flags} --columns orders.csv=req,what,total")
    assert result.actions[1:] == [{"b": {}, "c": {"purchase": 30}}, {"a": {"purchase": 4.5}}]
    assert "2 of the 2 actions belong to no item" in refusal(f"{flags} --columns orders.csv=what,req,total")


@pytest.mark.parametrize(
    ("never", "later"),
    [
        ("", "2023-11-14 22:14:20"),
        ("NULL", "11/14/2023 10:14:20 PM"),
        ("0000-00-00 00:00:00", "2023-11-14T22:14:20Z"),
        ("1970-01-01 00:00:00", "14 Nov 2023 22:14:20"),
        ("0", (T + 60) * 1000),
    ],
)
def test_a_time_in_a_label_means_yes_and_dates_the_action(never, later):
    rows = [f"ann,a,{T},{later}", f"ann,b,{T + 30},{never}", f"ann,c,{T + 90},{never}"]
    write("log.csv", "\n".join(["who,what,at,acted_at", *rows]))
    result = imported(f"log.csv {WHO} --label click=acted_at --label buy=acted_at --timezone UTC")
    assert result.actions == [{"a": {"click": None, "buy": None}}, {"b": {}}, {"c": {}}]
    assert [page.history.ids for page in result.pages] == [[], [], ["a"]]


def test_a_parquet_time_in_a_label_means_yes():
    columns = {"what": ["a", "b"], "clicked": [datetime(2024, 5, 6), None]}
    pl.DataFrame(columns).write_parquet("log.parquet")
    assert imported("log.parquet --item what --label click=clicked").clicks == ["a*", "b"]


def test_ratings_are_told_that_all_are_clicks_and_which_threshold_to_add():
    write("log.csv", "what,stars\n" + "".join(f"m{n},{n}\n" for n in range(1, 6)))
    flags = "log.csv --item what --label click=stars"
    said = imported(flags).said
    assert "every item shown has 'click', so there is nothing to tell apart" in said
    result = imported(f"{flags} {advised(said, '--label')}")
    assert result.clicks == ["m1", "m2", "m3", "m4*", "m5*"]
    assert "nothing to tell apart" not in result.said


@pytest.mark.parametrize(
    ("label", "clicks"),
    [
        ("n>2", "c"),
        ("n<=2", "ab"),
        ("n<2", "a"),
        ("n==2", "b"),
        ("n=1,3", "ac"),
        ("n!=1", "bc"),
        ("n!=", "abc"),
        ("x>y", "d"),
    ],
)
def test_a_label_takes_a_condition(label, clicks):
    write("log.csv", "what,n,x>y\na,1,0\nb,2.0,0\nc,3,0\nd,,1\n")
    result = imported(f"log.csv --item what --label 'click={label}'")
    assert "".join(page[0] for page in result.clicks if "*" in page) == clicks


def test_a_condition_needs_a_number_and_its_column_is_no_input():
    write("log.csv", "what,n\na,1\n")
    assert "expected a number after n>=" in refusal("log.csv --item what --label 'click=n>=good'")
    assert "is an outcome" in refusal("log.csv --item what --label 'click=n>=4' --context n")


def test_words_for_yes_and_no_are_told_a_condition_instead_of_skipping_every_click():
    write("log.csv", "what,result\na,not clicked\nb,clicked\nc,0\nd,0\ne,0\n")
    flags = "log.csv --item what --label click=result"
    assert "--label ACTION=result=VALUE" in refusal(flags)
    assert "could lose most of 'click'" in refusal(f"{flags} --skip-bad-rows")
    assert imported(f"{flags}=clicked").clicks == ["a", "b*", "c", "d", "e"]


PAGES = ["7 8* 9", "9* 7*", "8"]


@pytest.mark.parametrize(
    ("rows", "label"),
    [
        (["7-0 8-1 9-0\t", "9-1 7-1\t", "8-0\t"], "--label click=items"),
        (["7:0,8:1,9:0\t", "9:1,7:1\t", "8:0\t"], ""),
        (["[7, 8, 9]\t[8]", "[9, 7]\t[7, 9]", "[8]\t[]"], "--label click=acted"),
        (["[7 8 9]\t[0 1 0]", "[9 7]\t[1 1]", "[8]\t[0]"], "--label click=acted"),
        (["['7' '8' '9']\t8", "['9' '7']\t9|7", "['8']\t0"], "--label click=acted"),
        (["7/8/9\tno/yes/no", "9/7\tyes/yes", "8\tno"], "--label click=acted --list items=/"),
    ],
)
def test_a_page_in_one_row_is_read_in_each_spelling(rows, label):
    write("log.tsv", "\n".join(["items\tacted", *rows]))
    result = imported(f"log.tsv --item items {label}")
    assert result.clicks == PAGES
    assert result.summary["files"][0]["rows"] == 3
    assert not result.pages[0].has_positions


def test_a_page_between_bars_is_told_the_flag_that_splits_it():
    write("log.csv", "items,acted\na|b|c,b\nc|a,c|a\nb,\n")
    flags = "log.csv --item items --label click=acted"
    result = imported(f"{flags} {advised(refusal(flags), '--list')} --position items")
    assert result.clicks == ["a b* c", "c* a*", "b"]
    assert result.pages[0].has_positions
    write("log.csv", "items,acted\n7|8|9,8\n9|7,\n")
    assert imported(f"{flags} {advised(refusal(flags), '--list')}").clicks == ["7 8* 9", "9 7"]
    assert imported(f"{flags} --text items").clicks == ["7|8|9*", "9|7"]
    write("log.csv", "items,acted\nuk|7,1\nuk|8,0\nThe Fog,0\nFog City,0\n")
    assert imported(flags).clicks == ["uk|7*", "uk|8", "The Fog", "Fog City"]


@pytest.mark.parametrize("file", ["log.jsonl", "log.parquet"])
def test_a_page_may_be_a_list_of_objects(file):
    first = [
        {"id": "b", "slot": 2, "kind": "ad", "hit": True},
        {"id": "a", "slot": 1, "kind": "post", "hit": False},
    ]
    records = [{"tab": "home", "items": first}, {"tab": "home", "items": []}]
    write("log.jsonl", "\n".join(map(json.dumps, records)))
    pl.DataFrame(records).write_parquet("log.parquet")
    flags = "--item items.id --label click=items.hit --position items.slot --channel items.kind --context tab"
    result = imported(f"{file} {flags}")
    assert result.clicks == ["a b*"]
    assert [slot.channel for slot in result.pages[0].shown] == ["post", "ad"]
    assert result.summary["files"][0]["dropped"] == {"with no item": 1}


@pytest.mark.parametrize(("key", "flag"), [("what", ""), ("list", "--impressions list")])
def test_an_impression_event_may_list_its_page(key, flag):
    records = [
        {"type": "impression", "who": "ann", "at": T, key: ["a", "b"]},
        {"type": "click", "who": "ann", "at": T + 1, "what": "b"},
    ]
    write("log.jsonl", "\n".join(map(json.dumps, records)))
    assert imported(f"log.jsonl {WHO} --event type {flag}").clicks == ["a b*"]


def test_outcomes_that_do_not_fit_their_page_are_not_guessed():
    flags = "log.tsv --item items --label click=acted"
    write("log.tsv", "items\tacted\n[7, 8]\t[0, 1]\n[7, 9]\t[1, 0]\n[7, 8, 9]\t[1, 0]\n")
    assert "line 4: '[1, 0]' in 'acted' has 2 values for 3 items" in refusal(flags)
    write("log.tsv", "items\tacted\n[7, 8]\tyes\n[7, 9]\tno\n")
    assert "neither a value for each item" in refusal(flags)
    assert "not with outcomes" in refusal("log.tsv --item items --label click=items")
    write("log.tsv", "items\tacted\n[7, 8]\t[8]\n[7, 9]\t[5]\n")
    assert imported(flags).summary["files"][0]["dropped"] == {"ids in 'acted' that are not on their page": 1}


def test_a_log_needs_no_user_channel_or_time():
    write("log.csv", f"who,what,at,hit\nann,z,{T},1\nbob,z,{T},0\nann,a,{T + 1},0\n")
    anonymous = imported("log.csv --item what --time at --label click=hit")
    assert anonymous.totals == (3, 3, 0, {"click": 1})
    assert anonymous.summary["channels"] == {"other": 3}
    undated = imported("log.csv --user who --item what --label click=hit")
    assert undated.clicks == ["z*", "z", "a"]
    assert undated.pages[2].history.ids == ["z"]
    assert "in the files' order" in undated.said
