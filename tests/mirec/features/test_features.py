"""Tokenising feature values, inferring their kinds, choosing vocabularies and counting overlap."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mirec.bundle import ScoringRequest
from mirec.features.overlap import Overlap
from mirec.features.schema import Field
from mirec.features.tokens import Tokenizer
from models.dataset.fields import EntitySample, choose_vocabulary, infer_fields

scalars = st.one_of(st.booleans(), st.integers(), st.just(10**400), st.floats(allow_nan=False), st.text())
values = st.one_of(
    st.none(), scalars, st.sampled_from(["nan", "inf", ",", "².0"]), st.lists(scalars | st.none())
)


def tokens_of(field, value):
    hashes, weights = Tokenizer([field])(["id"], [{field.name: value}])
    return hashes[0, 1:].tolist(), weights[0, 1:].tolist()


def kinds(columns, overrides=None):
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    sample = EntitySample([str(n) for n in range(len(rows))], rows, np.ones(len(rows), int))
    return {field.name: field.kind for field in infer_fields(sample, overrides or {})}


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
    ],
)
def test_spellings_of_one_value_give_the_same_tokens(field, same, other):
    assert all(tokens_of(field, value) == tokens_of(field, same[0]) for value in same)
    assert tokens_of(field, other) != tokens_of(field, same[0])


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


def test_kinds_are_inferred_from_values_and_names():
    indices = range(100)
    columns = {
        "price": [n * 1.5 for n in indices],
        "age": [str(n) for n in indices],
        "tab": [n % 5 for n in indices],
        "author_id": [1000 + n // 2 for n in indices],
        "shopId": [1000 + n // 2 for n in indices],
        "paid": [1000 + n // 2 for n in indices],
        "postcode": [f"0{n // 2}" for n in indices],
        "tag": [f"{n % 40},{n % 7}" if n < 5 else n % 40 for n in indices],
        "genres": [["a", "b"][: n % 3] for n in indices],
        "range": [("[10,100)", "[100,1k)", "0")[n % 3] for n in indices],
        "title": [f"Film, part {n}" for n in indices],
        "constant": [0 for _ in indices],
    }
    assert kinds(columns) == {
        **dict.fromkeys(("price", "age", "paid"), "number"),
        **dict.fromkeys(("tab", "author_id", "shopId", "postcode", "range"), "category"),
        **dict.fromkeys(("tag", "genres"), "list"),
    }
    overridden = kinds(columns, {"tab": "number", "price": "ignore"})
    assert overridden["tab"] == "number"
    assert "price" not in overridden


def test_only_values_common_to_several_entities_get_an_embedding():
    field = Field("f", "category")
    features = [{"f": "common"}] * 10 + [{"f": "rarely shown"}] * 10 + [{"f": "of one item"}]
    sample = EntitySample([None] * 21, features, np.array([20] * 10 + [1] * 10 + [200]))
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
