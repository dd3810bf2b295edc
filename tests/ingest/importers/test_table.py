"""Table import: a file saved in any common real-world way gives the same pages as a clean one."""

import csv
import gzip
import io
import json
import lzma
import random
import re
import zipfile
from dataclasses import replace
from datetime import UTC, datetime, timedelta, timezone

import msgspec
import polars as pl
import pytest

from ingest.importers.log_columns import LogColumns
from ingest.importers.side_files import SideFile
from ingest.importers.table import import_table
from ingest.readers.options import ReadOptions
from mirec.errors import InvalidInputError
from mirec.logs.reading import read_pages
from tests.support.logged import item_features, outcomes

LOG = """\
request,user_id,item_id,shown_at,position,seen,clicked,spent,city,play_ms
r1,007,p1,2026-03-14 09:30:00,1,1,1,12.5,Zürich,900
r1,007,p2,2026-03-14 09:30:00,2,0,0,0,Zürich,0
r2,7,p3,2026-03-15 14:05:10,1,1,0,0,São Paulo,0
r2,7,p1,2026-03-15 14:05:10,2,1,1,1250.75,São Paulo,70
r3,007,p4,2026-04-03 18:00:00,1,1,1,,"Washington, DC",5
r3,007,p3,2026-04-03 18:00:00,2,1,0,0,"Washington, DC",0
"""
ITEMS = """\
item_id,upload_type,price,tags,zip,new
p1,vidéos,12.5,"39,68",01234,true
p2,ads,1999.0,2,90210,false
p3,ads,,"1,2",10001,false
"""
COLUMNS = LogColumns(
    "user_id",
    "item_id",
    "shown_at",
    "upload_type",
    {"click": "clicked", "purchase": "spent"},
    request="request",
    position="position",
    seen="seen",
    context=["city"],
)


def run(folder, log=LOG, items=ITEMS, columns=COLUMNS, **options):
    folder.mkdir(exist_ok=True)
    for name, content in (("log.csv", log), ("items.csv", items)):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    sides = {"item": SideFile(folder / "items.csv")}
    out = folder / "logs"
    summary = import_table(
        [folder / "log.csv"], columns, out, side_files=sides, options=ReadOptions(**options)
    )
    return list(read_pages(out)), summary


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return run(tmp_path_factory.mktemp("clean"))[0]


def rewritten(text, delimiter=",", header=str, **changes):
    """Rewrite CSV text, passing the header and each named column's cells through a function."""
    names, *rows = csv.reader(io.StringIO(text))
    changed = [
        [changes.get(n, str)(cell) if cell else "" for n, cell in zip(names, row, strict=True)]
        for row in rows
    ]
    out = io.StringIO()
    csv.writer(out, delimiter=delimiter, lineterminator="\n").writerows([map(header, names), *changed])
    return out.getvalue()


def times_as(write):
    return lambda text: rewritten(
        text, shown_at=lambda cell: write(datetime.fromisoformat(cell).replace(tzinfo=UTC))
    )


def german(text):
    def number(cell):
        return f"{float(cell):,.2f}".translate(str.maketrans(",.", ".,"))

    return rewritten(text, ";", spent=number, price=number)


def shuffled(text):
    header, *rows = text.splitlines(keepends=True)
    return header + "".join(random.Random(1).sample(rows * 2, len(rows) * 2))


def typed(text):
    strings = dict.fromkeys(("user_id", "zip"), pl.String)
    names = text.partition("\n")[0].split(",")
    overrides = {name: kind for name, kind in strings.items() if name in names}
    return pl.read_csv(text.encode(), schema_overrides=overrides, try_parse_dates=True)


def parquet(text):
    typed(text).with_columns(pl.col(pl.Float64).cast(pl.Float32)).write_parquet(out := io.BytesIO())
    return out.getvalue()


def zipped(text):
    with zipfile.ZipFile(out := io.BytesIO(), "w") as packed:
        packed.writestr("export/data.csv", text)
    return out.getvalue()


