"""Records how a model reads a request's features, and finds those that it mostly cannot use."""

from collections.abc import Collection, Mapping, Sequence

from msgspec.structs import replace

from mirec.arrays import Ints
from mirec.bundle import Bundle
from mirec.features.schema import Field
from mirec.features.tokens import read_value, token
from mirec.wire.drift import FeatureDrift, FeatureProblem

# A field's state in one sample. These numbers are stored in Redis.
_USABLE, _ABSENT, _UNREADABLE, _OUT_OF_RANGE = range(4)
# Nothing is said of a feature on fewer values than this, sent or expected.
_MIN_VALUES = 16
_MIN_SAMPLES = 30
# A problem is reported when more than this share has it, and until no more than the second share does.
_SHARE_TO_REPORT = 0.5
_SHARE_TO_CLEAR = 0.35
# A feature with a lower presence than this in training may belong to one channel or kind of user, whose part
# of the traffic can change. It is absent only when this share of its expected values is missing.
_USUAL_PRESENCE = 0.8
_OCCASIONAL_MISSING_SHARE = 0.95


class FeatureCheck:
    """Checks features against what one model was trained on."""

    def __init__(self, bundle: Bundle) -> None:
        schema = bundle.description.schema
        self._item_fields = _with_presence(schema.item_fields, bundle.arrays["effects.item.tokens"])
        self._viewer_fields = _with_presence(schema.viewer_fields, bundle.arrays["effects.viewer.tokens"])

    def sample(self, item: Mapping[str, object], viewer: Mapping[str, object], timestamp: float) -> bytes:
        """The state of each field, for one item and its viewer."""
        return bytes(
            [_state(field, item.get(field.name), timestamp) for field in self._item_fields]
            + [_state(field, viewer.get(field.name), timestamp) for field in self._viewer_fields]
        )

    def judge(self, samples: Sequence[bytes], reported: Collection[str]) -> list[FeatureDrift]:
        """The features that have drifted in these samples. `reported` names those that had before."""
        if len(samples) < _MIN_SAMPLES:
            return []
        fields = self._item_fields + self._viewer_fields
        states = b"".join(samples)
        found = []
        for index, field in enumerate(fields):
            limit = _SHARE_TO_CLEAR if field.name in reported else _SHARE_TO_REPORT
            if problem := _find_problem(states[index :: len(fields)], field.presence, limit):
                found.append(FeatureDrift(field.name, *problem))
        return found


def _with_presence(fields: Sequence[Field], effect_tokens: Ints) -> list[Field]:
    """An older bundle has no `presence`. It was 1 if training fitted no effect for the field's absence."""
    filled = []
    for field in fields:
        if field.presence is None:
            absence = effect_tokens.dtype.type(token(field.name + "="))
            if effect_tokens.take(effect_tokens.searchsorted(absence), mode="clip") != absence:
                field = replace(field, presence=1.0)
        filled.append(field)
    return filled


def _state(field: Field, value: object, timestamp: float) -> int:
    if value is None:
        return _ABSENT
    read = read_value(field, value, timestamp)
    if read is None:
        return _ABSENT if value in ("", []) else _UNREADABLE
    return _USABLE if read is True or field.knots[0] <= read <= field.knots[-1] else _OUT_OF_RANGE


def _find_problem(states: bytes, presence: float | None, limit: float) -> tuple[FeatureProblem, float] | None:
    """One field's problem and the share that has it, if that is over `limit`."""
    absent, unreadable, outside = map(states.count, (_ABSENT, _UNREADABLE, _OUT_OF_RANGE))
    sent = len(states) - absent
    read = sent - unreadable
    # Values that could not be read in training either are no drift.
    expected = sent if presence is None else presence * len(states)
    missing_share = 1 - read / expected if expected >= _MIN_VALUES else 0
    if missing_share > limit and sent >= _MIN_VALUES and unreadable > limit * sent:
        return "unreadable", unreadable / sent
    if presence and missing_share > (limit if presence >= _USUAL_PRESENCE else _OCCASIONAL_MISSING_SHARE):
        return "absent", (absent + unreadable) / len(states)
    if read >= _MIN_VALUES and outside > limit * read:
        return "out_of_range", outside / read
    return None
