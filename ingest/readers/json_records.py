"""Reads a JSON file's objects, and flattens each to named values."""

from collections.abc import Callable, Iterator
from typing import Any

from ingest.readers.bad_rows import BadRows
from ingest.readers.json_values import json_values
from ingest.readers.layout import PADDING
from ingest.readers.source import Source

# Reads a file's objects from the start, each with its line number.
JsonRecords = Callable[[BadRows], Iterator[tuple[int, dict[str, Any]]]]
# The column of a `ttl` beside `features`, which as in the API is the record's lifetime and not a feature.
LIFETIME = "(ttl)"
_MAX_NESTING_DEPTH = 8


def json_records(source: Source, encoding: str, bad_rows: BadRows) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yield each JSON object in the file with its line number. Any other value is a bad row."""
    with source.text(encoding) as file:
        for line, value in json_values(file, bad_rows):
            # Unwrap an object whose only value is a list, such as the body of PUT /v1/items.
            wrapped = next(iter(value.values())) if isinstance(value, dict) and len(value) == 1 else None
            for member in wrapped if isinstance(wrapped, list) else [value]:
                if isinstance(member, dict):
                    yield line, member
                else:
                    bad_rows.add(line, None, "is not a JSON object")


def flatten(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten nested objects: `{"shop": {"id": 1}}` gives `shop.id`. Keys under `features` get no prefix.

    A list of objects gives a list for each key: `{"items": [{"id": 1}, {"id": 2}]}` gives `items.id`.
    """
    flat: dict[str, Any] = {}
    can_nest = prefix.count(".") < _MAX_NESTING_DEPTH
    for key, value in record.items():
        name = prefix + key.strip()
        if name == "ttl" and isinstance(record.get("features"), dict):
            name = LIFETIME
        if isinstance(value, str):
            flat[name] = value.strip(PADDING)
        elif isinstance(value, dict) and can_nest:
            flat = flatten(value, "" if name == "features" else f"{name}.") | flat
        elif isinstance(value, list) and can_nest and value and all(isinstance(each, dict) for each in value):
            members = [flatten(member, f"{name}.") for member in value]
            keys = dict.fromkeys(member_key for member in members for member_key in member)
            flat = {each: [member.get(each) for member in members] for each in keys} | flat
        else:
            flat[name] = value
    return flat
