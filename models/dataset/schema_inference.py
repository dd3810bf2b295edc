"""The first pass over the logs: which fields, channels and actions they hold."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any
from zlib import crc32

import msgspec
import numpy as np

from mirec.arrays import Floats
from mirec.errors import InvalidInputError
from mirec.features.encoder import Encoder
from mirec.features.schema import Schema
from mirec.features.tokens import HOUR, viewer_features
from mirec.logs.records import LoggedPage, decode_features
from models.dataset.fields import Override, Sample, choose_vocabulary, infer_fields, quantile_knots
from models.dataset.pages import was_seen

_MAX_ENTITIES = 60_000
_MAX_NUMBERS = 100_000
_MAX_ACTIONS = 8
_MAX_SLOTS = 100
_MAX_CHANNELS = 256
_EXAMPLES = 40
# Until each hour has come round twice, the hour only says when in the logs a page stands.
_SPAN_FOR_HOURS_MS = 2 * 86_400_000


@dataclass
class Survey:
    encoder: Encoder
    # [slots, outputs]: the outputs that would be right on average, for training to start from.
    base_outputs: Floats
    # Some real items' features by id, for export to try the bundle on.
    examples: dict[str, dict[str, Any]]
    showings: int
    # Tells whether a checkpoint was made from these pages.
    fingerprint: int


class _Tally:
    """Counts in bounded memory."""

    def __init__(self) -> None:
        self.items: Counter[tuple[str, bytes]] = Counter()
        self.viewers: Counter[tuple[str, bytes, bytes, int]] = Counter()
        self.channels: Counter[str] = Counter()
        self.actions: Counter[str] = Counter()
        self.valued: Counter[str] = Counter()
        self.values: defaultdict[str, list[float]] = defaultdict(list)
        self.scores: defaultdict[str, list[float]] = defaultdict(list)
        # By slot, where views are tracked: how often it was not seen, and seen.
        self.views = np.zeros((_MAX_SLOTS, 2))
        self.page_lengths = np.zeros(_MAX_SLOTS + 1)
        self.pages = self.lists = self.ranked = self.seen = self.fingerprint = 0
        self.first_ms = self.last_ms = 0

    def add(self, page: LoggedPage) -> None:
        self.first_ms, self.last_ms = self.first_ms if self.pages else page.timestamp_ms, page.timestamp_ms
        self.pages += 1
        self.fingerprint = crc32(page.request_id.encode(), self.fingerprint)
        self.lists += sum(len(channel.ids) for channel in page.channels.values()) > 1
        self.ranked += page.upstream_order
        self.page_lengths[min(len(page.shown), _MAX_SLOTS) if page.has_positions else 1] += 1
        # Each anonymous page is a viewer of its own, so that its context counts as often as it occurs.
        viewer, hour = page.user_id or page.request_id, page.timestamp_ms // 3_600_000 % 24
        self.viewers[viewer, bytes(page.user_features), bytes(page.context), hour] += len(page.shown)
        self._add_shown(page)
        for name, channel in page.channels.items():
            _sample(self.scores[name], (score for score in channel.scores if score is not None))
        _thin(self.items)
        _thin(self.viewers)

    def _add_shown(self, page: LoggedPage) -> None:
        for slot, shown in enumerate(page.shown):
            channel = page.channels[shown.channel]
            self.items[channel.ids[shown.rank], bytes(channel.features[shown.rank])] += 1
            self.channels[shown.channel] += 1
            self.seen += was_seen(shown)
            if shown.seen is not None:
                self.views[min(slot, _MAX_SLOTS - 1) * page.has_positions, int(was_seen(shown))] += 1
            for action, value in shown.actions.items():
                self.actions[action] += 1
                if value is not None:
                    self.valued[action] += 1
                    _sample(self.values[action], [max(value, 0)])


def survey(pages: Iterable[LoggedPage], overrides: Mapping[str, Override]) -> Survey:
    """`overrides` sets the kind of an item's feature by its name, or of `user.NAME` or `context.NAME`."""
    tally = _Tally()
    for page in pages:
        tally.add(page)
    if not tally.actions:
        raise InvalidInputError("the logs hold no clicks or other actions to learn from")
    items, viewers = _item_sample(tally), _viewer_sample(tally)
    for name in overrides:
        if not any(name in features for sample in (items, viewers) for features in sample.features):
            raise InvalidInputError(f"the logs hold no feature {name!r}", field="--field")
    schema = _schema(tally, items, viewers, overrides)
    vocabularies = (
        choose_vocabulary(items, schema.item_fields),
        choose_vocabulary(viewers, schema.viewer_fields),
    )
    step = max(1, len(items.ids) // _EXAMPLES)
    examples = {str(items.ids[n]): dict(items.features[n]) for n in range(0, len(items.ids), step)}
    encoder = Encoder(schema, *vocabularies)
    return Survey(encoder, _base_outputs(tally, schema), examples, tally.channels.total(), tally.fingerprint)


def _schema(tally: _Tally, items: Sample, viewers: Sample, overrides: Mapping[str, Override]) -> Schema:
    hour: Override = "category" if tally.last_ms - tally.first_ms >= _SPAN_FOR_HOURS_MS else "ignore"
    actions = tuple(sorted(tally.actions, key=lambda name: (-tally.actions[name], name))[:_MAX_ACTIONS])
    has_lists = tally.lists >= 0.05 * tally.pages
    usual_length = int(np.searchsorted(tally.page_lengths.cumsum(), 0.98 * tally.pages))
    return Schema(
        item_fields=infer_fields(items, overrides),
        viewer_fields=infer_fields(viewers, {HOUR: hour, **overrides}),
        channels=tuple(sorted(name for name, _ in tally.channels.most_common(_MAX_CHANNELS))),
        score_knots={name: k for name, scores in tally.scores.items() if (k := quantile_knots(scores, 33))},
        actions=actions,
        mean_values={
            action: _robust_mean(tally.values[action])
            for action in actions
            if 2 * tally.valued[action] >= tally.actions[action] and any(tally.values[action])
        },
        slots=max(1, usual_length) if has_lists else 1,
        has_lists=has_lists,
        has_ranks=has_lists and tally.ranked > 0,
        has_views=bool(tally.views[:, 0].any()),
    )


def _base_outputs(tally: _Tally, schema: Schema) -> Floats:
    outputs = np.zeros((schema.slots, schema.outputs), np.float32)
    unseen, seen = tally.views[: schema.slots].T
    outputs[:, 0] = np.log((seen + 0.5) / (unseen + 0.5))
    taken = np.array([tally.actions[action] for action in schema.actions])
    outputs[:, 1 : 1 + len(taken)] = np.log((taken + 0.5) / (tally.seen - taken + 0.5))
    return outputs


def _item_sample(tally: _Tally) -> Sample:
    ids, features = [key[0] for key in tally.items], [decode_features(key[1]) for key in tally.items]
    return Sample(ids, features, np.array(list(tally.items.values())))


def _viewer_sample(tally: _Tally) -> Sample:
    features = [
        viewer_features(decode_features(user), decode_features(context), hour * 3600)
        for _, user, context, hour in tally.viewers
    ]
    return Sample([key[0] for key in tally.viewers], features, np.array(list(tally.viewers.values())))


def _sample(kept: list[float], numbers: Iterable[float]) -> None:
    kept += numbers
    if len(kept) > _MAX_NUMBERS:
        del kept[::2]


def _robust_mean(values: list[float]) -> float:
    """One absurd report, such as a timestamp sent as a stay, must not set the scale for all."""
    high = np.quantile([value for value in values if value], 0.95, method="lower")
    return float(np.minimum(values, 20 * high).mean())


def _thin(counts: Counter[Any]) -> None:
    """Forget the rarer half when full. Ties fall by a hash, so that no stretch of time is favoured."""
    if len(counts) > _MAX_ENTITIES:
        rarest_first = sorted(counts, key=lambda key: (counts[key], crc32(msgspec.msgpack.encode(key))))
        for key in rarest_first[: len(counts) // 2]:
            del counts[key]