SAVE_FORMATS = {
    "gzip": lambda text: gzip.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "zip": zipped,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "mark before a quote": lambda text: ('"' + text.replace(",", '",', 1)).encode("utf-8-sig"),
    "UTF-16 with tabs": lambda text: rewritten(text, "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-be"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "decomposed accents": lambda text: text.replace("é", "e\u0301"),
    "old Mac line ends": lambda text: text.replace("\n", "\r"),
    "semicolons and decimal commas": german,
    "sep line": lambda text: "sep=;\n" + rewritten(text, ";"),
    "title": lambda text: f"Export, March; all users\nBy:,ops\n,,,\n\n{text}",
    "spaces around names": lambda text: rewritten(text, header=" {} ".format),
    "blank rows and totals": lambda text: text.replace("\n", "\n\n,,\n") + "Total,,3\n\n",
    "joined files": lambda text: text + "\ufeff" + text,
    "repeated rows out of order": shuffled,
    "row numbers": lambda text: "".join(f"{n or ''},{row}\n" for n, row in enumerate(text.splitlines())),
    "yes and no": lambda text: rewritten(
        text, clicked={"1": "Yes", "0": "no"}.get, seen={"1": "TRUE", "0": "F"}.get
    ),
    "ids as formulas": lambda text: rewritten(text, user_id='="{}"'.format),
    "currency": lambda text: rewritten(text, spent=lambda cell: f"${float(cell):,.2f}"),
    "NA": lambda text: text.replace(",,", ",NA,"),
    "seconds": times_as(lambda moment: f"{moment.timestamp():.1f}"),
    "milliseconds": times_as(lambda moment: int(moment.timestamp()) * 1000),
    "nanoseconds": times_as(lambda moment: int(moment.timestamp()) * 10**9),
    "digits only": times_as(lambda moment: f"{moment:%Y%m%d%H%M%S}"),
    "day numbers": times_as(lambda moment: moment.timestamp() / 86400 + 25569),
    "another zone": times_as(lambda moment: moment.astimezone(timezone(timedelta(hours=8))).isoformat()),
    "day first": times_as(lambda moment: f"{moment:%d/%m/%Y %H:%M:%S}"),
    "month first": times_as(lambda moment: f"{moment:%m/%d/%y %I:%M:%S %p}"),
    "month names": times_as(
        lambda moment: f"{moment + timedelta(hours=2):%a %b %d %Y %H:%M:%S} GMT+0200 (CEST)"
    ),
    "JSON Lines": lambda text: typed(text).write_ndjson(),
    "JSON array": lambda text: json.dumps(json.loads(typed(text).write_json()), indent=2),
    "Parquet": parquet,
}


def test_the_clean_file_gives_these_pages(clean):
    first, second, third = clean
    assert [(page.request_id, page.user_id) for page in clean] == [("r1", "007"), ("r2", "7"), ("r3", "007")]
    assert first.timestamp_ms == datetime(2026, 3, 14, 9, 30, tzinfo=UTC).timestamp() * 1000
    assert outcomes(first) == {"p1": (True, {"click": None, "purchase": 12.5}), "p2": (False, {})}
    assert item_features(first) == {
        "p1": {"upload_type": "vidéos", "price": 12.5, "tags": "39,68", "zip": "01234", "new": True},
        "p2": {"upload_type": "ads", "price": 1999, "tags": "2", "zip": "90210", "new": False},
    }
    assert second.shown_ids() == ["p3", "p1"]
    assert [slot.channel for slot in third.shown] == ["other", "ads"]
    assert msgspec.json.decode(third.context) == {"city": "Washington, DC"}
    assert [page.history.ids for page in clean] == [[], [], ["p1"]]


@pytest.mark.parametrize("saved", SAVE_FORMATS)
def test_it_reads_like_the_clean_file(tmp_path, clean, saved):
    assert run(tmp_path, SAVE_FORMATS[saved](LOG), SAVE_FORMATS[saved](ITEMS))[0] == clean


def test_flags_match_a_name_in_any_case_and_features_keep_the_files_spelling(tmp_path, clean):
    log, items = (
        rewritten(text, header=lambda name: name.replace("_", " ").title()) for text in (LOG, ITEMS)
    )
    pages, _ = run(tmp_path, log, items)
    assert [(page.shown, page.history.ids) for page in pages] == [
        (page.shown, page.history.ids) for page in clean
    ]
    assert item_features(pages[0])["p2"].keys() == {"Upload Type", "Price", "Tags", "Zip", "New"}
    assert msgspec.json.decode(pages[0].context) == {"City": "Zürich"}


EARLY_APRIL = LOG.replace("2026-03-14", "2026-04-01").replace("2026-03-15", "2026-04-02")
WHOLE_AMOUNTS = LOG.replace("12.5", "12").replace("1250.75", "1250")
# Each case is the clean text, how it is saved, the expected error, and the options that resolve it.
AMBIGUOUS = [
    (
        EARLY_APRIL,
        SAVE_FORMATS["day first"],
        "line 2, column 'shown_at'.*--dates day-first",
        {"dates": "day-first"},
    ),
    (
        EARLY_APRIL,
        SAVE_FORMATS["month first"],
        "line 2, column 'shown_at'.*--dates month-first",
        {"dates": "month-first"},
    ),
    (
        WHOLE_AMOUNTS,
        lambda text: text.replace("1250", '"1,250"'),
        "line 5, column 'spent'.*--decimal",
        {"decimal": "point"},
    ),
    (
        WHOLE_AMOUNTS,
        lambda text: rewritten(text, ";").replace("1250", "1.250"),
        "line 5.*--decimal",
        {"decimal": "comma"},
    ),
    (
        LOG,
        lambda text: text.replace("09:30:00", "10:30:00 CET"),
        "line 2, column 'shown_at'.*--timezone",
        None,
    ),
]


@pytest.mark.parametrize(("text", "save", "message", "flag"), AMBIGUOUS, ids=range(len(AMBIGUOUS)))
def test_doubt_names_the_place_and_the_flag_that_settles_it(tmp_path, text, save, message, flag):
    with pytest.raises(InvalidInputError, match=rf"log\.csv, {message}"):
        run(tmp_path / "doubt", save(text))
    assert not (tmp_path / "doubt" / "logs").exists()
    if flag:
        assert run(tmp_path / "settled", save(text), **flag)[0] == run(tmp_path / "clean", text)[0]


def test_local_times_are_placed_by_the_zone_with_its_daylight_saving(tmp_path, clean):
    local = run(tmp_path, timezone="Europe/Berlin")[0]
    hours = [
        (utc.timestamp_ms - page.timestamp_ms) / 3_600_000 for utc, page in zip(clean, local, strict=True)
    ]
    assert hours == [1, 1, 2]


def test_pairs_that_could_be_tags_or_decimals_are_not_guessed(tmp_path):
    cells = ["39,68", "68", "12,39", "39", "12", "68,12"]
    items = "item_id;upload_type;kinds\n" + "".join(f"p{n};ads;{cell}\n" for n, cell in enumerate(cells, 1))
    with pytest.raises(InvalidInputError, match=r"items\.csv, line 2, column 'kinds'.*--list"):
        run(tmp_path, items=items)
    assert item_features(run(tmp_path, items=items, lists=("Kinds",))[0][0])["p1"]["kinds"] == ["39", "68"]


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (LOG.replace("clicked", "klicked"), "--label: .* no column 'clicked'; did you mean 'klicked'"),
        (LOG.replace("2026-03-15 14:05:10", "soon", 1), "line 4, column 'shown_at': 'soon'"),
        (LOG.replace("1,1,12.5", "1,maybe,12.5"), "line 2, column 'clicked': 'maybe'"),
        (LOG.replace("r2,7", "r2,1.23457E+15"), "line 4, column 'user_id'.*lost digits"),
        (LOG.replace('"', ""), "line 6: has 11 cells but the header has 10"),
        (LOG.replace("Zürich,900", 'Zürich,"900'), "line 2: a quote opens here"),
        (LOG.replace("play_ms", "city"), "2 columns named 'city'"),
        (LOG.replace(",p", ",q").replace("qosition", "position"), "has none of the log's 4 items"),
        (LOG.encode().replace("ã".encode(), b"\xe3"), "line 4: is not utf-8 like the rest"),
        (gzip.compress(LOG.encode())[:-20], "cut short"),
        (parquet(LOG)[:-20], "cannot be read as Parquet"),
        (typed(LOG).write_ndjson()[:-20], "line 6: is not JSON"),
        (LOG.partition("\n")[0], "found no pages"),
        ("", "is empty"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) and "\n" not in value else "",
)
def test_a_bad_file_is_refused_by_its_cause_and_writes_nothing(tmp_path, log, message):
    with pytest.raises(InvalidInputError, match=message):
        run(tmp_path, log)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["items.csv", "log.csv"]


