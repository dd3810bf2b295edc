"""Tokenising feature values, choosing vocabularies and counting overlap."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mirec.bundle import ScoringRequest
from mirec.features.overlap import Overlap
from mirec.features.pairs import PairFeatures
from mirec.features.schema import Field
from mirec.features.tokens import Tokenizer, number_tokens, read_value
from mirec.features.values import as_words
from models.dataset.fields import EntitySample, choose_vocabulary

scalars = st.one_of(st.booleans(), st.integers(), st.just(10**400), st.floats(allow_nan=False), st.text())
values = st.one_of(
    st.none(), scalars, st.sampled_from(["nan", "inf", ",", "².0"]), st.lists(scalars | st.none())
)
# 2026-03-02T12:00:00Z
NOON = 1_772_452_800
AGE = Field("f", "time", (0, 3600, 86_400, 10**10))
VECTOR = Field("f", "vector", longest=2, center=(0, 1), projection=((1, 0.5),))
TEXT = Field("f", "text", longest=4)


def tokens_of(field, value):
    hashes, weights = Tokenizer([field])(["id"], [{field.name: value}], [NOON])
    return hashes[0, 1:].tolist(), weights[0, 1:].tolist()


@pytest.mark.parametrize(
    ("field", "same", "other"),
    [
        (Field("f", "category"), [39, 39.0, "39", "39.0", " 39 ", [39]], "039"),
        (Field("f", "category"), [True, "true", "TRUE", 1], False),
        (Field("f", "category"), [None, "", []], "none"),
        (Field("f", "list", longest=3), [39, "39", [39], ["39", 39.0, None]], "39,68"),
        (Field("f", "list", longest=3), ["39,68", "39, 68", [39, 68], ["39", "68"]], "39"),
        (Field("f", "number", (0, 10, 100)), [39, 39.0, "39", "3.9e1", [39]], 40),
        (Field("f", "number", (0, 10, 100)), [None, "soon", "nan", "inf", 10**400], 0),
        (Field("f", "number", (0, 10, 100)), [100, 101, 1e308], 99),
        (AGE, [NOON - 60, 1000 * (NOON - 60), "2026-03-02T11:59Z", "2026-03-02 12:59+01:00"], NOON - 61),
        (AGE, ["2026-03-01", 20260301, "20260301", "1 March 2026", "01.03.2026"], "2026-03-02"),
        (AGE, ["1955-05-01", -463_017_600], "1965-05-01"),
        (AGE, [None, "May 5", "2 h", "03/04/2026", True, 10**400, "2026-13-45"], NOON),
        (VECTOR, [[0.5, 2], "[0.5, 2]", "0.5 2.0", ["0.5", "2"], "{0.5,2}", "0.5|2"], [2, 0.5]),
        (VECTOR, [None, [1], [1, 2, 3], [1, None], ["a", "b"], [10**400, 1], "nan 1"], [0, 1]),
        (VECTOR, [[5, 1], [1e308, 1]], [4, 1]),
        (TEXT, ["Red shoes", "red, SHOES!", ["red", "shoes"], "red red shoes", "ｒｅｄ shoes"], "red shoe"),  # noqa: RUF001
    ],
)
def test_spellings_of_one_value_give_the_same_tokens(field, same, other):
    assert all(tokens_of(field, value) == tokens_of(field, same[0]) for value in same)
    assert tokens_of(field, other) != tokens_of(field, same[0])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Straße in Köln", ["strasse", "in", "köln"]),
        ("足球比赛 2026", ["2026", "足球", "球比", "比赛"]),
        ("हिन्दी समाचार", ["हिन्दी", "समाचार"]),
        ("a b c d e f", ["a", "b", "c", "d"]),
    ],
)
def test_text_is_split_into_words_in_any_script(text, words):
    assert as_words(text, 4) == words


@given(st.floats(-1e6, 1e11) | st.just(math.nan))
def test_many_ages_at_once_get_the_tokens_that_one_does(age):
    hashes, weights = number_tokens(AGE, np.array([age]))
    alone = tokens_of(Field("f", "number", AGE.knots), age)
    together = dict(zip(hashes[0].tolist(), weights[0].tolist(), strict=True))
    for token, weight in zip(*alone, strict=True):
        assert together.get(token, 0) == pytest.approx(weight, abs=1e-6)


@given(values)
def test_any_value_of_any_kind_gives_finite_tokens_and_is_absent_only_if_unreadable(value):
    for field in (AGE, VECTOR, TEXT, Field("f", "list", longest=2), Field("f", "number", (0, 1))):
        tokens = tokens_of(field, value)
        assert np.isfinite(tokens[1]).all()
        assert (read_value(field, value, NOON) is None) == (tokens == tokens_of(field, None))


def test_an_items_age_is_exact_to_the_second_and_follows_the_request():
    tokenize = Tokenizer([])
    pairs = PairFeatures([AGE], tokenize, actions=1)
    features = [{"f": NOON - 61}, {}]
    columns = pairs.columns(features, tokenize(["a", "b"], features))
    for timestamp in (NOON, NOON + 7200):
        expected = Tokenizer([AGE])(["a", "b"], features, [timestamp] * 2)
        hashes, weights = pairs.age_tokens(columns, timestamp)
        assert hashes.tolist() == expected.hashes[:, 1:].tolist()
        assert weights == pytest.approx(expected.weights[:, 1:], abs=1e-6)


def test_likeness_is_the_cosine_with_the_history_and_skips_items_without_a_vector():
    field = Field("f", "vector", longest=2, center=(0, 0), projection=((1, 1),))
    tokenize = Tokenizer([field])
    pairs = PairFeatures([field], tokenize, actions=1)

    def columns(*vectors):
        features = [{"f": vector} for vector in vectors]
        return pairs.columns(features, tokenize([None] * len(features), features))

    candidates = columns([2, 0], [-1, -1], None)
    half = 0.5**0.5
    expected = 4 * np.array([[half, 1], [-1, -half], [0, 0]])
    assert pairs.likeness(candidates, columns([1, 0], None, [0, 3])) == pytest.approx(expected, abs=1e-6)
    assert not pairs.likeness(candidates, columns(None)).any()


def test_a_number_is_shared_between_the_knots_around_it():
    field = Field("f", "number", (0, 10, 110))
    (_, at_ten, _), _ = tokens_of(field, 5)
    (lower, _, _), weights = tokens_of(field, 35)
    assert lower == at_ten
    # A quarter of the way through the second of two spans is the quantile 0.625, on a scale of ±1.5.
    assert weights == [0.75, 0.25, 3 * 0.625 - 1.5]


@given(st.data())
def test_any_feature_value_on_the_wire_gives_finite_scores(demo_bundle, data):
    schema = demo_bundle.description.schema

    def features(fields, prefix=""):
        names = [field.name.removeprefix(prefix) for field in fields]
        return data.draw(st.dictionaries(st.sampled_from([*names, "unused"]), values))

    rows = demo_bundle.item_rows([data.draw(st.text())], [features(schema.item_fields)])
    user = features(schema.viewer_fields, "user.")
    context = features(schema.viewer_fields, "context.")
    scores = np.array([data.draw(st.floats(allow_infinity=False))])
    channel = data.draw(st.sampled_from([*schema.channels, "new"]))
    request = ScoringRequest([channel], [1], rows, scores, rows, "u", user, context, 0, rows, ["gone"])
    utility, seen = demo_bundle.scorer(request, {"click": 1}).score(500)
    assert rows.shape == (1, demo_bundle.row_width)
    assert rows.dtype == np.float32
    assert 0 < utility[0] < 1
    assert 0 < seen[0] <= 1


def test_no_items_give_no_rows(demo_bundle):
    assert demo_bundle.item_rows([], []).shape == (0, demo_bundle.row_width)


def test_only_values_common_to_several_entities_get_an_embedding():
    field = Field("f", "category")
    features = [{"f": "common"}] * 10 + [{"f": "rarely shown"}] * 10 + [{"f": "of one item"}]
    sample = EntitySample([None] * 21, features, np.array([20] * 10 + [1] * 10 + [200]), [0] * 21)
    assert choose_vocabulary(sample, [field]).tolist() == [0, *tokens_of(field, "common")[0]]


def test_overlap_counts_what_a_candidate_shares_with_the_history_but_not_what_both_lack():
    tokenize = Tokenizer([Field("author", "category"), Field("tags", "list", longest=2)])
    overlap = Overlap(tokenize)
    history = tokenize(
        ["a", "b", "c", "d"], [{"author": "x", "tags": "p,q"}, {"author": "x", "tags": "p"}, {}, {}]
    )
    candidates = tokenize(["a", "e"], [{"author": "x", "tags": "q,p"}, {}])
    first, second = overlap(overlap.keys(candidates), overlap.keys(history))
    assert first == pytest.approx([math.log1p(n) for n in (1, 2, 3, 2 / 4, 4 / 4, 6 / 4)])
    assert not second.any()
