"""What could be misread stops the import, and the advice that comes with that works."""

import itertools
import json
import re
from pathlib import Path

import pytest

from mirec.errors import InvalidInputError
from tests.ingest.importers.commands import imported, loaded, printed_by, refusal, write
from tests.support.logged import item_features

pytestmark = pytest.mark.usefixtures("in_tmp_path")

FLAGS = "log.csv --item what --label click=hit"


@pytest.mark.parametrize(
    "marker", ["NA", "n/a", "None", "NULL", "-", "undefined", "(not set)", "guest", "-1"]
)
def test_a_marker_of_absence_is_no_user(marker):
    write("log.csv", f"who,what,hit\n{marker},a,1\n0,b,1\n{marker},c,0\n0,d,0\n")
    result = imported(f"{FLAGS} --user who")
    assert [(page.user_id, page.history.ids) for page in result.pages] == [
        (None, []),
        ("0", []),
        (None, []),
        ("0", ["b"]),
    ]
    assert f"{marker!r} is read as no user" in result.said


def test_a_marker_of_absence_is_no_item_or_request():
    write("log.csv", "req,what,hit\nq,a,1\nq,NA,1\nNone,b,0\n")
    result = imported(f"{FLAGS} --request req")
    assert result.clicks == ["a*"]
    assert result.summary["files"][0]["dropped"] == {"with no item": 1, "with no request": 1}


def stops(flags):
    message = refusal(flags)
    assert not Path("logs").exists()
    return message


@pytest.mark.parametrize("time", ["86400", "2224-05-06", "24050607", "1970-01-01T00:00:00Z"])
def test_an_implausible_time_stops_the_import(time):
    write("log.csv", f"what,at,hit\na,1700000000,1\nb,{time},0\n")
    assert re.search(f"line 3, column 'at': '{time}' is .* an implausible time", stops(f"{FLAGS} --time at"))


def test_a_time_in_the_wrong_unit_or_in_a_label_is_implausible_too():
    write("log.csv", "what,at,hit\na,1700000000,2224-05-06T00:00:00Z\n")
    assert "column 'at'" in stops(f"{FLAGS} --time at --time-format milliseconds")
    assert re.search("column 'hit': .* an implausible time", stops(f"{FLAGS} --time at"))
    write("log.csv", "what,at,hit\na,24050607,1\n")
    assert imported(f"{FLAGS} --time at --time-format %y%m%d%H").summary["first"] == "2024-05-06T07:00:00Z"


@pytest.mark.parametrize("file", ["log.csv", "log.jsonl"])
@pytest.mark.parametrize(
    "flag",
    [
        *("--user ", "--channel ", "--position ", "--seen ", "--score ", "--context ", "--item-feature "),
        *("--history ", "--impressions ", "--label buy=", "--time ", "--request ", "--event ", "--list "),
        *("--text ", "--ignore ", "--item-id ", "--user-id "),
    ],
)
def test_a_flag_whose_column_has_no_values_or_is_missing_stops_the_import(file, flag):
    write("log.csv", "what,blank,hit\na,,1\nb,NULL,0\n")
    write("log.jsonl", '{"what": "a", "blank": null, "hit": 1}\n{"what": "b", "hit": 0}\n')
    for column in ("blank", "missing"):
        message = stops(f"{file} --item what --label click=hit {flag}{column}")
        assert flag.split()[0].lstrip("-") in message


def test_a_column_needs_values_in_only_one_of_the_files():
    write("log.csv", "what,tab,hit\na,,1\n")
    write("more.csv", "what,Tab,hit\nb,home,0\n")
    assert bytes(imported(f"more.csv {FLAGS} --context tab").pages[0].context) == b'{"Tab":"home"}'


def test_a_named_field_of_a_side_file_or_a_named_value_must_occur():
    write("log.csv", "who,what,hit\nann,a,opened\nann,b,sent\n")
    write("items.csv", "id,kind,price\na,,1\nb,,2\nc,ad,3\n")
    write("users.csv", "id,earlier,age\nann,,31\n")
    write("orders.csv", "who,what,total\nann,a,3\n")
    flags = f"{FLAGS}=opened --user who"
    assert "--channel: no item shown has" in stops(f"{flags} --items items.csv --channel kind")
    assert "--history: no row has" in stops(f"{flags} --users users.csv --history earlier")
    assert "column 'totl'" in stops(f"{flags} --actions buy=orders.csv --label buy=totl")
    assert "no row has 'opend' in 'hit'" in stops(f"{FLAGS}=opend")


