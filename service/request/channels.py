"""Reads the channels of a rank request. Bad input is refused or skipped, as `on_bad_input` says."""

from collections.abc import Generator, Iterator, Mapping, Sequence
from functools import cache
from typing import Annotated, Any, Literal, NamedTuple

import msgspec
from msgspec import Meta, Raw

from mirec.errors import InvalidInputError
from mirec.settings import FeedSettings, Limits
from mirec.wire.decoding import SentId, clipped, decode
from mirec.wire.rank import Candidate, SkippedInput
from mirec.wire.validation import check_count, checked_id, checked_ids, checked_number
from service.request.inline_features import NO_INLINE_FEATURES, InlineFeatures

# Sums and spreads of scores must stay finite, even in single precision.
MAX_SCORE = 1e30
# A reply lists this many warnings, and then one that says how many more there are.
_MAX_WARNINGS = 20

_Number = Annotated[float, Meta(ge=-MAX_SCORE, le=MAX_SCORE)]


class _SentCandidate(Candidate, gc=False):
    """A candidate as it may be sent. Its features are left as JSON."""

    id: SentId  # type: ignore[assignment]
    score: _Number | str | None = None  # type: ignore[assignment]
    features: Raw = Raw()  # type: ignore[assignment]


@cache
def _plain_decoder(id_length: int) -> msgspec.json.Decoder[list[Any]]:
    """Decodes, and wholly checks, a list of candidates that have only text ids and numbers as scores."""
    text_id = Annotated[str, Meta(min_length=1, max_length=id_length)]
    fields: list[Any] = [("id", text_id), ("score", _Number | None, None)]
    candidate: Any = msgspec.defstruct("_PlainCandidate", fields, forbid_unknown_fields=True, gc=False)
    return msgspec.json.Decoder(list[candidate])


_CANDIDATE = msgspec.json.Decoder(_SentCandidate)
_CANDIDATES = msgspec.json.Decoder(list[_SentCandidate] | None)
_ELEMENTS = msgspec.json.Decoder(list[Raw] | None)


class Offer(NamedTuple):
    """The candidates of one channel. `features` is by index into `ids`, for those that have any."""

    ids: list[str]
    scores: list[float | None]
    features: dict[int, bytes]

    def without(self, indices: set[int]) -> "Offer":
        kept = [index for index in range(len(self.ids)) if index not in indices]
        return Offer(
            [self.ids[index] for index in kept],
            [self.scores[index] for index in kept],
            {new: self.features[index] for new, index in enumerate(kept) if index in self.features},
        )


class ChannelReader:
    """Reads one request's channels into `offers`. `skipped` counts what it left out, by kind."""

    def __init__(self, feed: FeedSettings, limits: Limits, inline: InlineFeatures) -> None:
        self.offers: dict[str, Offer] = {}
        self.skipped: dict[str, int] = {}
        self._warnings: list[SkippedInput] = []
        self._feed = feed
        self._skips = feed.on_bad_input == "skip"
        self._limits = limits
        self._inline = inline

    @property
    def warnings(self) -> list[SkippedInput]:
        if unlisted := sum(self.skipped.values()) - len(self._warnings):
            return [*self._warnings, SkippedInput("channels", f"{unlisted} more were left out")]
        return self._warnings

    def read(self, channels: Mapping[str, Raw]) -> Iterator[None]:
        """Yield after each piece of work, so that a large request can pause."""
        for name, sent in channels.items():
            if name in self._feed.channels:
                self.offers[name] = yield from self._read_channel(sent, f"channels.{name}")
            elif bytes(sent).translate(None, b" \t\r\n") not in (b"null", b"[]"):
                self._reject("channel", unknown_channel(self._feed, f"channels.{clipped(name)}"))
            yield

    def _read_channel(self, sent: Raw, path: str) -> Generator[None, None, Offer]:
        """Check the channel in bulk, and then each candidate that this leaves in doubt by itself."""
        candidates: Sequence[_SentCandidate | Raw]
        try:
            candidates, offer, in_doubt = self._read_in_bulk(sent, path)
        except InvalidInputError:
            if not self._skips:
                raise
            yield
            candidates = self._split(sent, path)
            offer = Offer([""] * len(candidates), [None] * len(candidates), {})
            in_doubt = range(len(candidates))
        if self._skips:
            check_count(len(offer.ids), self._limits, "candidates", path)
        bad = set()
        for index in in_doubt:
            try:
                self._read_candidate(candidates[index], f"{path}[{index}]", offer, index)
            except InvalidInputError as error:
                self._reject("candidate", error)
                bad.add(index)
            yield
        return offer.without(bad) if bad else offer

    def _read_in_bulk(self, sent: Raw, path: str) -> tuple[list[_SentCandidate], Offer, Sequence[int]]:
        """Return the candidates as sent, if any are in doubt; their offer; and the indices of those."""
        try:
            plain = _plain_decoder(self._limits.id_length).decode(sent)
        except (msgspec.DecodeError, UnicodeError):
            candidates = decode(_CANDIDATES, sent, base_path=path) or []
        else:
            return [], Offer([each.id for each in plain], [each.score for each in plain], {}), ()
        ids = checked_ids([each.id for each in candidates], self._limits, lambda index: f"{path}[{index}].id")
        # The decoder has checked all the scores but those that are written as text.
        scores: list[Any] = [each.score for each in candidates]
        features = {
            index: text
            for index, each in enumerate(candidates)
            if each.features and (text := bytes(each.features)) not in NO_INLINE_FEATURES
        }
        in_doubt = range(len(ids)) if str in set(map(type, scores)) else self._inline.valid.unknown(features)
        return candidates, Offer(ids, scores, features), in_doubt

    def _split(self, sent: Raw, path: str) -> list[Raw]:
        """Split a channel's list. A channel that is no list is rejected whole."""
        text = bytes(sent)
        most = self._limits.candidates
        # Splitting millions of bare values would stall the worker.
        if text.count(b",") > most + text.count(b"{") * self._limits.feature_bytes:
            raise InvalidInputError(f"more than limits.candidates ({most})", field=path)
        try:
            return decode(_ELEMENTS, sent, base_path=path) or []
        except InvalidInputError as error:
            self._reject("channel", error)
            return []

    def _read_candidate(self, sent: _SentCandidate | Raw, path: str, offer: Offer, index: int) -> None:
        """Make every check on one candidate, and put it at `index` in the offer."""
        candidate = decode(_CANDIDATE, sent, base_path=path) if isinstance(sent, Raw) else sent
        offer.ids[index] = checked_id(candidate.id, self._limits, f"{path}.id")
        offer.scores[index] = checked_number(candidate.score, -MAX_SCORE, MAX_SCORE, f"{path}.score")
        if (features := bytes(candidate.features)) not in NO_INLINE_FEATURES:
            self._inline.check(features, f"{path}.features")
            offer.features[index] = features

    def _reject(self, kind: Literal["candidate", "channel"], error: InvalidInputError) -> None:
        if not self._skips:
            raise error
        self.skipped[kind] = self.skipped.get(kind, 0) + 1
        if len(self._warnings) < _MAX_WARNINGS:
            self._warnings.append(SkippedInput(error.field or "channels", error.reason))


def unknown_channel(feed: FeedSettings, field: str) -> InvalidInputError:
    return InvalidInputError(f"unknown channel; this feed has {', '.join(feed.channels)}", field=field)
