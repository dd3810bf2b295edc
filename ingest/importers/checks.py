"""Checks on a whole import: it stops if its result would be wrong, and notes what is right but unusual."""

import shlex
from collections import Counter
from collections.abc import Mapping

from ingest.importers.log_columns import parse_test
from ingest.importers.staging import Stage
from ingest.readers.bad_rows import is_most
from ingest.readers.names import normalise_name
from ingest.readers.options import ReadOptions
from ingest.readers.summary import Summary
from mirec.errors import InvalidInputError
from mirec.settings.root import Limits

_MAX_CHANNELS = Limits().channels
_MATCHES = """SELECT type, count(slots.key), count(*) - count(slots.key)
    FROM actions LEFT JOIN slots USING (key, item_id) GROUP BY type"""


def check_zones(summary: Summary, options: ReadOptions) -> None:
    """Stop if only some times have a zone, since a wrong guess at the others' would reorder the events."""
    first = {kind: f"{time!r} in {f.file}" for f in summary.files for kind, time in f.first_times.items()}
    if len(first) > 1 and not options.timezone:
        raise InvalidInputError(
            f"the time {first['local']} has no zone, unlike {first['zoned']}; "
            "name its zone, as in --timezone UTC or --timezone Europe/Berlin"
        )


def check_matches(stage: Stage, summary: Summary, dropped: Mapping[str, int], advice: str) -> None:
    """Stop if most actions, or most of one type, belong to no item shown. `dropped` were never staged."""
    matched: Counter[str] = Counter()
    unmatched: Counter[str] = Counter()
    for action, on_page, off_page in stage.execute(_MATCHES):
        matched[action], unmatched[action] = on_page, off_page
    summary.note(
        unmatched.total(), "interactions belong to no page's item; clicks among them still count as history"
    )
    unmatched.update(dropped)
    failed = [(f"{a!r} actions", n, matched[a]) for a, n in unmatched.items() if is_most(n, matched[a])]
    if unmatched.total() > matched.total():
        failed.append(("actions", unmatched.total(), matched.total()))
    for name, lost, kept in failed:
        raise InvalidInputError(f"{lost:,} of the {lost + kept:,} {name} belong to no item shown; {advice}")


def note_channels(summary: Summary) -> None:
    """Note channels that are spelled alike, too many, or named like lists."""
    names = list(summary.channels)
    spellings = Counter(map(normalise_name, names))
    if alike := [name for name in names if spellings[normalise_name(name)] > 1]:
        summary.notes.append(f"these are different channels, though spelled alike: {alike[:10]}")
    advice = "if the field is a list, --list COL or --list COL=SIGN makes its first value the channel"
    if len(names) > _MAX_CHANNELS:
        summary.notes.append(
            f"{len(names):,} channels are more than a feed takes ({_MAX_CHANNELS}); {advice}"
        )
    elif any("|" in name for name in names):
        summary.notes.append(advice)


def note_actions(summary: Summary, labels: Mapping[str, str]) -> None:
    """Note each named action that no item shown has, and a click or only action that all of them have."""
    for action, label in labels.items():
        if action not in summary.actions:
            summary.notes.append(f"no item shown has {action!r}; check --label {action}={label}")
    for action, count in summary.actions.items():
        if count == summary.shown and (action == "click" or len(summary.actions) == 1):
            advice = "a log needs the items that were passed over too"
            if action in labels:
                flag = shlex.quote(f"{action}={parse_test(labels[action]).column}>=4")
                advice += f", and a rating needs a threshold, as in --label {flag}"
            summary.notes.append(
                f"every item shown has {action!r}, so there is nothing to tell apart; {advice}"
            )
