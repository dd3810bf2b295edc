"""The stored formats of live learning: they keep their values, and damage never reaches a score."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mirec.errors import NewerFormatError
from mirec.kernels.fallback import PRECISION, WEIGHTED_SUM
from mirec.live import VIEW, ItemEvidence, Outcome, PredictedPage, UserEvidence, learn
from mirec.live.evidence import offsets_of
from mirec.live.users import BUCKETS
from mirec.redis.keys import Keys
from mirec.redis.streams import Cursor, entry_order
from mirec.store.features import user_key
from mirec.store.live.evidence import evidence_bytes, evidence_in
from mirec.store.live.items import decode_rows, pack_rows
from mirec.store.live.predictions import decode_prediction, pack_prediction
from mirec.store.live.users import LiveUser, decode_evidence, with_evidence
from mirec.store.sessions import session_key

ACTIONS = ["click", "purchase"]
CHANNEL_ROWS = 2
NOW = 1.8e9
HALF_LIFE = 1000
USER = LiveUser.from_ids("home", "u", None)

generators = st.integers(0, 2**32).map(np.random.default_rng)
names = st.text("ab/:{}% é", min_size=1)


def random_evidence(rng, rows):
    return np.stack([rng.normal(size=(rows, 2)), rng.random((rows, 2))], axis=1).astype(np.float32)


def random_page(rng, slots):
    values = np.column_stack([rng.uniform(5, 20, slots), rng.uniform(-8, 2, (slots, 2))])
    channel_rows = rng.integers(CHANNEL_ROWS, size=slots).tolist()
    return PredictedPage(rng.integers(2**32, size=slots).tolist(), channel_rows, values, [2] * slots)


def random_user(rng):
    return UserEvidence(random_evidence(rng, 1 + CHANNEL_ROWS), NOW, NOW - 5, bytearray(rng.bytes(BUCKETS)))


def random_items(rng, rows):
    tokens = np.unique([0, *rng.integers(2**32, size=rows)]).astype(np.uint32)
    return ItemEvidence(tokens, random_evidence(rng, len(tokens)), *(NOW - rng.random((2, len(tokens)))))


def packed_page(page):
    return pack_prediction(page, USER, model="m", actions=ACTIONS, channel_row_count=CHANNEL_ROWS)


def damaged(packed):
    """Yield the value cut at each length, and with each byte replaced by 0, 127, 255 and one at random."""
    rng = np.random.default_rng(0)
    for position in range(len(packed)):
        yield packed[:position]
        for byte in (0, 127, 255, rng.integers(256)):
            yield packed[:position] + bytes([byte]) + packed[position + 1 :]


def accepted(decode, packed):
    """What `decode` makes of the damaged values that it does not refuse."""
    results = []
    for each in damaged(packed):
        with suppress(NewerFormatError):
            results.append(decode(each))
    assert None in results
    assert any(results)
    return filter(None, results)


@given(generators, st.integers(1, 100))
def test_a_page_comes_back_from_its_receipt_to_half_precision(rng, slots):
    page = random_page(rng, slots)
    record = decode_prediction(packed_page(page))
    assert (record.model, record.actions, record.user) == ("m", ACTIONS, USER)
    restored = record.page(NOW * 1000)
    assert (restored.items, restored.channel_rows) == (page.items, page.channel_rows)
    assert (restored.age_groups, restored.served_at) == (page.age_groups, NOW)
    np.testing.assert_allclose(restored.values, page.values, rtol=2**-11, atol=1e-7)


@given(generators, st.lists(st.sampled_from("abc"), min_size=1, max_size=6))
def test_a_users_record_keeps_the_latest_evidence_of_the_two_latest_models(rng, models):
    record = b""
    latest = {}
    for model in models:
        latest.pop(model, None)
        latest[model] = random_user(rng)
        record = with_evidence(record, model, latest[model])
    for model in "abc":
        restored = decode_evidence(record, model, CHANNEL_ROWS, len(ACTIONS))
        if model in list(latest)[-2:]:
            np.testing.assert_array_equal(restored.evidence, latest[model].evidence)
            assert (restored.time, restored.views_since, restored.views) == (
                NOW,
                NOW - 5,
                latest[model].views,
            )
        else:
            assert restored is None


@given(generators, st.integers(0, 50))
def test_a_table_comes_back_exactly(rng, rows):
    items = random_items(rng, rows)
    restored, events, cursor = decode_rows(pack_rows(items, 7, Cursor("5-1", 3)), len(ACTIONS))
    assert (events, cursor) == (7, Cursor("5-1", 3))
    for name in ("tokens", "evidence", "times", "first_seen"):
        np.testing.assert_array_equal(getattr(restored, name), getattr(items, name))


@given(names, names)
def test_a_record_is_on_the_shard_of_its_user_or_session_and_names_neither(feed, name):
    keys = Keys("mirec")
    name = f"id of {name}"
    of_user = LiveUser.from_ids(feed, name, "ignored").key(keys, feed)
    of_session = LiveUser.from_ids(feed, None, name).key(keys, feed)
    assert of_user.partition("}")[0] == user_key(keys, name).partition("}")[0]
    assert of_session.partition("}")[0] == session_key(keys, feed, name).partition("}")[0]
    assert name not in of_user + of_session


def test_a_damaged_page_is_refused_or_can_be_learned_from():
    for record in accepted(decode_prediction, packed_page(random_page(np.random.default_rng(0), 2))):
        page = record.page(NOW * 1000)
        user = UserEvidence.empty(record.channel_row_count, len(record.actions))
        outcomes = [Outcome(page, user, slot, action) for slot in (0, 1) for action in (VIEW, 0)]
        increments = learn(ItemEvidence.empty(len(ACTIONS)), outcomes, NOW, HALF_LIFE)
        assert np.isfinite(increments.evidence).all()


def test_a_damaged_user_is_refused_or_has_finite_offsets():
    record = with_evidence(b"", "m", random_user(np.random.default_rng(0)))
    for user in accepted(lambda each: decode_evidence(each, "m", CHANNEL_ROWS, len(ACTIONS)), record):
        assert np.isfinite(offsets_of(user.evidence, 1)).all()
        assert len(user.views) == BUCKETS


def test_damaged_rows_are_refused_or_add_up_to_a_sound_table():
    packed = pack_rows(random_items(np.random.default_rng(0), 3), 7, Cursor("5-1", 3))
    for rows in accepted(lambda each: decode_rows(each, len(ACTIONS)), packed):
        table = ItemEvidence.empty(len(ACTIONS))
        table.add(rows.items, HALF_LIFE)
        assert table.tokens.tolist() == sorted(set(table.tokens.tolist()))
        assert np.isfinite(offsets_of(table.at(table.tokens, NOW, HALF_LIFE), 5)).all()
        assert entry_order(rows.cursor.entry_id) >= (0, 0)


@pytest.mark.parametrize("rows", [3, 300])
@pytest.mark.parametrize(
    ("sum_index", "value"),
    [(WEIGHTED_SUM, np.nan), (WEIGHTED_SUM, -1e30), (PRECISION, np.inf), (PRECISION, -5)],
)
def test_evidence_with_one_impossible_number_is_refused(rows, sum_index, value):
    evidence = random_evidence(np.random.default_rng(0), rows)
    assert evidence_in(evidence_bytes(evidence), rows, 2) is not None
    evidence[-1, sum_index, -1] = value
    assert evidence_in(evidence_bytes(evidence), rows, 2) is None


def test_a_later_format_is_not_misread():
    rng = np.random.default_rng(0)
    assert decode_prediction(b"\x02" + packed_page(random_page(rng, 1))[1:]) is None
    with pytest.raises(NewerFormatError):
        decode_evidence(b"\x02" + with_evidence(b"", "m", random_user(rng))[1:], "m", CHANNEL_ROWS, 2)
    with pytest.raises(NewerFormatError):
        decode_rows(b"\x02" + pack_rows(random_items(rng, 1), 1, Cursor())[1:], 2)
