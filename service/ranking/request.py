"""Decodes and validates the body of a rank request."""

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
# Larger bodies have their candidates counted roughly before they are decoded.
_PRECHECK_ABOVE_BYTES = 100_000
# "id" keys outside the candidates: the user's id, and a feature named "id" in the user and in the context.
_MAX_NON_CANDIDATE_IDS = 3

_decoder = msgspec.json.Decoder(RankRequest)


@dataclass(slots=True)
class ParsedRequest:
    """A validated rank request, with defaults filled in and features encoded as JSON.

    The candidates are flattened into one list, channel after channel in the feed's order.
    """

    request_id: str
    # Whether the caller chose the request id. Only then can the request be a retry.
    has_own_id: bool
    session_id: str | None
    # Seconds since the epoch.
    timestamp: float
    page_size: int
    explain: bool
    context: bytes
    user_id: str | None
    user_features: bytes
    # None means that the user's stored history is to be used.
    history: list[str] | None
    exclude: list[str]
    # [channels] the number of candidates in each channel.
    channel_sizes: list[int]
    candidate_ids: list[str]
    raw_scores: list[float | None]
    # [candidates] `raw_scores` as an array, with NaN for None.
    scores: Floats
    # Features sent in the request, by candidate index, for the candidates that have any.
    inline_features: dict[int, bytes]


def parse_request(body: bytes, feed: FeedSettings, limits: Limits, *, now: float) -> ParsedRequest:
    """Decode `body` and check it against the feed and the limits. Raise `InvalidInputError` if it is bad."""
    _precheck_candidate_count(body, limits)
    request = decode(_decoder, body)
    user = request.user or User()
    by_channel = _candidates_by_channel(request, feed, limits)
    candidate_ids, raw_scores, inline_features = _flatten_candidates(by_channel, limits)
    history = None if user.history is None else _checked_id_list(user.history, limits, "user.history")
    request_id = optional_id(request.request_id, limits, "request_id")
    return ParsedRequest(
        request_id=request_id or secrets.token_hex(16),
        has_own_id=bool(request_id),
        session_id=optional_id(request.session_id, limits, "session_id"),
        timestamp=now if request.timestamp is None else epoch_ms(request.timestamp) / 1000,
        page_size=_checked_page_size(request.page_size, feed, limits),
        explain=bool(request.explain),
        context=_optional_features(request.context, limits, "context"),
        user_id=optional_id(user.id, limits, "user.id"),
        user_features=_optional_features(user.features, limits, "user.features"),
        history=history and _deduplicate_history(history),
        exclude=_checked_id_list(request.exclude or [], limits, "exclude"),
        channel_sizes=[len(candidates) for candidates in by_channel.values()],
        candidate_ids=candidate_ids,
        raw_scores=raw_scores,
        scores=_checked_scores(raw_scores, by_channel),
        inline_features=inline_features,
    )


def _precheck_candidate_count(body: bytes, limits: Limits) -> None:
    """Reject a body with far too many candidates, without the cost of decoding a million of them.

    It counts "id" keys, and allows two per candidate because each may also have a feature named "id".
    """
    if (
        len(body) > _PRECHECK_ABOVE_BYTES
        and body.count(b'"id":') > 2 * limits.candidates + _MAX_NON_CANDIDATE_IDS
    ):
        raise InvalidInputError(f"more than limits.candidates ({limits.candidates})", field="channels")


def _candidates_by_channel(
    request: RankRequest, feed: FeedSettings, limits: Limits
) -> dict[str, list[Candidate]]:
    """Each channel's candidates, in the feed's order. A channel that was not sent gets an empty list."""
    for name, candidates in request.channels.items():
        if name not in feed.channels and candidates is not None:
            known = ", ".join(feed.channels)
            raise InvalidInputError(
                f"unknown channel; this feed has {known}", field=f"channels.{clipped(name)}"
            )
    by_channel = {name: request.channels.get(name) or [] for name in feed.channels}
    check_count(sum(map(len, by_channel.values())), limits, "candidates", "channels")
    return by_channel


def _flatten_candidates(
    by_channel: dict[str, list[Candidate]], limits: Limits
) -> tuple[list[str], list[float | None], dict[int, bytes]]:
    """Validate the candidates, and return their ids, their scores and their inline features by index."""
    candidate_ids: list[str] = []
    raw_scores: list[float | None] = []
    inline_features = {}
    for name, candidates in by_channel.items():
        field = f"channels.{name}"
        inline = [
            (rank, candidate.features) for rank, candidate in enumerate(candidates) if candidate.features
        ]
        for rank, features in inline:
            inline_features[len(candidate_ids) + rank] = checked_features(
                features, limits, f"{field}[{rank}].features"
            )
        candidate_ids += checked_ids([candidate.id for candidate in candidates], limits, field, ".id")
        raw_scores += [candidate.score for candidate in candidates]
    return candidate_ids, raw_scores, inline_features


def _checked_scores(raw_scores: list[float | None], by_channel: dict[str, list[Candidate]]) -> Floats:
    scores = np.array(raw_scores, dtype=np.float64)
    out_of_range = np.abs(scores) > MAX_SCORE
    if out_of_range.any():
        fields = [
            f"channels.{name}[{rank}].score" for name in by_channel for rank in range(len(by_channel[name]))
        ]
        raise InvalidInputError(f"must be within ±{MAX_SCORE:g}", field=fields[out_of_range.argmax()])
    return scores


def _checked_page_size(requested: int | None, feed: FeedSettings, limits: Limits) -> int:
    if requested is not None and not 1 <= requested <= limits.slots:
        raise InvalidInputError(f"must be from 1 to {limits.slots} (limits.slots)", field="page_size")
    return requested or feed.page_size


def _optional_features(features: Features | None, limits: Limits, field: str) -> bytes:
    return checked_features(features, limits, field) if features else NO_FEATURES_JSON


def _checked_id_list(values: list[Id], limits: Limits, field: str) -> list[str]:
    check_count(len(values), limits, "id_list", field)
    return checked_ids(values, limits, field)


def _deduplicate_history(history: list[str]) -> list[str]:
    """Keep the latest `HISTORY_LENGTH` distinct items, each at its last click, oldest first.

    Stored and imported histories have the same form.
    """
    return list(dict.fromkeys(reversed(history)))[HISTORY_LENGTH - 1 :: -1]
