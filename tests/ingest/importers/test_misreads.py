"""What could be misread is refused or noted, and the advice that comes with it works."""

import itertools
import json
import re

import pytest

from mirec.errors import InvalidInputError
from tests.ingest.importers.commands import advised, imported, refusal, run_import, write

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


@pytest.mark.parametrize("time", ["24050607", "2405060700", "20240506070000000"])
def test_digits_that_pass_for_an_epoch_are_told_their_format(time):
    write("log.csv", f"what,at,hit\na,{time},1\n")
    said = imported(f"{FLAGS} --time at").said
    assert "an implausible time" in said
    result = imported(f"{FLAGS} --time at {advised(said, '--time-format')}")
    assert result.summary["first"] == "2024-05-06T07:00:00Z"
    assert "implausible" not in result.said


@pytest.mark.parametrize("time", ["86400", "2224-05-06"])
def test_one_implausible_time_is_noted(time):
    write("log.csv", f"what,at,hit\na,1700000000,1\nb,{time},0\n")
    assert f"{time!r} in 'at' is read as" in imported(f"{FLAGS} --time at").said


def test_a_named_column_with_no_values_is_noted():
    write("log.csv", "who,what,tab,hit\n,a,,0\n,b,,0\n")
    said = imported(f"{FLAGS} --user who --context tab").said
    for phrase in ("'tab' is empty in every row", "no row has a user in 'who'", "no item shown has 'click'"):
        assert phrase in said
    assert "--ignore: no feature comes from a column 'tabs'" in refusal(f"{FLAGS} --ignore tabs")


METARANK = "mirec import metarank events.jsonl --channel knid --out logs"
EVENTS = [
    {"event": "item", "item": "a", "fields": {"kind": "ad", "size": {"width": 1}}},
    {"event": "ranking", "id": "r", "user": "None", "timestamp": 1_700_000_000, "items": [{"id": "a"}]},
]


def test_metarank_notes_a_field_that_no_item_has_and_what_it_left_out():
    write("events.jsonl", "\n".join(map(json.dumps, EVENTS)))
    said = run_import(METARANK).said
    for phrase in (
        "no item has the field 'knid'",
        "they have 'kind'",
        "'size' holds",
        "'None' is read as no user",
    ):
        assert phrase in said


def test_metarank_does_not_advise_skipping_every_interaction():
    click = {"event": "interaction", "type": "click", "ranking": "r", "timestamp": 1_700_000_001}
    write("events.jsonl", "\n".join(map(json.dumps, [*EVENTS, click])))
    with pytest.raises(InvalidInputError, match=r"no interaction event so far can be read$"):
        run_import(METARANK)


def write_genres(sign):
    genres = [sign.join(three) for three in itertools.combinations("ABCDEFGHI", 3)]
    write("log.csv", "what,genres,hit\n" + "".join(f"m{n},{cell},{n % 2}\n" for n, cell in enumerate(genres)))


@pytest.mark.parametrize("sign", ["|", " ", " > "])
def test_more_channels_than_a_feed_takes_are_told_the_flag_that_splits_them(sign):
    write_genres(sign)
    said = imported(f"{FLAGS} --channel genres").said
    assert "84 channels are more than a feed takes" in said
    result = imported(f"{FLAGS} --channel genres {advised(said, '--list')}")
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
    assert len(imported(f"{flags} {advised(said, '--list')}").summary["channels"]) == 7


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp949", ["뉴스", "광고"]),
        ("gb18030", ["新闻", "直播"]),
        ("gb18030", ["书"]),
        ("cp932", ["ニュース", "広告"]),
        ("big5", ["新聞", "廣告"]),
        ("euc_jp", ["ニュース", "広告"]),
        ("cp1251", ["еда", "дом"]),
        ("cp1250", ["příroda", "město"]),
        ("cp1254", ["k\u0131rm\u0131z\u0131", "yaz\u0131l\u0131m"]),
    ],
)
def test_another_code_page_is_offered_and_not_read_as_western(encoding, words):
    write("log.csv", ("what,kind,hit\n" + "".join(f"a,{word},1\n" for word in words)).encode(encoding))
    offered = re.findall(r"(\w+) if '([^']+)' is right", refusal(FLAGS))
    chosen = next(name for name, example in offered if example in words)
    assert list(imported(f"{FLAGS} --channel kind --encoding {chosen}").summary["channels"]) == words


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
        ("a,1700000000,0\nb,soon,1\nc,1700000001,0\n", False),
        ("a,1700000000,0\nb,1700000000,1?\nc,1700000001,0\n", False),
        ("a,1700000000,0,x\nb,1700000000,1,x\n", False),
    ],
    ids=["one time", "one label", "most rows", "the only click's time", "the only click", "every row"],
)
def test_skipping_is_advised_only_where_it_leaves_most_rows_and_some_clicks(rows, is_advised):
    write("log.csv", "what,at,hit\n" + rows)
    assert ("--skip-bad-rows" in refusal(f"{FLAGS} --time at")) == is_advised
    if is_advised:
        assert imported(f"{FLAGS} --time at --skip-bad-rows").clicks == ["a*", "c"]


def test_the_rows_of_a_json_array_on_one_line_are_told_apart():
    write("log.json", json.dumps([{"what": ["a", "b"], "hit": ["b"], "at": at} for at in (1.7e9, "x", "y")]))
    flags = "log.json --item what --label click=hit"
    assert imported(flags).clicks == ["a b*"] * 3
    assert "2 of the 3 rows tried cannot be read" in refusal(f"{flags} --time at")
