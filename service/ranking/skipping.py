"""Takes bad candidates and unknown channels out of a rank request, for `on_bad_input = "skip"`."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import msgspec
from msgspec import Raw

from mirec.errors import InvalidInputError
from mirec.settings import FeedSettings, Limits
from mirec.wire.decoding import clipped, decode, without_nan
from mirec.wire.rank import SkippedInput
from mirec.wire.validation import check_count
from service.http.time_slices import in_slices, pause_if_large
from service.ranking.request import check_candidate, precheck_request, unknown_channel

# A reply lists this many warnings, and then one that says how many more there are.
_MAX_WARNINGS = 20

_OBJECT = msgspec.json.Decoder(dict[str, Raw])
_LIST = msgspec.json.Decoder(list[Raw] | None)


@dataclass
class CleanedRequest:
    """A request's body without its bad parts. `skipped` counts those, as "candidate" and "channel"."""

    body: bytes
    warnings: list[SkippedInput] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)

    def skip(self, kind: str, error: InvalidInputError) -> None:
        self.skipped[kind] += 1
        if len(self.warnings) < _MAX_WARNINGS:
            self.warnings.append(SkippedInput(error.field or "channels", error.reason))


async def without_bad_input(body: bytes, feed: FeedSettings, limits: Limits) -> CleanedRequest:
    """Check each channel and candidate by itself, and leave out the bad ones. Other mistakes stay."""
    await pause_if_large(body)
    precheck_request(body, limits)
    await pause_if_large(body)
    cleaned = CleanedRequest(body)
    try:
        request = decode(_OBJECT, without_nan(body))
        sent_channels = decode(_OBJECT, request["channels"])
    except (InvalidInputError, KeyError):
        return cleaned
    channels: dict[str, list[Raw]] = {}

    def check_all() -> Iterator[None]:
        for name, sent in sent_channels.items():
            for index, candidate in enumerate(_candidates_in(name, sent, feed, limits, cleaned)):
                try:
                    check_candidate(candidate, limits, f"channels.{name}[{index}]")
                    channels.setdefault(name, []).append(candidate)
                except InvalidInputError as error:
                    cleaned.skip("candidate", error)
                yield
            yield

    await in_slices(check_all())
    if (unlisted := cleaned.skipped.total() - len(cleaned.warnings)) > 0:
        cleaned.warnings.append(SkippedInput("channels", f"{unlisted} more were left out"))
    if cleaned.warnings:
        cleaned.body = msgspec.json.encode({**request, "channels": channels})
        await pause_if_large(body)
    return cleaned


def _candidates_in(
    name: str, sent: Raw, feed: FeedSettings, limits: Limits, cleaned: CleanedRequest
) -> list[Raw]:
    """Split a channel's list. A channel that is unknown, or that is not a list, is skipped whole."""
    path = f"channels.{clipped(name)}"
    text = bytes(sent)
    if name not in feed.channels:
        if text.translate(None, b" \t\r\n") not in (b"null", b"[]"):
            cleaned.skip("channel", unknown_channel(name, feed))
        return []
    # Splitting millions of bare values would stall the worker.
    if text.count(b",") > limits.candidates + text.count(b"{") * limits.feature_bytes:
        raise InvalidInputError(f"more than limits.candidates ({limits.candidates})", field=path)
    try:
        candidates = decode(_LIST, sent, base_path=path) or []
    except InvalidInputError as error:
        cleaned.skip("channel", error)
        return []
    check_count(len(candidates), limits, "candidates", path)
    return candidates
