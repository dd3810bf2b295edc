"""Decodes and validates the body of a rank request."""

import math
import secrets
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta, Raw

from mirec.arrays import Floats
from mirec.errors import InvalidInputError
from mirec.logs.records import HISTORY_LENGTH, NO_FEATURES_JSON
from mirec.parsing.absent import is_no_id, is_no_user
from mirec.settings import FeedSettings, Limits
from mirec.wire.decoding import Features, SentId, clipped, decode
from mirec.wire.prechecks import SMALL_BYTES, precheck_features, precheck_ids, precheck_records
from mirec.wire.rank import Candidate, PlacedItem, RankRequest, User
from mirec.wire.request_ids import mint_request_id
from mirec.wire.times import optional_epoch_ms
from mirec.wire.validation import (
    check_count,
    checked_features,
    checked_id,
    checked_ids,
    checked_number,
    checked_raw_features,
    checked_whole_number,
    id_text,
    optional_id,
)
from service.http.time_slices import in_slices

# Sums and spreads of scores must stay finite, even in single precision.
MAX_SCORE = 1e30
# What a candidate without features may have in their place.
_NO_INLINE_FEATURES = (b"", b"null", NO_FEATURES_JSON)
_HISTORY_FEATURES = "user.history_features"
_HISTORY_FEATURES_BYTES = 2**20


class _LazyCandidate(Candidate, gc=False):
    """A candidate as it may be sent. Its features are left as JSON, since most are already cached."""

    id: SentId  # type: ignore[assignment]
    score: Annotated[float, Meta(ge=-MAX_SCORE, le=MAX_SCORE)] | str | None = None  # type: ignore[assignment]
    features: Raw = Raw()  # type: ignore[assignment]


class _SentUser(User):
    id: SentId | None = None  # type: ignore[assignment]
    history: list[SentId] | None = None  # type: ignore[assignment]
    history_features: Raw = Raw()  # type: ignore[assignment]


class _SentPlacedItem(PlacedItem):
    id: SentId  # type: ignore[assignment]
    channel: SentId  # type: ignore[assignment]


class _LazyRequest(RankRequest):
    """A request with its ids and numbers in any spelling that is accepted."""

    channels: dict[str, list[_LazyCandidate] | None]  # type: ignore[assignment]
    request_id: SentId | None = None  # type: ignore[assignment]
    session_id: SentId | None = None  # type: ignore[assignment]
    user: _SentUser | None = None
    page_size: float | str | None = None  # type: ignore[assignment]
    exclude: list[SentId] | None = None  # type: ignore[assignment]
    incumbent: list[_SentPlacedItem] | None = None  # type: ignore[assignment]


class _Outline(msgspec.Struct):
    """The parts of a request, or of its user, that can be long. They are left as JSON."""

    context: Raw = Raw()
    exclude: Raw = Raw()
    user: "_Outline | None" = None
    features: Raw = Raw()
    history: Raw = Raw()


_decoder = msgspec.json.Decoder(_LazyRequest)
_candidate_decoder = msgspec.json.Decoder(_LazyCandidate)
_history_features_decoder = msgspec.json.Decoder(dict[str, Raw] | None)
_outline_decoder = msgspec.json.Decoder(_Outline)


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
    # Features sent in the request, by index into the candidates followed by the history, for the items that
    # have any. They are as they were sent, and `checked_inline_features` checks them.
    inline_features: dict[int, bytes]
    shadow: bool
    # The caller's own page, if it sent one: each item's id and the index of its channel.
    incumbent: list[tuple[str, int]] | None


