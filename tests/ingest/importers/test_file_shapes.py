"""Files with no header or unusual separators, folders, zstd and workbooks, and the features in each."""

import json
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path

import polars as pl
import pytest
from openpyxl import Workbook

from ingest.importers.load_features import load_features
from ingest.importers.side_files import SideFile
from ingest.readers.options import ReadOptions
from ingest.readers.source import zstd
from tests.ingest.importers.commands import advised, imported, printed_by, refusal, run_import, write
from tests.support.logged import item_features

pytestmark = pytest.mark.usefixtures("in_tmp_path")

HEADER = "who,what,at,hit\n"
ROWS = "41,p1,2024-05-06 07:00:00,1\n42,p2,2024-05-06 07:01:00,0\n41,p3,2024-05-06 07:02:00,0\n"
FLAGS = "--user who --item what --time at --label click=hit"
CLICKS = ["p1*", "p2", "p3"]


class RecordingClient:
    """Stands in for the client of a server, and keeps what it is asked to store."""

    def put_items(self, records):
        self.items = {record.id: record.features for record in records}
        return len(self.items)

    def put_users(self, records):
        self.users = {record.id: record.features for record in records}
        return len(self.users)


def loaded(file, id_column=None, **options):
    client = RecordingClient()
    summary = load_features(client, {"item": SideFile(Path(file), id_column)}, ReadOptions(**options))
    return client.items, "\n".join(summary.lines())


@pytest.mark.parametrize("sign", [",", "\t", "::", "||", "|~|", "\x01"])
def test_a_file_with_no_header_is_told_the_flag_that_names_its_columns(sign):
    write("log.txt", ROWS.replace(",", sign))
    flags = "log.txt --user 1 --item 2 --time 3 --label click=4"
    assert imported(f"{flags} {advised(refusal(flags), '--columns')}").clicks == CLICKS
    assert imported(f"log.txt {FLAGS} --columns {HEADER}").clicks == CLICKS


def test_a_first_row_of_data_is_never_lost_as_a_header():
    write("log.csv", ROWS)
    assert "no header" in refusal("log.csv --user 41 --item p1 --time '2024-05-06 07:00:00' --label click=1")
    write("log.csv", "ann,hat,yes\nbob,hat,no\nann,cap,yes\n")
    assert "no header" in refusal("log.csv --user ann --item hat --label click=yes")


@pytest.mark.parametrize("header", [HEADER, "visitor,sku,when,clicked\n"])
def test_names_replace_a_header_that_is_there(header):
    write("log.csv", header + ROWS)
    result = imported(f"log.csv {FLAGS} --columns {HEADER}")
    assert result.clicks == CLICKS
    assert "the header is on line 1" in result.said


@pytest.mark.parametrize("header", ["0,1,2", "sku_id,2023,2024", "id,0,1"])
def test_numbers_in_a_real_header_are_names(header):
    write("items.csv", f"{header}\nk7,5,6\nk8,7,8\n")
    items, _ = loaded("items.csv", "0" if header[0] == "0" else None)
    assert list(items) == ["k7", "k8"]


def test_a_side_file_with_no_header_is_told_the_flag_for_that_file():
    write("log.csv", HEADER + ROWS)
    write("items.dat", "p1::One, Two::a\np2::Three::b\np3::Four::a\n")
    flags = f"log.csv {FLAGS} --items items.dat --channel 3"
    assert imported(f"{flags} {advised(refusal(flags), '--columns')}").summary["channels"] == {"a": 2, "b": 1}
    assert loaded("items.dat", columns=("id,title",))[0]["p1"] == {"title": "One, Two"}
    assert "has 4 names, but items.dat has 3 columns" in refusal(f"{flags} --columns items.dat=id,a,b,c")
    assert "item.dat is not one of the files" in refusal(f"{flags} --columns item.dat=id,a,b")


def test_a_delimiter_that_is_not_found_can_be_named():
    write("log.txt", "what hit\np1 1\np2  0\n")
    flags = "log.txt --item what --label click=hit"
    assert imported(f"{flags} {advised(refusal(flags), '--delimiter')}").clicks == ["p1*", "p2"]
    write("log.txt", 'what<->hit\n"p<->1"<->1\n')
    assert imported(f"{flags} --delimiter '<->'").clicks == ["p<->1*"]


def test_a_partitioned_folder_gives_the_columns_in_its_paths():
    frame = pl.read_csv((HEADER + ROWS).encode())
    for row, kind in enumerate(["short%20film", "ad", "__HIVE_DEFAULT_PARTITION__"]):
        write(f"log/day=6/kind={kind}/.part-0.crc", "checksum")
        frame[row].write_parquet(f"log/day=6/kind={kind}/part-0.parquet")
    write("log/_SUCCESS", "{}")
    write("log/part-1.csv", "")
    for paths in ("log", " ".join(map(str, Path("log").rglob("*.parquet")))):
        result = imported(f"{paths} {FLAGS} --channel kind")
        assert result.clicks == CLICKS
        assert [page.shown[0].channel for page in result.pages] == ["short film", "ad", "other"]
    assert loaded("log", "what")[0]["p2"].items() >= {"day": 6, "kind": "ad"}.items()


