"""Converts logged pages to the API calls that an app would have made."""

from collections.abc import Iterable, Iterator, Mapping

import msgspec
from msgspec import Raw

from mirec import Candidate, Client, Event, RankReply, RankRequest, Record, User
from mirec.logs.records import LoggedChannel, LoggedPage, Shown
from mirec.wire.decoding import Features
from mirec.wire.events import EXPOSURE

_RECORDS_PER_CALL = 2000


class UploadedFeatures:
    """Tracks the features uploaded for each item or user id. Once they are sent, only a hash is kept."""

    def __init__(self) -> None:
        self.hashes: dict[str, int] = {}
        self._unsent: list[Record] = []

    def add(self, ids: Iterable[str], features: Iterable[Raw]) -> None:
        """Queue the features of ids not seen before. Empty features are not uploaded."""
        for record_id, text in zip(ids, features, strict=False):
            if record_id not in self.hashes:
                self.hashes[record_id] = hash(bytes(text))
                if values := msgspec.json.decode(text):
                    self._unsent.append(Record(record_id, values))

    def take_unsent(self, *, at_least: int = 0) -> list[Record]:
        """Remove and return the queued records, or nothing if there are fewer than `at_least`."""
        if len(self._unsent) < at_least:
            return []
        records, self._unsent = self._unsent, []
        return records

    def inline_features(self, record_id: str, text: Raw) -> Features | None:
        """Return the logged features to send inline, or None if the uploaded ones are the same."""
        return None if self.hashes.get(record_id) == hash(bytes(text)) else msgspec.json.decode(text)


class RequestBuilder:
    """Uploads the logs' features, then builds rank requests that reproduce each page's logged inputs."""

    def __init__(self) -> None:
        self.items = UploadedFeatures()
        self.users = UploadedFeatures()

    def upload(self, client: Client, pages: Iterable[LoggedPage]) -> None:
        """Store each item and user with the features it has on its first appearance in the logs."""
        for page in pages:
            for items in (*page.channels.values(), page.history):
                self.items.add(items.ids, items.features)
            if page.user_id is not None:
                self.users.add([page.user_id], [page.user_features])
            self._send(client, at_least=_RECORDS_PER_CALL)
        self._send(client, at_least=0)

    def _send(self, client: Client, *, at_least: int) -> None:
        client.put_items(self.items.take_unsent(at_least=at_least))
        client.put_users(self.users.take_unsent(at_least=at_least))

    def request(self, page: LoggedPage, request_id: str, page_size: int | None) -> RankRequest:
        # The history is sent even when empty: the stored one may hold this page's clicks from another run.
        features = self.users.inline_features(page.user_id or "", page.user_features)
        return RankRequest(
            channels={name: self._candidates(channel) for name, channel in page.channels.items()},
            request_id=request_id,
            user=User(page.user_id, features or None, list(page.history.ids)),
            context=msgspec.json.decode(page.context) or None,
            page_size=page_size,
        )

    def _candidates(self, channel: LoggedChannel) -> list[Candidate]:
        scores = channel.scores or [None] * len(channel.ids)
        return [
            Candidate(item_id, score, self.items.inline_features(item_id, features))
            for item_id, score, features in zip(channel.ids, scores, channel.features, strict=True)
        ]


def logged_events(reply: RankReply, user_id: str | None, outcomes: Mapping[str, Shown]) -> Iterator[Event]:
    """Yield an exposure for each item in the reply, and the actions that were logged for that item."""
    for item in reply.items:
        yield Event(EXPOSURE, reply.request_id, item.id, item.channel, item.position, user_id)
        for action, value in outcomes[item.id].actions.items() if item.id in outcomes else ():
            yield Event(action, reply.request_id, item.id, item.channel, item.position, user_id, value)
