"""Reads what `mirec train` and `evaluate` are given: flags, the feed's settings and the current model."""

import os
import time
from pathlib import Path
from typing import TYPE_CHECKING, cast, get_args

from mirec.errors import InvalidInputError, MirecError
from mirec.features.schema import Kind
from mirec.features.values import as_time
from mirec.logs.reading import ALL_TIME, TimeRange, count_pages
from mirec.settings import FeedSettings, load_settings
from mirec.settings.values import duration_seconds
from mirec_cli.output.training import warn

if TYPE_CHECKING:
    from mirec.bundle import Bundle
    from models.dataset.fields import Override


def parse_overrides(pairs: list[str]) -> "dict[str, Override]":
    overrides = {}
    kinds = (*get_args(Kind), "ignore")
    for pair in pairs:
        name, _, kind = pair.rpartition("=")
        if not name or kind not in kinds:
            raise InvalidInputError(
                f"write NAME=KIND, where KIND is one of {', '.join(kinds)}", field="--field"
            )
        overrides[name] = cast("Override", kind)
    return overrides


def parse_span(since: str | None, until: str | None) -> TimeRange:
    span = TimeRange(
        ALL_TIME.since_ms if since is None else _parse_time(since.strip(), "--since"),
        ALL_TIME.until_ms if until is None else _parse_time(until.strip(), "--until"),
    )
    if span.since_ms >= span.until_ms:
        raise InvalidInputError("must be later than --since", field="--until")
    return span


def pages_in(logs: Path, span: TimeRange) -> int:
    """Count the pages in a range of time. Raises if the range leaves out all of them."""
    pages = count_pages(logs, span)
    if not pages and (total := count_pages(logs)):
        raise InvalidInputError(f"none of the {total:,} pages in {logs} is between --since and --until")
    return pages


def feeds_using(bundle: Path, config: Path | None) -> list[FeedSettings]:
    """The arms and then the feeds whose model is `bundle`. Only settings that were named must be valid."""
    path = config or Path(os.environ.get("MIREC_CONFIG") or "mirec.toml")
    if config is None and not path.is_file():
        return []
    try:
        feeds = load_settings(path).feeds.values()
    except MirecError as error:
        if config:
            raise
        warn(f"the weights in {path} were not read: {error}")
        return []
    # An arm's own model is never retrained, whatever its feed's is.
    arms = [feed.for_arm(name).model_copy(update={"retrain": None}) for feed in feeds for name in feed.arms]
    users = [each for each in (*arms, *feeds) if each.model and each.model.resolve() == bundle.resolve()]
    if config and not users:
        raise InvalidInputError(f"no feed in {config} has {bundle} as its model", field="--config")
    return users


def current_model(bundle: Path) -> "Bundle | None":
    """The model that a new one would replace, or None if there is none that can be used."""
    from mirec.bundle import BundleError, bundle_stamp, load_bundle

    if bundle_stamp(bundle) is None:
        return None
    try:
        return load_bundle(bundle)
    except BundleError as error:
        warn(f"there is no current model to compare with: {error}")
        return None


def _parse_time(text: str, flag: str) -> int:
    try:
        if text[-1:].isalpha():
            return round((time.time() - duration_seconds(text)) * 1000)
    except ValueError:
        pass
    if (seconds := as_time(text)) is None:
        raise InvalidInputError("expected a time such as 2026-03-01 or 2026-03-01T09:00Z, or 28d", field=flag)
    return round(seconds * 1000)