def test_a_folder_leaves_out_its_side_files_and_output_and_prints_briefly():
    for part in range(12):
        write(f"part-{part:02}.csv", f"what,hit\np{part},{part % 2}\n")
    write("items.csv", "id,kind\np1,ad\n")
    arguments = [
        "import",
        "table",
        ".",
        "--item=what",
        "--label=click=hit",
        "--items=items.csv",
        "--out=logs",
    ]
    assert "3 more files like those: 3 rows\n12 pages" in printed_by(arguments)
    assert "\n12 pages" in printed_by([*arguments, "--overwrite"])


@pytest.mark.parametrize(("file", "message"), [("_SUCCESS", "no data files"), ("_delta_log/0.json", "Delta")])
def test_a_folder_that_cannot_be_read_says_why(file, message):
    write(f"log/{file}", "{}")
    assert message in refusal(f"log {FLAGS}")


def test_zstd_is_read_through_all_its_frames_and_refused_if_cut():
    packed = zstd.compress(HEADER.encode()) + zstd.compress(ROWS.encode())
    write("log", packed)
    assert imported(f"log {FLAGS}").clicks == CLICKS
    write("log", packed[:-5])
    assert "cut short" in refusal(f"log {FLAGS}")


def test_a_workbook_gives_the_sheets_that_fit():
    book = Workbook()
    book.active.append(["About this export"])
    sheets = {
        "Views": [
            ["May"],
            HEADER.strip().split(","),
            [41, 7, datetime(2024, 5, 6, 7), True],
            [42, 8, date(2024, 5, 7)],
        ],
        "Items": [["what", "title", "added", "price"], [7, "Salt, fat", datetime(2024, 1, 2, 3, 4), 1.234]],
    }
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save("book.xlsx")
    result = imported(f"book.xlsx {FLAGS} --items book.xlsx")
    assert result.clicks == ["7*", "8"]
    assert result.summary["first"] == "2024-05-06T07:00:00Z"
    features = {"title": "Salt, fat", "added": "2024-01-02T03:04:00", "price": 1.234}
    assert item_features(result.pages[0]) == {"7": features}
    assert "only the sheet 'Views' was read" in result.said
    write("book.xlsx", Path("book.xlsx").read_bytes()[:-200])
    assert "cut short" in refusal(f"book.xlsx {FLAGS}")


VECTOR = [0.1, 0.1, -2.5, 0.0, 1e-05] * 80


@pytest.mark.parametrize("file", ["json", "csv", "numpy.csv", "list.parquet", "array.parquet"])
def test_vectors_times_and_titles_arrive_intact(file):
    features = {"vector": VECTOR, "added": "2024-01-02T03:04:05", "title": "Salt, fat, acid"}
    frame = pl.DataFrame([{"id": "p1", **features}])
    write("json", frame.write_ndjson())
    for name, text in (
        ("csv", str(VECTOR)),
        ("numpy.csv", str(VECTOR).replace(",", "").replace("0.0", "0.")),
    ):
        frame.with_columns(vector=pl.lit(text)).write_csv(name)
    for name, kind in (("list", pl.List(pl.Float32)), ("array", pl.Array(pl.Float32, len(VECTOR)))):
        frame.with_columns(pl.col("vector").cast(kind), pl.col("added").str.to_datetime()).write_parquet(
            f"{name}.parquet"
        )
    write("log.csv", HEADER + ROWS)
    assert loaded(file)[0] == {"p1": features}
    assert item_features(imported(f"log.csv {FLAGS} --items {file}").pages[0]) == {"p1": features}


def test_a_gap_in_a_vector_or_an_odd_cell_moves_nothing():
    write("items.csv", 'id,vector\na,"[0.5, nan, 1.5]"\nb,"[1.5, 2.5, 0.5]"\nc,pending\nd,[]\n')
    items, _ = loaded("items.csv")
    assert [item["vector"] for item in items.values()] == [[0.5, None, 1.5], [1.5, 2.5, 0.5], "pending", []]


def test_no_value_is_emptied_without_a_word():
    columns = {
        "id": [b"\xff\x01"],
        "prices": [[Decimal("1.5")]],
        "grid": [[[1, 2]]],
        "tags": [[{"name": "a"}]],
    }
    pl.DataFrame(columns).write_parquet("items.parquet")
    items, said = loaded("items.parquet")
    assert items == {"ff01": {"prices": [1.5], "tags.name": ["a"]}}
    assert "'grid' holds objects or nested lists" in said
    write("items.tsv", 'id\tentities\tland\tprice\na\t[{"name": "x"}]\tNA\tNA\nb\t[]\tPE\t3\n')
    items, said = loaded("items.tsv")
    assert items["a"] == {}
    for phrase in ("'entities' holds objects", "'NA' in 'land' is absent", "1 items have no features"):
        assert phrase in said


@pytest.mark.parametrize("id_column", [None, "item"])
def test_load_gives_metarank_items_the_features_that_their_import_does(id_column):
    def item(second, **fields):
        listed = [{"name": name, "value": value} for name, value in fields.items()]
        return {
            "event": "item",
            "id": f"e{second}",
            "timestamp": 1_700_000_000 + second,
            "item": "p1",
            "fields": listed,
        }

    ranking = {"event": "ranking", "id": "r", "timestamp": 1_700_000_009, "items": [{"id": "p1"}]}
    events = [ranking, item(2, price=9.5, sale=None), item(1, kind="ad", price=3, sale=True)]
    write("events.jsonl", "\n".join(map(json.dumps, events)))
    (page,) = run_import("mirec import metarank events.jsonl --channel kind --out logs").pages
    assert loaded("events.jsonl", id_column)[0] == item_features(page) == {"p1": {"kind": "ad", "price": 9.5}}