def write_shown_and_clicks(shown_zone, click_zone):
    write(
        "shown.csv",
        "who,what,at\n" + "".join(f"u{n},a,2026-03-14 11:{n:02}:00{shown_zone}\n" for n in range(9)),
    )
    write(
        "clicks.csv",
        "who,what,at\n" + "".join(f"u{n},a,2026-03-14 09:{n:02}:20{click_zone}\n" for n in range(5)),
    )
    return "shown.csv --actions click=clicks.csv --user who --item what --time at"


def test_times_of_which_only_some_have_a_zone_need_the_flag():
    flags = write_shown_and_clicks("", "Z")
    assert re.search(r"in shown\.csv has no zone, unlike .* in clicks\.csv.*--timezone", stops(flags))
    assert "5 of the 5 'click' actions belong to no item shown" in stops(f"{flags} --timezone UTC")
    assert imported(f"{flags} --timezone Europe/Athens").summary["actions"] == {"click": 5}


def test_an_epoch_is_a_time_with_a_zone():
    flags = write_shown_and_clicks("", "")
    write("clicks.csv", "who,what,at\nu1,a,1773490000\n")
    assert "--timezone" in stops(flags)


SHOWN = "".join(f"q{n},a,impression,1\n" for n in range(9))


@pytest.mark.parametrize(
    ("rows", "flags", "message"),
    [
        (SHOWN + "q0,a,click,\n" + "q1,b,click,\nq9,a,click,\n", "--event type", "2 of the 3 actions"),
        (SHOWN + "q0,a,click,\n" + "q1,,click,\n" * 4, "--event type", "4 of the 5 'click' actions"),
        (
            SHOWN + "".join(f"x{n},a,buy,\n" for n in range(4)),
            "--event type --label click=hit",
            "4 of the 4 'buy'",
        ),
        (
            "q0,[1 2],,1\n" + "q1,[1 2],,[1 7 8 9]\nq2,[1 2],,2\n" * 2,
            "--label click=hit",
            "6 of the 11 ids in 'hit'",
        ),
        (
            "q0,a,,0\n" + ",b,,1\n" * 4,
            "--label click=hit",
            "line 3: most rows would be dropped: 4 with no request",
        ),
        (
            "q0,a,,0\n" + "q1;b;;1\n" * 4,
            "--label click=hit --delimiter ,",
            "most rows would be dropped: 4 with a",
        ),
    ],
    ids=["events", "events with no item", "one type", "lists of ids", "no request", "another delimiter"],
)
def test_losing_most_actions_or_rows_stops_the_import(rows, flags, message):
    write("log.csv", "req,what,type,hit\n" + rows)
    assert message in stops(f"log.csv --request req --item what {flags}")


def test_a_stray_action_and_events_about_no_item_stop_nothing():
    rows = "u1,click,h2,h1|h2|h3\nu2,click,h4,h4|h5|h1\nu3,zoom,h9,\n" + "u3,login,,\n" * 9
    write("log.csv", "who,type,what,shown\n" + rows)
    result = imported("log.csv --user who --item what --event type --impressions shown --list shown")
    assert result.totals == (2, 6, 2, {"click": 2})
    assert "1 interactions belong to no page" in result.said


def test_actions_are_not_matched_without_their_times_if_several_columns_could_hold_them():
    flags = write_shown_and_clicks("", "")
    write("clicks.csv", "who,what,click_time,saved_at\nu1,a,2026-03-14 11:01:05,2026-03-15\n")
    assert "could be in 'click_time' or 'saved_at'" in stops(flags)


@pytest.mark.parametrize(
    ("usual", "odd", "message"),
    [
        ("12.5", "about 12", "is not a number like the rest"),
        ("12.5", "012", "is not a number like the rest"),
        ("12.5", '"12,75"', "is not a number like the rest"),
        ("12", '"12,5"', "could be a number or a list"),
        ("true", "maybe", "is not a boolean like the rest"),
        ("[1 2]", "[1 2", "is not a list like the rest"),
    ],
)
def test_one_odd_cell_does_not_change_a_columns_kind(usual, odd, message):
    write("log.csv", f"what,size,hit\na,{usual},1\nb,{usual},0\nc,{odd},0\n")
    for flags in (f"{FLAGS} --item-feature size", f"{FLAGS} --items log.csv"):
        assert re.search(f"line 4, column 'size': .*{message}.*--text size", stops(flags))
    with pytest.raises(InvalidInputError, match=message):
        loaded("log.csv", "what")
    pages = imported(f"{FLAGS} --item-feature size --text size").pages
    assert [item_features(page) for page in pages[1:]] == [
        {"b": {"size": usual}},
        {"c": {"size": odd.strip('"')}},
    ]


