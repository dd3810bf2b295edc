"""Converts logged pages to the API calls that an app would have made, in a form that stores no feature."""

from collections.abc import Iterator, Mapping

from msgspec import Raw

from mirec import Candidate, Event, RankReply, RankRequest, User
from mirec.logs.records import HISTORY_LENGTH, LoggedChannel, LoggedPage, Shown, decode_features
from mirec.wire.decoding import Features
from mirec.wire.events import EXPOSURE


def logged_request(page: LoggedPage, request_id: str, page_size: int | None) -> RankRequest:
    """The page's request, with all the features that were logged for it."""
    history = list(zip(page.history.ids, map(_features, page.history.features), strict=False))
    history_features = {item_id: features for item_id, features in history[-HISTORY_LENGTH:] if features}
    return RankRequest(
        channels={name: _candidates(channel) for name, channel in page.channels.items()},
        request_id=request_id,
        # The history is sent even when empty, or the stored one would be used.
        user=User(
            page.user_id, _features(page.user_features), list(page.history.ids), history_features or None
        ),
        context=_features(page.context),
        page_size=page_size,
    )


def logged_events(reply: RankReply, outcomes: Mapping[str, Shown]) -> Iterator[Event]:
    """Yield an exposure for each item in the reply, and the actions that were logged for that item.

    They name no user, and the request brought its own history, so no click joins a stored history.
    """
    for item in reply.items:
        yield Event(EXPOSURE, reply.request_id, item.id, item.channel, item.position)
        for action, value in outcomes[item.id].actions.items() if item.id in outcomes else ():
            yield Event(action, reply.request_id, item.id, item.channel, item.position, value=value)


def _candidates(channel: LoggedChannel) -> list[Candidate]:
    scores = channel.scores or [None] * len(channel.ids)
    return list(map(Candidate, channel.ids, scores, map(_features, channel.features)))


def _features(logged: Raw) -> Features | None:
    return decode_features(logged) or None
