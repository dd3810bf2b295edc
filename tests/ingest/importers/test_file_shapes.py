"""Files with no header or unusual separators, folders, zstd and workbooks, and the features in each."""

import json
import zipfile
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path

import polars as pl
import pyarrow as pa
import pytest
from openpyxl import Workbook

from mirec.errors import InvalidInputError
from tests.ingest.importers.commands import advised, imported, loaded, printed_by, refusal, run_import, write
from tests.support.logged import item_features

pytestmark = pytest.mark.usefixtures("in_tmp_path")

HEADER = "who,what,at,hit\n"
ROWS = "41,p1,2024-05-06 07:00:00,1\n42,p2,2024-05-06 07:01:00,0\n41,p3,2024-05-06 07:02:00,0\n"
FLAGS = "--user who --item what --time at --label click=hit"
CLICKS = ["p1*", "p2", "p3"]


@pytest.mark.parametrize("sign", [",", "\t", "::", "||", "|~|", "\x01"])
def test_a_file_with_no_header_is_told_the_flag_that_names_its_columns(sign):
    write("log.txt", ROWS.replace(",", sign))
    assert "name its 4 columns in order, as in --columns NAME" in refusal(f"log.txt {FLAGS}")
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
    assert "as in --columns items.dat=NAME" in refusal(flags)
    assert imported(f"{flags} --columns items.dat=id,2,3").summary["channels"] == {"a": 2, "b": 1}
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
    packed = b"".join(pa.compress(text.encode(), "zstd", asbytes=True) for text in (HEADER, ROWS))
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


def write_book(sheets):
    book = Workbook()
    for title, cells in sheets.items():
        sheet = book.create_sheet(title)
        for place, value in (
            {"A1": "what", "B1": "hit", "A2": "a", "B2": 1, "A3": "b", "B3": 0} | cells
        ).items():
            sheet[place] = value
    book.save("book.xlsx")


@pytest.mark.parametrize("stray", [{"XFD3": " ", "A1048576": " "}, {"XFD3": "x", "D9": "ask Ann"}])
def test_stray_cells_beside_a_sheets_table_cost_nothing(stray):
    write_book({"May": stray})
    result = imported("book.xlsx --item what --label click=hit")
    assert (result.clicks, result.summary["files"][0]["dropped"]) == (["a*", "b"], {})


def test_one_of_two_sheets_that_fit_is_not_read_alone():
    write_book({"May": {}, "June": {}})
    assert "'May' and 'June' of book.xlsx fit equally" in refusal("book.xlsx --item what --label click=hit")


def test_a_strict_workbook_is_told_so():
    write_book({"May": {}})
    with zipfile.ZipFile("book.xlsx") as book, zipfile.ZipFile("strict.xlsx", "w") as strict:
        for name in book.namelist():
            usual = b"schemas.openxmlformats.org/spreadsheetml/2006"
            strict.writestr(name, book.read(name).replace(usual, b"purl.oclc.org/ooxml/spreadsheetml"))
    assert "Strict Open XML; save it as" in refusal("strict.xlsx --item what --label click=hit")


def test_zstd_with_a_long_window_or_from_the_parallel_compressor_is_read():
    text = (HEADER + ROWS).encode()
    # A frame that declares a window of 2 GiB, with one last block that is stored as it is.
    frame = b"\x28\xb5\x2f\xfd\x00\xa8" + (len(text) << 3 | 1).to_bytes(3, "little") + text
    for packed in (frame, b"\x50\x2a\x4d\x18\x04\0\0\0size" + frame):
        write("log.csv.gz", packed)
        assert imported(f"log.csv.gz {FLAGS}").clicks == CLICKS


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


def test_no_value_is_emptied():
    columns = {
        "id": [b"\xff\x01"],
        "prices": [[Decimal("1.5")]],
        "grid": [[[1, 2]]],
        "tags": [[{"name": "a"}]],
    }
    pl.DataFrame(columns).write_parquet("items.parquet")
    assert loaded("items.parquet", ignored=("grid",))[0] == {"ff01": {"prices": [1.5], "tags.name": ["a"]}}
    with pytest.raises(InvalidInputError, match=r"row 1, column 'grid': .* has objects or lists in it"):
        loaded("items.parquet")
    write("items.tsv", "id\tland\tprice\na\tNA\tNA\nb\tPE\t3\n")
    assert loaded("items.tsv")[0] == {"a": {"land": "NA"}, "b": {"land": "PE", "price": 3}}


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
    assert item_features(page) == {"p1": {"kind": "ad", "price": 9.5}}
    # The store removes a feature that is sent as null.
    assert loaded("events.jsonl", id_column)[0] == {"p1": {"kind": "ad", "price": 9.5, "sale": None}}
