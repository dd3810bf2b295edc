"""`mirec load`, against a running server."""

import json

import pytest

from mirec import ApiError, Candidate, Event, RankRequest, Record
from tests.ingest.importers.commands import printed_by, write
from tests.support.stack import ADMIN, running
from tests.support.waiting import wait_for

pytestmark = pytest.mark.usefixtures("in_tmp_path")

FEEDS = """
[feeds.home]
page_size = 5
[feeds.home.channels.products]
[feeds.home.groups.coupons]
match = { Coupon = true }
cost = "Net Worth"
max_total = 100

[feeds.varied]
page_size = 2
max_repeats = { "Shop ID" = 1 }
[feeds.varied.channels.products]
"""
STORED = {"coupon": True, "worth": 5, "price": 9}


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with running(tmp_path_factory.mktemp("stack"), FEEDS) as stack:
        yield stack


def load(stack, content, *flags, kind="items"):
    write("file", content)
    return printed_by(["load", f"--{kind}", "file", "--url", stack.server.url, "--key", ADMIN, *flags])


@pytest.mark.parametrize("kind", ["item", "user"])
def test_load_changes_only_the_cells_that_are_filled(stack, kind):
    getattr(stack.client, f"put_{kind}s")([Record("m0", STORED, "1h"), Record("m1", {"price": 9}, "1h")])
    load(stack, "id,price\nm0,12\nm1,\nm2,3\n", kind=f"{kind}s")
    records = list(map(getattr(stack.client, f"get_{kind}"), ("m0", "m1", "m2")))
    assert [record.features for record in records] == [STORED | {"price": 12}, {"price": 9}, {"price": 3}]
    assert all(3500 < record.ttl <= 3600 for record in records[:2])


def test_replacing_whole_records_takes_the_flag(stack):
    stack.client.put_items([Record("r0", STORED), Record("r1", STORED)])
    load(stack, "id,price\nr0,12\nr1,\n", "--replace")
    assert stack.client.get_item("r0").features == {"price": 12}
    with pytest.raises(ApiError, match="404"):
        stack.client.get_item("r1")


def test_a_ttl_beside_features_is_the_records_lifetime(stack):
    records = [
        {"id": "t0", "features": {"ttl": 7}, "ttl": "6h"},
        {"id": "t1", "features": {"a": 1}, "ttl": 60},
    ]
    load(stack, json.dumps({"items": [*records, *({**records[1], "id": f"t{n}"} for n in (2, 3))]}))
    first, second = map(stack.client.get_item, ("t0", "t1"))
    assert (first.features, second.features) == ({"ttl": 7}, {"a": 1})
    assert (first.ttl, second.ttl) == (pytest.approx(6 * 3600, abs=50), pytest.approx(60, abs=50))


def test_a_column_is_stored_as_the_settings_and_the_store_spell_it(stack):
    stack.client.put_items([Record("s1", STORED)])
    printed = load(stack, "id,Price,net_worth,New One\ns0,1,2,3\ns1,12,,\n")
    assert stack.client.get_item("s0").features == {"price": 1, "Net Worth": 2, "New One": 3}
    assert stack.client.get_item("s1").features == STORED | {"price": 12}
    assert "'Price' is stored as 'price'" in printed


@pytest.mark.parametrize("flags", [(), ("--keep-names",)])
def test_a_name_spelled_alike_in_the_file_and_the_settings_matches(stack, flags):
    load(stack, "id,Coupon,Net Worth,Shop ID\nc0,true,5,x\nc1,true,5,x\nc2,false,,y\n", *flags)
    request = RankRequest({"products": [Candidate(f"c{n}", 0.9 - n / 10) for n in range(3)]})
    assert [item.id for item in stack.client.rank("varied", request).items] == ["c0", "c2"]

    def total_after_a_page():
        page = stack.client.rank("home", request)
        seen = [Event("exposure", page.request_id, item.id, item.channel) for item in page.items]
        stack.client.report("home", seen)
        return stack.client.completeness("home").groups["coupons"].total

    assert wait_for(total_after_a_page) in range(5, 101, 5)
