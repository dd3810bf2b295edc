"""A file that is over a limit is refused by its place and that limit, and is never held whole."""

import bz2
import gzip
import io
import json
import lzma
import re
import subprocess
import tracemalloc
import zipfile
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl import Workbook

from ingest.readers import limits
from ingest.readers.limits import MAX_CELL, MAX_COLUMNS, MAX_PAGE_ITEMS, MAX_ROW
from mirec.errors import InvalidInputError
from tests.ingest.importers.commands import imported, loaded, refusal, run_import, write

pytestmark = pytest.mark.usefixtures("in_tmp_path")

FLAGS = "log --item id --label click=hit"
READERS = {
    "table": lambda: imported(FLAGS),
    "metarank": lambda: run_import("mirec import metarank log --channel kind --out logs"),
    "load": lambda: loaded("log"),
}
CELL = "a cell is over the limit of 1,000,000 characters"
ROW = "row.* is over the limit of 4,000,000 characters"
MIB = 2**20


def zipped(content):
    with zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("log.csv", content)
    return out.getvalue()


def zstd(content):
    return pa.compress(content, "zstd", asbytes=True)


def workbook(cell, is_shared=False):
    """Return a workbook whose cell A2 is `cell`, which may be longer than openpyxl would write."""
    book = Workbook()
    book.active.append(["id", "hit"])
    book.active.append(["PLACE", 1])
    book.save(plain := io.BytesIO())
    with (
        zipfile.ZipFile(plain) as parts,
        zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive,
    ):
        for name in parts.namelist():
            part = parts.read(name)
            if is_shared:
                part = part.replace(b'"inlineStr"><is><t>PLACE</t></is>', b'"s"><v>1</v>')
            archive.writestr(name, part.replace(b"PLACE", cell))
        if is_shared:
            archive.writestr("xl/sharedStrings.xml", b"<sst><si><t>a</t></si><si><t>%s</t></si></sst>" % cell)
    return out.getvalue()


def parquet(ids, **options):
    pq.write_table(pa.table({"id": ids, "hit": [1] * len(ids)}), out := io.BytesIO(), **options)
    return out.getvalue()


def shared(text, rows):
    return pa.DictionaryArray.from_arrays([0] * rows, [text])


def refused_in_little_memory(read, message):
    tracemalloc.start()
    try:
        with pytest.raises(InvalidInputError, match=message):
            read()
        assert tracemalloc.get_traced_memory()[1] < 150 * MIB
    finally:
        tracemalloc.stop()
    assert [path.name for path in Path().iterdir()] == ["log"]


@pytest.mark.parametrize(
    ("reader", "pack"),
    [("table", gzip.compress), ("table", bz2.compress), ("metarank", lzma.compress), ("load", zstd)],
)
def test_a_line_of_700_mib_is_refused_in_any_packing(reader, pack):
    write("log", pack(b'{"id": 1}\n{"id": "') + pack(b"x" * MIB) * 700)
    refused_in_little_memory(READERS[reader], f"^log, line 2: the {ROW}")


@pytest.mark.parametrize("reader", READERS)
def test_a_file_that_is_not_text_is_refused_by_its_first_block(reader):
    write("log", zstd(bytes(2 * MIB)) + b"never reached")
    refused_in_little_memory(READERS[reader], "^log is not text")


@pytest.mark.parametrize(
    "content",
    [gzip.compress(b"id,hit\na,1\n"), parquet(["a"]), bytes(20 * MIB)],
    ids=["gzip", "Parquet", "zeros"],
)
def test_a_pipe_is_read_like_a_file_and_has_the_same_limit_on_a_row(content):
    write("content", content)
    with subprocess.Popen(["cat", "content"], stdout=subprocess.PIPE) as cat:
        flags = FLAGS.replace("log", f"/dev/fd/{cat.stdout.fileno()}")
        if any(content[:99]):
            assert imported(flags).clicks == ["a*"]
        else:
            assert re.search(f"line 1: the {ROW}", refusal(flags))


