"""The first pass over the logs, which infers the schema: their fields, channels and actions."""

import random
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any
from zlib import crc32

import msgspec
import numpy as np
from msgspec.structs import replace

from mirec.arrays import Floats
from mirec.errors import InvalidInputError
from mirec.features.encoder import Encoder
from mirec.features.field_keys import FieldKeys
from mirec.features.schema import Field, Schema
from mirec.features.tokens import HOUR, Tokenizer, viewer_features
from mirec.logs.records import LoggedPage, decode_features
from models.dataset.actions import ActionChoice, choose_actions
from models.dataset.fields import EntitySample, Override, choose_vocabulary, infer_fields, quantile_knots
from models.dataset.links import infer_links
from models.dataset.log_checks import NoActionsError
from models.dataset.pages import was_seen

# Memory bounds: the distinct items or viewers counted, and the scores or values sampled in one list.
_MAX_ENTITIES = 60_000
_MAX_NUMBERS = 100_000
# Limits on the schema.
_MAX_SLOTS = 100
_MAX_CHANNELS = 256
# Roughly how many example items are kept for export.
_EXAMPLE_COUNT = 40
# The number of quantiles kept of each channel's upstream scores.
_SCORE_KNOT_COUNT = 33
# The model uses the candidate lists if at least this share of pages has more than one candidate.
_MIN_LIST_SHARE = 0.05
# The model tells apart enough slots to cover this share of pages in full.
_PAGE_LENGTH_QUANTILE = 0.98
# How many of the items above a slot CAR compares a candidate with.
_NEIGHBOURS = 4
# The hour of the day is a feature only if the logs span two days. In shorter logs it would only tell where in
# the logs a page comes.
_MIN_SPAN_FOR_HOUR_MS = 2 * 86_400_000


@dataclass
class LogProfile:
    """What the first pass learns about the logs."""

    encoder: Encoder
    # [slots, outputs]: the outputs that match the logs' averages, which training starts from.
    base_outputs: Floats
    # The features of some real items by id, which export uses to test the bundle.
    examples: dict[str, dict[str, Any]]
    items_shown: int
    # A CRC of the pages' request ids, which tells whether a checkpoint was made from these pages.
    fingerprint: int
    first_ms: int
    last_ms: int
    # What the model does not use, each with the reason.
    ignored_features: dict[str, str]
    ignored_actions: dict[str, str]


