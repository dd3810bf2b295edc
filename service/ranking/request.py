"""A rank request, checked against the feed and laid flat: channel after channel, in the feed's order."""

import secrets
from dataclasses import dataclass

import msgspec
import numpy as np

from mirec.arrays import Floats
from mirec.errors import InvalidInputError
from mirec.logs.records import HISTORY_LENGTH, NO_FEATURES_JSON
from mirec.settings import FeedSettings, Limits
from mirec.wire.decoding import Features, Id, clipped, decode
from mirec.wire.rank import Candidate, RankRequest, User
from mirec.wire.times import epoch_ms
from mirec.wire.validation import check_count, checked_features, checked_ids, optional_id

# Sums and spreads of scores must stay finite, even in single precision.
MAX_SCORE = 1e30
_COUNTED_FROM_BYTES = 100_000
# The user's id, and a feature of that name in the user's features and the context.
_OTHER_IDS = 3

_decoder = msgspec.json.Decoder(RankRequest)


@dataclass(slots=True)
class ParsedRequest:
    request_id: str
    session_id: str | None
    timestamp: float
    page_size: int
    explain: bool
    context: bytes
    user_id: str | None
    user_features: bytes
    history: list[str] | None
    exclude: list[str]
    sizes: list[int]
    ids: list[str]
    given_scores: list[float | None]
    # The same, with NaN for None.
    scores: Floats
    # By candidate, for those that have any.
    inline_features: dict[int, bytes]


def parse_request(body: bytes, feed: FeedSettings, limits: Limits, *, now: float) -> ParsedRequest:
    _refuse_far_too_many(body, limits)
    request = decode(_decoder, body)
    user = request.user or User()
    lists = _lists_in_feed_order(request, feed, limits)
    ids, given_scores, inline_features = _flattened(lists, limits)
    history = None if user.history is None else _id_list(user.history, limits, "user.history")
    return ParsedRequest(
        request_id=optional_id(request.request_id, limits, "request_id") or secrets.token_hex(16),
        session_id=optional_id(request.session_id, limits, "session_id"),
        timestamp=now if request.timestamp is None else epoch_ms(request.timestamp) / 1000,
        page_size=_page_size(request.page_size, feed, limits),
        explain=bool(request.explain),
        context=_optional_features(request.context, limits, "context"),
        user_id=optional_id(user.id, limits, "user.id"),
        user_features=_optional_features(user.features, limits, "user.features"),
        history=history and _latest_distinct(history),
        exclude=_id_list(request.exclude or [], limits, "exclude"),
        sizes=[len(candidates) for candidates in lists.values()],
        ids=ids,
        given_scores=given_scores,
        scores=_checked_scores(given_scores, lists),
        inline_features=inline_features,
    )


def _refuse_far_too_many(body: bytes, limits: Limits) -> None:
    """Counting is far cheaper than building a million candidates. Each may also have a feature named id."""
    if len(body) > _COUNTED_FROM_BYTES and body.count(b'"id":') > 2 * limits.candidates + _OTHER_IDS:
        raise InvalidInputError(f"more than limits.candidates ({limits.candidates})", field="channels")


def _lists_in_feed_order(
    request: RankRequest, feed: FeedSettings, limits: Limits
) -> dict[str, list[Candidate]]:
    for name, candidates in request.channels.items():
        if name not in feed.channels and candidates is not None:
            known = ", ".join(feed.channels)
            raise InvalidInputError(
                f"unknown channel; this feed has {known}", field=f"channels.{clipped(name)}"
            )
    lists = {name: request.channels.get(name) or [] for name in feed.channels}
    check_count(sum(map(len, lists.values())), limits, "candidates", "channels")
    return lists


def _flattened(
    lists: dict[str, list[Candidate]], limits: Limits
) -> tuple[list[str], list[float | None], dict[int, bytes]]:
    ids: list[str] = []
    given_scores: list[float | None] = []
    inline_features = {}
    for name, candidates in lists.items():
        field = f"channels.{name}"
        inline = [(rank, each.features) for rank, each in enumerate(candidates) if each.features]
        for rank, features in inline:
            inline_features[len(ids) + rank] = checked_features(features, limits, f"{field}[{rank}].features")
        ids += checked_ids([candidate.id for candidate in candidates], limits, field, ".id")
        given_scores += [candidate.score for candidate in candidates]
    return ids, given_scores, inline_features


def _checked_scores(given_scores: list[float | None], lists: dict[str, list[Candidate]]) -> Floats:
    scores = np.array(given_scores, dtype=np.float64)
    extreme = np.abs(scores) > MAX_SCORE
    if extreme.any():
        fields = [f"channels.{name}[{rank}].score" for name in lists for rank in range(len(lists[name]))]
        raise InvalidInputError(f"must be within ±{MAX_SCORE:g}", field=fields[extreme.argmax()])
    return scores


def _page_size(asked: int | None, feed: FeedSettings, limits: Limits) -> int:
    if asked is not None and not 1 <= asked <= limits.slots:
        raise InvalidInputError(f"must be from 1 to {limits.slots} (limits.slots)", field="page_size")
    return asked or feed.page_size


def _optional_features(features: Features | None, limits: Limits, field: str) -> bytes:
    return checked_features(features, limits, field) if features else NO_FEATURES_JSON


def _id_list(values: list[Id], limits: Limits, field: str) -> list[str]:
    check_count(len(values), limits, "id_list", field)
    return checked_ids(values, limits, field)


def _latest_distinct(history: list[str]) -> list[str]:
    """The form that stored and imported histories have: each item once, at its last click."""
    return list(dict.fromkeys(reversed(history)))[HISTORY_LENGTH - 1 :: -1]
