import json
import random

import polars as pl
import pytest
from msgspec import Raw

from mirec.errors import InvalidInputError, NewerFormatError
from mirec.logs import reading, tables
from mirec.logs.reading import count_pages, read_pages
from mirec.logs.records import LoggedItems
from mirec.logs.writing import write_pages
from tests.support.logged import DAY_MS, item_features, logged_page, outcomes
from tests.support.paths import FROZEN_V1

FROZEN = FROZEN_V1 / "logs"


def random_pages(count, seed=0):
    rng = random.Random(seed)
    for number in range(count):
        page = logged_page(f"r{number}", rng.randrange(30) * DAY_MS // 10, user_id=f"u{number % 7}")
        page.history = LoggedItems(["h"], [Raw(b'{"tags":["a"]}')])
        tracked = rng.random() < 0.5
        for slot in page.shown:
            slot.seen = rng.random() < 0.6 if tracked else None
            if slot.seen is not False and rng.random() < 0.3:
                slot.actions = {"click": None, "purchase": rng.random()}
        yield page


def test_pages_in_any_order_come_back_whole_and_in_time_order(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "BATCH_BYTES", 40_000)
    monkeypatch.setattr(reading, "BATCH_BYTES", 7_000)
    pages = list(random_pages(200))
    folder = tmp_path / "odd [name]* a=b"
    assert write_pages(folder, pages) == count_pages(folder) == 200
    assert len(list(folder.glob("1970-01-02/pages-*"))) > 1
    assert list(read_pages(folder)) == sorted(pages, key=lambda page: page.timestamp_ms)


def test_any_parquet_reader_can_join_the_two_tables(tmp_path):
    page = logged_page("r", 5)
    page.shown[1].actions = {"purchase": 9.5}
    write_pages(tmp_path / "logs", [page])
    shown = pl.read_parquet(tmp_path / "logs/*/pages-*.parquet").explode("shown").unnest("shown")
    joined = shown.join(pl.read_parquet(tmp_path / "logs/*/outcomes-*.parquet"), ["request_id", "item_id"])
    assert joined.select("channel", "item_id", "type", "value").rows() == [
        ("products", "p2", "purchase", 9.5)
    ]


def test_a_write_that_fails_leaves_nothing_new_and_all_that_was_there(tmp_path, monkeypatch):
    def failing():
        yield from random_pages(50)
        raise KeyboardInterrupt

    monkeypatch.setattr(tables, "BATCH_BYTES", 10_000)
    write_pages(tmp_path / "old", random_pages(3))
    for name in ("old", "new"):
        with pytest.raises(KeyboardInterrupt):
            write_pages(tmp_path / name, failing(), overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["old"]
    assert count_pages(tmp_path / "old") == 3


def test_logs_are_replaced_only_on_request_and_other_files_never(tmp_path):
    logs = tmp_path / "logs"
    write_pages(logs, random_pages(30))
    (logs / "notes.txt").write_text("mine")
    with pytest.raises(InvalidInputError, match="--overwrite"):
        write_pages(logs, random_pages(1))
    write_pages(logs, random_pages(1), overwrite=True)
    assert count_pages(logs) == 1
    assert (logs / "notes.txt").read_text() == "mine"
    with pytest.raises(InvalidInputError, match="other files"):
        write_pages(tmp_path, random_pages(1), overwrite=True)


def test_a_folder_above_the_logs_will_do_if_it_holds_only_one(tmp_path):
    write_pages(tmp_path / "logs" / "home", random_pages(2))
    assert count_pages(tmp_path) == count_pages(tmp_path / "logs") == 2
    write_pages(tmp_path / "logs" / "search", random_pages(2))
    with pytest.raises(InvalidInputError, match=r"several logs.*home.*search"):
        read_pages(tmp_path)


def test_a_damaged_file_is_named(tmp_path):
    write_pages(tmp_path / "logs", [logged_page("r", 5)])
    (file,) = tmp_path.glob("logs/*/pages-*")
    file.write_bytes(file.read_bytes()[:200])
    with pytest.raises(InvalidInputError, match=file.name):
        list(read_pages(tmp_path))


def test_a_newer_version_is_refused_by_name(tmp_path):
    (tmp_path / "logs.json").write_text(json.dumps({"version": 2, "batch": "changed"}))
    with pytest.raises(NewerFormatError, match=r"log folder .* version 2"):
        read_pages(tmp_path)


def test_version_1_still_opens():
    (page,) = read_pages(FROZEN)
    assert (page.request_id, page.timestamp_ms, page.user_id) == ("r-1", 1_797_757_200_000, "u1")
    assert item_features(page)["p2"] == {"price": 2.5}
    assert outcomes(page) == {"v1": (True, {}), "p2": (True, {"purchase": 12.5}), "p1": (False, {})}
