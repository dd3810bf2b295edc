"""A Parquet file gives what the same table gives as CSV or JSON, whatever else it holds."""

import json
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path
from uuid import UUID

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.ingest.importers.commands import imported, loaded, refusal, write
from tests.support.logged import item_features

pytestmark = pytest.mark.usefixtures("in_tmp_path")

USER = UUID("0a1b2c3d-0000-4000-8000-000000000007")
LONG = 7_234_567_890_123_456_790
NOON = datetime(2026, 3, 14, 12, tzinfo=UTC)
FLAGS = "--item what --label click=hit"


def write_parquet(name, **columns):
    pq.write_table(pa.table(columns), name)


@pytest.mark.parametrize("has_arrow_schema", [True, False])
def test_decimals_uuids_and_offsets_read_as_in_csv(has_arrow_schema):
    columns = {
        "who": pa.array([USER.bytes] * 2, pa.uuid()),
        "what": pa.array([Decimal(LONG), Decimal(LONG + 1)], pa.decimal128(38, 0)),
        "at": pa.array([NOON] * 2, pa.timestamp("ns", "+05:30")),
        "hit": pa.array([Decimal("1.00"), None], pa.decimal128(5, 2)),
        "price": pa.array([Decimal("1.234"), Decimal(2)], pa.decimal256(76, 38)),
        "kind": pa.array(["ad", None]).dictionary_encode(),
    }
    pq.write_table(pa.table(columns), "log.parquet", store_schema=has_arrow_schema, row_group_size=1)
    at = "2026-03-14 17:30:00+05:30"
    write("log.csv", f"{','.join(columns)}\n{USER},{LONG},{at},1,1.234,ad\n{USER},{LONG + 1},{at},,2,\n")
    flags = f"{FLAGS} --user who --time at --item-feature price --channel kind"
    assert imported(f"log.parquet {flags}").pages == imported(f"log.csv {flags}").pages


def test_long_ids_and_uuids_in_features_keep_every_digit():
    write_parquet(
        "items.parquet",
        id=["a", "b"],
        author=pa.array([Decimal(LONG), Decimal(LONG + 1)], pa.decimal128(38, 0)),
        shops=pa.ListArray.from_arrays([0, 1, 1], pa.array([USER.bytes], pa.uuid())),
    )
    assert loaded("items.parquet")[0] == {
        "a": {"author": LONG, "shops": [str(USER)]},
        "b": {"author": LONG + 1, "shops": []},
    }


@pytest.mark.parametrize(("column", "prefix"), [("features", ""), ("more", "more.")])
def test_a_map_gives_a_column_for_each_key_as_an_object_does(column, prefix):
    maps = [{"kind": "ad", "price": "12.5"}, None, {"size": "L"}]
    columns = {"what": ["a", "b", "c"], "hit": [1, 0, 0]}
    write_parquet("log.parquet", **columns, **{column: pa.array(maps, pa.map_(pa.string(), pa.string()))})
    write(
        "log.jsonl",
        "\n".join(map(json.dumps, pq.read_table("log.parquet").to_pylist(maps_as_pydicts="strict"))),
    )
    items = loaded("log.parquet", "what", ignored=("hit",))[0]
    assert items == {
        "a": {f"{prefix}kind": "ad", f"{prefix}price": 12.5},
        "b": {},
        "c": {f"{prefix}size": "L"},
    }
    assert items == loaded("log.jsonl", "what", ignored=("hit",))[0]
    result = imported(f"log.parquet {FLAGS} --channel {prefix}kind --item-feature {prefix}price")
    assert result.summary["channels"] == {"other": 2, "ad": 1}
    assert item_features(result.pages[0]) == {"a": {f"{prefix}price": 12.5}}


def test_columns_that_no_flag_names_do_not_matter():
    write_parquet(
        "log.parquet",
        what=["a", "b"],
        hit=[1, 0],
        never=pa.array([2**62] * 2, pa.timestamp("ms")),
        photo=[bytes(2_000_000)] * 2,
    )
    assert imported(f"log.parquet {FLAGS}").clicks == ["a*", "b"]
    assert loaded("log.parquet", "what", ignored=("never", "photo"))[0] == {"a": {"hit": 1}, "b": {"hit": 0}}
    assert "log.parquet, column 'never', cannot be read" in refusal(f"log.parquet {FLAGS} --time never")


def test_an_interval_matters_only_if_it_is_named():
    pq.write_table(
        pa.table({"what": ["a"], "hit": [1], "stay": pa.array([bytes(12)], pa.binary(12))}),
        "log.parquet",
        store_schema=False,
    )
    # pyarrow writes no INTERVAL, so the converted type 21 is added to the column's entry in the footer.
    plain = Path("log.parquet").read_bytes()
    footer_bytes = int.from_bytes(plain[-8:-4], "little") + 2
    marked = plain[:-8].replace(b"\x04stay\x00", b"\x04stay\x25\x2a\x00", 1)
    write("log.parquet", marked + footer_bytes.to_bytes(4, "little") + b"PAR1")
    assert imported(f"log.parquet {FLAGS}").clicks == ["a*"]
    assert "column 'stay': is an INTERVAL" in refusal(f"log.parquet {FLAGS} --context stay")


def test_a_part_with_no_rows_has_its_nested_columns_all_the_same():
    table = pa.table({"what": ["a"], "hit": [1], "device": [{"os": "ios"}]})
    pq.write_table(table, "full.parquet")
    pq.write_table(table.slice(0, 0), "empty.parquet")
    (page,) = imported(f"empty.parquet full.parquet {FLAGS} --context device.os").pages
    assert bytes(page.context) == b'{"device.os":"ios"}'
