"""Decodes and validates the body of a rank request."""

import math
import secrets
from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import dataclass
from typing import cast

import msgspec
import numpy as np
from msgspec import Raw

from mirec.arrays import Floats
from mirec.errors import InvalidInputError
from mirec.logs.records import HISTORY_LENGTH, NO_FEATURES_JSON
from mirec.parsing.absent import is_no_id, is_no_user
from mirec.settings import FeedSettings, Limits
from mirec.wire.decoding import Features, MalformedJsonError, SentId, clipped, decode, without_nan
from mirec.wire.prechecks import SMALL_BYTES, precheck_features, precheck_ids, precheck_records
from mirec.wire.rank import PlacedItem, RankRequest, SkippedInput, User
from mirec.wire.request_ids import mint_request_id
from mirec.wire.times import optional_epoch_ms
from mirec.wire.validation import (
    check_count,
    checked_features,
    checked_ids,
    checked_whole_number,
    id_text,
    optional_id,
)
from service.http.time_slices import in_slices
from service.request.channels import ChannelReader, unknown_channel
from service.request.inline_features import NO_INLINE_FEATURES, InlineFeatures, ValidFeatures

_HISTORY_FEATURES = "user.history_features"
_HISTORY_FEATURES_BYTES = 2**20


class _SentUser(User):
    id: SentId | None = None  # type: ignore[assignment]
    history: list[SentId] | None = None  # type: ignore[assignment]
    history_features: Raw = Raw()  # type: ignore[assignment]


class _SentPlacedItem(PlacedItem):
    id: SentId  # type: ignore[assignment]
    channel: SentId  # type: ignore[assignment]


class _SentRequest(RankRequest):
    """A request with its ids and numbers in any spelling that is accepted. Channels are left as JSON."""

    channels: dict[str, Raw]  # type: ignore[assignment]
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


_decoder = msgspec.json.Decoder(_SentRequest)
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
    # have any. They are good, but as they were sent, and `canonical_features` gives their canonical JSON.
    inline_features: dict[int, bytes]
    canonical_features: Callable[[bytes], bytes]
    shadow: bool
    # The caller's own page, if it sent one: each item's id and the index of its channel.
    incumbent: list[tuple[str, int]] | None
    # What `on_bad_input = "skip"` left out: the reply's warnings, and the counts by kind.
    warnings: list[SkippedInput]
    skipped: Mapping[str, int]


async def parse_request(
    body: bytes, feed: FeedSettings, limits: Limits, valid_features: ValidFeatures, *, now: float
) -> ParsedRequest:
    """Decode `body` and check it against the feed and the limits. Raise `InvalidInputError` if it is bad."""
    pieces, _ = await in_slices(_parse(body, feed, limits, valid_features, now))
    return cast(ParsedRequest, pieces[-1])


def _parse(
    body: bytes, feed: FeedSettings, limits: Limits, valid_features: ValidFeatures, now: float
) -> Iterator[ParsedRequest | None]:
    """Yield None wherever a large request may pause, and last the result."""
    request = yield from _decode(body, limits, skips=feed.on_bad_input == "skip")
    user = request.user or _SentUser()
    inline = InlineFeatures(valid_features, limits)
    channels = ChannelReader(feed, limits, inline)
    yield from channels.read(request.channels)
    ids: list[str] = []
    scores: list[float | None] = []
    sizes = []
    inline_features: dict[int, bytes] = {}
    for name in feed.channels:
        start = len(ids)
        if offer := channels.offers.get(name):
            ids += offer.ids
            scores += offer.scores
            if offer.features:
                inline_features |= {start + index: sent for index, sent in offer.features.items()}
        sizes.append(len(ids) - start)
    check_count(len(ids), limits, "candidates", "channels")
    timestamp_ms = optional_epoch_ms(request.timestamp)
    history = None if user.history is None else _checked_id_list(user.history, limits, "user.history")
    history = history and _deduplicate_history(history)
    if user.history_features:
        inline_features |= yield from _history_features(
            user.history_features, history or [], len(ids), inline
        )
    request_id = optional_id(request.request_id, limits, "request_id", is_no_id)
    yield ParsedRequest(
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
        exclude=_checked_id_list(request.exclude, limits, "exclude") if request.exclude else [],
        channel_sizes=sizes,
        candidate_ids=ids,
        raw_scores=scores,
        scores=np.fromiter(scores, np.float64, len(scores)),
        inline_features=inline_features,
        canonical_features=inline.canonical,
        shadow=bool(request.shadow),
        incumbent=None if request.incumbent is None else _checked_incumbent(request.incumbent, feed, limits),
        warnings=channels.warnings,
        skipped=channels.skipped,
    )


def _decode(body: bytes, limits: Limits, *, skips: bool) -> Generator[None, None, _SentRequest]:
    """Decode all but the channels. If bad input is skipped, a NaN in a channel spoils only its candidate."""
    _precheck(body, limits)
    yield
    try:
        request = decode(_decoder, body)
    except MalformedJsonError as malformed:
        yield
        if not skips or (finite := without_nan(body)) == body:
            raise
        yield
        try:
            return (yield from _decode(finite, limits, skips=False))
        except InvalidInputError as error:
            # These two are best described by the first error, which names the NaN and its place.
            is_about_nan = isinstance(error, MalformedJsonError) or error.reason == "number out of range"
            raise (malformed if is_about_nan else error) from None
    yield
    return request


def _precheck(body: bytes, limits: Limits) -> None:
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
            raise unknown_channel(feed, field)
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


def _history_features(
    sent: Raw, history: list[str], first_index: int, inline: InlineFeatures
) -> Generator[None, None, dict[int, bytes]]:
    """Return the features that were sent for items of the history, whose indices start at `first_index`."""
    # Checking the size first spares decoding an object with a million names.
    if len(sent) > _HISTORY_FEATURES_BYTES:
        raise InvalidInputError(f"more than {_HISTORY_FEATURES_BYTES} bytes", field=_HISTORY_FEATURES)
    by_id = decode(_history_features_decoder, sent, base_path=_HISTORY_FEATURES) or {}
    features = {
        index: text
        for index, item_id in enumerate(history, first_index)
        if (text := bytes(by_id.get(item_id, b""))) not in NO_INLINE_FEATURES
    }
    for index in inline.valid.unknown(features):
        inline.check(features[index], f"{_HISTORY_FEATURES}.{clipped(history[index - first_index])}")
        yield
    return features


def _deduplicate_history(history: list[str]) -> list[str]:
    """Keep the latest `HISTORY_LENGTH` distinct items, each at its last click, oldest first.

    Stored and imported histories have the same form.
    """
    return list(dict.fromkeys(reversed(history)))[HISTORY_LENGTH - 1 :: -1]