def test_a_word_among_the_numbers_of_json_stops_it_too():
    write("log.csv", "\n".join(json.dumps({"what": "a", "hit": 1, "size": size}) for size in (1.5, 2, "big")))
    assert "line 3, column 'size': 'big' is not a number" in stops(f"{FLAGS} --context size")


def write_genres(sign):
    genres = [sign.join(three) for three in itertools.combinations("ABCDEFGHI", 3)]
    write("log.csv", "what,genres,hit\n" + "".join(f"m{n},{cell},{n % 2}\n" for n, cell in enumerate(genres)))


@pytest.mark.parametrize("sign", ["|", " ", " > "])
def test_more_channels_than_a_feed_takes_are_told_the_flag_that_splits_them(sign):
    write_genres(sign)
    said = imported(f"{FLAGS} --channel genres").said
    assert "84 channels are more than a feed takes" in said
    result = imported(f"{FLAGS} --channel genres --list 'genres={sign.strip() or 'space'}'")
    assert result.summary["channels"] == dict(zip("ABCDEFG", (28, 21, 15, 10, 6, 3, 1), strict=True))


def test_a_list_is_split_at_spaces_only_if_its_words_recur_and_says_if_nothing_is_split():
    flags = f"{FLAGS} --channel genres --list genres"
    write_genres(" ")
    assert len(imported(flags).summary["channels"]) == 7
    write("log.csv", "what,genres,hit\na,Science Fiction,1\nb,Drama,0\n")
    assert list(imported(flags).summary["channels"]) == ["Science Fiction", "Drama"]
    write_genres("^")
    said = imported(flags).said
    assert "--list splits no cell of 'genres'" in said
    assert len(imported(f"{flags}=^").summary["channels"]) == 7


def write_kinds(words, encoding):
    write("log.csv", ("what,kind,hit\n" + "".join(f"a,{word},1\n" for word in words)).encode(encoding))
    return f"{FLAGS} --channel kind"


def test_the_encoding_that_was_chosen_is_printed_and_the_flag_overrides_it():
    flags = write_kinds(["новости", "одежда"], "cp1251")
    printed = printed_by(["import", "table", *flags.split(), "--out", "logs"])
    assert "log.csv: comma-separated, cp1251, 2 rows" in printed
    assert "channels: новости 1, одежда 1" in printed
    write_kinds(["новости"], "koi8-r")
    assert imported(f"{flags} --encoding koi8-r").summary["channels"] == {"новости": 1}
    write_kinds(["новости"], "utf-8")
    assert imported(f"{flags} --encoding koi8-r").summary["files"][0]["encoding"] == "utf-8"


def test_an_encoding_in_doubt_needs_the_flag():
    flags = write_kinds(["España"], "cp1252")
    assert "add --encoding" in stops(flags)
    assert imported(f"{flags} --encoding cp1252").summary["channels"] == {"España": 1}


@pytest.mark.parametrize(
    "word", ["promoção", "Größe", "«été»", "€€€", "così", "où", "smørbrød", "¿Qué", "hyvää"]
)
def test_western_words_need_no_flag(word):
    write("log.csv", f"what,kind,hit\na,{word},1\n".encode("cp1252"))
    assert imported(f"{FLAGS} --channel kind").summary["channels"] == {word: 1}


@pytest.mark.parametrize(
    ("rows", "is_advised"),
    [
        ("a,1700000000,1\nb,soon,0\nc,1700000001,0\n", True),
        ("a,1700000000,1\nb,1700000000,eh\nc,1700000001,0\n", True),
        ("a,1700000000,1\nb,soon,0\nc,later,0\n", False),
        ("a,1700000000,0,x\nb,1700000000,1,x\n", False),
    ],
    ids=["one time", "one label", "most rows", "every row"],
)
def test_skipping_is_advised_only_where_it_leaves_most_rows(rows, is_advised):
    write("log.csv", "what,at,hit\n" + rows)
    assert ("--skip-bad-rows" in refusal(f"{FLAGS} --time at")) == is_advised
    if is_advised:
        assert imported(f"{FLAGS} --time at --skip-bad-rows").clicks == ["a*", "c"]


def test_the_rows_of_a_json_array_on_one_line_are_told_apart():
    write("log.json", json.dumps([{"what": ["a", "b"], "hit": ["b"], "at": at} for at in (1.7e9, "x", "y")]))
    flags = "log.json --item what --label click=hit"
    assert imported(flags).clicks == ["a b*"] * 3
    assert "2 of the 3 rows tried cannot be read" in refusal(f"{flags} --time at")
