"""Notes what is suspect in an import's result: logs that can teach nothing, or that no feed could serve."""

import shlex
from collections import Counter
from collections.abc import Mapping

from ingest.importers.log_columns import parse_test
from ingest.importers.staging import Stage
from ingest.readers.names import normalise_name
from ingest.readers.summary import Summary
from mirec.settings.root import Limits

_MAX_CHANNELS = Limits().channels
_TOP_RATING = 5
_GOOD_RATING = 4


def note_channels(summary: Summary, list_column: str | None) -> None:
    """Note channels that are spelled alike or too many. `--list list_column` would split their names."""
    names = list(summary.channels)
    spellings = Counter(map(normalise_name, names))
    if alike := [name for name in names if spellings[normalise_name(name)] > 1]:
        summary.notes.append(f"these are different channels, though spelled alike: {alike[:10]}")
    too_many = len(names) > _MAX_CHANNELS
    packed = [(name, sign) for sign in ("|;,/> " if too_many else "|") for name in names if sign in name]
    advice = "name a coarser field with --channel"
    if packed and list_column:
        name, sign = packed[0]
        flag = list_column if sign in "|;," else f"{list_column}={sign.strip() or 'space'}"
        advice = f"if {name!r} is a list, --list {shlex.quote(flag)} makes its first value the channel"
    if too_many:
        summary.notes.append(
            f"{len(names):,} channels are more than a feed takes by default ({_MAX_CHANNELS}); {advice}"
        )
    elif packed and list_column:
        summary.notes.append(advice)


def note_actions(stage: Stage, summary: Summary, labels: Mapping[str, str]) -> None:
    """Note each named action that no item shown has, and a flag or only action that all of them have."""
    for action, label in labels.items():
        if action not in summary.actions:
            summary.notes.append(f"no item shown has {action!r}; check --label {action}={label}")
    for action, count in summary.actions.items():
        if count < summary.shown:
            continue
        threshold = _threshold(stage, action) if action in labels else None
        if threshold is not None and action != "click" and len(summary.actions) > 1:
            continue
        advice = "a log needs the items that were passed over too"
        if threshold is not None:
            flag = shlex.quote(f"{action}={parse_test(labels[action]).column}>={threshold:g}")
            advice = f"a label takes a threshold, as in --label {flag}"
        summary.notes.append(
            f"all {count:,} of the {count:,} items shown have {action!r}, "
            f"so there is nothing to tell apart; {advice}"
        )


def _threshold(stage: Stage, action: str) -> float | None:
    """Suggest a value that some of an action's values reach and others do not. None if they never vary."""
    values = "FROM actions WHERE type = ? AND value IS NOT NULL"
    lowest, highest, count = stage.execute(
        f"SELECT min(value), max(value), count(*) {values}", (action,)
    ).fetchone()
    if lowest == highest:
        return None
    if lowest < _GOOD_RATING <= highest <= _TOP_RATING:
        return _GOOD_RATING
    query = f"SELECT value {values} ORDER BY value LIMIT 1 OFFSET ?"
    (median,) = stage.execute(query, (action, count // 2)).fetchone()
    return float(median if median > lowest else highest)