def test_the_summary_says_what_was_read_inferred_and_dropped(tmp_path):
    rows = german(LOG).splitlines()
    log = "\n".join(["Title", *rows, "", rows[1], rows[2].replace("p2", ""), rows[3].replace(";0;", ";eh;")])
    pages, summary = run(tmp_path, log.encode("cp1252"), skip_bad_rows=True)
    text = "\n".join(summary.lines())
    assert summary.files[1].dropped == {
        "blank": 1,
        "repeated": 1,
        "with no item": 1,
        "with a bad 'clicked'": 1,
    }
    assert (len(pages), summary.shown, summary.actions) == (3, 6, {"click": 3, "purchase": 2})
    for phrase in (
        "semicolon",
        "cp1252",
        "header is on line 2",
        "decimal commas in 'spent'",
        "1 of 4 items are not",
    ):
        assert phrase in text
    assert re.search(r"1 repeated \(first at line 10\)", text)


def test_without_a_request_a_row_is_a_page_that_never_sees_its_own_moment(tmp_path):
    rows = [
        ("p1", 1000, 1),
        ("p2", 2000, 1),
        ("p3", 2000, 1),
        ("p1", 3000, 0),
        ("p1", 3000, 1),
        ("p2", 4000, 0),
    ]
    log = "u,i,t,c\n" + "".join(f"ann,{item},{1_700_000_000 + time},{click}\n" for item, time, click in rows)
    pages, _ = run(tmp_path, log, columns=LogColumns("u", "i", "t", "upload_type", {"click": "c"}))
    assert [page.history.ids for page in pages] == [
        [],
        ["p1"],
        ["p1"],
        ["p1", "p2", "p3"],
        ["p2", "p3", "p1"],
    ]
    assert outcomes(pages[3]) == {"p1": (None, {"click": None})}
    assert not any(page.has_positions or page.upstream_order for page in pages)


