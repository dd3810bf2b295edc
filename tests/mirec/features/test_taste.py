"""Peer ranks and links, and how training finds the links."""

import numpy as np
import pytest

from mirec.features.field_keys import with_channel_key
from tests.support.planted import COLOURS, item_features, planted_pages, prepared, raw


def encoder_of(pages, folder):
    return prepared(pages, folder).profile.encoder


@pytest.fixture(scope="module")
def encoder(tmp_path_factory):
    return encoder_of(planted_pages(100), tmp_path_factory.mktemp("shards"))


def taste(encoder, numbers, viewer):
    """The peer rank of colour and the link, for one list of items."""
    tokens = encoder.items.tokenize([f"i{n}" for n in numbers], [item_features(n) for n in numbers])
    keys = with_channel_key(encoder.field_keys(tokens), np.ones(len(numbers), int))
    features = encoder.taste(keys, np.array([len(numbers)]), viewer)
    return features[:, [field.name for field in encoder.field_keys.fields].index("colour")], features[:, -1]


def test_a_link_marks_the_candidates_that_have_the_users_value(encoder):
    assert encoder.schema.links == (("user.likes", "colour"),)
    assert taste(encoder, [0, 1, 2, 4], {"user.likes": COLOURS[1]})[1].tolist() == [0, 1, 0, 1]
    assert not taste(encoder, [0, 1, 2, 4], {})[1].any()


def test_a_peer_rank_is_high_if_the_others_of_that_value_are_and_ignores_the_candidates_own_rank(encoder):
    red, _, blue, _, green = taste(encoder, [0, 3, 2, 1, 4], {})[0]
    assert red > blue == 0 > green


@pytest.mark.parametrize("values", [("small", "medium", "large"), ("1", "2", "3")])
def test_other_words_or_the_same_short_codes_make_no_link(values, tmp_path):
    pages = planted_pages(100)
    for number, page in enumerate(pages):
        page.user_features = raw(size=values[number % 3])
        for channel in page.channels.values():
            channel.features = [raw(floor=str(1 + int(item[1:]) % 3)) for item in channel.ids]
    assert encoder_of(pages, tmp_path).schema.links == ()
