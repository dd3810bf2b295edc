"""The client reads replies of a later server, which may know more words and fields."""

import json
import pickle
from typing import get_args, get_type_hints

import msgspec
import pytest

from mirec import ApiError, EventsReply, RankReply, Rejection
from mirec.client.calls import Calls
from mirec.client.replies import decode_reply
from mirec.client.retry import RawResponse
from service.app import bare_app

REPLY_TYPES = {
    name: get_args(get_type_hints(call)["return"])[-1]
    for name, call in vars(Calls).items()
    if not name.startswith("_")
}


def sample_of(shape):
    """JSON of a type, with every field filled, an extra field, and an unknown word wherever words go."""
    match shape:
        case msgspec.inspect.LiteralType():
            return "unheard_of"
        case msgspec.inspect.StructType(fields=fields):
            return {field.encode_name: sample_of(field.type) for field in fields} | {"extra": 1}
        case msgspec.inspect.UnionType(types=(first, *_)) | msgspec.inspect.Metadata(type=first):
            return sample_of(first)
        case msgspec.inspect.ListType(item_type=item):
            return [sample_of(item)]
        case msgspec.inspect.DictType(key_type=key, value_type=value):
            return {sample_of(key): sample_of(value)}
    plain = {"StrType": "text", "BoolType": True, "NoneType": None}
    return plain.get(type(shape).__name__, 1)


def answered(steps, body):
    next(steps)
    with pytest.raises(StopIteration) as done:
        steps.send(RawResponse(200, {}, json.dumps(body).encode()))
    return done.value.value


@pytest.mark.parametrize("call", REPLY_TYPES)
def test_every_reply_keeps_words_that_the_client_does_not_know(call):
    body = json.dumps(sample_of(msgspec.inspect.type_info(REPLY_TYPES[call])))
    reply = decode_reply(body.encode(), REPLY_TYPES[call])
    assert msgspec.json.encode(reply).count(b"unheard_of") == body.count("unheard_of")


def test_such_a_reply_is_made_of_the_exported_classes():
    body = {"request_id": "r", "model": None, "degraded": ["no_prices", "no_coffee"], "items": []}
    page = answered(Calls(1, 1).rank("home", None), body)
    assert page == pickle.loads(pickle.dumps(page)) == RankReply("r", None, ["no_prices", "no_coffee"], [])

    body = b'{"accepted": 0, "rejected": [{"index": 0, "cause": "rude", "reason": "no"}]}'
    rejection = Rejection(index=0, cause="rude", reason="no")
    assert decode_reply(body, EventsReply) == EventsReply(0, [rejection])


def test_a_word_must_still_be_text():
    with pytest.raises(ApiError, match=r"Expected `str`, got `int` - at `\$.degraded\[0\]`"):
        answered(Calls(1, 1).rank("home", None), {"request_id": "r", "model": None, "degraded": [7]})


def test_the_schema_lists_the_known_words():
    schemas = bare_app().openapi()["components"]["schemas"]
    assert "stale_prices" in schemas["RankReply"]["properties"]["degraded"]["items"]["enum"]
