"""The parser by itself: what it skips, what it refuses, and that its memory of features changes neither."""

import json
import random

import pytest

from mirec.errors import InvalidInputError
from mirec.settings import FeedSettings, Limits
from service.request.inline_features import ValidFeatures
from service.request.parser import parse_request

pytestmark = pytest.mark.anyio

GOOD = [
    '{"id": "a"}',
    '{"id": "b", "score": 0.5}',
    '{"id": 7, "score": null}',
    '{"id": 8.0, "score": "0,25"}',
    '{"id": "c", "features": {"x": 1}}',
    '{"id": "d", "score": 2, "features": {"x": [1, "y"], "z": null}}',
    '{"id": "e", "features": null}',
]
# Each with the path of its mistake.
BAD = {
    '{"id": ""}': ".id",
    '{"id": 1.5}': ".id",
    json.dumps({"id": "x" * 257}): ".id",
    '{"id": "f", "score": "high"}': ".score",
    '{"id": "f", "score": 1e300}': ".score",
    '{"id": "f", "title": 1}': ".title",
    '{"id": "f", "features": 7}': ".features",
    '{"id": "f", "features": {"x": {}}}': ".features.x",
    "null": "",
}


async def parse(body, on_bad_input="skip", valid=None):
    feed = FeedSettings.model_validate({"channels": {"p": {}, "v": {}}, "on_bad_input": on_bad_input})
    return await parse_request(body.encode(), feed, Limits(), valid or ValidFeatures(), now=1)


def body_of(channels, rest=""):
    lists = ", ".join(f'"{name}": [{", ".join(each)}]' for name, each in channels.items())
    return f'{{"channels": {{{lists}}}{rest}}}'


def candidates_of(request):
    features = {index: request.canonical_features(sent) for index, sent in request.inline_features.items()}
    return request.channel_sizes, request.candidate_ids, request.raw_scores, features


async def test_skipping_leaves_what_a_clean_request_has_and_refusing_names_one_of_the_same_mistakes():
    rng = random.Random(0)
    valid = ValidFeatures()
    history = ', "user": {"history": ["h"], "history_features": {"h": {"x": 2}}}'
    for _ in range(300):
        sent = {name: rng.choices(GOOD * 4 + list(BAD), k=rng.randrange(6)) for name in rng.sample("pv", 2)}
        clean = {name: [each for each in listed if each in GOOD] for name, listed in sent.items()}
        mistakes = [
            f"channels.{name}[{index}]{BAD[each]}"
            for name, listed in sent.items()
            for index, each in enumerate(listed)
            if each in BAD
        ]
        request = await parse(body_of(sent, history), valid=valid)
        assert candidates_of(request) == candidates_of(await parse(body_of(clean, history), "refuse"))
        assert request.inline_features[len(request.candidate_ids)] == b'{"x": 2}'
        assert [warning.field for warning in request.warnings] == mistakes
        assert request.skipped.get("candidate", 0) == len(mistakes)
        if mistakes:
            with pytest.raises(InvalidInputError) as refusal:
                await parse(body_of(sent), "refuse", valid)
            assert refusal.value.field in mistakes


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        (', "context": {"a": NaN}', "JSON has no NaN"),
        (', "pagesize": 1', "pagesize: unknown field"),
        (', "user": {"history": ["h"], "history_features": {"h": 7}}', "user.history_features.h: expected"),
    ],
)
@pytest.mark.parametrize("candidate", ['{"id": "a"}', '{"id": "a", "score": NaN}'])
async def test_a_mistake_outside_the_channels_is_refused_whatever_is_skipped(rest, message, candidate):
    with pytest.raises(InvalidInputError, match=message):
        await parse(body_of({"v": [candidate]}, rest))


async def test_only_the_candidates_that_are_kept_count_towards_the_limit():
    channels = {"p": ["{}"], "v": [GOOD[0]] * 5000}
    assert (await parse(body_of(channels))).channel_sizes == [0, 5000]
    with pytest.raises(InvalidInputError, match=r"channels: 5001 is more than limits\.candidates"):
        await parse(body_of(channels | {"p": [GOOD[0]]}))