async def parse_request(body: bytes, feed: FeedSettings, limits: Limits, *, now: float) -> ParsedRequest:
    """Decode `body` and check it against the feed and the limits. Raise `InvalidInputError` if it is bad."""
    precheck_request(body, limits)
    request = decode(_decoder, body)
    user = request.user or _SentUser()
    candidates, sizes = _flat_candidates(request, feed, limits)
    # The decoder has checked all the scores but those that are written as text.
    raw_scores: list[Any] = [candidate.score for candidate in candidates]
    if str in set(map(type, raw_scores)):
        raw_scores, _ = await in_slices(_checked_scores(raw_scores, feed, sizes))
    timestamp_ms = optional_epoch_ms(request.timestamp)
    history = None if user.history is None else _checked_id_list(user.history, limits, "user.history")
    history = history and _deduplicate_history(history)
    inline_features = {
        index: sent
        for index, candidate in enumerate(candidates)
        if candidate.features and (sent := bytes(candidate.features)) not in _NO_INLINE_FEATURES
    }
    if user.history_features:
        inline_features |= _history_features(bytes(user.history_features), history or [], len(candidates))
    request_id = optional_id(request.request_id, limits, "request_id", is_no_id)
    return ParsedRequest(
        request_id=request_id or (secrets.token_hex(16) if request.shadow else mint_request_id(now)),
        has_own_id=bool(request_id),
        session_id=optional_id(request.session_id, limits, "session_id", is_no_id),
        timestamp=now if timestamp_ms is None else timestamp_ms / 1000,
        page_size=_checked_page_size(request.page_size, feed, limits),
        explain=bool(request.explain),
        context=_optional_features(request.context, limits, "context"),
        user_id=optional_id(user.id, limits, "user.id", is_no_user),
        user_features=_optional_features(user.features, limits, "user.features"),
        history=history,
        exclude=_checked_id_list(request.exclude or [], limits, "exclude"),
        channel_sizes=sizes,
        candidate_ids=_checked_candidate_ids(candidates, feed, sizes, limits),
        raw_scores=raw_scores,
        scores=np.fromiter(raw_scores, np.float64, len(raw_scores)),
        inline_features=inline_features,
        shadow=bool(request.shadow),
        incumbent=None if request.incumbent is None else _checked_incumbent(request.incumbent, feed, limits),
    )


def checked_inline_features(
    request: ParsedRequest, channels: Sequence[str], limits: Limits, index: int, sent: bytes
) -> bytes:
    """Check the features of the item with this index, and return them as canonical JSON."""
    if request.history and (in_history := index - len(request.candidate_ids)) >= 0:
        field = f"{_HISTORY_FEATURES}.{clipped(request.history[in_history])}"
    else:
        field = f"{_candidate_field(index, channels, request.channel_sizes)}.features"
    return checked_raw_features(sent, limits, field)


def check_candidate(sent: Raw, limits: Limits, field: str) -> None:
    """Make every check on one candidate by itself. `field` is its path in the request."""
    candidate = decode(_candidate_decoder, sent, base_path=field)
    checked_id(candidate.id, limits, f"{field}.id")
    checked_number(candidate.score, -MAX_SCORE, MAX_SCORE, f"{field}.score")
    if candidate.features:
        checked_raw_features(bytes(candidate.features), limits, f"{field}.features")


def unknown_channel(name: str, feed: FeedSettings) -> InvalidInputError:
    known = ", ".join(feed.channels)
    return InvalidInputError(f"unknown channel; this feed has {known}", field=f"channels.{clipped(name)}")


def precheck_request(body: bytes, limits: Limits) -> None:
    """Refuse a body that is far over a limit, without the cost of decoding a million values."""
    if len(body) <= SMALL_BYTES:
        return
    precheck_records(body, limits, "candidates", "channels")
    try:
        outline = _outline_decoder.decode(body)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        # The full decoder will name the mistake.
        return
    user = outline.user or _Outline()
    precheck_features(bytes(outline.context), limits, "context")
    precheck_features(bytes(user.features), limits, "user.features")
    precheck_ids(bytes(outline.exclude), limits, "exclude")
    precheck_ids(bytes(user.history), limits, "user.history")