def test_history_holds_the_latest_fifty(tmp_path):
    log = "u,i,t,c\n" + "".join(f"ann,p{n},{1_700_000_000 + n},1\n" for n in range(61))
    pages, _ = run(tmp_path, log, columns=LogColumns("u", "i", "t", "upload_type", {"click": "c"}))
    assert pages[-1].history.ids == [f"p{n}" for n in range(10, 60)]


def test_users_who_share_a_request_number_get_their_own_pages(tmp_path):
    pages, _ = run(tmp_path, LOG.replace("r2", "r1"))
    assert [(page.request_id, len(page.shown)) for page in pages] == [("r1/007", 2), ("r1/7", 2), ("r3", 2)]


def test_only_named_columns_are_inputs_and_never_a_label(tmp_path, clean):
    assert b"play_ms" not in msgspec.json.encode(clean)
    pages, _ = run(tmp_path, columns=replace(COLUMNS, item_features=["play_ms"]))
    assert [item_features(page)["p1"]["play_ms"] for page in pages[:2]] == [900, 70]
    with pytest.raises(InvalidInputError, match="is an outcome"):
        replace(COLUMNS, context=["Clicked"])


@pytest.mark.parametrize("encoding", ["utf-16", "utf-32", "ascii"])
def test_a_wrong_encoding_flag_is_refused_with_the_line(tmp_path, encoding):
    with pytest.raises(InvalidInputError, match=rf"log.csv, line \d+: is not {encoding}"):
        run(tmp_path, LOG.encode("cp1252"), encoding=encoding)
