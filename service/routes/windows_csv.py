"""Formats closed windows as CSV that is safe to open in a spreadsheet."""

import asyncio
import csv
import io
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence

from mirec.wire.completeness import Completeness

_CHANNEL_COLUMNS = (
    "exposures",
    "share",
    "min_share",
    "max_share",
    "completeness",
    "price",
    "status",
    "clicks",
    "total",
    "min_total",
    "max_total",
)
COLUMNS = ("feed", "start", "end", "window_exposures", "possible_loss", "channel", *_CHANNEL_COLUMNS, "kind")
# The characters that start a formula. Some locales also accept their full-width forms.
_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")


async def csv_chunks(windows: Iterable[Completeness]) -> AsyncIterator[str]:
    """Yield the header, then one chunk of rows for each window."""
    # Without a byte-order mark, Excel reads names in a legacy code page.
    yield "\ufeff" + ",".join(COLUMNS) + "\r\n"
    for window in windows:
        yield csv_rows(window)
        # Let rank requests run between windows.
        await asyncio.sleep(0)


def csv_rows(window: Completeness) -> str:
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(_rows(window))
    return text.getvalue()


def _rows(window: Completeness) -> Iterator[Sequence[object]]:
    losses = " ".join(sorted({loss.kind for loss in window.losses}))
    window_cells = (
        _escape_formula(window.feed),
        window.window.start,
        window.window.end,
        window.exposures,
        losses,
    )
    for kind, table in (("channel", window.channels), ("group", window.groups)):
        for name, figures in table.items():
            cells = (getattr(figures, column) for column in _CHANNEL_COLUMNS)
            yield (*window_cells, _escape_formula(name), *cells, kind)
    for name, exposures in window.removed_channels.items():
        known_cells = {
            "exposures": exposures,
            "share": exposures / max(window.exposures, 1),
            "status": "removed",
        }
        yield (*window_cells, _escape_formula(name), *map(known_cells.get, _CHANNEL_COLUMNS), "channel")


def _escape_formula(name: str) -> str:
    """Prefix an apostrophe to a name that a spreadsheet could otherwise run as a formula."""
    looks_like_formula = name.startswith(("\t", "\r", "\n")) or name.lstrip().startswith(_FORMULA_STARTS)
    return "'" + name if looks_like_formula else name