def _flat_candidates(
    request: _LazyRequest, feed: FeedSettings, limits: Limits
) -> tuple[list[_LazyCandidate], list[int]]:
    """All candidates, channel after channel in the feed's order, and the number in each channel."""
    for name, offered in request.channels.items():
        if offered and name not in feed.channels:
            raise unknown_channel(name, feed)
    candidates: list[_LazyCandidate] = []
    sizes = []
    for name in feed.channels:
        offered = request.channels.get(name) or []
        candidates += offered
        sizes.append(len(offered))
    check_count(len(candidates), limits, "candidates", "channels")
    return candidates, sizes


def _candidate_field(index: int, channels: Iterable[str], sizes: Sequence[int]) -> str:
    """The path in the request of the candidate with this index."""
    for name, size in zip(channels, sizes, strict=True):
        if index < size:
            return f"channels.{name}[{index}]"
        index -= size
    raise IndexError(index)


def _checked_candidate_ids(
    candidates: list[_LazyCandidate], feed: FeedSettings, sizes: list[int], limits: Limits
) -> list[str]:
    ids = [candidate.id for candidate in candidates]
    return checked_ids(ids, limits, lambda index: f"{_candidate_field(index, feed.channels, sizes)}.id")


def _checked_scores(
    scores: list[float | str | None], feed: FeedSettings, sizes: list[int]
) -> Iterator[float | None]:
    for index, score in enumerate(scores):
        try:
            yield checked_number(score, -MAX_SCORE, MAX_SCORE, "score")
        except InvalidInputError as error:
            field = f"{_candidate_field(index, feed.channels, sizes)}.score"
            raise InvalidInputError(error.reason, field=field) from None


def _checked_incumbent(
    sent: list[_SentPlacedItem], feed: FeedSettings, limits: Limits
) -> list[tuple[str, int]]:
    check_count(len(sent), limits, "slots", "incumbent")
    ids = checked_ids([item.id for item in sent], limits, lambda slot: f"incumbent[{slot}].id")
    channels = list(feed.channels)
    page: dict[str, int] = {}
    for slot, (item_id, item) in enumerate(zip(ids, sent, strict=True)):
        field = f"incumbent[{slot}].channel"
        if (channel := id_text(item.channel, field)) not in feed.channels:
            raise InvalidInputError(unknown_channel(channel, feed).reason, field=field)
        if item_id in page:
            raise InvalidInputError("is on the page twice", field=f"incumbent[{slot}].id")
        page[item_id] = channels.index(channel)
    return list(page.items())


def _checked_page_size(sent: float | str | None, feed: FeedSettings, limits: Limits) -> int:
    requested = checked_whole_number(sent, -math.inf, math.inf, "page_size")
    if requested is not None and not 1 <= requested <= limits.slots:
        raise InvalidInputError(f"must be from 1 to {limits.slots} (limits.slots)", field="page_size")
    return requested or feed.page_size


def _optional_features(features: Features | None, limits: Limits, field: str) -> bytes:
    return checked_features(features, limits, field) if features else NO_FEATURES_JSON


def _checked_id_list(values: list[SentId], limits: Limits, field: str) -> list[str]:
    check_count(len(values), limits, "id_list", field)
    return checked_ids(values, limits, lambda index: f"{field}[{index}]")


def _history_features(sent: bytes, history: list[str], first_index: int) -> dict[int, bytes]:
    """Return the features that were sent for items of the history, whose indices start at `first_index`."""
    # Checking the size first spares decoding an object with a million names.
    if len(sent) > _HISTORY_FEATURES_BYTES:
        raise InvalidInputError(f"more than {_HISTORY_FEATURES_BYTES} bytes", field=_HISTORY_FEATURES)
    by_id = decode(_history_features_decoder, sent, base_path=_HISTORY_FEATURES) or {}
    return {
        index: features
        for index, item_id in enumerate(history, first_index)
        if (features := bytes(by_id.get(item_id, b""))) not in _NO_INLINE_FEATURES
    }


def _deduplicate_history(history: list[str]) -> list[str]:
    """Keep the latest `HISTORY_LENGTH` distinct items, each at its last click, oldest first.

    Stored and imported histories have the same form.
    """
    return list(dict.fromkeys(reversed(history)))[HISTORY_LENGTH - 1 :: -1]