OVER = {
    "CSV cell": (lambda: f"id,hit\n{'x' * (MAX_CELL + 1)},1\n", f"line 2: {CELL}"),
    "CSV row": (lambda: f"id,hit\na,1\n{'x' * MAX_ROW},1\n", f"line 3: the {ROW}"),
    "open quote": (lambda: 'id,hit\n"a,1\n' + f"{'b' * 999},0\n" * 5000, f"line 2: the {ROW}"),
    "columns": (lambda: "id,hit" + ",x" * MAX_COLUMNS + "\n", "line 1: .* 5,000 columns"),
    "zip": (lambda: zipped(b"id,hit\n" + b"x" * 20 * MIB), f"line 2: the {ROW}"),
    "JSON cell": (lambda: json.dumps({"id": "x" * (MAX_CELL + 1), "hit": 1}), f"line 1: {CELL}"),
    "JSON row": (lambda: '{"id": 1}\n{"id": [' + '"abcdefg",' * MIB + "1]}", f"line 2: the {ROW}"),
    "JSON objects": (lambda: json.dumps({"id": [{"a": "x" * 999}] * 3000, "hit": 1}), f"line 1: {CELL}"),
    "Parquet dictionary": (lambda: parquet(shared("x" * MIB, 3000), store_schema=False), f"row 1: {CELL}"),
    "Parquet cell": (lambda: parquet(["a", "x" * MIB], use_dictionary=False), f"row 2: {CELL}"),
    "Parquet list": (lambda: parquet(pa.ListArray.from_arrays([0, 3000], shared("x" * 999, 3000))), CELL),
    "Parquet row": (lambda: parquet(["x" * 40 * MIB], compression="zstd"), f"row 1: a {ROW}"),
    "workbook cell": (lambda: workbook(b"x" * MIB), f"row 2: {CELL}"),
    "workbook row": (lambda: workbook(b"x" * 40 * MIB), f"row 2: the {ROW}"),
    "workbook text": (lambda: workbook(b"x" * 40 * MIB, is_shared=True), f"row 2: the {ROW}"),
}


@pytest.mark.parametrize("case", OVER)
def test_a_row_or_cell_over_its_limit_is_named(case):
    content, message = OVER[case]
    write("log", content())
    for reader in ("table", "load", *(["metarank"] if "JSON" in case else [])):
        refused_in_little_memory(READERS[reader], f"^log, .*{message}")


@pytest.mark.parametrize(
    "content",
    [
        lambda: zstd(b"id,hit\n" + b"a,1\n" * MIB),
        lambda: parquet(shared("x" * 9999, 999)),
        lambda: zstd(parquet(["x" * 9999] * 999, use_dictionary=False, compression="none")),
        lambda: workbook(b"x" * 3 * MIB),
    ],
    ids=["text", "Parquet", "packed Parquet", "workbook"],
)
def test_what_a_small_file_unpacks_to_is_limited(content, monkeypatch):
    monkeypatch.setattr(limits, "_UNPACKED_BYTES", 2 * MIB)
    write("log", content())
    assert re.fullmatch(r"log, \w+ \d+: what the file unpacks to is over the limit of 2 MiB", refusal(FLAGS))


def test_a_page_has_a_limit_on_its_items():
    items = list(range(MAX_PAGE_ITEMS + 1))
    write("log", json.dumps({"id": items, "hit": [1]}))
    assert "over the limit of 10,000 items on a page" in refusal(FLAGS)
    ranking = {"event": "ranking", "id": "r", "timestamp": 1.7e9, "items": [{"id": item} for item in items]}
    write("log", json.dumps(ranking))
    with pytest.raises(InvalidInputError, match="over the limit of 10,000 items on a page"):
        READERS["metarank"]()


def test_a_cell_at_the_limit_is_read():
    write("log", f"id,text\na,{'é' * MAX_CELL}\n")
    assert loaded("log")[0] == {"a": {"text": "é" * MAX_CELL}}


@pytest.mark.parametrize("wrap", [list, lambda records: {"items": records}], ids=["array", "request body"])
@pytest.mark.parametrize("indent", [None, 1])
def test_the_limit_on_a_row_is_for_each_record_of_one_json_value(wrap, indent):
    records = [{"id": number, "features": {"text": "x" * 9999}} for number in range(500)]
    write("log", json.dumps(wrap(records), indent=indent))
    assert loaded("log")[0] == {str(record["id"]): record["features"] for record in records}