class _EntityCounts:
    """How often each distinct item or viewer was shown, and the time of one showing, drawn at random."""

    def __init__(self) -> None:
        self.counts: Counter[Any] = Counter()
        self.timestamps_ms: dict[Any, int] = {}
        self._draw = random.Random(0).random

    def add(self, key: tuple[object, ...], count: int, timestamp_ms: int) -> None:
        self.counts[key] += count
        if self._draw() * self.counts[key] < count:
            self.timestamps_ms[key] = timestamp_ms

    def evict_rarest(self) -> None:
        """Drop the rarer half if there are too many. A hash breaks ties, so no period is favoured."""
        counts = self.counts
        if len(counts) > _MAX_ENTITIES:
            rarest_first = sorted(counts, key=lambda key: (counts[key], crc32(msgspec.msgpack.encode(key))))
            for key in rarest_first[: len(counts) // 2]:
                del counts[key], self.timestamps_ms[key]

    def sample(self, features_of: Callable[[Any, float], Mapping[str, object]]) -> EntitySample:
        """`features_of` takes a key, whose first part is the id, and a time in Unix seconds."""
        timestamps = [self.timestamps_ms[key] / 1000 for key in self.counts]
        features = list(map(features_of, self.counts, timestamps))
        times_shown = np.array(list(self.counts.values()))
        return EntitySample([key[0] for key in self.counts], features, times_shown, timestamps)


class _LogStatistics:
    """Counts and samples gathered from the pages, in bounded memory."""

    def __init__(self) -> None:
        self.items = _EntityCounts()
        self.viewers = _EntityCounts()
        self.channels: Counter[str] = Counter()
        self.actions: Counter[str] = Counter()
        # How often each action came with a value.
        self.valued: Counter[str] = Counter()
        self.values: defaultdict[str, list[float]] = defaultdict(list)
        self.scores: defaultdict[str, list[float]] = defaultdict(list)
        # [slots, 2]: how often each slot was unseen and seen, on pages that track views.
        self.views = np.zeros((_MAX_SLOTS, 2))
        self.page_lengths = np.zeros(_MAX_SLOTS + 1)
        self.pages = self.pages_with_lists = self.ranked_pages = self.seen = self.fingerprint = 0
        self.first_ms = self.last_ms = 0

    def add(self, page: LoggedPage) -> None:
        self.first_ms = self.first_ms if self.pages else page.timestamp_ms
        self.last_ms = page.timestamp_ms
        self.pages += 1
        self.fingerprint = crc32(page.request_id.encode(), self.fingerprint)
        self.pages_with_lists += sum(len(channel.ids) for channel in page.channels.values()) > 1
        self.ranked_pages += page.upstream_order
        self.page_lengths[min(len(page.shown), _MAX_SLOTS) if page.has_positions else 1] += 1
        # Each anonymous page counts as a separate viewer, so that its context counts as often as it occurs.
        viewer = page.user_id or page.request_id
        hour = page.timestamp_ms // 3_600_000 % 24
        key = viewer, bytes(page.user_features), bytes(page.context), hour
        self.viewers.add(key, len(page.shown), page.timestamp_ms)
        self._add_shown(page)
        for name, channel in page.channels.items():
            _extend_sample(self.scores[name], (score for score in channel.scores if score is not None))
        self.items.evict_rarest()
        self.viewers.evict_rarest()

    def _add_shown(self, page: LoggedPage) -> None:
        for slot, shown in enumerate(page.shown):
            channel = page.channels[shown.channel]
            self.items.add(
                (channel.ids[shown.rank], bytes(channel.features[shown.rank])), 1, page.timestamp_ms
            )
            self.channels[shown.channel] += 1
            self.seen += was_seen(shown)
            if shown.seen is not None:
                self.views[min(slot, _MAX_SLOTS - 1) * page.has_positions, int(was_seen(shown))] += 1
            for action, value in shown.actions.items():
                self.actions[action] += 1
                if value is not None:
                    self.valued[action] += 1
                    _extend_sample(self.values[action], [max(value, 0)])


def profile_logs(
    pages: Iterable[LoggedPage],
    overrides: Mapping[str, Override],
    choice: ActionChoice,
    encoder: Encoder | None = None,
) -> LogProfile:
    """Infer the schema, the vocabularies and the average outcomes from the pages.

    `overrides` sets the kind of a feature. Its keys are an item feature's name, `user.NAME` or
    `context.NAME`. A resumed run gives its `encoder`, since another release may have inferred it.
    """
    stats = _LogStatistics()
    for page in pages:
        stats.add(page)
    if not stats.actions:
        raise NoActionsError("the logs hold no clicks or other actions to learn from")
    items = stats.items.sample(lambda key, _: decode_features(key[1]))
    viewers = stats.viewers.sample(
        lambda key, timestamp: viewer_features(decode_features(key[1]), decode_features(key[2]), timestamp)
    )
    for name in overrides:
        if not any(name in features for sample in (items, viewers) for features in sample.features):
            raise InvalidInputError(f"the logs hold no feature {name!r}", field="--field")
    # An action gets a value output if it had a value at least half of the time, not always zero.
    with_values = {
        name
        for name, count in stats.actions.items()
        if 2 * stats.valued[name] >= count and any(stats.values[name])
    }
    actions, ignored_actions = choose_actions(stats.actions, with_values, choice)
    mean_values = {name: _robust_mean(stats.values[name]) for name in actions if name in with_values}
    hour: Override = "category" if stats.last_ms - stats.first_ms >= _MIN_SPAN_FOR_HOUR_MS else "ignore"
    item_fields, ignored = infer_fields(items, overrides)
    viewer_fields, ignored_of_viewers = infer_fields(viewers, {HOUR: hour, **overrides})
    # The hour is our own feature, so there is nothing to tell the user.
    ignored |= {name: reason for name, reason in ignored_of_viewers.items() if name != HOUR}
    if encoder is None:
        schema = _infer_schema(stats, item_fields, viewer_fields, actions, mean_values)
        compared = FieldKeys(Tokenizer(schema.static_item_fields)).fields
        schema = replace(schema, links=infer_links(viewers, viewer_fields, items, compared))
        item_vocabulary = choose_vocabulary(items, schema.static_item_fields)
        encoder = Encoder(schema, item_vocabulary, choose_vocabulary(viewers, schema.viewer_fields))
    step = max(1, len(items.ids) // _EXAMPLE_COUNT)
    examples = {str(items.ids[n]): dict(items.features[n]) for n in range(0, len(items.ids), step)}
    return LogProfile(
        encoder,
        _base_outputs(stats, encoder.schema),
        examples,
        stats.channels.total(),
        stats.fingerprint,
        stats.first_ms,
        stats.last_ms,
        ignored,
        ignored_actions,
    )


def _infer_schema(
    stats: _LogStatistics,
    item_fields: tuple[Field, ...],
    viewer_fields: tuple[Field, ...],
    actions: tuple[str, ...],
    mean_values: dict[str, float],
) -> Schema:
    has_lists = stats.pages_with_lists >= _MIN_LIST_SHARE * stats.pages
    usual_length = int(np.searchsorted(stats.page_lengths.cumsum(), _PAGE_LENGTH_QUANTILE * stats.pages))
    return Schema(
        item_fields=item_fields,
        viewer_fields=viewer_fields,
        channels=tuple(sorted(name for name, _ in stats.channels.most_common(_MAX_CHANNELS))),
        score_knots={
            name: knots
            for name, scores in stats.scores.items()
            if (knots := quantile_knots(scores, _SCORE_KNOT_COUNT))
        },
        actions=actions,
        mean_values=mean_values,
        slots=max(1, usual_length) if has_lists else 1,
        has_lists=has_lists,
        has_ranks=has_lists and stats.ranked_pages > 0,
        has_views=bool(stats.views[:, 0].any()),
        neighbours=_NEIGHBOURS if has_lists and usual_length > 1 else 0,
        has_peer_ranks=has_lists and stats.ranked_pages > 0,
    )


def _base_outputs(stats: _LogStatistics, schema: Schema) -> Floats:
    """The log odds of being seen at each slot, and of each action if seen. [slots, outputs].

    Adding 0.5 to each count keeps them finite. Value outputs stay at 0, which stands for the mean value.
    """
    outputs = np.zeros((schema.slots, schema.outputs), np.float32)
    unseen, seen = stats.views[: schema.slots].T
    outputs[:, 0] = np.log((seen + 0.5) / (unseen + 0.5))
    taken = np.array([stats.actions[action] for action in schema.actions])
    outputs[:, 1 : 1 + len(taken)] = np.log((taken + 0.5) / (stats.seen - taken + 0.5))
    return outputs


def _extend_sample(sample: list[float], numbers: Iterable[float]) -> None:
    """Append the numbers, and drop every second entry if the list has grown too long."""
    sample += numbers
    if len(sample) > _MAX_NUMBERS:
        del sample[::2]


def _robust_mean(values: list[float]) -> float:
    """The mean, after capping values at 20 times the 95th percentile of those that are not zero.

    One absurd value, such as a timestamp sent as a stay time, must not set the scale for the rest.
    """
    high = np.quantile([value for value in values if value], 0.95, method="lower")
    return float(np.minimum(values, 20 * high).mean())
